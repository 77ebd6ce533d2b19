"""A QP, its scaled optimality conditions, and their exact solution on an active set."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrs

from ..arrays import EPS, TINY, Array, Indices, Mask, all_finite, clipped, largest, norm_inf
from ..matrices import block_diagonal, side_by_side

KKT_TOLERANCE = 1e-10  # on each condition, relative to the terms that make it up
# Added to the diagonal of the active system, and taken out again by refinement. The first
# value shares multipliers evenly among dependent rows; the second resolves nearly dependent ones.
REGULARISATIONS = (1e-9, 1e-14)
ROUNDING = 16 * EPS  # of the largest entry of x, or of z: no entry is known better
SHARE_OF_X = 1e-5  # x counts as at least this share of z, for at a vertex it may be all rounding
RUNAWAY = 1e13  # times the data: an answer this large passes any test by its rounding alone
MAX_REFINEMENTS = 4
MAX_EXCHANGES = 12  # beyond this the guess was poor, and cvxopt is the better tool


@dataclass(slots=True)
class QP:
    """Minimise ``x @ hessian @ x / 2 + gradient @ x`` with ``rows @ x <= limits``, in a box.

    The Hessian is positive semidefinite, and zero for a linear programme.
    """

    hessian: Array
    gradient: Array
    rows: Array
    limits: Array
    equality: Mask  # the rows that must hold with equality
    lower: Array
    upper: Array
    price: Array | None = None  # a row may be violated at this cost a unit; inf forbids it
    scale: Array | None = None  # typical sizes of x; needed if the Hessian's diagonal has zeros
    limit_error: Array | float = 0.0  # how far rounding may have moved each limit
    row_error: Array | float = 0.0  # the relative error of each row, as from differences

    def widened(
        self, curvature: Array, cost: Array, columns: Array, lower: Array | float = -np.inf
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
        by_row = ("rows", "limits", "equality", "price", "limit_error", "row_error")
        return replace(
            self, **{k: getattr(self, k)[chosen] for k in by_row if np.ndim(getattr(self, k))}
        )


class ActiveSet(NamedTuple):
    """Values of the unknowns, and for each whether it is held low (-1), free (0) or high (1)."""

    values: Array
    state: Indices


class KKTSystem:
    """The conditions of a scaled QP as one complementarity problem in z = (x, multipliers).

    Each unknown has a box: bounds for x, and zero and the price for a multiplier. With
    ``residual = matrix @ z + offset``, z is optimal when the residual is zero for the unknowns
    inside their box, non-negative for those at its low end and non-positive at its high end.
    """

    def __init__(self, qp: QP) -> None:
        n, m = qp.gradient.size, qp.limits.size
        self.qp, self.n = qp, n
        # Variables are scaled to give the objective unit size, then rows to unit length.
        if qp.scale is None:
            x_unit = qp.hessian.diagonal() ** -0.5
        else:
            curvature = largest(qp.hessian.diagonal() * qp.scale**2)
            x_unit = qp.scale / (max(curvature, norm_inf(qp.gradient * qp.scale)) or 1.0) ** 0.5
        lengths = np.sqrt((qp.rows * qp.rows) @ (x_unit * x_unit))
        if np.count_nonzero(lengths) < m:
            lengths = np.where(lengths, lengths, np.where(qp.limits, np.abs(qp.limits), 1.0))
        self.unit = unit = np.concatenate((x_unit, 1 / lengths))

        self.matrix = matrix = np.zeros((n + m, n + m))
        matrix[:n, :n], matrix[:n, n:], matrix[n:, :n] = qp.hessian, qp.rows.T, -qp.rows
        matrix *= unit
        matrix *= unit[:, None]
        self.offset = np.concatenate((qp.gradient, qp.limits)) * unit
        price = np.full(m, np.inf) if qp.price is None else qp.price
        self.low = np.concatenate((qp.lower, np.where(qp.equality, -price, 0.0))) / unit
        self.high = np.concatenate((qp.upper, price)) / unit

        self._magnitudes = np.abs(matrix)
        self._relative = np.full(n + m, KKT_TOLERANCE)
        self._relative[n:] += qp.row_error
        self._absolute = KKT_TOLERANCE * np.abs(self.offset) + TINY
        self._absolute[n:] += qp.limit_error * unit[n:]

    def equalities_only(self) -> Indices:
        """Return the state in which no inequality or bound is active."""
        return np.concatenate((np.zeros(self.n, int), self.qp.equality - 1))

    def credible(self, z: Array) -> bool:
        """Tell an answer from the runaway that an infeasible or unbounded programme gives."""
        data = np.concatenate((self.offset, self.low, self.high))
        return norm_inf(z) <= RUNAWAY * norm_inf(data[np.isfinite(data)])

    def error(self, z: Array) -> float:
        """Return how far z is from optimal, relative to the size of the terms involved."""
        residual = self.matrix @ z + self.offset
        natural = np.abs(z - clipped(z - residual, self.low, self.high))
        excess = np.maximum(natural - self._absolute, 0)
        terms = self._magnitudes @ np.abs(z) + np.abs(self.offset)
        dual = largest(terms[: self.n]) + TINY
        primal = norm_inf(z[: self.n]) + EPS**0.5 * dual
        return largest(np.append(excess[: self.n] / dual, excess[self.n :] / primal))

    def polish(self, state: Indices, start: Array | None = None) -> ActiveSet | None:
        """Solve exactly on the active set `state`, making a few exchanges if it is wrong.

        Returns None unless the answer passes the KKT check. Where the solution is not unique,
        the one nearest to `start` is found.
        """
        state, fewest, level = state.copy(), state.size + 1, 0
        for _ in range(MAX_EXCHANGES):
            z, excess, rounding, solved = self._solve_on(state, start, REGULARISATIONS[level])
            inside = clipped(z, self.low, self.high)
            outside = z - inside
            # Each measure is positive only for an unknown that must change sides.
            wrongness = np.maximum(np.abs(outside) - rounding, excess)
            wrong = (wrongness > 0).nonzero()[0]
            if not wrong.size:
                if solved:
                    sound = (start is None and self.qp.scale is None) or self.credible(inside)
                    return ActiveSet(inside, state) if sound else None
                level += 1
                if level == len(REGULARISATIONS):
                    return None
            elif wrong.size >= fewest:  # exchanging all at once has stopped helping
                wrong = wrongness.argmax(keepdims=True)
            else:
                fewest = wrong.size
            state[wrong] = np.sign(outside[wrong])
        return None

    def _solve_on(
        self, state: Indices, start: Array | None, regularisation: float
    ) -> tuple[Array, Array, Array, bool]:
        """Solve for the free unknowns.

        Returns z, by how much the residual of each held unknown has the wrong sign, the rounding
        error of z, and whether the equations of the free ones are met.
        """
        z = np.where(
            state < 0, self.low, np.where(state, self.high, 0.0 if start is None else start)
        )
        if not all_finite(z):  # an old active set may hold a limit that is gone
            gone = np.isinf(z)
            z[gone] = state[gone] = 0
        free = (state == 0).nonzero()[0]
        residual = self.matrix @ z + self.offset
        if free.size:
            # LAPACK is called directly: scipy.linalg's wrappers cost more than these small solves.
            active = self.matrix.take(free, 0).take(free, 1)
            active.ravel()[:: free.size + 1] += regularisation
            factors, pivots, correction, _ = dgesv(active, residual[free])
            z[free] -= correction
            residual = self.matrix @ z + self.offset
        for _ in range(MAX_REFINEMENTS):
            if free.size:
                z[free] -= dgetrs(factors, pivots, residual[free])[0]
                residual = self.matrix @ z + self.offset
            sizes = np.abs(z)
            overall = largest(sizes)
            rounding = np.full(z.size, ROUNDING * overall)
            rounding[: self.n] = ROUNDING * (largest(sizes[: self.n]) + SHARE_OF_X * overall)
            terms = self._magnitudes @ (sizes + rounding / KKT_TOLERANCE)
            tolerance = self._relative * terms + self._absolute
            if solved := np.count_nonzero((np.abs(residual) <= tolerance)[free]) == free.size:
                break
        return z, state * residual - tolerance, rounding, solved
