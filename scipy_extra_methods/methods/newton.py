"""The metric from exact second derivatives."""

import numpy as np

from ..arrays import TINY, Array, Mask, all_finite, norm_inf
from ..problem.point import LinearizedPoint
from ..problem.problem import Problem
from ..subproblems.convex import convexified
from .metric import DampedBFGS, Metric
from .step import Step
from .subproblem import programme, variation

# The least curvature, in units of the objective's variation over the variables' sizes squared.
FIRST_FLOOR, LEAST_FLOOR, HIGHEST_FLOOR = 0.05, 1e-9, 1e2
SKIPPED = 1e-8  # a rank-one update this near to singular is left out


def first_metric(problem: Problem, point: LinearizedPoint, textbook: bool) -> Metric:
    """Return the metric to start with: exact as far as the user's call allows."""
    if problem.hessians.given:
        return ExactHessian(problem, point)
    return DampedBFGS(np.eye(problem.n), False) if textbook else DampedBFGS.at(point)


class ExactHessian(Metric):
    """The given Hessians, plus a rank-one estimate of the rest, made convex."""

    def __init__(self, problem: Problem, point: LinearizedPoint) -> None:
        self._problem, self._floor, self._variation = problem, FIRST_FLOOR, variation(point)
        self._rest = np.zeros((problem.n, problem.n))
        self.matrix = DampedBFGS.at(point).matrix
        multipliers, held = np.zeros(problem.rows.count), np.zeros(problem.n, bool)
        if problem.rows.count:  # the first multipliers come from a step that is not taken
            qp = programme(problem, point, self.matrix)
            qp.price = self._variation / (point.row_size + point.violation + TINY) * 10
            if first := problem.qp.solve(qp):
                multipliers = first.multipliers * ~first.violated(qp.equality)
                held = first.bound_multipliers != 0
        self._multipliers = multipliers
        self._set(point, multipliers, held)

    def learn(self, old: LinearizedPoint, new: LinearizedPoint, step: Step) -> None:
        """Take the Hessians at the new point, and trust flat directions as the step did."""
        problem, move = self._problem, new.x - old.x
        share = min(norm_inf(move / old.size) / (norm_inf(step.direction / old.size) + TINY), 1.0)
        self._floor = np.clip(
            self._floor * (0.1 if share > 0.7 else 1 / max(share, 0.01)), LEAST_FLOOR, HIGHEST_FLOOR
        )
        if step.remaining is None:  # prices are no multipliers
            self._multipliers = step.multipliers
        if not problem.hessians.complete:
            self._learn_rest(old, new, self._multipliers)
        self._set(new, self._multipliers, step.bound_multipliers != 0, step.multipliers)

    def _learn_rest(self, old: LinearizedPoint, new: LinearizedPoint, multipliers: Array) -> None:
        """Make the symmetric rank-one update, for the rest may well be indefinite."""
        missing, move = self._problem.hessians.missing, new.x - old.x
        weights = multipliers * self._problem.derivatives.for_rows(missing)
        change = missing[0] * (new.gradient - old.gradient) + weights @ (
            new.jacobian - old.jacobian
        )
        error = change - self._rest @ move
        if abs(error @ move) > SKIPPED * np.linalg.norm(error * new.size) * np.linalg.norm(
            move / new.size
        ):
            self._rest += np.outer(error, error) / (error @ move)

    def _set(
        self, point: LinearizedPoint, multipliers: Array, held: Mask, latest: Array | None = None
    ) -> None:
        problem, size = self._problem, point.size
        hessian = problem.hessians.of_lagrangian(point.x, multipliers) + self._rest
        if not all_finite(hessian):
            return
        active = problem.rows.equality | ((multipliers if latest is None else latest) != 0)
        normals = np.concatenate((point.jacobian[active] * size, np.eye(size.size)[held]))
        scaling = size * size[:, None]
        floor = self._floor * max(norm_inf(point.gradient * size), 1e-12 * self._variation)
        self.matrix = convexified(hessian * scaling, normals, floor) / scaling
