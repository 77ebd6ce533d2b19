"""The pattern of a sparse saddle point matrix and its ordering, kept between systems."""

import copy

from ..compressed import CSR, SymmetricSum, compressed, row_numbers
from ..matrices import Matrix, times
from .ldl import ldl_for

KEPT = 4  # patterns; a run has a few kinds of subproblem, which take turns


class Pattern:
    """Where ``[[H, A'], [A, 0]]`` has had entries so far. A new entry calls for a new ordering."""

    def __init__(self, size: int) -> None:
        self._sum, self._count = SymmetricSum(size), 0

    def copy(self) -> "Pattern":
        """Return the same pattern without its factors."""
        twin = Pattern(0)
        twin._sum = copy.copy(self._sum)  # its arrays are replaced, and never changed
        return twin

    def assembled(self, hessian: Matrix | None, rows: Matrix) -> CSR:
        """Return the whole matrix."""
        top = [] if hessian is None else [times(compressed(hessian), 0.5)]
        matrix = self._sum([compressed(rows), *top], [rows.shape[1], 0][: 1 + len(top)])
        if matrix.data.size != self._count:
            self._count, self.diagonal = matrix.data.size, self._sum.diagonal
            self.rows, self.ldl = row_numbers(matrix), ldl_for(matrix)
        return matrix


class Patterns:
    """The patterns of a run's latest systems, by the shape of their rows."""

    def __init__(self) -> None:
        self._by_shape: dict[tuple[int, int], Pattern] = {}

    def copy(self) -> "Patterns":
        """Return the same patterns without their factors, for another run."""
        twin = Patterns()
        twin._by_shape = {shape: pattern.copy() for shape, pattern in self._by_shape.items()}
        return twin

    def __getitem__(self, shape: tuple[int, int]) -> Pattern:
        pattern = self._by_shape.pop(shape, None) or Pattern(sum(shape))
        self._by_shape = dict([*self._by_shape.items(), (shape, pattern)][-KEPT:])
        return pattern
