"""The line search objective function W of (1.7)."""

import math

import numpy as np

from ...problem.point import LinearizedPoint, Point
from ..step import Step

MARGIN = 1.1  # weights exceed the multipliers by this factor, so that (2.9) is strict
KEPT_SHARE = 0.5  # of a weight's excess, from one iteration to the next


class L1Merit:
    """The objective plus a weighted sum of the violations.

    The weights start at zero and rise to cover the multipliers (end of section 2). Unless
    `monotone`, a weight that an early multiplier drove too high also sinks again.
    """

    def __init__(self, rows: int, monotone: bool) -> None:
        self.weights = np.zeros(rows)
        self._kept_share = 1.0 if monotone else KEPT_SHARE

    def __call__(self, point: Point) -> float:
        """Return W at a point."""
        return point.f + float(self.weights @ point.violation) if point.f < math.inf else math.inf

    def cover(self, step: Step) -> None:
        """Set the weights so that the step is a direction of descent."""
        sizes = np.abs(step.multipliers)
        needed = MARGIN * sizes
        self.weights = needed + self._kept_share * np.maximum(self.weights - needed, 0.0)
        if step.remaining is not None:  # (5.4) holds for the weights that (5.1) was given
            self.weights[step.relaxed] = sizes[step.relaxed]

    def predicted_fall(self, point: Point, step: Step) -> float:
        """Return the fall in W that the linearisations predict for the whole step."""
        removed = point.violation if step.remaining is None else point.violation - step.remaining
        return float(self.weights @ removed) - step.slope

    def noise(self, point: LinearizedPoint) -> float:
        """Return the error in W at a point."""
        return point.f_noise + float(self.weights @ point.c_noise)
