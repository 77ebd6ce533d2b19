"""Variables whose tiny size is an accident, as when a row at the start is zero but for rounding.

No step of that size changes anything, so the start would pass for a solution. A tiny size is
believed only if some function feels it.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import EPS, TINY, Array, Indices, Mask, clipped, largest
from ..matrices import Matrix, largest_in_rows, scaled
from ..problem.point import Point

if TYPE_CHECKING:
    from .problem import Problem

SUSPECT = 1e-5  # of the size that a variable gets when nothing is known of it
FELT = 1e-5  # the share by which a function must change or bend
GROWTH = 1e3  # of a size that nothing felt
ROUNDING = 100 * EPS  # of terms of the usual size, which a tiny move mistakes for bending
MOST_GROUPS = 20  # each costs two evaluations for every growth


def enlarge(problem: "Problem", point: Point, jacobian: Matrix) -> bool:
    """Grow tiny sizes until they are felt, and tell if any grew.

    `jacobian` has the slopes of f, and then those of the rows.
    """
    scale = problem.scale
    usual, sizes = np.minimum(scale.width, 1.0), scale.typical.copy()
    suspects = sizes < SUSPECT * usual
    if scale.settled or not np.count_nonzero(suspects):
        return False
    witnesses = _Witnesses(problem, point, jacobian, suspects)
    groups = witnesses.groups()
    for group in np.unique(groups[suspects]):
        chosen = suspects & (groups == group)
        sizes[chosen] = witnesses.felt_size(sizes * chosen, usual * chosen)[chosen]
    if grown := bool((sizes > scale.typical).any()):
        scale.adopt(sizes)
    return grown


class _Witnesses:
    """The functions at the start, and how much of a move they feel.

    A *lone* function has no magnitude but what the suspects give it. It changes by its whole
    value however small they are, so only its bending tells of their size.
    """

    def __init__(self, problem: "Problem", point: Point, jacobian: Matrix, suspects: Mask) -> None:
        self._problem, self._point, self._x = problem, point, point.x
        self._rows, self._slopes = jacobian[1:], (slopes := abs(jacobian))
        self._suspects, self._values = suspects, np.append(point.f, point.c)
        own, others = (
            largest_in_rows(scaled(slopes, None, problem.scale.typical * chosen))
            for chosen in (suspects, ~suspects)
        )
        if others[0] <= FELT * own[0] and not suspects.all():  # f may have curvature but no slope
            others[0] = np.nan_to_num(abs(self._changes(problem.scale.typical * ~suspects)[0, 0]))
        self._lone = (others <= FELT * own) & (FELT * np.abs(self._values) <= own)
        self._lone[1:] &= own[1:] > 0
        magnitudes = np.maximum(np.abs(self._values), others)
        self._magnitudes = np.where(self._lone | (magnitudes == 0), np.inf, magnitudes)

    def groups(self) -> Indices:
        """Label the variables alike that lone functions tie together."""
        ties = sparse.csr_array(scaled(self._slopes[self._lone], None, 1.0 * self._suspects))
        ties.eliminate_zeros()
        (count, n), (functions, variables) = ties.shape, ties.nonzero()
        edges = np.ones(variables.size), (variables, n + functions)
        graph = sparse.csr_array(edges, (n + count, n + count))
        return connected_components(graph, directed=False)[1][: self._x.size] % MOST_GROUPS

    def felt_size(self, first: Array, usual: Array) -> Array:
        """Return the size at which some function changes or bends by about its own magnitude."""
        if largest(self._slopes @ first / self._magnitudes) > FELT:
            return first
        touched = self._lone & (self._slopes @ first > 0)
        size = first
        while True:
            change, bend = self._response(size)
            bend -= ROUNDING / largest(size / (usual + TINY))
            share = max(change, bend)
            if share > FELT or (size == usual).all():
                break
            size = clipped(GROWTH * size, EPS * usual, usual)
        # A linear programme in small units has no bend, but f and its rows agree on the size.
        if size is first or (touched[0] and touched[1:].any() and bend <= FELT):
            return first
        return np.minimum(size / np.clip(share, FELT, 1) ** 0.5, usual)

    def _response(self, size: Array) -> tuple[float, float]:
        """Return the largest shares by which a move of some size changes and bends a function."""
        near, far = self._changes(size)
        effects = np.maximum(np.abs(far), np.append(TINY, (self._slopes @ size)[1:] + TINY))
        bends = self._lone * np.abs(far - 2 * near) / effects
        return largest(np.nan_to_num(np.abs(far) / self._magnitudes)), largest(np.nan_to_num(bends))

    def _changes(self, size: Array) -> Array:
        """Return how the functions change over half of a move of some size, and over all of it."""
        problem, x = self._problem, self._x
        uneven = 0.75 + np.sin(np.arange(x.size) ** 2) / 4  # so that effects do not cancel
        end = x + size * uneven * np.where(problem.upper - x >= x - problem.lower, 0.5, -0.5)
        end += problem.detour(self._point, self._rows, end - x, size / 10)
        if problem.stays_inside:
            unit = np.maximum(size, problem.scale.typical)
            inside = problem.polyhedron.nearest(end, unit, problem.qp)
            end = x if inside is None else inside
        points = problem.evaluate_all([(x + end) / 2, end])
        return np.array([np.append(p.outputs[0], p.c) for p in points]) - self._values
