"""Phase I from a start where the objective fails, and so cannot guide the steps."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, all_finite
from ...derivatives.problem import Problem
from ...matrices import diagonal_matrix
from ..backtracking import MAX_TRIALS
from ..subproblem import programme
from .goal import infeasibility
from .superlinear import OVERSHOOT, PENALTY

MOST_STEPS = 100


def without_objective(problem: Problem, x: Array) -> Array:
    """Lower the violation by the shortest steps that satisfy the linearised rows."""
    point, curved = problem.constraints_at(x), ~problem.rows.linear
    for _ in range(MOST_STEPS):
        if not (psi := infeasibility(problem, point)) or not all_finite(point.c):
            break
        here = problem.derivatives.of_constraints(replace(point, f=0.0))
        qp = programme(problem, here, diagonal_matrix(here.scale**-2))
        qp.limits -= (OVERSHOOT * here.violation + 4 * here.c_noise) * (curved & ~qp.equality)
        qp.penalty = np.where(curved, PENALTY / (here.row_scale + psi), np.inf)
        if (step := problem.qp.solve(qp)) is None:
            break
        trials = (problem.constraints_at(point.x + step.x / 2**k) for k in range(MAX_TRIALS))
        if (trial := next((t for t in trials if infeasibility(problem, t) < psi), None)) is None:
            break
        point = trial
    return point.x
