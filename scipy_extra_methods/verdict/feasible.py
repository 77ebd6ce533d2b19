"""The verdict on `feasible_directions`, which must not break that method's guarantee."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Array, all_finite
from ..matrices import diagonal_matrix
from ..methods.feasible_directions.goal import infeasibility
from ..methods.subproblem import programme
from ..problem.limits import Needs
from ..problem.point import Point
from ..status import Status
from .gradient import GradientJudge
from .judge import Restart

MOST_BLIND_STEPS = 100
INSIDE = 0.1  # of a row's violation: how far inside it a blind step aims


class FeasibleJudge(GradientJudge):
    """Restarts only from points that could be the next iterate, and reports a feasible one."""

    needs = Needs(stays_inside=True)

    def first_x(self) -> Array:
        """Return the start, or a feasible point if the objective fails at an infeasible start."""
        problem, x = self.problem, super().first_x()
        if not infeasibility(problem, problem.constraints_at(x)):
            problem.keep_inequalities(True)
            return x
        return x if problem.evaluate(x).f < math.inf else self._without_objective(x)

    def afresh(self, point: Point | None) -> Restart | None:
        """Start anew at a point, if it is as good as the latest iterate."""
        if point is None or self.point is None:
            return None
        old, new = (infeasibility(self.problem, p) for p in (self.point, point))
        rows = self.problem.rows
        better = new < old or (
            not new and (point.f <= self.point.f or (rows.equality & ~rows.linear).any())
        )
        inside = self.problem.polyhedron.holds(point.x, self.problem.scale.size(point.x))
        return super().afresh(point) if point.x is self.point.x or (better and inside) else None

    def final_point(self, status: Status) -> Point:
        """Return the best point seen, unless only the tolerances make it feasible."""
        best = super().final_point(status)
        if self.point is None or best is self.point:
            return best
        inside = self.problem.polyhedron.holds(best.x, self.problem.scale.size(best.x))
        return (
            best
            if inside
            and infeasibility(self.problem, best) <= infeasibility(self.problem, self.point)
            else self.point
        )

    def _without_objective(self, x: Array) -> Array:
        """Run phase I on the constraints alone, by the shortest steps that satisfy their models."""
        problem, point = self.problem, self.problem.constraints_at(x)
        for _ in range(MOST_BLIND_STEPS):
            if not (psi := infeasibility(problem, point)) or not all_finite(point.c):
                break
            here = problem.derivatives.of_constraints(replace(point, f=0.0))
            qp, curved = (
                programme(problem, here, diagonal_matrix(here.size**-2)),
                ~problem.rows.linear,
            )
            qp.limits -= (INSIDE * here.violation + 4 * here.c_noise) * (curved & ~qp.equality)
            qp.price = np.where(curved, 1e4 / (here.row_size + psi), np.inf)
            step = problem.qp.solve(qp)
            if step is None:
                break
            trials = (problem.constraints_at(point.x + step.x / 2**k) for k in range(20))
            if (
                trial := next((t for t in trials if infeasibility(problem, t) < psi), None)
            ) is None:
                break
            point = trial
        return point.x
