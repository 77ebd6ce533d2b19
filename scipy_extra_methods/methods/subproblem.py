"""The quadratic programme at a point, from which the gradient methods derive theirs."""

from ..arrays import Array
from ..derivatives.problem import Problem
from ..problem.point import LinearizedPoint
from ..subproblems.qp import QP

DIFFERENCE_ERROR = 1e-7  # the relative error of a row that came from differences


def programme(problem: Problem, point: LinearizedPoint, matrix: Array) -> QP:
    """Return Powell's (1.3)-(1.4): the quadratic model under the linearised rows and the bounds."""
    rows, derivatives, limits = problem.rows, problem.derivatives, -point.c
    if problem.guarded:
        limits = limits - 2 * point.c_noise * rows.kept
    box = problem.lower - point.x, problem.upper - point.x
    qp = QP(matrix, point.gradient, point.jacobian, limits, rows.equality, *box)
    qp.limit_error = 16 * point.c_noise
    if derivatives.differenced:
        qp.row_error = DIFFERENCE_ERROR * derivatives.for_rows(derivatives.is_differenced)
    return qp


def variation(point: LinearizedPoint) -> float:
    """Return how much the objective changes when x changes by its size; never zero."""
    return point.f_scale or abs(point.f) or 1.0
