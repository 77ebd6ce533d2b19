"""A low-pass filter by `feasible_directions`: every iterate is a filter that meets the passband.

The limits hold at every frequency, not only on a grid. So the run could be stopped at any time.
"""

import numpy as np
from scipy.optimize import minimize

from scipy_extra_methods import SemiInfiniteConstraint, feasible_directions

ORDER, PASSBAND, STOPBAND = 10, (0.0, 0.8), (1.3, np.pi)


def gain(x, frequencies):
    """The response of a symmetric filter; x holds half its taps, and then the stopband's ripple."""
    return np.cos(np.outer(frequencies, np.arange(ORDER + 1))) @ x[:-1]


limits = [
    SemiInfiniteConstraint(gain, 0.99, 1.01, PASSBAND),
    SemiInfiniteConstraint(lambda x, w: x[-1] - gain(x, w), 0, np.inf, STOPBAND),
    SemiInfiniteConstraint(lambda x, w: x[-1] + gain(x, w), 0, np.inf, STOPBAND),
]
all_pass = np.array([1.0, *np.zeros(ORDER), 1.5])  # poor, but valid
result = minimize(lambda x: x[-1], all_pass, method=feasible_directions, constraints=limits)

print(result.message)
print(f"The stopband is {-20 * np.log10(result.fun):.1f} dB down.")
print(f"The passband touches its limit at {result.worst_t[0]:.3f} radians a sample.")
