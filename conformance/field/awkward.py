"""Raw bases, dependent equalities, norms at zero, complementarity, and scales far from one."""

import math

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import cho_solve
from scipy.optimize import Bounds, LinearConstraint

from .registry import case


@case(fun=3.2824527199, smooth=False)
def push_or_brake(n=15, start=0.0, form="root"):
    """A cart is pushed or braked, never both, by the Fischer-Burmeister equation; all starts at
    zero.
    """
    # Without the equation this is a convex QP whose solution satisfies it; the value is Ipopt's for
    # that QP.
    h = 6 / n

    def arrival(z):
        place = speed = 0.0
        for k in range(n):
            place, speed = place + h * speed, speed + h * (z[k] - z[n + k] - 0.1 * speed)
        return [place - 8, speed]

    def one_at_a_time(z):
        a, b = z[:n], z[n:]
        return np.sqrt(a**2 + b**2) - a - b if form == "root" else a * b

    return dict(
        fun=lambda z: h * np.sum(z[:n] + 0.3 * z[n:] + 0.2 * z[:n] ** 2 + 0.2 * z[n:] ** 2),
        x0=np.full(2 * n, start),
        bounds=[(0, 3)] * (2 * n),
        constraints=[{"type": "eq", "fun": arrival}, {"type": "eq", "fun": one_at_a_time}],
    )


@case(fun=5.0, atol=1e-5)
def complementarity_without_multipliers(x0=(0.5, 1.0, 0.2), kind="eq"):
    """Two exclusive flows and a bonus that needs both; no multipliers exist at the solution."""
    # One flow is zero, so the bonus is at most zero and the cost at least 5, which the origin
    # attains.
    return dict(
        fun=lambda x: 5 + 2 * x[0] + x[1] - x[2],
        x0=list(x0),
        bounds=[(0, None), (0, None), (None, None)],
        constraints=[
            {"type": "ineq", "fun": lambda x: 7 * x[0] - x[2]},
            {"type": "ineq", "fun": lambda x: 5 * x[1] - x[2]},
            {"type": kind, "fun": lambda x: -x[0] * x[1]},
        ],
    )


@case(fun=5.8478395397)
def design_point_with_idle_inputs(unit=1.0):
    """The most probable failure of a pipe in standard normal space; six of eight inputs do not
    matter.
    """
    # On the limit state the pit's variate is a function of the wall's, which leaves a scalar
    # minimisation.
    laws = [
        stats.norm(9.5, 0.3),
        stats.norm(600, 4),
        stats.weibull_min(2.2, scale=3.1),
        stats.gumbel_r(7e6, 4e5),
    ]
    laws += [
        stats.lognorm(0.05, scale=4.5e8),
        stats.uniform(20, 60),
        stats.norm(1, 0.1),
        stats.expon(scale=2),
    ]

    def ligament(u):
        x = [law.ppf(p) for law, p in zip(laws, stats.norm.cdf(u), strict=True)]
        return unit * (0.85 * x[0] - x[2])

    return dict(
        fun=lambda u: 0.5 * np.dot(u, u),
        x0=np.zeros(8),
        constraints={"type": "eq", "fun": ligament},
    )


def three_humps():
    rng = np.random.RandomState(4)
    return np.r_[rng.normal(21, 3, 260), rng.normal(33, 2.5, 70), rng.normal(41, 4, 230)]


@case(fun=1916.0834903)
def mixture_with_ordered_means(x0=(1 / 3, 15, 5, 1 / 3, 30, 5, 1 / 3, 50, 5)):
    """Three normal components with equal outer weights, ordered means, and the last mean twice the
    first or more.
    """

    # Ipopt from this start, and the best of 30 others.
    def minus_log_likelihood(p, data):
        density = sum(p[k] * stats.norm.pdf(data, p[k + 1], p[k + 2]) for k in (0, 3, 6))
        return -np.log(density).sum()

    rows = [
        {"type": "eq", "fun": lambda p: p[0] + p[3] + p[6] - 1},
        {"type": "eq", "fun": lambda p: p[0] - p[6]},
        {
            "type": "ineq",
            "fun": lambda p: [p[0] - p[3], p[6] - p[3], p[4] - p[1], p[7] - p[4], p[7] - 2 * p[1]],
        },
    ]
    limits = [(0, 1), (None, None), (0, None)] * 3
    return dict(
        fun=minus_log_likelihood,
        x0=list(x0),
        args=(three_humps(),),
        bounds=limits,
        constraints=rows,
    )


