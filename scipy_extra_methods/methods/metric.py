"""The variable metric that the gradient methods share."""

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Array, all_finite, largest, norm_inf
from ..problem.point import LinearizedPoint
from .step import Step

DAMPING = 0.2  # one update leaves at least this share of the curvature along the step
DEEPEST_CUT = 0.1  # one update shrinks the whole matrix by at most this factor
# Sizes this close are taken to be one, for a start such as (0.1, 2) seldom means different units.
SIMILAR = 30.0


class Metric(ABC):
    """A positive definite stand-in for the Lagrangian's Hessian (Powell's B)."""

    matrix: Array

    @abstractmethod
    def learn(self, old: LinearizedPoint, new: LinearizedPoint, step: Step) -> None:
        """Follow the method from one point to the next."""


class DampedBFGS(Metric):
    """The estimate that Powell builds from the changes in the Lagrangian's gradient."""

    def __init__(self, matrix: Array, self_scaling: bool = True) -> None:
        self.matrix = matrix
        self._self_scaling = self_scaling

    @classmethod
    def at(cls, point: LinearizedPoint) -> "DampedBFGS":
        """Start from a diagonal whose first step is as long as the variables are large."""
        size = point.size
        if largest(size) <= SIMILAR * size.min():
            size = np.full(size.size, largest(size))
        variation = norm_inf(point.gradient * size) or abs(point.f) or 1.0
        return cls(np.diag(variation / size**2))

    def learn(self, old: LinearizedPoint, new: LinearizedPoint, step: Step) -> None:
        """Update from the two points, with the multipliers of the step."""
        before, after = (point.lagrangian_gradient(step.multipliers) for point in (old, new))
        self.update(new.x - old.x, after - before)

    def update(self, step: Array, change: Array) -> None:
        """Learn from the `change` in the Lagrangian's gradient over a `step` (Powell, (3.40))."""
        matrix = self.matrix
        predicted = matrix @ step
        expected, found = step @ predicted, step @ change
        if not expected > 0:
            return
        if self._self_scaling and 0 < found < expected:
            # BFGS soon corrects too little curvature, but too much only slowly.
            factor = max(found / expected, DEEPEST_CUT)
            matrix, predicted, expected = factor * matrix, factor * predicted, factor * expected
        if found < DAMPING * expected:
            share = (1 - DAMPING) * expected / (expected - found)
            change, found = share * change + (1 - share) * predicted, DAMPING * expected
        added, removed = change / found**0.5, predicted / expected**0.5
        matrix = matrix + added[:, None] * added - removed[:, None] * removed
        # Rounding must not cost the matrix its definiteness.
        matrix.ravel()[:: step.size + 1] += 1e-15 * removed * removed
        if all_finite(matrix) and matrix.diagonal().min() > 0:
            self.matrix = matrix
