"""What one run hands to the next."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, Mask

if TYPE_CHECKING:
    from ..derivatives.problem import Problem


@dataclass(repr=False)
class WarmStart:
    """The state at the end of a run, over its free variables."""

    free: Mask
    typical: Array
    metric: Any = None
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    path: tuple[Array, ...] = ()  # the directions that it has explored
    hessians: Array | None = None  # of a direct search's models

    @staticmethod
    def fitting(result: Any, problem: "Problem") -> "WarmStart | None":
        """Return the state in a result, and adopt its scale, if it has the same free variables."""
        state: WarmStart | None = None if result is None else result.get("state")
        if state is None or not np.array_equal(state.free, problem.free):
            return None
        problem.scale.adopt(state.typical)
        return state

    def __repr__(self) -> str:
        return "<for warm_start>"