def asphere_misses(a, radius=12.0, lib=np):
    """Where rays meet the focal plane behind a plano-convex lens, whose curved back has even terms
    a.
    """
    r, c, index = np.linspace(0.1, 1, 10) * radius, -1 / 26, 1.52
    root = np.sqrt(1 - c**2 * r**2)
    sag, slope = c * r**2 / (1 + root), c * r / root
    for k in range(a.shape[0]):
        sag, slope = sag + a[k] * r ** (2 * k + 4), slope + (2 * k + 4) * a[k] * r ** (2 * k + 3)
    tilt = lib.arctan(slope)
    return r + (50 - sag) * lib.tan(lib.arcsin(index * lib.sin(tilt)) - tilt)


@case(fun=1.9578033461e-11, atol=1e-8)
def asphere_from_a_sphere(terms=3, radius=12.0):
    """Coefficients of r^4, r^6 and r^8 in millimetres start at zero, and end near 1e-5, 1e-8 and
    1e-11.
    """
    # Levenberg-Marquardt in scaled coefficients; atol is a spot of 0.1 micrometre, from a start of
    # 1.8 mm.
    return dict(fun=lambda a: np.mean(asphere_misses(a, radius) ** 2), x0=np.zeros(terms))


@case(fun=-113.1212242, atol=1e-3, smooth=False, linear=True)
def kernel_fit_without_noise(points=20, jitter=1e-10):
    """A Gaussian process's log amplitude and length on exact data; rounding in the Cholesky factor
    is the noise.
    """
    # Nelder-Mead on the same function in long double arithmetic; atol covers the rounding in
    # double.
    t = np.sort(np.random.RandomState(2).uniform(0, 6, points))
    y = np.sin(2 * t) + 0.3 * t

    def minus_evidence(theta):
        kernel = np.exp(theta[0] - 0.5 * np.subtract.outer(t, t) ** 2 / np.exp(2 * theta[1]))
        try:
            lower = np.linalg.cholesky(kernel + jitter * np.eye(points))
        except np.linalg.LinAlgError:
            return np.inf
        return 0.5 * y @ cho_solve((lower, True), y) + np.log(np.diag(lower)).sum()

    return dict(fun=minus_evidence, x0=[0.0, 0.0], bounds=[(-11.5, 11.5)] * 2)


def wing_rows(v):
    """Posynomials that may not exceed one."""
    aspect, area, speed, weight, wing, reynolds, cd, cl, cf = (v[k] for k in range(9))
    return [
        (0.045 / area + 2.5 * cf + cl**2 / (2.8 * aspect)) / cd,
        (52 * area + 2.6e-3 * aspect**1.5 * (7200 * weight * area) ** 0.5) / wing,
        reynolds / (6.4e4 * speed * (area / aspect) ** 0.5),
        0.074 / reynolds**0.2 / cf,
        weight / (0.55 * area * cl * speed**2),
        weight / (0.6 * area * 1.6 * 25**2),
        (7200 + wing) / weight,
    ]


@case(fun=455.04482337)
def wing_as_posynomials(x0=(1.0,) * 9, floor=1e-6):
    """A light aircraft's geometric programme in SI units, not in logarithms, with every variable
    starting at one.
    """
    # Convex in the logarithms, where Ipopt solves it.
    return dict(
        fun=lambda v: 0.55 * v[1] * v[6] * v[2] ** 2,
        x0=list(x0),
        bounds=[(floor, None)] * 9,
        constraints={"type": "ineq", "fun": lambda v: 1 - np.array(wing_rows(v))},
    )


@case(fun=1.5653626049, smooth=False)
def thrust_norm_from_zero(n=12, start=0.0):
    """A drifting probe docks on least fuel; the norm of each thrust is both cost and limit, and
    starts at zero.
    """

    # A second-order cone programme; the value is cvxopt's. It coasts in the middle, on the norm's
    # kink.
    def miss(u):
        place, speed = np.array([30.0, -12.0, 5.0]), np.array([0.2, 0.6, -0.1])
        for push in u.reshape(n, 3):
            speed = speed + 60 / n * push
            place = place + 60 / n * speed
        return np.concatenate([place, speed])

    size = lambda u: np.linalg.norm(u.reshape(n, 3), axis=1)
    return dict(
        fun=lambda u: 60 / n * size(u).sum(),
        x0=np.full(3 * n, start),
        constraints=[
            {"type": "eq", "fun": miss},
            {"type": "ineq", "fun": lambda u: 0.08 - size(u)},
        ],
    )


