"""The search direction: the QP of section 1, which becomes (5.1) when it has no good solution."""

import numpy as np

from ...arrays import TINY, Array, norm_inf
from ...problem.point import LinearizedPoint
from ...problem.problem import Problem
from ...subproblems.qp import QP, QPSolution
from ..metric import DampedBFGS
from .merit import L1Merit
from .step import Step

# Prices of violation, in units of the objective's variation over a row's.
FIRST_PRICE = 1e4
LAST_PRICE = 1e10
PRICE_GROWTH = 10.0
GOOD_SHARE = 0.1  # of the violation; a relaxed step that removes less raises the price
DIFFERENCE_ERROR = 1e-7  # the relative error of a row that came from differences


class Directions:
    """Finds the direction at each iterate.

    Every row has a price, and the L1 function (5.1) is minimised. By (5.2) that is the step of
    (1.3)-(1.4) whenever its multipliers are below the prices, and a useful step otherwise.
    """

    def __init__(self, problem: Problem, start: LinearizedPoint) -> None:
        self._problem = problem
        self._last: QPSolution | None = None
        self._level = FIRST_PRICE
        self._variation = float(np.abs(start.gradient) @ start.size) or abs(start.f) or 1.0
        derivatives = problem.derivatives
        self._row_error: Array | float = 0.0
        if derivatives.differenced:
            self._row_error = DIFFERENCE_ERROR * derivatives.for_rows(derivatives.is_differenced)

    def at(self, point: LinearizedPoint, metric: DampedBFGS, merit: L1Merit) -> Step | None:
        """Return the step at a point, or None if its subproblem cannot be solved."""
        while step := self._solve(point, metric, merit):
            if step.remaining is None or self._level >= LAST_PRICE:
                break
            prices = np.abs(step.multipliers) * step.relaxed
            if prices @ step.remaining <= (1 - GOOD_SHARE) * (prices @ point.violation):
                break
            length = norm_inf(step.direction / point.size)
            if length > 1:
                break
            self._level *= PRICE_GROWTH
            if length > 1e-2:
                break
        return step

    def _solve(self, point: LinearizedPoint, metric: DampedBFGS, merit: L1Merit) -> Step | None:
        problem, rows = self._problem, self._problem.rows
        variation = max(float(np.abs(point.gradient) @ point.size), self._variation)
        price = self._level * variation / (point.row_size + point.violation + TINY)
        price = np.minimum(np.maximum(price, merit.weights), 1e200)
        if rows.linear_count:  # a linear row that holds goes on holding
            price[rows.linear & (point.violation <= 8 * point.c_noise)] = np.inf
        limits = -point.c
        if problem.guarded:
            limits = limits - 2 * point.c_noise * rows.kept
        qp = QP(
            metric.matrix,
            point.gradient,
            point.jacobian,
            limits,
            rows.equality,
            problem.lower - point.x,
            problem.upper - point.x,
            price,
            limit_error=16 * point.c_noise,
            row_error=self._row_error,
        )
        solution = problem.qp.solve(qp, self._last)
        if solution is None:
            return None
        self._last, direction = solution, solution.x
        relaxed, remaining = solution.violated(rows.equality), None
        if np.count_nonzero(relaxed):
            remaining = rows.violation(point.c + point.jacobian @ direction) * relaxed
        slope = float(point.gradient @ direction)
        decrease = abs(slope) + float(np.abs(solution.multipliers) @ np.abs(point.c))
        return Step(
            direction,
            solution.multipliers,
            solution.bound_multipliers,
            slope,
            decrease,
            remaining,
            relaxed,
        )
