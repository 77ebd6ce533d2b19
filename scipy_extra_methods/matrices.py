"""Matrices that are dense or sparse."""

from typing import Any

import numpy as np
from scipy import sparse

from .arrays import Array

Matrix = Any  # a 2-D array, or a `scipy.sparse.csr_array`

SMALL = 200_000  # entries; a matrix with no more is always dense
SPARSE_SHARE = 0.1  # of nonzero entries; a matrix with more is dense too


def dense(matrix: Matrix) -> Array:
    """Return a matrix as an array."""
    return matrix if type(matrix) is np.ndarray else matrix.toarray()


def suited(matrix: Matrix) -> Matrix:
    """Return a matrix that is sparse only if it was, and is large and empty enough to gain."""
    if type(matrix) is np.ndarray:
        return matrix
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= SMALL or matrix.nnz > SPARSE_SHARE * entries else sparse.csr_array(matrix)


def block_diagonal(matrix: Matrix, diagonal: Array) -> Matrix:
    """Return a square matrix continued by a diagonal."""
    n = matrix.shape[0]
    result = np.diag(np.concatenate((np.zeros(n), diagonal)))
    result[:n, :n] = matrix
    return result


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """Join two matrices with the same number of rows."""
    if type(left) is np.ndarray and right.shape[0] * right.shape[1] <= SMALL:
        return np.concatenate((left, dense(right)), axis=1)
    return suited(sparse.hstack((sparse.csr_array(left), sparse.csr_array(right))))


def stacked(*blocks: Matrix) -> Matrix:
    """Join matrices with the same number of columns."""
    if all(type(block) is np.ndarray for block in blocks):
        return np.concatenate(blocks)
    return suited(sparse.vstack([sparse.csr_array(block) for block in blocks]))
