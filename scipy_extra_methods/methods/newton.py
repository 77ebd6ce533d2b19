"""The metric from exact second derivatives."""

import numpy as np

from ..arrays import TINY, Array, Mask, norm_inf
from ..derivatives.hessians import DENSEST
from ..derivatives.oracle import Oracle
from ..matrices import dense, is_dense, is_finite, scaled
from ..problem.point import LinearizedPoint
from ..problem.scale import evened
from ..subproblems.convex import convexified, shifted
from .metric import DampedBFGS, Metric
from .step import Step
from .subproblem import programme, variation

# The least curvature, in units of the objective's variation over the variables' scales squared.
FIRST_FLOOR, LEAST_FLOOR, HIGHEST_FLOOR = 0.05, 1e-9, 1e2
SKIPPED = 1e-8  # a rank-one update this near to singular is left out


def first_metric(oracle: Oracle, point: LinearizedPoint, textbook: bool) -> Metric:
    """Return the metric to start with: exact as far as the user's call allows."""
    hessians = oracle.hessians
    if hessians.given and (hessians.complete or oracle.n <= DENSEST):
        return ExactHessian(oracle, point)
    return DampedBFGS.at(point, identity=textbook)


class ExactHessian(Metric):
    """The given Hessians, plus a rank-one estimate of the rest, made convex."""

    def __init__(self, oracle: Oracle, point: LinearizedPoint) -> None:
        self._oracle, self._floor, self._variation = oracle, FIRST_FLOOR, variation(point)
        self._rest = None if oracle.hessians.complete else np.zeros((oracle.n, oracle.n))
        self._shift = 0.0
        self.matrix = DampedBFGS.at(point).matrix
        multipliers, held = np.zeros(oracle.rows.count), np.zeros(oracle.n, bool)
        if oracle.rows.count > oracle.rows.linear_count and is_dense(
            point.jacobian
        ):  # the first multipliers come from a step that is not taken
            qp = programme(oracle, point, self.matrix)
            qp.penalty = self._variation / (point.row_scale + point.violation + TINY) * 10
            if first := oracle.qp.solve(qp):
                multipliers = first.multipliers * ~first.violated(qp.equality)
                held = first.bound_multipliers != 0
        self._multipliers = multipliers
        self._set(point, multipliers, held)

    def learn(self, old: LinearizedPoint, new: LinearizedPoint, step: Step) -> None:
        """Take the Hessians at the new point, and trust flat directions as the step did."""
        move = new.x - old.x
        share = min(norm_inf(move / old.scale) / (norm_inf(step.direction / old.scale) + TINY), 1.0)
        self._floor = np.clip(
            self._floor * (0.1 if share > 0.7 else 1 / max(share, 0.01)), LEAST_FLOOR, HIGHEST_FLOOR
        )
        if step.remaining is None:  # a violated elastic row has its weight, and no multiplier
            self._multipliers = step.multipliers
        if self._rest is not None:
            self._learn_rest(self._rest, old, new)
        self._set(new, self._multipliers, step.bound_multipliers != 0, step.multipliers)

    def _learn_rest(self, rest: Array, old: LinearizedPoint, new: LinearizedPoint) -> None:
        """Make the symmetric rank-one update, for the rest may well be indefinite."""
        missing, move = self._oracle.hessians.missing, new.x - old.x
        weights = self._multipliers * self._oracle.rows.from_outputs(missing)
        change = missing[0] * (new.gradient - old.gradient) + weights @ (
            new.jacobian - old.jacobian
        )
        error = change - rest @ move
        if abs(error @ move) > SKIPPED * np.linalg.norm(error * new.scale) * np.linalg.norm(
            move / new.scale
        ):
            rest += np.outer(error, error) / (error @ move)

    def _set(
        self, point: LinearizedPoint, multipliers: Array, held: Mask, latest: Array | None = None
    ) -> None:
        # What is still unknown gets the floor, which should favour no variable without cause.
        oracle, size = self._oracle, point.scale if self._rest is None else evened(point.scale)
        hessian = oracle.hessians.of_lagrangian(point.x, multipliers)
        hessian = scaled(hessian if self._rest is None else dense(hessian) + self._rest, size, size)
        if not is_finite(hessian):
            return
        floor = self._floor * max(norm_inf(point.gradient * size), 1e-12 * self._variation)
        if is_dense(hessian):
            active = oracle.rows.equality | ((multipliers if latest is None else latest) != 0)
            normals = np.concatenate(
                (dense(point.jacobian[active]) * size, np.eye(size.size)[held])
            )
            hessian = convexified(hessian, normals, floor)
        else:
            equalities = scaled(point.jacobian[oracle.rows.equality], None, size)
            hessian, self._shift = shifted(hessian, equalities, held, floor, self._shift)
        self.matrix = scaled(hessian, 1 / size, 1 / size)
