"""A quadratic or linear programme, and its solution."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices, Mask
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
    often_violated: bool = False  # many elastic rows are expected to be violated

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
