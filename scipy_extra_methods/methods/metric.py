"""The variable metric that the gradient methods share."""

import os
import numpy as np

from ..arrays import Array, all_finite, norm_inf
from ..problem.point import LinearizedPoint

DAMPING = 0.2  # one update leaves at least this share of the curvature along the step
FIRST_STEP = float(os.environ.get('FS',1.0))  # of the unconstrained step, relative to the variables' sizes
SS=float(os.environ.get('SS',0.2)); S1=float(os.environ.get('S1',1e-2)); SN=int(os.environ.get('SN',1000))

class DampedBFGS:
    """A positive definite estimate of the Lagrangian's Hessian (Powell's B)."""

    def __init__(self, matrix: Array, self_scaling: bool = True) -> None:
        self.matrix = matrix
        self._self_scaling = self_scaling
        self._updates = 0

    @classmethod
    def at(cls, point: LinearizedPoint) -> "DampedBFGS":
        """Start from a diagonal whose first step is as long as the variables are large."""
        variation = norm_inf(point.gradient * point.size) or abs(point.f) or 1.0
        return cls(np.diag(variation / FIRST_STEP / point.size**2))

    def update(self, step: Array, change: Array) -> None:
        """Learn from the `change` in the Lagrangian's gradient over a `step` (Powell, (3.40))."""
        matrix = self.matrix
        predicted = matrix @ step
        expected, found = step @ predicted, step @ change
        if not expected > 0:
            return
        if self._self_scaling and 0 < found < expected and self._updates<SN:
            # BFGS soon corrects too little curvature, but too much only slowly.
            factor = max(found / expected, SS if self._updates else S1)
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
            self._updates += 1
