"""Fitting the rates of an epidemic's ODE to counts, with a limit on the reproduction number."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import sqp

PEOPLE, DAYS = 10_000, np.arange(0, 61, 3)


def infected(rates):
    infection, recovery = rates

    def slopes(_, y):
        new = infection * y[0] * y[1] / PEOPLE
        return [-new, new - recovery * y[1]]

    # The integrator's error is noise to the optimiser. Its default, 1e-3, is far too coarse.
    path = solve_ivp(slopes, (0, DAYS[-1]), [PEOPLE - 10, 10], t_eval=DAYS, rtol=1e-9, atol=1e-9)
    return path.y[1]


counts = np.random.default_rng(0).poisson(infected([0.45, 0.15]))  # simulated reports


def negative_log_likelihood(rates):
    expected = np.maximum(infected(rates), 1e-6)
    return np.sum(expected - counts * np.log(expected))


result = minimize(
    negative_log_likelihood,
    [0.3, 0.1],
    method=sqp,
    bounds=[(0.01, 2)],
    constraints=LinearConstraint([1, -4], ub=0),  # infection / recovery is at most 4
    options={"sensitivity": True},
)

print("rates:", result.x.round(4), "+-", np.sqrt(np.diag(result.hess_inv)).round(4))
