"""Sparse Jacobians from differences along groups of columns (Curtis, Powell and Reid)."""

from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices
from .differences import Sampler, differentiate


class GroupedDifferences:
    """Moves together the variables that share no row of a pattern."""

    def __init__(self, pattern: Any) -> None:
        self._pattern = sparse.coo_array(pattern)
        self.groups = coloured(sparse.csc_array(pattern))

    def __call__(
        self,
        sample: Sampler,
        x: Array,
        outputs: Array,
        steps: Array,
        box: tuple[Array, Array],
        central: bool,
    ) -> Any:
        """Return the Jacobian. Each variable moves towards the bound that leaves it more room."""
        (lower, upper), count = box, int(self.groups.max()) + 1
        steps = np.minimum(steps, (upper - lower) / 8) * np.where(upper - x >= x - lower, 1, -1)
        steps = (x + steps) - x
        room, origin = np.full(count, 4.0), np.zeros(count)
        slopes = differentiate(
            lambda amounts: sample(x + amounts[:, self.groups] * steps),
            origin,
            outputs,
            room / 4,
            (origin, room),
            central,
        ).first
        rows, columns = self._pattern.row, self._pattern.col
        entries = slopes[rows, self.groups[columns]] / steps[columns]
        return sparse.csr_array((entries, (rows, columns)), self._pattern.shape)


def coloured(pattern: Any) -> Indices:
    """Give each column the first group that none of its rows has yet."""
    taken, groups = [0] * pattern.shape[0], []  # each row's groups, as the bits of an integer
    rows, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    for j in range(pattern.shape[1]):
        own, used = rows[starts[j] : starts[j + 1]], 0
        for i in own:
            used |= taken[i]
        lowest_free = ~used & (used + 1)
        for i in own:
            taken[i] |= lowest_free
        groups.append(lowest_free.bit_length() - 1)
    return np.array(groups)
