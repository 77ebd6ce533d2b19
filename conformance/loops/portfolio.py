"""A portfolio is rebalanced as its forecasts drift, under a cap on its variance: 30 variables."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

N = 30
_rng = np.random.default_rng(0)
LOADINGS, OWN = 0.1 * _rng.normal(size=(3, N)), _rng.uniform(0.01, 0.05, N)
MEAN, PHASE = _rng.uniform(0.02, 0.12, N), _rng.uniform(0, 6, N)


def problem(state, k):
    forecast = MEAN * (1 + 0.3 * np.sin(k / 5 + PHASE))
    return dict(
        fun=lambda w: 0.05 * np.sum((w - state) ** 2) - forecast @ w,
        bounds=Bounds(np.zeros(N), np.full(N, 0.2)),
        constraints=[
            NonlinearConstraint(lambda w: w.sum(), 1, 1),
            NonlinearConstraint(lambda w: np.sum((LOADINGS @ w) ** 2) + OWN @ w**2, -np.inf, 0.004),
        ],
    )


def first_state():
    return np.full(N, 1 / N)


first_plan = first_state


def advance(state, plan):
    return plan


def shifted(plan):
    return plan
