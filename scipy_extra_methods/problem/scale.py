"""Typical sizes of the variables, from which every other scale follows.

Nothing is transformed. Methods work in the user's units and measure with these sizes, so a size
can be revised at any time and no point is disturbed by rounding.
"""

import numpy as np

from ..arrays import TINY, Array, Indices, clipped, largest
from ..matrices import Matrix, dense, largest_in_rows, scaled

# Sizes this close are taken to be one, for a start such as (0.1, 2) seldom means different units.
SIMILAR = 30.0
SEVERAL = 10  # variables; with more, what most of them do says something about the rest
MANY = 50  # variables; more come in blocks of one kind, such as the points of a grid
BLOCK = 0.3  # the least share of the variables in such a block
STRAGGLERS = 0.2  # of a block: so few smaller values belong to it, and happen to be near zero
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

    @property
    def settled(self) -> bool:
        """Whether the sizes are better than the start could give."""
        return self.given or self._revised

    def adopt(self, typical: Array) -> None:
        """Take sizes that are better than the start could give, unless the user gave some."""
        if not self.given:
            self._revised = True
            self.set(typical)

    def forget_start(self, x: Array, excess: float) -> bool:
        """Shrink sizes over `excess` squared times the cautious ones; tell if there were any."""
        finest = excess * self.for_tests(x)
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

    def for_steps(self, x: Array) -> Array:
        """Return generous sizes at x: how far each variable may well have to move."""
        return clipped(self.magnitude(x), self.typical, self.width)

    def for_tests(self, x: Array) -> Array:
        """Return cautious sizes at x, which forget a start that was far too large."""
        return clipped(self.magnitude(x), self._least, self.width)

    def for_polls(self, x: Array) -> Array:
        """Return sizes between the generous and the cautious ones, for a direct search.

        Where many variables that started at zero have outgrown small guesses, the rest are taken
        to be passing near zero, and grow with them. Uneven sizes would make the models lopsided.
        """
        size, guessed = self.for_steps(x), self._guessed
        middle, count = np.sqrt(size * self.for_tests(x)), np.count_nonzero(guessed)
        if count <= SEVERAL:
            return middle
        growth = np.sort((size / self.typical)[guessed])[-1 - count // 5]
        return clipped(guessed * np.minimum(growth * self.typical, 1.0), middle, self.width)

    def calibrate(self, x: Array, values: Array, jacobian: Matrix) -> None:
        """Size the variables that start at or near zero by their effect on the functions.

        Such a variable gets the size at which it changes some function as much as that
        function's value, or the other variables, do.
        """
        if self.settled:
            return
        typical, slopes = self.typical, abs(jacobian)
        # x is not zero where the start was projected, which leaves rows at mere rounding.
        effects = largest_in_rows(scaled(slopes, None, np.where(self._guessed, np.abs(x), typical)))
        magnitudes = np.maximum(np.abs(values), effects)
        reach = 1 / largest_in_rows(scaled(slopes, (magnitudes > 0) / (magnitudes + TINY)).T)
        if np.count_nonzero(self._guessed) > MANY:
            reach = np.minimum(reach, self._shared(x, slopes, magnitudes, reach))
        # A slope that symmetry cancels is left as rounding, and does not mean a vast size.
        seen = reach < CANCELLED * reach.min(where=self._guessed, initial=1e290)
        seen |= np.isfinite(reach) & ~self._guessed
        typical = np.where(seen, np.maximum(typical, np.minimum(NEGLIGIBLE * reach, 1.0)), typical)
        self.set(np.where(seen & self._guessed, reach, typical))

    def _shared(self, x: Array, slopes: Matrix, magnitudes: Array, reach: Array) -> Array:
        """Let many variables that start at zero in one sum share its value, those alike equally."""
        sizes, guessed = np.full(reach.size, np.inf), self._guessed
        kinds = bands(guessed / reach, 0.0)
        for i in np.flatnonzero((slopes > 0) @ (1.0 * guessed) > MANY)[:MANY]:
            row = dense(slopes[[i]])[0] * guessed
            sums = np.bincount(kinds, row)
            value = max(magnitudes[i], row @ np.abs(x))  # a projected start has shared it already
            shares = (value or np.inf) / (np.count_nonzero(sums) * sums[kinds])
            sizes = np.where(row > 0, np.minimum(sizes, shares), sizes)
        return sizes


def bands(values: Array, least_share: float) -> Indices:
    """Number the groups of similar values from the largest down, starting at one.

    A few stragglers join the group above them. A group with less than `least_share` of all the
    values is no group, and gets zero.
    """
    kinds, rest, number = np.zeros(values.size, int), values > 0, 0
    while rest.any():
        band, number = rest & (SIMILAR * values >= values[rest].max()), number + 1
        if np.count_nonzero(rest & ~band) <= STRAGGLERS * np.count_nonzero(band):
            band = rest
        kinds[band], rest = number * (band.mean() >= least_share), rest & ~band
    return kinds


def evened(size: Array) -> Array:
    """Return the sizes of the variables, made one where they are similar."""
    if largest(size) <= SIMILAR * size.min():
        return np.full(size.size, largest(size))
    if size.size <= MANY:
        return size
    kinds, tops = bands(size, BLOCK), np.zeros(size.size + 1)
    np.maximum.at(tops, kinds, size)
    return np.where(kinds, tops[kinds], size)
