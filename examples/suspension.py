"""Tuning a suspension by `filter_frames`, through a simulation with an adaptive solver's noise."""

from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import filter_frames

MASS = 300.0  # kg


@lru_cache(maxsize=1)  # objective and constraint are called back to back, so one entry is enough
def simulate(stiffness, damping):
    """Return the root mean square acceleration and travel after a kerb."""

    def rates(time, state):
        travel, speed, *_ = state
        acceleration = -(stiffness * travel + damping * speed * (1 + abs(speed))) / MASS
        return speed, acceleration, acceleration**2, travel**2

    end = solve_ivp(rates, (0, 3), [0, 0.5, 0, 0], rtol=1e-5, atol=1e-9).y[:, -1]
    return np.sqrt(end[2:] / 3)


result = minimize(
    lambda x: simulate(*x)[0],
    [30_000, 1_000],  # N/m and N s/m: the units need no care
    method=filter_frames,
    bounds=[(5_000, 80_000), (200, 8_000)],
    constraints=NonlinearConstraint(lambda x: simulate(*x)[1], 0, 0.012),
)

print(result.message)
print(
    f"stiffness {result.x[0]:.0f} N/m, damping {result.x[1]:.0f} N s/m, {result.nfev} simulations"
)
