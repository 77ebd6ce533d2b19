"""The line search of section 2, along the arc of section 4."""

import math

import numpy as np
from scipy.linalg.lapack import dposv

from ...arrays import EPS, TINY, Array, all_finite, norm_inf
from ...problem.point import LinearizedPoint, Point
from ...problem.problem import Problem
from .merit import L1Merit
from .step import Step

SUFFICIENT = 0.1  # sigma of (2.15)
SHORTEST_CUT, LONGEST_CUT = 0.1, 0.5  # the ratio of successive step lengths (section 1)
LONGEST_STEP = 10.0  # relative to the variables' sizes
NOISE_MARGIN = 4.0
PATIENCE = 5  # steps in a row whose gain is lost in the noise
MAX_TRIALS = 25


class LineSearch:
    """Finds the next iterate along a step."""

    def __init__(self, problem: Problem, textbook: bool) -> None:
        self._problem = problem
        self._longest = math.inf if textbook else LONGEST_STEP
        self._idle = 0

    def along(self, point: LinearizedPoint, step: Step, merit: L1Merit) -> LinearizedPoint | None:
        """Return the first point of the arc (4.11) that satisfies (2.15), or None."""
        problem, direction = self._problem, step.direction
        value, fall = merit(point), merit.predicted_fall(point, step)
        slack = NOISE_MARGIN * merit.noise(point)
        reach = norm_inf(direction / point.size)
        if not reach > EPS or not fall > -slack or self._idle >= PATIENCE:
            return None
        length, bend = min(1.0, self._longest / reach), None
        for attempt in range(MAX_TRIALS):
            x = point.x + length * direction
            trial = problem.evaluate(x if bend is None else x + length**2 * bend)
            enough = value - SUFFICIENT * length * fall + slack
            reached = merit(trial)
            if (
                reached > enough
                and bend is None
                and _correction_may_help(trial, step, length, point, enough)
            ):
                correction = second_order_correction(problem, point, trial, step, length)
                if correction is not None:
                    corrected = problem.evaluate(x + correction)
                    if merit(corrected) <= reached:
                        trial, reached, bend = corrected, merit(corrected), correction / length**2
            if reached <= enough:
                if not np.count_nonzero(trial.x != point.x):
                    return None
                if linearized := problem.linearize(trial):
                    self._idle = 0 if reached < value - slack else self._idle + 1
                    return linearized
                reached = math.inf
            length *= _cut(reached - value, length * fall, attempt)
            if length * fall <= slack or length * reach < EPS:
                break
        return None


def _cut(rise: float, fall: float, attempt: int) -> float:
    """Return the share of the step at which a parabola through the last trial is least."""
    if rise == math.inf:
        return LONGEST_CUT if attempt < 2 else 2 * SHORTEST_CUT
    return min(max(0.5 * fall / (rise + fall + TINY), SHORTEST_CUT), LONGEST_CUT)


def _correction_may_help(
    trial: Point, step: Step, length: float, point: Point, enough: float
) -> bool:
    """Tell whether the trial would pass if its constraints had behaved as predicted."""
    if trial.f == math.inf:
        return all_finite(trial.c) and bool(trial.violation.any())
    unexpected = trial.c - (1 - length) * point.c
    return step.remaining is None and trial.f + float(step.multipliers @ unexpected) <= enough


def second_order_correction(
    problem: Problem, point: LinearizedPoint, trial: Point, step: Step, length: float
) -> Array | None:
    """Return the shortest shift that undoes the curvature of the active rows ((4.9)-(4.10))."""
    rows = problem.rows
    active = rows.equality | (step.multipliers > 0) | (trial.violation > point.violation)
    expected = point.c + point.jacobian @ (trial.x - point.x)
    error = trial.c - np.where(
        rows.equality | (step.multipliers > 0), expected, np.maximum(expected, 0)
    )
    if problem.guarded:  # aim inside a kept row, since the correction is itself inexact
        error += 0.5 * rows.kept * trial.violation
    unit = point.size * ((trial.x > problem.lower) & (trial.x < problem.upper))
    normals = point.jacobian[active] * unit
    gram = normals @ normals.T
    if not gram.size:
        return None
    gram.ravel()[:: len(gram) + 1] *= 1 + 1e-10
    gram.ravel()[:: len(gram) + 1] += TINY
    _, weights, failed = dposv(gram, -error[active])
    shift = weights @ normals
    if failed or not 0 < norm_inf(shift) <= length * norm_inf(step.direction / point.size):
        return None
    return shift * unit
