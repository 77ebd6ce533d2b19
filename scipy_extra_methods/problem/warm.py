"""What a result keeps for `warm_start`. Pickled results name this module and class."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..arrays import Array, Mask


@dataclass(repr=False)
class WarmStart:
    """The state at the end of a run, over its free variables, as plain data."""

    free: Mask
    typical: Array
    metric: Any = None  # a dict of arrays; in results of version 0.1 an object with those fields
    multipliers: Array | None = None
    bound_multipliers: Array | None = None
    hessians: Array | None = None  # of a direct search's models

    kinked: bool = False  # `auto` ended with the method for kinks
    # What saves time and holds no number of the problem: compiled tapes and sparsity patterns. A
    # run copies what it takes from here. A pickle leaves it out, and the next run builds it again.
    compiled: Mapping[Any, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def __repr__(self) -> str:
        return "<for warm_start>"
