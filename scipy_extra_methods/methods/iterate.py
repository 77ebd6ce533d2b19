"""What a method hands to the driver."""

from dataclasses import dataclass
from typing import Any

from ..arrays import Array
from ..problem.point import LinearizedPoint


@dataclass(slots=True)
class Iterate:
    """A point of a gradient method, with the evidence of how near it is to a solution."""

    point: LinearizedPoint
    multipliers: Array  # of the rows, in the Lagrangian f + multipliers @ c
    bound_multipliers: Array
    decrease: float  # the change in f that the method still expects
    memory: Any = None  # what the method would like back if it is started again from here
