"""Step 3: the search along all the directions at once."""

import math

import numpy as np

from ...arrays import EPS, Array, norm_inf
from ...problem.point import LinearizedPoint, Point
from ...problem.problem import Problem
from ..backtracking import LONGEST_STEP, MAX_TRIALS, NOISE_MARGIN, PATIENCE, SUFFICIENT, cut
from ..sqp.merit import L1Merit
from .direction import KinkedDirections, KinkedStep


class JointSearch:
    """Takes the best of the points that lie equally far along each direction."""

    def __init__(self, problem: Problem, directions: KinkedDirections) -> None:
        self._problem, self._directions = problem, directions
        self._idle = 0

    def along(
        self, point: LinearizedPoint, steps: list[KinkedStep], merit: L1Merit
    ) -> tuple[LinearizedPoint, KinkedStep] | None:
        """Return the next iterate and the step that led to it, or None."""
        value, slack = merit(point), NOISE_MARGIN * merit.noise(point)
        steps = [step for step in steps if merit.predicted_fall(point, step) > -slack]
        reach = max((norm_inf(step.direction / point.size) for step in steps), default=0.0)
        if not reach > EPS or self._idle >= PATIENCE:
            return None
        falls = np.array([merit.predicted_fall(point, step) for step in steps])
        length, bends = min(1.0, LONGEST_STEP / reach), np.zeros((len(steps), point.x.size))
        for attempt in range(MAX_TRIALS):
            ends = [
                point.x + length * step.direction + length**2 * bend
                for step, bend in zip(steps, bends, strict=True)
            ]
            trials, enough = (
                self._problem.evaluate_all(ends),
                value - SUFFICIENT * length * falls + slack,
            )
            values = np.array([merit(trial) for trial in trials])
            if (
                length == 1
                and (values > enough).all()
                and (bend := self._bend(point, steps[0], trials[0])) is not None
            ):
                corrected = self._problem.evaluate(trials[0].x + bend)
                if merit(corrected) < values[0]:
                    trials[0], values[0], bends[0] = corrected, merit(corrected), bend
            best = int(np.where(values <= enough, values, np.inf).argmin())
            if values[best] <= enough[best]:
                if not np.count_nonzero(trials[best].x != point.x):
                    return None
                if linearized := self._problem.linearize(trials[best]):
                    self._idle = 0 if values[best] < value - slack else self._idle + 1
                    return linearized, steps[best]
                values[:] = math.inf
            length *= cut(float(values.min()) - value, length * falls.max(), attempt)
            if length * falls.max() <= slack or length * reach < EPS:
                break
        return None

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
