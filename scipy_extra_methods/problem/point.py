"""What is known at one point."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Array


@dataclass(slots=True, eq=False)
class Point:
    """Values at a point of the free variables."""

    x: Array
    f: float  # inf if any function failed here, or if the objective may not be called
    c: Array  # the rows, as `Rows` orders them
    violation: Array
    outputs: Array  # as the user's functions returned them: f, then the nonlinear bodies


@dataclass(slots=True, eq=False)
class LinearizedPoint(Point):
    """A point with its first derivatives, and the scales that follow from them."""

    gradient: Array
    jacobian: Array
    scale: Array  # of each variable; generous, for choosing steps
    row_scale: Array  # how much each row changes when x changes by its size
    f_scale: float  # and how much f does
    f_noise: float  # the absolute error of f, from rounding or as measured
    c_noise: Array
    spacing: Array | None  # the difference steps, if any derivative came from differences
    kinks: Any = None  # a `structure.model.Kinks`; the slopes above are then the chosen pieces'

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """Return the gradient of ``f + multipliers @ c``."""
        return self.gradient + self.jacobian.T.dot(multipliers)

    def noise(self, weights: Array) -> float:
        """Return the error of ``f + weights @ c``, for weights that are not negative."""
        return self.f_noise + float(weights.dot(self.c_noise))
