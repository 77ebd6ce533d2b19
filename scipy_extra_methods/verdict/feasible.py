"""The verdict on `feasible_directions`, which must not break that method's guarantee."""

import math

from ..arrays import Array
from ..methods.feasible_directions.blind import without_objective
from ..methods.feasible_directions.goal import infeasibility
from ..problem.limits import Needs
from ..problem.point import Point
from ..status import Status
from .gradient import GradientJudge
from .judge import Restart


class FeasibleJudge(GradientJudge):
    """Restarts only from points that could be the next iterate, and reports a feasible one."""

    needs = Needs(stays_inside=True)

    def first_x(self) -> Array:
        """Return the start, or a feasible point if the objective fails at an infeasible start."""
        problem, x = self.problem, super().first_x()
        if not infeasibility(problem, problem.constraints_at(x)):
            problem.keep_inequalities(True)
            return x
        return x if problem.evaluate(x).f < math.inf else without_objective(problem, x)

    def afresh(self, point: Point | None) -> Restart | None:
        """Start anew at a point, if it is as good as the latest iterate."""
        if point is None or self.point is None:
            return None
        old, new = (infeasibility(self.problem, p) for p in (self.point, point))
        rows = self.problem.rows
        better = new < old or (
            not new and (point.f <= self.point.f or (rows.equality & ~rows.linear).any())
        )
        inside = self.problem.polyhedron.holds(point.x, self.problem.scale.for_steps(point.x))
        return super().afresh(point) if point.x is self.point.x or (better and inside) else None

    def remarks(self) -> list[str]:
        """Say if the objective had to be called at infeasible points."""
        if not self.problem.evaluator.order.constraints.reads:
            return []
        return ["The constraints read the state of `fun`, so it was called at infeasible points."]

    def final_point(self, status: Status) -> Point:
        """Return the best point seen, unless only the tolerances make it feasible."""
        best = super().final_point(status)
        if self.point is None or best is self.point:
            return best
        inside = self.problem.polyhedron.holds(best.x, self.problem.scale.for_steps(best.x))
        return (
            best
            if inside
            and infeasibility(self.problem, best) <= infeasibility(self.problem, self.point)
            else self.point
        )
