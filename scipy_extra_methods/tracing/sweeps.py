"""Substitution in a unit triangular system, which is all that the chain rule needs.

A sparse product that writes into its own input is a forward substitution, at compiled speed however
deep the graph. scipy's public product never does that, so its kernels are called, once they have
passed a test. Otherwise its triangular solver serves.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from ..arrays import Array, Indices


def swept(rows: Indices, columns: Indices, weights: Array, values: Array) -> Array:
    """Do ``values[row] += weight * values[column]`` for each edge in turn, and return them.

    An edge must come after every edge into its column. `values` may have a row for each node.
    """
    kernels, size = _kernels(), len(values)
    if kernels is None:
        lower = bool((rows > columns).all())
        matrix = sparse.csr_array((-weights, (rows, columns)), (size, size))
        matrix += sparse.csr_array((np.ones(size), (np.arange(size),) * 2))
        values[:] = spsolve_triangular(matrix, values, lower)
    elif values.ndim == 1:
        kernels.coo_matvec(rows.size, rows, columns, weights, values, values)
    else:
        starts, flat = rows.searchsorted(np.arange(size + 1)), values.reshape(-1)
        kernels.csr_matvecs(size, size, values.shape[1], starts, columns, weights, flat, flat)
    return values


@cache
def _kernels() -> Any:
    try:
        from scipy.sparse import _sparsetools as kernels

        one, many, nodes, weights = np.ones(3), np.ones(6), np.arange(3), np.full(2, 2.0)
        kernels.coo_matvec(2, nodes[1:], nodes[:2], weights, one, one)
        kernels.csr_matvecs(3, 3, 2, np.array([0, 0, 1, 2]), nodes[:2], weights, many, many)
    except (ImportError, AttributeError, TypeError, ValueError):
        return None
    return kernels if one[-1] == many[-1] == 7 else None
