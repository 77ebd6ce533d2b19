"""Step 3: the search along all the directions at once."""

import math

import numpy as np

from ...arrays import Array, norm_inf
from ...derivatives.problem import Problem
from ...problem.point import LinearizedPoint, Point
from ..backtracking import SUFFICIENT, Backtracking
from ..sqp.merit import L1Merit
from .direction import KinkedDirections, KinkedStep


class JointSearch:
    """Takes the best of the points that lie equally far along each direction."""

    def __init__(self, problem: Problem, directions: KinkedDirections) -> None:
        self._problem, self._directions = problem, directions
        self._backtracking = Backtracking(problem)

    def along(
        self, point: LinearizedPoint, steps: list[KinkedStep], merit: L1Merit
    ) -> tuple[LinearizedPoint, KinkedStep] | None:
        """Return the next iterate and the step that led to it, or None."""
        steps = [s for s in steps if not self._backtracking.hopeless(merit.descent(point, s))]
        if not steps:
            return None
        descents, best = [merit.descent(point, step) for step in steps], 0
        falls, bends = np.array([d.fall for d in descents]), np.zeros((len(steps), point.x.size))
        directions = np.array([step.direction for step in steps])

        def arc(length: float, enough: float) -> tuple[Point, float]:
            nonlocal best
            trials = self._problem.evaluate_all(point.x + length * directions + length**2 * bends)
            values = np.array([merit(trial) for trial in trials])
            own = enough + SUFFICIENT * length * (falls.max() - falls)  # each by its own promise
            spoilt = length == 1 and (values > own).all()
            if spoilt and (bend := self._bend(point, steps[0], trials[0])) is not None:
                corrected = self._problem.evaluate(trials[0].x + bend)
                if merit(corrected) < values[0]:
                    trials[0], values[0], bends[0] = corrected, merit(corrected), bend
            best = int(np.lexsort((values, values > own))[0])
            return trials[best], min(values[best], enough) if values[best] <= own[best] else values[
                best
            ]

        widest = descents[0]._replace(fall=falls.max(), reach=max(d.reach for d in descents))
        found = self._backtracking.search(point, widest, arc)
        return None if found is None else (found, steps[best])

    def _bend(self, point: LinearizedPoint, step: KinkedStep, trial: Point) -> Array | None:
        """Return the second-order correction, which brings the step back onto the curved kinks."""
        problem = self._problem
        branch = problem.derivatives.tracer.branch(trial) if trial.f < math.inf else None
        if branch is None or branch[1].size != point.kinks.values.size:
            return None
        rows = problem.rows.values(problem.expand(trial.x), branch[0][1:])
        bend = self._directions.corrected(point, step, rows, branch[1])
        reach = norm_inf(step.direction / point.size)
        return (
            bend
            if bend is not None and 1e-3 * reach**2 < norm_inf(bend / point.size) <= reach
            else None
        )
