"""Polling, and what a direct search hands to the driver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, largest
from ...problem.point import Point
from ..protocol import State
from .sampler import Sampler
from .search import ModelSearch


@dataclass(frozen=True, slots=True, eq=False)
class Poll:
    """The centre of a direct search."""

    point: Point
    size: float  # of its next poll, or of the one that failed
    exhausted: bool  # the last poll has found nothing better
    sampler: Sampler
    search: ModelSearch[Any] | None = None
    filter: Sequence[Point] | None = None

    def measure(self) -> float:
        """Return the length of the poll, in the units of x."""
        return self.size * largest(self.sampler.unit(self.point.x))

    def export(self) -> "PollState":
        """Return the models' curvature, and the search itself for a restart."""
        return PollState(hessians=self.sampler.models.hessians, poll=self)


@dataclass(frozen=True)
class PollState(State):
    """A direct search to go on with."""

    poll: Poll | None = None
    widen: bool = False  # the trust region starts large again
    refine: bool = False  # the last poll is to be shorter


def poll(
    sampler: Sampler, centre: Point, moves: Array, merit: Callable[[Point], float], enough: float
) -> Point | None:
    """Return the first, or the best, poll point whose merit is below `enough`."""
    settings = sampler.settings
    width = settings.batch_size or sampler.oracle.evaluator.gateway.width
    batch = len(moves) if settings.poll == "best" or width is None else int(width)
    for start in range(0, len(moves), max(batch, 1)):
        points = sampler.evaluate(centre, moves[start : start + batch])
        values = [merit(point) for point in points]
        if min(values) < enough:
            return points[int(np.argmin(values))]
    return None


def guided_poll(search: ModelSearch[Any], centre: Point, moves: Array) -> Point | None:
    """Poll in the order that the models suggest, asking for more than noise can explain."""
    sampler, merit = search.sampler, search.merit
    moves = sampler.shortened(centre.x, moves)
    if not len(moves):
        return None
    expected = sampler.models.predict(moves)[:, 0] + merit.penalty(sampler.rows_at(moves))
    return poll(sampler, centre, moves[np.argsort(expected)], merit, merit(centre) - search.slack())
