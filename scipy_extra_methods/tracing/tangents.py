"""How values depend on the excesses of earlier maxima.

A tangent is a sparse matrix with a row for each entry of a value and a column for each maximum,
or None for a value that depends on none. Only operations after a kink need one, so apart from a
few that must be fast, all get theirs from differences of the NumPy function itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices
from .tape import Untraceable

COLUMNS = 2**22  # the most maxima in one call
STEP = 1e-5  # relative
MOST_DIFFERENCES = 20_000


def of_excess(first: int, count: int) -> Any:
    """Return the tangent of the excesses themselves."""
    if first + count > COLUMNS:
        raise Untraceable
    return sparse.csr_array(
        (np.ones(count), first + np.arange(count), np.arange(count + 1)), (count, COLUMNS)
    )


def combined(terms: Sequence[tuple[Any, Any]]) -> Any:
    """Return the sum of ``matrix @ tangent`` over pairs, without a step as long as a row."""
    entries = []
    for matrix, tangent in terms:
        if tangent is not None:
            width = int(tangent.indices.max(initial=0)) + 1
            narrow = sparse.csr_array(
                (tangent.data, tangent.indices, tangent.indptr), (tangent.shape[0], width)
            )
            entries.append(sparse.coo_array(sparse.csr_array(matrix) @ narrow))
    if not entries:
        return None
    data, rows, columns = (
        np.concatenate([getattr(e, name) for e in entries]) for name in ("data", "row", "col")
    )
    return sparse.csr_array((data, (rows, columns)), (entries[0].shape[0], COLUMNS))


def picking(sources: Indices, size: int, weights: Array | float = 1.0) -> Any:
    """Return the matrix whose row i takes entry ``sources[i]`` of a vector; none if that is -1."""
    sources, weights = (np.ravel(a) for a in np.broadcast_arrays(sources, weights))
    rows = np.flatnonzero((sources >= 0) & (sources < size))
    return sparse.csr_array((weights[rows], (rows, sources[rows])), (sources.size, size))


def elementwise(function: Callable[..., Any], values: list[Any], k: int) -> Any:
    """Return the Jacobian of an elementwise function in its argument k."""
    value = np.asarray(values[k])
    if function in (np.add, np.subtract, np.negative):
        slopes: Any = -1.0 if function is np.negative or (function is np.subtract and k) else 1.0
    elif function is np.multiply:
        slopes = values[1 - k]
    else:
        slopes = _slope(
            lambda moved: function(*values[:k], moved, *values[k + 1 :]), value, _steps(value)
        )
    shape = np.broadcast_shapes(*map(np.shape, values))
    sources = np.broadcast_to(np.arange(value.size).reshape(value.shape), shape)
    return picking(sources, value.size, np.asarray(slopes, float))


def general(function: Callable[[Array], Any], value: Array) -> Any:
    """Return the Jacobian of any function of an array, an entry at a time."""
    if value.size > MOST_DIFFERENCES:
        raise Untraceable
    columns, steps = [], _steps(value).ravel()
    for j, step in enumerate(steps):

        def moved(entry: Array, j: int = j) -> Array:
            changed = value.copy()
            changed.flat[j] = entry
            return np.ravel(function(changed))

        columns.append(_slope(moved, value.flat[j], step))
    return np.transpose(columns)


def _steps(value: Array) -> Array:
    return STEP * np.maximum(np.abs(value), 1e-3 * np.abs(value).max(initial=0.0) or 1e-3)


def _slope(function: Callable[[Any], Any], at: Any, step: Any) -> Array:
    """Difference upwards, since an excess is never negative.

    At a kink the value may be all but zero and so give no scale: a step that is lost in the
    rounding of the result is lengthened.
    """
    with np.errstate(all="ignore"):
        here, longest = np.asarray(function(at), float), STEP * np.maximum(np.abs(at), 1)
        while True:
            one = np.asarray(function(at + step), float)
            lost = (np.abs(one - here) <= 1e-3 * STEP * np.abs(here)) & (step < longest)
            if not (lost := lost if np.ndim(step) else lost.all()).any():
                break
            step = np.where(
                lost, np.minimum(np.maximum(1e3 * step, 1e-12 * longest), longest), step
            )
        two = np.asarray(function(at + 2 * step), float)
        return np.nan_to_num((4 * one - two - 3 * here) / (2 * step), posinf=0, neginf=0)
