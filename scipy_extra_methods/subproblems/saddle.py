"""Factorising saddle point systems in a way that suits their structure."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.linalg import splu

from ..arrays import Array
from ..matrices import SMALL, LowRank, Matrix, dense, is_dense, scaled, sparse_diagonal

Solver = Callable[[Array], Array]  # takes one right-hand side, or one in each column

LU_SIZE = 300  # up to here the most stable way is also quick
FILL = 20  # times the rows' entries: the most that their products with each other may have
SPREAD = 1e-8  # a Hessian whose diagonal is wider than this is not inverted alone


def factorised(hessian: Matrix, shift: Array, rows: Matrix, dual_shift: Array) -> Solver:
    """Return a solver for ``[[hessian + diag(shift), rows.T], [rows, -diag(dual_shift)]]``.

    Raises `ArithmeticError` if the matrix is singular.
    """
    n, m = shift.size, dual_shift.size
    if is_dense(rows) and m > 2 * n and not sparse.issparse(hessian):
        return _folded(
            np.zeros((n, n)) if hessian is None else dense(hessian), shift, rows, dual_shift
        )
    if isinstance(hessian, LowRank):
        return _with_low_rank(
            factorised(None, hessian.base + shift, rows, dual_shift), hessian, n + m
        )
    if not (is_dense(rows) and (hessian is None or is_dense(hessian))):
        return _sparse_saddle(hessian, shift, sparse.csr_array(rows), dual_shift)
    diagonal = shift if hessian is None else hessian.diagonal() + shift
    if (
        n + m > LU_SIZE
        and n
        and diagonal.min() > SPREAD
        and (solver := _by_schur(hessian, shift, rows, dual_shift))
    ):
        return solver
    whole = np.diag(np.concatenate((shift, -dual_shift)))
    whole[:n, :n] += 0.0 if hessian is None else hessian
    whole[:n, n:], whole[n:, :n] = rows.T, rows
    factors, pivots, singular = dgetrf(whole.T, overwrite_a=True)
    if singular:
        raise ArithmeticError
    return lambda side: dgetrs(factors, pivots, side)[0]


def is_convex_along(hessian: Matrix, rows: Matrix) -> bool:
    """Tell whether a sparse Hessian is positive definite along rows of unit length."""
    rows = sparse.csr_array(rows)
    dual_shift = sparse_diagonal(np.full(rows.shape[0], -1e-8 / (abs(hessian).max() or 1.0)))
    whole = sparse.vstack(
        (sparse.hstack((hessian, rows.T)), sparse.hstack((rows, dual_shift))), "csc"
    )
    try:  # without pivoting, the diagonal of U has the signs of the eigenvalues
        factors = splu(whole, "COLAMD", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return symmetric and np.count_nonzero(factors.U.diagonal() > 0) == hessian.shape[0]


def _sparse_saddle(hessian: Matrix, shift: Array, rows: Matrix, dual_shift: Array) -> Solver:
    n, m = shift.size, dual_shift.size
    top = sparse.coo_array((n, n) if hessian is None else hessian)
    diagonal, heights = top.diagonal() + shift, np.bincount(rows.indices, minlength=n)
    separable = not top.data[top.row != top.col].any() and diagonal.min(initial=1.0) > SPREAD
    if separable and n and heights @ heights <= FILL * rows.nnz + SMALL:
        return _by_sparse_schur(diagonal, rows, dual_shift)
    side, every = rows.tocoo(), np.arange(n + m)
    entries = np.concatenate((top.data, side.data, side.data, shift, -dual_shift))
    places = (
        np.concatenate((top.row, n + side.row, side.col, every)),
        np.concatenate((top.col, side.col, n + side.row, every)),
    )
    return _superlu(sparse.csc_array((entries, places), (n + m, n + m)), "COLAMD", 0.01)


def _by_sparse_schur(diagonal: Array, rows: Matrix, dual_shift: Array) -> Solver:
    """Eliminate variables that only the rows couple; what is left needs no pivoting."""
    n, m, inverse = diagonal.size, dual_shift.size, 1 / diagonal
    if not m:
        return lambda side: (side.T * inverse).T
    weighted, transposed = scaled(rows, None, inverse), rows.T
    schur = sparse.csr_array(weighted @ transposed + sparse_diagonal(dual_shift))
    crowded = np.diff(schur.indptr).max() ** 2 > 100 * schur.nnz  # minimum degree is then slow
    inner = _superlu(schur.T, "COLAMD" if crowded else "MMD_AT_PLUS_A", 0.0)

    def solve(side: Array) -> Array:
        multipliers = inner(weighted @ side[:n] - side[n:])
        return np.concatenate((((side[:n] - transposed @ multipliers).T * inverse).T, multipliers))

    return solve


def _superlu(matrix: Matrix, ordering: str, pivoting: float) -> Solver:
    # Older versions of scipy take only 32-bit indices here.
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        return splu(matrix, ordering, pivoting, 1, 1, {"SymmetricMode": not pivoting}).solve
    except RuntimeError as error:
        raise ArithmeticError from error


def _by_schur(hessian: Array | None, shift: Array, rows: Array, dual_shift: Array) -> Solver | None:
    """Eliminate the variables by Cholesky's method, and then the multipliers."""
    n = shift.size
    if hessian is None:
        half = rows.T / np.sqrt(shift)[:, None]
    else:
        root, failed = dpotrf((hessian + np.diag(shift)).T, overwrite_a=True, clean=False)
        if failed:
            return None
        half = dtrsm(1.0, root, rows.T, trans_a=True) if dual_shift.size else rows.T

    def inverse(side: Array) -> Array:
        return (side.T / shift).T if hessian is None else dpotrs(root, side)[0]

    if not dual_shift.size:
        return inverse
    schur, failed = dpotrf(
        dsyrk(1.0, half, trans=True) + np.diag(dual_shift), overwrite_a=True, clean=False
    )

    def solve(side: Array) -> Array:
        multipliers = dpotrs(schur, rows @ inverse(side[:n]) - side[n:])[0]
        return np.concatenate((inverse(side[:n] - rows.T @ multipliers), multipliers))

    return None if failed else solve


def _folded(hessian: Array, shift: Array, rows: Array, dual_shift: Array) -> Solver:
    """Eliminate all but the n stiffest of many rows."""
    n = shift.size
    order = np.argpartition(dual_shift, n)
    kept, weights = order[:n], 1 / dual_shift
    weights[kept] = 0
    inner = (
        factorised(hessian + (rows.T * weights) @ rows, shift, rows[kept], dual_shift[kept])
        if n
        else None
    )

    def solve(side: Array) -> Array:
        top, bottom = side[:n], side[n:]
        part = (
            inner(np.concatenate((top + rows.T @ (bottom.T * weights).T, bottom[kept])))
            if inner
            else top
        )
        multipliers = ((rows @ part[:n] - bottom).T * weights).T
        multipliers[kept] = part[n:]
        return np.concatenate((part[:n], multipliers))

    return solve


def _with_low_rank(base: Solver, hessian: LowRank, size: int) -> Solver:
    """Apply Woodbury's formula."""
    vectors, n = hessian.vectors, hessian.base.size
    if not (len(vectors) and n):
        return base
    images = base(np.pad(vectors.T, ((0, size - n), (0, 0))))
    factors, pivots, singular = dgetrf(np.diag(hessian.signs) + vectors @ images[:n])
    if singular:
        raise ArithmeticError

    def solve(side: Array) -> Array:
        plain = base(side)
        return plain - images @ dgetrs(factors, pivots, vectors @ plain[:n])[0]

    return solve
