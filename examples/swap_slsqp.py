"""The cheapest tin that holds a litre, by SLSQP and by `sqp`: only `method` differs.

Lengths are in metres and the cost in the price of a square metre of sheet, so every number is
small. That is enough to make SLSQP stop early and call it a success.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_extra_methods import sqp


def sheet(x):
    radius, height = x
    return 1e-3 * 2 * np.pi * radius * (radius + height)


def spare_volume(x):
    radius, height = x
    return np.pi * radius**2 * height - 1e-3


best_radius = (1e-3 / (2 * np.pi)) ** (1 / 3)
print(f"{'exact':>6}: radius {best_radius:.6f}, height {2 * best_radius:.6f}")
for name, method in (("SLSQP", "SLSQP"), ("sqp", sqp)):
    result = minimize(
        sheet,
        x0=[0.1, 0.2],
        method=method,
        bounds=[(0.01, 1), (0.01, 1)],
        constraints={"type": "ineq", "fun": spare_volume},
    )
    print(f"{name:>6}: radius {result.x[0]:.6f}, height {result.x[1]:.6f}, {result.success=}")
