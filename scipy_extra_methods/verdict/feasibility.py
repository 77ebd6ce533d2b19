"""When a point counts as feasible, and which of two points is better."""

import numpy as np

from ..arrays import TINY, Array, Indices, clipped
from ..derivatives.problem import Problem
from ..matrices import diagonal_matrix
from ..problem.point import LinearizedPoint, Point
from ..problem.rows import ACCEPTED, AIMED_AT
from ..subproblems.qp import QP

NOISE_MARGIN = 8.0
GROWTH = 1e2  # a row's size is at most this multiple of its size at the start
NOISIEST = 1e-4  # of a row's size; no noise excuses a larger violation
REACH = 10.0  # rows conflict if their linearisations do within this many sizes of the variables


class Feasibility:
    """Tolerances for the rows, from their sizes at the latest linearised point."""

    def __init__(self, problem: Problem, ctol: float | None) -> None:
        self._problem, self._ctol = problem, ctol
        self._first_size: tuple[Array, Array] | None = None
        self.reference: LinearizedPoint | None = None

    def measure_at(self, point: LinearizedPoint) -> None:
        """Take the rows' sizes from this point."""
        self.reference = point
        if self._first_size is None:
            first = point.row_scale + np.abs(point.c)
            self._first_size = (
                np.minimum(point.row_scale, 1.0),
                np.where(first > 0, GROWTH * first, np.inf),
            )

    def sizes(self) -> Array:
        """Return the rows' sizes, tied to the start's in case a gradient vanishes or x runs off."""
        if self.reference is None or self._first_size is None:
            rows, start = self._problem.rows, self._problem.expand(self._problem.x0)
            terms = np.ones(rows.count)
            terms[rows.linear] = (np.abs(rows.linear_bodies) @ np.abs(start))[
                rows.source[rows.linear]
            ]
            return terms + np.abs(rows.limit)
        return clipped(self.reference.row_scale, *self._first_size)

    def tolerance(self, strict: bool) -> Array:
        """Return the violation allowed in each row."""
        allowed = self._without_noise(strict)
        if self.reference is None or (self._ctol is not None and not strict):
            return allowed
        noise = (1 if strict else 4) * NOISE_MARGIN * self.reference.c_noise
        allowed = np.maximum(allowed, np.minimum(noise, NOISIEST * self.sizes()))
        return allowed if self._ctol is None else np.minimum(allowed, self._ctol)

    def excusable(self) -> Array:
        """Return the largest violation of each row that any tolerance or noise could excuse."""
        return np.maximum(self.tolerance(False), NOISIEST * self.sizes())

    def _without_noise(self, strict: bool) -> Array:
        relative, absolute = AIMED_AT if strict else ACCEPTED
        allowed = np.minimum(relative * self.sizes(), absolute)
        if self._ctol is None:
            return allowed
        return np.minimum(allowed, self._ctol) if strict else np.full(allowed.size, self._ctol)

    def no_worse(self, new: Point, old: Point) -> bool:
        """Tell whether a point needs no more excuse from the noise than another."""
        return bool((new.violation <= np.maximum(old.violation, self._without_noise(False))).all())

    def holds(self, point: Point, strict: bool = False) -> bool:
        """Tell whether a point is feasible."""
        return np.count_nonzero(point.violation <= self.tolerance(strict)) == point.violation.size

    def distance(self, violation: Array) -> Array:
        """Return the length of the violations, each in units of its row's size."""
        return np.linalg.norm(violation / (self.sizes() + TINY), axis=-1)

    def best_seen(self, strict: bool = False, recorded: bool = False) -> Point | None:
        """Return the feasible point of least value among all evaluated, or the least infeasible."""
        problem, leaders = self._problem, []
        for x, outputs, c in problem.seen(recorded):
            violation = problem.rows.violation(c)
            feasible = (violation <= self.tolerance(strict)).all(axis=1)
            distance = np.where(feasible, 0.0, self.distance(violation))
            for k in np.lexsort((outputs[:, 0], distance))[:1]:
                leaders.append((distance[k], problem.point_from(x[k].copy(), outputs[k].copy())))
        return min(leaders, key=lambda pair: (pair[0], pair[1].f))[1] if leaders else None

    def conflict(self, point: LinearizedPoint) -> tuple[Indices, Array] | None:
        """Return the rows that cannot hold together near a point, with weights that prove it."""
        problem, unit = self._problem, point.row_scale + point.violation + TINY
        box = problem.lower - point.x, problem.upper - point.x
        # At these prices only a step far longer than the variables' sizes is not worth taking.
        hessian, penalty = diagonal_matrix(point.scale**-2), REACH**2 / unit
        qp = QP(
            hessian,
            np.zeros(problem.n),
            point.jacobian,
            -point.c,
            problem.rows.equality,
            *box,
            penalty,
        )
        qp.limit_error = self.tolerance(False)
        solution = problem.qp.solve(qp)
        if solution is None:
            return None
        left = problem.rows.violation(point.c + point.jacobian @ solution.x)
        if not (solution.violated(problem.rows.equality) & (left > self.tolerance(False))).any():
            return None
        shares = np.abs(solution.multipliers) / penalty
        return np.flatnonzero(shares > 1e-3), solution.multipliers
