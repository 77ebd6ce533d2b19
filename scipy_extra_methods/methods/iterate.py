"""What a method hands to the driver."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..problem.point import LinearizedPoint


@dataclass(slots=True)
class Mixture:
    """How the pieces that meet at a kink take part in the first-order conditions."""

    subgradient: Array  # what they add to the Lagrangian's gradient
    spread: Array  # the sum of the sizes of its terms
    examined: bool  # no choice among concave pieces was left untried


@dataclass(slots=True)
class Iterate:
    """A point of a gradient method, with the evidence of how near it is to a solution."""

    point: LinearizedPoint
    multipliers: Array  # of the rows, in the Lagrangian f + multipliers @ c
    bound_multipliers: Array
    decrease: float  # the change in f that the method still expects
    memory: Any = None  # what the method would like back if it is started again from here
    mixture: Mixture | None = None

    def residual(self) -> Array:
        """Return the gradient of the Lagrangian, with the bounds and any kinks."""
        residual = self.point.lagrangian_gradient(self.multipliers) + self.bound_multipliers
        return residual if self.mixture is None else residual + self.mixture.subgradient
