"""Problems that are not convex as written, or are singular, but whose local minima are all global.

Each builder takes a generator and a size, and returns a `Natural`. Its functions take complex
arguments, so that exact derivatives come from the complex step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from .convex import Convex

TWISTS = ["x_units", "row_units", "f_units", "f_offset", "x_offset", "zero_start", "speck", "box"]


class Natural(NamedTuple):
    """min q(z) subject to rows(z) <= 0, level(z) = 0 and z >= lower."""

    q: Callable
    z0: np.ndarray
    best: float
    rows: Callable | None = None
    level: Callable | None = None
    lower: float = -np.inf
    kind: str = ""  # "infeasible" or "unbounded"


def _rotation(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0]


def warped(rng, n):
    """A convex quadratic in a half-space, seen through a wavy change of each variable."""
    turn, w, normal = _rotation(rng, n), rng.normal(size=n), _rotation(rng, n)[0]
    hessian, pull = turn * 10 ** rng.uniform(-1, 0.5, n) @ turn.T, rng.uniform(0.2, 2) * normal
    y = lambda z: z + 0.7 * np.sin(z) - w
    q = lambda z: y(z) @ hessian @ y(z) / 2 - pull @ y(z)
    return Natural(q, 2 * rng.normal(size=n), 0.0, lambda z: np.array([normal @ y(z)]))


def eigenvector(rng, n):
    """The Rayleigh quotient on the sphere, at times from another eigenvector."""
    turn, values = _rotation(rng, n), np.append(0, rng.uniform(0.3, 3, n - 1)) - 1
    matrix, z0 = turn * values @ turn.T, turn[:, -1] if rng.random() < 0.5 else rng.normal(size=n)
    return Natural(lambda z: z @ matrix @ z, z0, -1.0, level=lambda z: np.array([z @ z - 1]))


def factors(rng, n):
    """The nearest symmetric matrix of rank one, at times from the maximum at zero."""
    turn, values = _rotation(rng, n), np.append(2, rng.uniform(-1, 1, n - 1))
    matrix, z0 = turn * values @ turn.T, rng.normal(size=n) * (rng.random() < 0.5)
    return Natural(lambda z: np.sum((np.outer(z, z) - matrix) ** 2), z0, values[1:] @ values[1:])


def posynomial(rng, n):
    """A geometric programme in its raw variables, whose answer spans decades."""
    n = min(n, 8)
    answer, powers = 10 ** rng.uniform(-2, 2, n), rng.uniform(-1, 1, n)
    weights = rng.uniform(0.5, 1, n)
    q = lambda z: (weights + powers / 3) @ (answer / z) + weights @ (z / answer)
    rows = lambda z: np.array([np.prod((z / answer) ** powers) - 1])
    return Natural(q, np.ones(n), q(answer), rows, lower=1e-6)


def polynomial(rng, n):
    """A least-squares fit in the powers of a raw abscissa, from zeros."""
    t = np.linspace(0.2, 1, 20) * 10 ** rng.uniform(-2, 3.5)
    y, degree = np.sin(rng.uniform(3, 8) * t / t[-1]), min(n, 4)
    best = np.sum((np.polynomial.Polynomial.fit(t, y, degree)(t) - y) ** 2)
    powers = np.vander(t, degree + 1)
    return Natural(lambda z: np.sum((powers @ z - y) ** 2), np.zeros(degree + 1), best)


def utility(rng, n):
    """A budget shared among roots, whose slopes are infinite at the bounds."""
    worth, power = 10 ** rng.uniform(-1.5, 0, n), rng.uniform(0.2, 0.7)
    shares, q = worth ** (1 / (1 - power)), lambda z: -worth @ (z + 1e-30) ** power
    budget = lambda z: np.array([z.sum() - 1])
    return Natural(q, rng.dirichlet(np.ones(n)), q(shares / shares.sum()), budget, lower=0.0)


def valley(rng, n):
    """Rosenbrock's valleys, turned."""
    n = 2 * min(n // 2, 3)
    turn = _rotation(rng, n)

    def q(z):
        a, b = (turn @ z).reshape(2, -1)
        return np.sum(30 * (b - a**2) ** 2 + (1 - a) ** 2)

    return Natural(q, rng.normal(size=n), 0.0)


def distant(rng, n):
    """A valley that falls for a long way, but not for ever."""
    turn, length = _rotation(rng, n), 10 ** rng.uniform(2, 6)

    def q(z):
        y = turn @ z
        return (y[1:] @ y[1:] + (y[0] - length) ** 2 / length) / length

    return Natural(q, rng.normal(size=n), 0.0)


def parabola(rng, n):
    """An objective that falls for ever along a curved constraint."""
    rows = lambda z: np.array([z[1:] @ z[1:] - z[0]])
    return Natural(lambda z: -z[1] - z[0] / 10, rng.normal(size=n), -np.inf, rows, kind="unbounded")


def missed(rng, n):
    """A sphere, and a half-space that does not reach it."""
    normal, gap = _rotation(rng, n)[0], rng.choice([0.02, 1.0])
    rows, level = lambda z: np.array([1 + gap - normal @ z]), lambda z: np.array([z @ z - 1])
    return Natural(np.sum, rng.normal(size=n), np.nan, rows, level, kind="infeasible")


BUILDERS = [warped, eigenvector, factors, posynomial, polynomial, utility, valley, distant]
BUILDERS += [parabola, missed]


def _jacobian(function, x, units):
    return np.array([function(x + 1e-40j * step).imag for step in np.diag(units)]).T * 1e40 / units


class Nonconvex(Convex):
    """One of these kinds, disguised and judged as the convex ones are."""

    def __init__(self, seed, max_n=40):
        self.rng = rng = np.random.default_rng(seed)
        build = BUILDERS[rng.integers(len(BUILDERS))]
        self.form = form = build(rng, int(np.exp(rng.uniform(np.log(2), np.log(max_n / 2 + 1)))))
        self.seed, self.kind, self.n = seed, form.kind or build.__name__, form.z0.size
        self.twists = [twist for twist in TWISTS if rng.random() < 0.25]
        if build in (polynomial, posynomial, utility):  # an offset would round their answers away
            self.twists = [t for t in self.twists if t not in ("x_offset", "zero_start")]
        self.z0, self.best, self.rows, self.balls = form.z0, form.best, [0, 0], []
        self._disguise()
        wide = 1e9 if "box" in self.twists and self.kind != "unbounded" else np.inf
        self.lower, self.upper = np.full(self.n, max(form.lower, -wide)), np.full(self.n, wide)

    def q(self, z):
        return self.form.q(z)

    def violation(self, z):
        rows, level = (
            np.zeros(1) if f is None else f(z) for f in (self.form.rows, self.form.level)
        )
        return max(0.0, *rows, *np.abs(level), *(self.lower - z), *(z - self.upper))

    def arguments(self, mode):
        """Return the keywords of `minimize`."""
        u, x0 = self.units, self.shift + self.units * self.z0
        if "speck" in self.twists:  # what should be zero is only nearly so
            x0 = np.where(x0 == 0, 1e-14 * u, x0)

        def derivatives(function):
            jac = lambda x: _jacobian(function, x, u)

            def hess(x, v=1.0):
                steps = (
                    1e-6 * u * np.maximum(np.abs(self.natural(x)), 1e-3 * (self.lower < 0) + 1e-9)
                )
                ends = [np.dot(v, jac(x + step) - jac(x)) for step in np.diag(steps)]
                return (ends / steps[:, None] + np.transpose(ends) / steps) / 2

            return {"none": {}, "jac": {"jac": jac}, "hess": {"jac": jac, "hess": hess}}[mode]

        def constraint(body, low, unit):
            function = lambda x: unit * body(self.natural(x))
            return NonlinearConstraint(function, low, 0, **derivatives(function))

        fun = lambda x: self.size * (self.q(self.natural(x)) + self.offset)
        bodies = zip((self.form.rows, self.form.level), (-np.inf, 0), self.row_units, strict=True)
        return {
            "fun": fun,
            "x0": x0,
            "bounds": Bounds(self.shift + u * self.lower, self.shift + u * self.upper),
            "constraints": [constraint(*item) for item in bodies if item[0]],
            **derivatives(fun),
        }
