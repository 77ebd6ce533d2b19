"""Model predictive control of a pendulum: each solve starts from the state of the one before."""

import numpy as np
from scipy.optimize import minimize

from scipy_extra_methods import auto

STEP, HORIZON, MOST_TORQUE = 0.1, 15, 6.0


def advance(angle, speed, torque):
    """Take one step in time. The angle is zero when the pendulum stands upright."""
    speed = speed + STEP * (9.81 * np.sin(angle) - 0.2 * speed + torque)
    return angle + STEP * speed, speed


def cost(torques, angle, speed):
    total = 0.01 * torques @ torques
    for torque in torques:
        angle, speed = advance(angle, speed, torque)
        total += angle**2 + 0.1 * speed**2
    return total


now, plan, state = (0.5, 0.0), np.full(HORIZON, -5.0), None
log = []
for _ in range(30):
    result = minimize(
        cost,
        plan,
        args=now,
        method=auto,
        bounds=[(-MOST_TORQUE, MOST_TORQUE)],
        options={"warm_start": state},
    )
    if not result.success:
        raise RuntimeError(result.message)
    log.append((now[0], result.x[0], result.nit))
    now = advance(*now, result.x[0])  # apply the first torque, and measure again
    plan, state = np.append(result.x[1:], 0.0), result.state

print(f"final angle {now[0]:.1e}; iterations of each solve:", *(nit for *_, nit in log))