@case(fun=1.5220737792)
def bead_in_least_time(n=30):
    """The brachistochrone by trapezoidal collocation with a free final time, from a level path
    angle.
    """

    # Ipopt from this start and from the cycloid.
    def defects(z):
        x, depth, speed, angle = z[1:].reshape(4, n)
        h = z[0] / (n - 1)
        out = [[x[0], depth[0], speed[0], x[-1] - 7, depth[-1] - 3]]
        for state, rate in (
            (x, speed * np.cos(angle)),
            (depth, speed * np.sin(angle)),
            (speed, 9.81 * np.sin(angle)),
        ):
            out.append(np.diff(state) - h * (rate[1:] + rate[:-1]) / 2)
        return np.concatenate(out)

    return dict(
        fun=lambda z: z[0],
        x0=np.r_[4.0, np.linspace(0, 7, n), np.linspace(0, 3, n), np.ones(n), np.zeros(n)],
        bounds=[(0.01, None)]
        + [(0, None)] * (2 * n)
        + [(None, None)] * n
        + [(-np.pi / 2, np.pi / 2)] * n,
        constraints={"type": "eq", "fun": defects},
    )


def season(teams):
    rng = np.random.RandomState(8)
    attack, defence = rng.normal(0, 0.3, (2, teams))
    games = pd.DataFrame(
        [(i, j) for i in range(teams) for j in range(teams) if i != j], columns=["home", "away"]
    )
    games["scored"] = rng.poisson(np.exp(0.35 + attack[games.home] + defence[games.away]))
    games["conceded"] = rng.poisson(np.exp(0.1 + attack[games.away] + defence[games.home]))
    return games


@case(fun=873.5104201)
def football_ratings(teams=18):
    """Dixon and Coles's goal model; the low-score correction is the log of a number that can turn
    negative.
    """
    # Ipopt with exact derivatives.
    games = season(teams)
    home, away, x, y = (games[name].to_numpy() for name in games)

    def minus_log_likelihood(p):
        attack, defence, edge, rho = p[:teams], p[teams:-2], p[-2], p[-1]
        lam, mu = np.exp(edge + attack[home] + defence[away]), np.exp(attack[away] + defence[home])
        low = np.select(
            [(x == 0) & (y == 0), (x == 0) & (y == 1), (x == 1) & (y == 0), (x == 1) & (y == 1)],
            [1 - lam * mu * rho, 1 + lam * rho, 1 + mu * rho, 1 - rho],
            1.0,
        )
        return -np.sum(np.log(low) + stats.poisson.logpmf(x, lam) + stats.poisson.logpmf(y, mu))

    return dict(
        fun=minus_log_likelihood,
        x0=[1] * teams + [-1] * teams + [0.25, -0.1],
        bounds=[(-3, 3)] * (2 * teams) + [(0, 2), (-2, 2)],
        constraints=[{"type": "eq", "fun": lambda p: sum(p[:teams]) - teams}],
    )


def firms(n):
    rng = np.random.RandomState(5)
    frame = pd.DataFrame(
        {"land": np.arange(n) % 4, "size": rng.randint(0, 3, n), "trade": rng.randint(0, 3, n)}
    )
    frame["design"] = np.array([9000.0, 400.0, 12.0])[frame["size"]] * rng.uniform(0.7, 1.4, n)
    truth = frame["design"] * rng.lognormal(0.2, 0.6, n)
    cells = [
        pd.get_dummies(frame["land"] * 3 + frame[other]).to_numpy(float).T
        for other in ("size", "trade")
    ]
    return frame["design"].to_numpy(), np.vstack(cells), np.vstack(cells) @ truth.to_numpy()


@case(fun=52259.754777, linear=True)
def raking_with_shared_margins(n=200):
    """Survey weights from ten to ten thousand meet two tables of totals, which repeat each
    country's sum.
    """
    # Iterative proportional fitting converges to the minimiser of this distance.
    design, members, totals = firms(n)
    return dict(
        fun=lambda w: np.sum(w * np.log(w / design) - w + design),
        x0=design.copy(),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(members, totals, totals),
    )


