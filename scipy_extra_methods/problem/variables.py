"""The map between the user's variables and those that are not fixed by their bounds."""

import numpy as np

from ..arrays import Array
from ..matrices import columns_of
from .model import Model


class Variables:
    """The free variables, and their bounds."""

    def __init__(self, model: Model) -> None:
        self.free = model.lower < model.upper
        self.n = int(np.count_nonzero(self.free))
        self.all_free = self.n == self.free.size
        self.fixed_part = np.where(self.free, 0.0, model.lower) + 0.0  # zero for the free ones
        self.lower, self.upper = self.restrict(model.lower), self.restrict(model.upper)

    def restrict(self, array: Array) -> Array:
        """Keep the entries, or the columns, of the free variables."""
        if self.all_free:
            return array
        return array[self.free] if array.ndim == 1 else columns_of(array, self.free)

    def expand(self, x: Array) -> Array:
        """Put the fixed variables back into a point."""
        if self.all_free:
            return x
        full = self.fixed_part.copy()
        full[self.free] = x
        return full

    def name(self, j: int) -> str:
        """Name a free variable as the user does."""
        return f"x[{np.flatnonzero(self.free)[j]}]"

    def option(self, values: Array | None, name: str) -> Array | None:
        """Broadcast an option over the user's variables, and keep the free ones."""
        if values is None:
            return None
        if values.size not in (1, self.free.size):
            raise ValueError(
                f"Option {name!r} has {values.size} entries, but x0 has {self.free.size}."
            )
        return np.broadcast_to(values, self.free.shape)[self.free]
