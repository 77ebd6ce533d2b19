"""The strongest alloy by `pattern_search`. The model refuses fractions that do not sum to one."""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import pattern_search

PRICES = [1.0, 3.0, 9.0, 20.0]  # of the base metal and three additives


def weakness(fractions):
    """Stands for a simulation: hardening that saturates, and a brittle phase."""
    if fractions.min() < 0 or abs(fractions.sum() - 1) > 1e-12:
        raise ValueError("not a composition")
    hardening = [1.0, 2.0, 3.0] @ np.log1p(20 * fractions[1:])
    return 150 * fractions[2] * fractions[3] - hardening


recipe = LinearConstraint([np.ones(4), PRICES], [1, 0], [1, 2.5])
guess = [0.9, 0.1, 0.1, 0.1]  # need not be a composition: it is projected before the first call
result = minimize(weakness, guess, method=pattern_search, bounds=[(0, 1)], constraints=recipe)

print(result.message)
print(f"fractions {result.x.round(4)}, price {PRICES @ result.x:.3f}, {result.nfev} simulations")
