"""Array types and the few numerical helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of float64; numpy's stubs cannot follow a dtype through arithmetic
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer[Any]]

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps a quotient finite without changing any that was


def largest(values: Array) -> float:
    """Return the greatest entry, or zero if none is positive; NaN propagates."""
    # On short arrays argmax costs a third of max, and this sits on every hot path.
    if not values.size:
        return 0.0
    return max(values.item(values.argmax()), 0.0) + 0.0


def norm_inf(values: Array) -> float:
    """Return the greatest absolute entry, or zero if there is none."""
    return largest(np.abs(values))


def all_finite(values: Array) -> bool:
    """Tell whether no entry is NaN or infinite."""
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def clipped(values: Array, lower: Array | float, upper: Array | float) -> Array:
    """Return `numpy.clip`'s result without its overhead."""
    return np.minimum(np.maximum(values, lower), upper)
