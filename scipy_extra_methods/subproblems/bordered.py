"""Updating the factors of a symmetric system when a few unknowns join or leave it."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ..arrays import Array, Indices, norm_inf
from .saddle import Solver

MOST_CHANGES = 12  # each costs a solve, and about this many cost as much as new factors
ACCURACY = 1e-9  # of a trial solve; old factors that are nearly singular do not reach it


class Factors:
    """A solver for the `free` rows and columns of the matrix that `product` multiplies by."""

    def __init__(
        self, product: Callable[[Array], Array], size: int, free: Indices, solve: Solver
    ) -> None:
        self._product, self._size, self._free, self._solve = product, size, free, solve
        self._was_free = np.zeros(size, bool)
        self._was_free[free] = True
        self._borders: dict[int, tuple[Array, Array]] = {}

    def updated(self, free: Indices) -> Solver | None:
        """Return a solver for other free unknowns, by a Schur complement; None if that is poor.

        An unknown that joins borders the system with its column. One that leaves borders it with
        the equation that holds it at zero.
        """
        changed = self._was_free.copy()
        changed[free] ^= True
        changes = changed.nonzero()[0]
        if not 0 < changes.size <= MOST_CHANGES:
            return None
        old, joins = self._free, ~self._was_free[changes]
        columns, images = map(np.array, zip(*map(self._border, changes.tolist()), strict=True))
        corner, columns = columns[:, changes] * joins * joins[:, None], columns[:, old]
        factors, pivots, singular = dgetrf(corner - columns @ images.T)

        def solve(side: Array) -> Array:
            whole = self._spread(free, side)
            plain = self._solve(whole[old])
            extra = dgetrs(factors, pivots, whole[changes] - columns @ plain)[0]
            whole[old], whole[changes] = plain - extra @ images, extra
            return whole[free]

        side = self._product(self._spread(free, np.cos(free)))[free]
        error = (
            np.inf
            if singular
            else norm_inf(self._product(self._spread(free, solve(side)))[free] - side)
        )
        return solve if error <= ACCURACY * norm_inf(side) else None

    def _border(self, k: int) -> tuple[Array, Array]:
        if k not in self._borders:
            column = self._spread(np.array([k]), np.ones(1))
            column = column if self._was_free[k] else self._product(column)
            self._borders[k] = column, self._solve(column[self._free])
        return self._borders[k]

    def _spread(self, places: Indices, values: Array) -> Array:
        whole = np.zeros(self._size)
        whole[places] = values
        return whole
