"""The record of the maxima that one call of a function takes.

Every kink is written as a maximum of pieces. A call chooses one piece of each, and is smooth for
as long as the choices are kept. The *switch* of a piece is its value less the chosen one's, and
the *excess* of a maximum is its largest switch: zero here, and positive beyond the kink.
"""

from dataclasses import dataclass, field
from typing import Any

from ..arrays import Array, Indices

MOST_COMPARISONS = 300  # each costs a call of the function at every iterate


class Untraceable(Exception):
    """The function does something that cannot be followed."""


@dataclass
class Maxima:
    """The maxima of one operation, each over the same number of pieces."""

    chosen: Indices
    switches: Array  # (maxima, pieces)
    tangent: Any  # of the switches, as in `Traced`
    compared: bool  # it is a comparison, whose result Python's control flow has used


@dataclass
class Tape:
    """One call. With `choices` it follows those of an earlier call, whatever the values say."""

    choices: list[Indices] | None = None
    anchors: dict[Any, Any] = field(default_factory=dict)  # declared terms' values and Jacobians
    exact: bool = False  # declared terms are called, though they have Jacobians
    terms: int = 0  # with Jacobians, met so far
    maxima: list[Maxima] = field(default_factory=list)
    count: int = 0
    comparisons: int = 0
    escaped: bool = False  # a value went where it cannot be followed
    closed: bool = False  # the call has returned; values that the function kept are plain now

    def choose(self, natural: Indices) -> Indices:
        """Return the choices for the next maxima."""
        if self.choices is None:
            return natural
        if (
            len(self.maxima) >= len(self.choices)
            or self.choices[len(self.maxima)].size != natural.size
        ):
            raise Untraceable
        return self.choices[len(self.maxima)]

    def record(self, maxima: Maxima) -> None:
        """Add an operation."""
        self.maxima.append(maxima)
        self.count += maxima.chosen.size
        self.comparisons += maxima.compared
        if self.comparisons > MOST_COMPARISONS:
            raise Untraceable
