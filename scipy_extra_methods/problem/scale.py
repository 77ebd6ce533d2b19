"""Typical sizes of the variables, from which every other scale follows.

Nothing is transformed. Methods work in the user's units and measure with these sizes, so a size
can be revised at any time and no point is disturbed by rounding.
"""

import numpy as np

from ..arrays import TINY, Array, Indices, clipped
from ..matrices import Matrix, dense, largest_in_rows, scaled

MANY = 50  # variables in one function
CANCELLED = 1e10  # a size this many times another's comes from a slope that is only rounding
OFFSET = 1e3  # a variable this many times its size is measured from its start
NEGLIGIBLE = 0.03  # a start this far below the size at which a variable matters says nothing


class Scale:
    """Sizes of the variables, from the start, the bounds and the first derivatives."""

    def __init__(self, x0: Array, lower: Array, upper: Array, given: Array | None) -> None:
        self.width = upper - lower
        self.given = given is not None
        self._guessed = x0 == 0
        if given is None:
            given = np.where(self._guessed, np.minimum(self.width, 1.0), np.abs(x0))
        self._revised = False
        self.origin = x0 * (np.abs(x0) > OFFSET * given) if self.given else np.zeros(x0.size)
        self._shifted = self.given and bool(self.origin.any())
        self.set(given)

    def set(self, typical: Array) -> None:
        """Adopt new typical sizes."""
        self.typical = np.minimum(typical, self.width)
        self._least = self.typical if self.given else np.minimum(self.typical, 1.0)

    def adopt(self, typical: Array) -> None:
        """Take sizes that are better than the start could give, unless the user gave some."""
        if not self.given:
            self._revised = True
            self.set(typical)

    def forget_start(self, x: Array, excess: float) -> bool:
        """Shrink sizes over `excess` squared times the cautious ones; tell if there were any."""
        finest = excess * self.fine_size(x)
        if self.given or not (self.typical > excess * finest).any():
            return False
        self.adopt(np.minimum(self.typical, finest))
        return True

    def recentre(self, chosen: Indices, origin: Array, typical: Array) -> None:
        """Measure some variables from an origin of their own, with new typical sizes."""
        sizes, self._shifted = self.typical.copy(), True
        self.origin[chosen], sizes[chosen] = origin[chosen], typical[chosen]
        self.adopt(sizes)

    def magnitude(self, x: Array) -> Array:
        """Return how far each variable is from zero, or from its origin if that is nearer."""
        return np.minimum(np.abs(x), np.abs(x - self.origin)) if self._shifted else np.abs(x)

    def size(self, x: Array) -> Array:
        """Return generous sizes at x: how far each variable may well have to move."""
        return clipped(self.magnitude(x), self.typical, self.width)

    def fine_size(self, x: Array) -> Array:
        """Return cautious sizes at x, which forget a start that was far too large."""
        return clipped(self.magnitude(x), self._least, self.width)

    def calibrate(self, x: Array, values: Array, jacobian: Matrix) -> None:
        """Size the variables that start at or near zero by their effect on the functions.

        Such a variable gets the size at which it changes some function as much as that
        function's value, or the other variables, do.
        """
        if self.given or self._revised:
            return
        typical, slopes = self.typical, abs(jacobian)
        # x is not zero where the start was projected, which leaves rows at mere rounding.
        effects = largest_in_rows(scaled(slopes, None, np.where(self._guessed, np.abs(x), typical)))
        magnitudes, crowded = np.maximum(np.abs(values), effects), np.full(typical.size, np.inf)
        # Many variables that start at zero in one sum are alike, and share its value among them.
        counts = (slopes > 0) @ (1.0 * self._guessed)
        for i in np.flatnonzero(counts > MANY)[:MANY]:
            row = dense(slopes[[i]])[0] * self._guessed
            crowded = np.where(
                row > 0, np.minimum(crowded, magnitudes[i] / row.sum() or np.inf), crowded
            )
        reach = 1 / largest_in_rows(scaled(slopes, (magnitudes > 0) / (magnitudes + TINY)).T)
        reach = np.minimum(reach, crowded)
        # A slope that symmetry cancels is left as rounding, and does not mean a vast size.
        seen = reach < CANCELLED * reach.min(where=self._guessed, initial=1e290)
        seen |= np.isfinite(reach) & ~self._guessed
        typical = np.where(seen, np.maximum(typical, np.minimum(NEGLIGIBLE * reach, 1.0)), typical)
        self.set(np.where(seen & self._guessed, reach, typical))
