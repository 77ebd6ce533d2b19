"""A search direction with what its subproblem says about it."""

from dataclasses import dataclass

from ..arrays import Array, Mask
from ..subproblems.qp import QP


@dataclass(slots=True)
class Step:
    """The solution d of the subproblem at one point."""

    direction: Array
    multipliers: Array
    bound_multipliers: Array
    slope: float  # of the objective along the direction
    decrease: float  # the change in f that the step is worth, that of the constraints included
    remaining: Array | None  # the linearised violation after the step; None if there is none
    relaxed: Mask  # the rows whose price was paid instead of satisfying them
    qp: QP
