"""When iterates have gone so far that the problem counts as unbounded."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, largest
from ..problem.point import Point
from ..problem.problem import Problem
from .feasibility import Tolerances

DIVERGED = 1e15  # a variable that has grown by this factor has lost its start in its rounding
OUTGROWN = 1e6  # and by this, more than a quasi-Newton matrix can follow in double precision
NEARLY_FEASIBLE = 1e-6  # of a row's scale


class Origin(NamedTuple):
    """The first iterate, max(|x|, its scale, 1) there, and the scale itself."""

    point: Point
    scale: Array
    typical: Array

    def growth(self, point: Point) -> Array:
        """Return each variable as a multiple of its scale at the start."""
        return np.abs(point.x) / self.scale


def has_diverged(
    problem: Problem, origin: Origin, point: Point, tolerances: Tolerances, factor: float
) -> bool:
    """Tell whether x, or the decrease of f, has grown by a factor along nearly feasible points."""
    decrease = (origin.point.f - point.f) / max(abs(origin.point.f), 1.0)
    if not (decrease > 0 and max(largest(origin.growth(point)), decrease) > factor):
        return False
    near, linear = point.violation <= NEARLY_FEASIBLE * tolerances.scale, problem.rows.linear
    near[linear] |= point.violation[linear] <= problem.polyhedron.rounding(point.x, 0 * point.x)
    return bool(near.all())
