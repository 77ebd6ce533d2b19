"""Kinked problems in three forms: plain NumPy, declared, and as a smooth problem with slacks.

The named ones are classical test problems, with their commonly quoted optimal values. The fits
are checked against a linear programme, and the comments derive the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint, linprog

from scipy_extra_methods import Max, Min, Norm1, NormInf


@dataclass
class Side:
    """``smooth(x)`` plus a weighted sum of terms, each (weight, kind, vector function)."""

    terms: list[tuple[float, type, Callable]] = field(default_factory=list)
    smooth: Callable = lambda x: 0.0


@dataclass
class Kinked:
    """Minimise `plain`, subject to ``limit(x) <= 0`` if there is one."""

    name: str
    plain: Callable
    objective: Side
    x0: list[float]
    best: float
    limit: Callable | None = None
    declared_limit: Side | None = None
    more: dict = field(default_factory=dict)  # bounds and linear constraints


def minimax(name, pieces, x0, best, plain=None, kind=Max):
    return Kinked(name, plain or (lambda x: np.max(pieces(x))), Side([(1, kind, pieces)]), x0, best)


def cb2(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


def cb3(x):
    return [x[0] ** 4 + x[1] ** 2, *cb2(x)[1:]]


def dem(x):
    return [5 * x[0] + x[1], x[1] - 5 * x[0], x @ x + 4 * x[1]]


def ql(x):
    return x @ x + 10 * np.array([0, 4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1]])


def lq(x):
    return [-x.sum(), x @ x - x.sum() - 1]


def crescent(x):
    bowl = x[0] ** 2 + (x[1] - 1) ** 2
    return [bowl + x[1] - 1, x[1] + 1 - bowl]


def rosen_suzuki(x):
    squares = np.array([[0, 0, 0, 0], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]])
    linear = np.array([[0, 0, 0, 0], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]])
    return (
        [1, 1, 2, 1] @ x**2
        + [-5, -5, -21, 7] @ x
        + 10 * (squares @ x**2 + linear @ x - [0, 8, 10, 5])
    )


def madsen(x):
    return [x @ x + x[0] * x[1], np.sin(x[0]), np.cos(x[1])]


def rational_exp(x):
    t = np.linspace(-1, 1, 21)
    return (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3) - np.exp(t)


def _maxquad_data():
    i, j = np.meshgrid(np.arange(1.0, 11), np.arange(1.0, 11), indexing="ij")
    k = np.arange(1.0, 6)[:, None, None]
    upper = np.triu(np.exp(i / j) * np.cos(i * j), 1) * np.sin(k)
    matrices = upper + upper.swapaxes(1, 2)
    matrices += np.eye(10) * (
        i / 10 * np.abs(np.sin(k)) + np.abs(matrices).sum(axis=2, keepdims=True)
    )
    return matrices, (np.exp(i / k) * np.sin(i * k))[:, :, 0]


def maxquad(x, data=_maxquad_data()):  # noqa: B008
    return data[0] @ x @ x - data[1] @ x


def fit(name, kind, plain, matrix, data):
    """Return a linear fit, with its least error from a linear programme."""
    (m, n), one = matrix.shape, kind is Norm1
    slack = np.eye(m) if one else np.ones((m, 1))
    rows, cost = (
        np.block([[matrix, -slack], [-matrix, -slack]]),
        np.append(np.zeros(n), slack.max(axis=0)),
    )
    best = linprog(cost, rows, np.append(data, -data), bounds=(None, None)).fun
    residuals = lambda x: matrix @ x - data
    return Kinked(
        name, lambda x: plain(residuals(x)), Side([(1, kind, residuals)]), np.zeros(n), best
    )


def _fits():
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 60)
    design = rng.normal(size=(80, 6))
    outliers = design @ np.arange(6.0) + rng.standard_cauchy(80)
    return [
        fit("L1 regression", Norm1, lambda r: np.abs(r).sum(), design, outliers),
        fit(
            "L1 polynomial", Norm1, lambda r: np.linalg.norm(r, 1), np.vander(t, 5), np.sqrt(t + 1)
        ),
        fit(
            "L1 in a loop", Norm1, lambda r: sum(abs(v) for v in r), design[:15, :3], outliers[:15]
        ),
        fit("Chebyshev polynomial", NormInf, lambda r: np.abs(r).max(), np.vander(t, 7), np.abs(t)),
        fit("Chebyshev regression", NormInf, lambda r: np.linalg.norm(r, np.inf), design, outliers),
    ]


def _portfolios():
    rng, n = np.random.default_rng(1), 6
    whole = dict(bounds=[(0, 1)] * n, constraints=[LinearConstraint(np.ones(n), 1, 1)])
    held, mean = np.full(n, 1 / n), np.linspace(0.02, 0.12, n)
    returns = mean + 2 * mean * rng.normal(size=(40, n))
    rows = np.block([[-returns, -np.eye(40)]])
    lp = linprog(
        np.append(-mean, np.full(40, 3 / 40)), rows, np.zeros(40), [[1] * n + [0] * 40], [1]
    )
    return [
        # A turnover of 0.3 moves 0.15 from the worst asset to the best.
        Kinked(
            "turnover limit",
            lambda w: -mean @ w,
            Side([], lambda w: -mean @ w),
            held,
            -0.07 - 0.015,
            lambda w: np.abs(w - held).sum() - 0.3,
            Side([(1, Norm1, lambda w: w - held)], lambda w: -0.3),
            whole,
        ),
        # A round trip costs 0.07, which only the gaps of 0.10 and 0.08 to the best asset repay.
        Kinked(
            "trading costs",
            lambda w: 0.035 * np.sum(abs(w - held)) - mean @ w,
            Side([(0.035, Norm1, lambda w: w - held)], lambda w: -mean @ w),
            held,
            -0.07 - 0.04 / 6,
            more=whole,
        ),
        Kinked(
            "expected shortfall",
            lambda w: 3 * np.maximum(-returns @ w, 0).mean() - mean @ w,
            Side(
                [(1.5 / 40, Norm1, lambda w: returns @ w)],
                lambda w: -1.5 * (returns @ w).mean() - mean @ w,
            ),
            held,
            lp.fun,
            more=whole,
        ),
    ]


def _distance(*target):
    return lambda x: np.sum((x - np.array(target)) ** 2)


def _others():
    outside = lambda x: [1 - x[0], 1 + x[0], 1 - x[1], 1 + x[1]]
    discs = lambda x: [(x[0] - 1) ** 2 + x[1] ** 2, (x[0] + 1) ** 2 + x[1] ** 2]
    target = np.array([3.0, -0.4, 0.2, -2.0])
    return [
        # The nearest side of the square is 0.3 away.
        Kinked(
            "keep-out square",
            _distance(0.7, 0.2),
            Side([], _distance(0.7, 0.2)),
            [3.0, 0.5],
            0.09,
            lambda x: 1 - np.abs(x).max(),
            Side([(1, Min, outside)]),
        ),
        # The discs of radius 2**0.5 cross at (0, 1).
        Kinked(
            "keep-out discs",
            _distance(0, 0.8),
            Side([], _distance(0, 0.8)),
            [0.5, 3.0],
            0.04,
            lambda x: 2 - min(discs(x)),
            Side([(-1, Min, discs)], lambda x: 2.0),
        ),
        # Each entry goes to -1/2 or 1/2, where it adds -1/4. The start is on every kink.
        Kinked(
            "concave kinks at the start",
            lambda x: x @ x - np.abs(x).sum(),
            Side([(-1, Norm1, lambda x: x)], lambda x: x @ x),
            np.zeros(8),
            -2,
        ),
        # The larger entry has 2 |x| - |x| + (x - 2)**2, least at 3/2; the other stays at zero.
        Kinked(
            "difference of maxima",
            lambda x: 2 * np.abs(x).sum() - np.abs(x).max() + _distance(2, 0.3)(x),
            Side([(2, Norm1, lambda x: x), (-1, NormInf, lambda x: x)], _distance(2, 0.3)),
            [0.0, 0.0],
            1.84,
        ),
        # Soft thresholding leaves (2.5, 0, 0, -1.5).
        Kinked(
            "lasso",
            lambda x: np.sum((x - target) ** 2) + np.abs(x).sum(),
            Side([(1, Norm1, lambda x: x)], _distance(*target)),
            np.zeros(4),
            4.7,
        ),
        # Beyond 1 the clipped term is constant, so the solution stays on that kink.
        Kinked(
            "clipped reward",
            lambda x: x @ x - 3 * np.clip(x, -5, 1).sum(),
            Side(
                [(1.5, Norm1, lambda x: x - 1), (-1.5, Norm1, lambda x: x + 5)],
                lambda x: x @ x + 18,
            ),
            [0.0, 2, -1],
            -6,
        ),
        Kinked(
            "Mifflin 1",
            lambda x: -x[0] + 20 * max(x @ x - 1, 0),
            Side([(20, Max, lambda x: [x @ x - 1, 0])], lambda x: -x[0]),
            [0.8, 0.6],
            -1,
        ),
        Kinked(
            "Mifflin 2",
            lambda x: -x[0] + 2 * (x @ x - 1) + 1.75 * abs(x @ x - 1),
            Side([(1.75, Norm1, lambda x: [x @ x - 1])], lambda x: 2 * (x @ x - 1) - x[0]),
            [-1.0, -1],
            -1,
        ),
        Kinked(
            "kinked Rosenbrock",
            lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2,
            Side([(8, Norm1, lambda x: [x[0] ** 2 - x[1]])], lambda x: (1 - x[0]) ** 2),
            [-1.0, 1],
            0,
        ),
    ]


_ALTERNATING = np.arange(1.0, 21) * np.repeat([1, -1], 10)
_HILBERT = 1 / (np.arange(1.0, 9)[:, None] + np.arange(8))

PROBLEMS = [
    minimax("CB2", cb2, [1.0, -0.1], 1.9522245, lambda x: max(cb2(x))),
    minimax("CB3", cb3, [2.0, 2], 2),
    minimax("DEM", dem, [1.0, 1], -3, lambda x: max(*dem(x))),
    minimax("QL", ql, [-1.0, 5], 7.2),
    minimax("LQ", lq, [-0.5, -0.5], -(2**0.5), lambda x: np.maximum(*lq(x))),
    minimax("Crescent", crescent, [-1.5, 2], 0),
    minimax("Rosen-Suzuki", rosen_suzuki, np.zeros(4), -44),
    minimax("Madsen", madsen, [3.0, 1], 0.6164324, lambda x: np.abs(madsen(x)).max(), NormInf),
    minimax(
        "EXP",
        rational_exp,
        [0.5, 0, 0, 0, 0],
        1.2237125e-4,
        lambda x: abs(rational_exp(x)).max(),
        NormInf,
    ),
    minimax("Maxquad", maxquad, np.ones(10), -0.8414083),
    minimax("Maxq", lambda x: x**2, _ALTERNATING, 0),
    minimax("Maxl", lambda x: x, _ALTERNATING, 0, lambda x: np.max(np.abs(x)), NormInf),
    minimax(
        "Goffin",
        lambda x: 50 * x - x.sum(),
        np.arange(50) - 24.5,
        0,
        lambda x: 50 * x.max() - x.sum(),
    ),
    minimax(
        "L1 Hilbert",
        lambda x: _HILBERT @ x,
        np.ones(8),
        0,
        lambda x: abs(_HILBERT @ x).sum(),
        Norm1,
    ),
    *_fits(),
    *_portfolios(),
    *_others(),
]
