"""What stops a trace, and what the user can change so that it does not."""

from typing import NamedTuple

from .callers import Site

TO_FLOAT, TO_ARRAY = "conversion to float", "conversion to a plain array"
_OF_STEPS = "It has no slope; do it outside the function, or after the run"
_ADVICE = {
    TO_FLOAT: "Keep the value in NumPy's or `math`'s functions, in an array made by the function",
    TO_ARRAY: "Make that array with NumPy inside the function, and keep it from compiled code",
    **dict.fromkeys(("int()", "round()", "round", "around", "floor", "ceil", "rint"), _OF_STEPS),
    **dict.fromkeys(("trunc", "fix", "floor_divide", "digitize", "searchsorted"), _OF_STEPS),
    "a second thread": "Compute the function in one thread, and give `workers` instead",
    "a complex number": "Work with the real and the imaginary parts",
    "a sparse matrix of traced values": "Use a dense matrix, or multiply a vector by each factor",
}
_USUAL = "Write that step with NumPy's functions on float64, or give this function a `jac`"


class Obstacle(NamedTuple):
    """An operation that a tape cannot follow."""

    operation: str
    where: Site

    def __str__(self) -> str:
        return f"{self.operation} at {self.where}. {_ADVICE.get(self.operation, _USUAL)}"
