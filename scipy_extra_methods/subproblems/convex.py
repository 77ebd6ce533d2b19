"""Making a Hessian convex without changing the Newton step along the active rows."""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgesdd, dpotrf, dsyevd

from ..arrays import Array, Mask, largest, norm_inf
from ..matrices import Matrix, scaled, sparse_diagonal
from .cones import DEPENDENT, unit_rows
from .saddle import is_convex_along

WEAK = 1e-6  # a multiplier or a curvature below this share of the largest may be only error

MANY = 200  # variables
CONDITION = 1e-11  # the least curvature that is kept, as a share of the greatest


def convexified(hessian: Array, normals: Array, floor: float, reflection: float = 1.0) -> Array:
    """Return a matrix whose curvature is about `floor` or more in every direction.

    Only the Hessian's part in the null space of the active `normals` has to be positive at a
    solution (Powell, (3.6)), and that part is kept if it is. Adding curvature across the normals
    changes no step that satisfies them (Powell, (3.23)). Negative curvature is replaced by its
    size times `reflection`.
    """
    n = len(hessian)
    floor = max(floor, CONDITION * norm_inf(hessian))
    shifted = hessian.copy()
    shifted.ravel()[:: n + 1] -= floor
    if not dpotrf(shifted, overwrite_a=True)[1]:
        return hessian
    if n > MANY:  # a singular matrix is not worth the eigenvalues
        raised = hessian + np.diag(np.full(n, floor))
        if not dpotrf(raised)[1]:
            return raised
    across, along = split_space(normals)
    if not (len(across) and len(along)):
        values, vectors = _raised(hessian, floor, reflection)
        return (vectors * values) @ vectors.T
    values, vectors = _raised(along @ hessian @ along.T, floor, reflection)
    along = vectors.T @ along
    coupling = along @ hessian @ across.T / values[:, None]
    # A flat direction would need enormous curvature across the normals to carry its coupling.
    coupling /= np.maximum(np.abs(coupling).max(axis=1, keepdims=True) / 30, 1)
    rest = across @ hessian @ across.T - (coupling.T * values) @ coupling
    more, vectors = _raised(rest, floor, reflection)
    factor = np.concatenate((along + coupling @ across, vectors.T @ across))
    return (factor.T * np.concatenate((values, more))) @ factor


def shifted(
    hessian: Matrix, equalities: Matrix, held: Mask, floor: float, last: float
) -> tuple[Matrix, float]:
    """Add to the diagonal of a sparse Hessian until it is convex along the equalities.

    The variables `held` on bounds get all that they need, since that changes no step. The others
    share one shift, which is returned too, and tried first at a tenth of the `last` one.
    """
    diagonal = hessian.diagonal()
    lacking = np.maximum(abs(hessian) @ np.ones(held.size) - np.abs(diagonal) - diagonal + floor, 0)
    lengths = np.sqrt((equalities * equalities) @ np.ones(held.size)) + 1e-150
    shift = max(floor, last / 10)
    while True:
        # Beyond `lacking`, Gershgorin's discs show the matrix to be convex with no more ado.
        result = sparse.csr_array(
            hessian + sparse_diagonal(np.where(held, lacking, np.minimum(lacking, shift)))
        )
        if shift >= largest(lacking[~held]) or is_convex_along(
            result, scaled(equalities, 1 / lengths)
        ):
            if shift > floor:  # a matrix that is only just convex gives wild steps
                result = sparse.csr_array(result + sparse_diagonal(np.minimum(lacking, shift)))
            return result, shift * (shift > floor)
        shift = max(10 * shift, 1e-4 * largest(lacking))


def split_space(normals: Array) -> tuple[Array, Array]:
    """Return orthonormal bases, as rows, of the span of the normals and of their null space."""
    if not len(normals):
        return normals, np.eye(normals.shape[1])
    _, values, basis, _ = dgesdd(unit_rows(normals), full_matrices=len(normals) < normals.shape[1])
    rank = np.count_nonzero(values > DEPENDENT)
    return basis[:rank], basis[rank:]


def _raised(matrix: Array, floor: float, reflection: float) -> tuple[Array, Array]:
    values, vectors, _ = dsyevd(matrix)
    return np.maximum(np.maximum(values, -reflection * values), floor), vectors
