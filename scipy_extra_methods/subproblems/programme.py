"""A quadratic or linear programme, and its solution."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices, Mask, largest, norm_inf
from ..matrices import Matrix, block_diagonal, side_by_side


@dataclass(slots=True)
class QP:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``rows @ x <= limits``, in a box.

    The Hessian is positive semidefinite, and zero for a linear programme.
    """

    hessian: Matrix
    gradient: Array
    rows: Matrix
    limits: Array
    equality: Mask  # the rows that must hold with equality
    lower: Array
    upper: Array
    penalty: Array | None = None  # each row's weight in an l1 penalty; inf makes it hard
    scale: Array | None = None  # typical sizes of x; needed if the Hessian's diagonal has zeros
    limit_error: Array | float = 0.0  # how far rounding may have moved each limit
    row_error: Array | float = 0.0  # the relative error of each row, as from differences
    reach: Array | None = None  # sizes that x is not expected to exceed, however flat the Hessian
    often_violated: bool = False  # many elastic rows are expected to be violated

    def curvatures(self) -> Array:
        """Return a positive curvature for each variable, to scale it by."""
        diagonal = np.abs(self.hessian.diagonal())  # a sparse one is convex only along the rows
        if self.reach is not None:  # a flat variable would get a unit that dwarfs all others
            slope = norm_inf(self.gradient * np.where(np.isfinite(self.reach), self.reach, 0))
            diagonal = np.maximum(diagonal, slope / self.reach**2)
        return np.where(diagonal, diagonal, largest(diagonal) or 1.0)

    def widened(
        self, curvature: Array, cost: Array, columns: Matrix, lower: Array | float = -np.inf
    ) -> "QP":
        """Return the programme with further variables, which have no upper bounds."""
        k = curvature.size
        return replace(
            self,
            hessian=block_diagonal(self.hessian, curvature),
            gradient=np.concatenate((self.gradient, cost)),
            rows=side_by_side(self.rows, columns),
            lower=np.concatenate((self.lower, np.broadcast_to(lower, k))),
            upper=np.concatenate((self.upper, np.full(k, np.inf))),
            reach=None if self.reach is None else np.append(self.reach, np.full(k, np.inf)),
        )

    def with_rows(self, chosen: Indices) -> "QP":
        """Return the programme with a selection of its rows, which may repeat."""
        by_row = ("rows", "limits", "equality", "penalty", "limit_error", "row_error")
        return replace(
            self, **{k: getattr(self, k)[chosen] for k in by_row if np.ndim(getattr(self, k))}
        )


@dataclass(slots=True)
class QPSolution:
    """A verified solution: ``H @ x + gradient + multipliers @ rows + bound_multipliers = 0``."""

    x: Array
    multipliers: Array
    bound_multipliers: Array  # negative at a lower bound, positive at an upper one
    state: Indices  # the active set, as in `ActiveSet`

    def violated(self, equality: Mask) -> Mask:
        """Mark the elastic rows that the solution violates."""
        state = self.state[self.x.size :]
        return (state > 0) | (equality & (state < 0))