MASS = np.linspace(800, 3200, 25)
DELAY = 12 + 9 * np.tanh((MASS - 1900) / 280) + 0.2 * np.sin(MASS)


@case(fun=32.435412187)
def monotone_polynomial(degree=5, zeros=False, shift=0.0, unit=1.0):
    """A quintic in a raw abscissa of thousands must not fall; the start is polyfit's answer."""
    # A convex QP, solved by Ipopt in a Chebyshev basis.
    t = (MASS - shift) / unit
    grid = np.linspace(t[0], t[-1], 60)
    return dict(
        fun=lambda c: np.sum((np.polyval(c, t) - DELAY) ** 2),
        x0=np.zeros(degree + 1) if zeros else np.polyfit(t, DELAY, degree),
        constraints={"type": "ineq", "fun": lambda c: np.polyval(np.polyder(c), grid)},
    )


@case(fun=25.545454545)
def limits_as_columns():
    """Habits from MATLAB: the cost is a row passed as args, and the right-hand side is a column."""
    # A linear programme; the value is HiGHS's. SLSQP refuses the columns.
    table = np.array([[2, 1, 4, 1, 3], [1, 3, 1, 2, 2]])
    needs = np.array([[17], [11]])
    return dict(
        fun=lambda x, price: price.dot(x),
        x0=np.zeros(5),
        args=(np.array([[4, 3, 5, 3, 6]]),),
        bounds=[(0, np.inf)] * 5,
        constraints={"type": "eq", "fun": lambda x: table @ x.reshape(-1, 1) - needs},
    )


@case(fun=0.0, atol=1e-8)
def sketch_angle_from_opposite(other=(-2.0, 0.0)):
    """Two segments point opposite ways and must meet at 40 degrees; the angle has a ridge at the
    start.
    """

    # Turning either segment gives a zero sum of squares.
    def error(p):
        a, b = p[:2], p[2:]
        angle = abs(math.atan2(a[0] * b[1] - a[1] * b[0], a[0] * b[0] + a[1] * b[1]))
        return (
            (angle - math.radians(40)) ** 2 + (math.hypot(*a) - 3) ** 2 + (math.hypot(*b) - 2) ** 2
        )

    return dict(fun=error, x0=[3.0, 0.0, *other])


@case(fun=23.049560032, linear=True)
def mixture_design(ridge=1e-7, seed=1):
    """Six runs of three ingredients, D-optimal for a model whose intercept repeats their sum, saved
    by a ridge.
    """

    # The vertices and the edges' midpoints are optimal (Kiefer); Ipopt reaches them from this
    # start.
    def criterion(z):
        x = z.reshape(6, 3)
        model = np.column_stack(
            [np.ones(6), x, x[:, 0] * x[:, 1], x[:, 0] * x[:, 2], x[:, 1] * x[:, 2]]
        )
        return -np.linalg.slogdet(model.T @ model + ridge * np.eye(7))[1]

    return dict(
        fun=criterion,
        x0=np.random.RandomState(seed).dirichlet(np.ones(3), 6).ravel(),
        bounds=[(0, 1)] * 18,
        constraints=LinearConstraint(np.kron(np.eye(6), np.ones(3)), 1, 1),
    )


ROUGH = np.array([[0.62, -0.71, 0.28], [0.75, 0.49, -0.47], [0.16, 0.55, 0.87]])


@case(fun=0.0035359062419)
def rotation_in_a_box(x0=None, width=0.04):
    """The rotation nearest to a rough matrix within a box, by all nine orthogonality equations and
    the determinant.
    """
    # Ipopt on the six independent equations.
    return dict(
        fun=lambda r: np.sum((r - ROUGH.ravel()) ** 2),
        x0=ROUGH.ravel().copy() if x0 is None else x0,
        bounds=list(zip(ROUGH.ravel() - width, ROUGH.ravel() + width, strict=True)),
        constraints=[
            {
                "type": "eq",
                "fun": lambda r: (r.reshape(3, 3).T @ r.reshape(3, 3) - np.eye(3)).ravel(),
            },
            {"type": "eq", "fun": lambda r: np.linalg.det(r.reshape(3, 3)) - 1},
        ],
    )


@case(fun=32.435412187)
def monotone_polynomial_from_zeros():
    """The same quintic, with its coefficients starting at zero."""
    # The same convex QP.
    return monotone_polynomial(zeros=True)
