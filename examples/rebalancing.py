"""Rebalancing a portfolio by `quasidifferentiable`, with the kinks written plainly."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import explain, quasidifferentiable

rng = np.random.default_rng(0)
mean = np.linspace(0.02, 0.10, 8)
scenarios = mean + 2.5 * mean * rng.standard_normal((500, 8))  # simulated yearly returns
held = np.full(8, 1 / 8)


def cost(weights):
    shortfall = np.maximum(-scenarios @ weights, 0).mean()
    fees = 0.002 * np.abs(weights - held).sum()
    return 2 * shortfall + fees - mean @ weights


rules = [
    LinearConstraint(np.ones(8), 1, 1),
    {"type": "ineq", "fun": lambda weights: 0.3 - np.abs(weights - held).sum()},  # turnover
    {"type": "ineq", "fun": lambda weights: 0.2 - weights.max()},  # concentration
]
result = minimize(cost, held, method=quasidifferentiable, bounds=[(0, 1)], constraints=rules)

print("trades:", (result.x - held).round(4) + 0.0)  # assets not worth trading stay exactly as held
print(explain(result))
