"""A cable of 5,000 segments sags under its weight onto a table: `interior_point` on a sparse model.

Only gradients are given. The method finds the Hessian's pattern itself, from about 200 of them.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, minimize

from scipy_extra_methods import interior_point

n = 5000
places = np.arange(n)
rises = sparse.csr_array(
    (np.repeat([-1.0, 1.0], n - 1), (np.tile(places[:-1], 2), np.r_[places[:-1], places[1:]]))
)


def energy(heights):
    """Return the stretched length plus the weight's potential, and the gradient."""
    slopes = n * (rises @ heights)
    lengths = np.sqrt(1 + slopes**2)
    return (lengths.sum() + 3 * heights.sum()) / n, rises.T @ (slopes / lengths) + 3 / n


ends = 1.0 * np.isin(places, (0, n - 1))
result = minimize(
    energy,
    np.ones(n),
    jac=True,
    method=interior_point,
    bounds=Bounds(np.maximum(ends, 0.85), 1),  # held at both ends, above a table
    constraints=LinearConstraint(n * rises, -0.8, 0.8),  # and nowhere too steep
)
print(result.message, f"{result.nit} iterations.")
print(f"{np.mean(result.x < 0.85 + 1e-6):.0%} of it lies on the table.")
