"""What a result keeps for `explain` and `plot`. Pickled results name this module and class."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..arrays import Array, Indices, Mask
from ..status import Status


@dataclass(repr=False)
class Details:
    """The constraints at the point returned, and the course of the run."""

    names: list[str]  # of the user's constraints
    slices: list[slice]  # where each lies among the bodies
    intervals: dict[str, tuple[float, float, int]]  # the ends and cells of semi-infinite ones
    bounds: tuple[Array, Array]
    source: Indices  # for each one-sided row: its body, its form, its value and what is allowed
    sign: Array
    limit: Array
    equality: Mask
    c: Array
    tolerance: Array
    conflict: list[int]  # rows that cannot hold together
    measured: str  # the name of the trace's last column
    trace: list[tuple[int, float, float, float]]  # nfev, fun, maxcv and that, at each iterate
    actions: Sequence[tuple[int, str, str]] = ()  # nfev, diagnosis and action; not in version 0.1

    def __repr__(self) -> str:
        return "<for explain and plot>"


def details_of(result: Any, caller: str) -> Details:
    """Return the details of a result of one of our methods."""
    if not (isinstance(result, dict) and isinstance(result.get("details"), Details)):
        raise TypeError(f"{caller} needs the result of a run of one of this package's methods.")
    return result["details"]


def ending_of(result: Any) -> Status:
    """Return our own status, which `substitute` keeps beside scipy's."""
    return Status(result.get("ending", result["status"]))
