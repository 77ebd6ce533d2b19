"""Goddard's rocket by `auto`: 1,605 variables in plain NumPy, with no derivative written.

The thrust is chosen so that the rocket climbs highest, against a drag that thins with height.
"""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from scipy_extra_methods import auto

STEPS = 400
t = np.linspace(0, 1, STEPS + 1)


def motion(z):
    """The trapezoidal rule's errors, and the conditions at both ends."""
    states, thrust, duration = z[: 3 * t.size].reshape(3, -1), z[3 * t.size : -1], z[-1]
    height, speed, mass = states
    drag = 310 * speed**2 * np.exp(-500 * (height - 1))
    rates = np.stack([speed, (thrust - drag) / mass - 1 / height**2, -2 * thrust])
    errors = np.diff(states) - duration / STEPS * (rates[:, 1:] + rates[:, :-1]) / 2
    return np.append(errors, [height[0] - 1, speed[0], mass[0] - 1, mass[-1] - 0.6])


start = np.r_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t, 1]
lower = np.append(np.repeat([1, 0, 0.6, 0], t.size), 0)
upper = np.append(np.repeat([np.inf, np.inf, 1, 3.5], t.size), np.inf)
result = minimize(
    lambda z: -z[STEPS],
    start,
    method=auto,
    bounds=Bounds(lower, upper),
    constraints=NonlinearConstraint(motion, 0, 0),
)

print(result.message, result.chosen, result.derivatives, sep="\n")
print(f"height {-result.fun:.5f} after {result.nfev} evaluations")
