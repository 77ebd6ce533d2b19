"""Fitting a GARCH(1, 1) model of volatility by maximum likelihood, with standard errors."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import auto

TRUTH = 2e-6, 0.1, 0.85  # omega, alpha, beta
returns, variance = [], 4e-5
for shock in np.random.default_rng(1).standard_normal(1000):  # simulated daily returns
    returns.append(np.sqrt(variance) * shock)
    variance = TRUTH[0] + TRUTH[1] * returns[-1] ** 2 + TRUTH[2] * variance
squares = np.square(returns)


def negative_log_likelihood(parameters):
    omega, alpha, beta = parameters
    variances = np.full(squares.size, squares.mean())
    for t in range(1, squares.size):
        variances[t] = omega + alpha * squares[t - 1] + beta * variances[t - 1]
    return 0.5 * np.sum(np.log(2 * np.pi * variances) + squares / variances)


result = minimize(
    negative_log_likelihood,
    [1e-5, 0.05, 0.7],
    method=auto,
    bounds=[(1e-12, None), (0, 1), (0, 1)],
    constraints=LinearConstraint([0, 1, 1], ub=0.999),  # the variance must not explode
    options={"sensitivity": True},
)
errors = np.sqrt(np.diag(result.hess_inv))

for name, estimate, error, true in zip(
    ("omega", "alpha", "beta"), result.x, errors, TRUTH, strict=True
):
    print(f"{name:5} = {estimate:.3g} +- {error:.2g}, simulated with {true}")
