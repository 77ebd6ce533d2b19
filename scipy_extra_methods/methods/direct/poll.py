"""Polling, and what a direct search hands to the driver."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem.point import Point
from .sampler import Sampler
from .search import ModelSearch


@dataclass(slots=True)
class Poll:
    """The centre of a direct search."""

    point: Point
    size: float  # of its next poll, or of the one that failed
    exhausted: bool  # the last poll has found nothing better
    sampler: Sampler
    search: ModelSearch[Any] | None = None
    filter: Any = None


def poll(
    sampler: Sampler, centre: Point, moves: Array, merit: Callable[[Point], float], enough: float
) -> Point | None:
    """Return the first, or the best, poll point whose merit is below `enough`."""
    settings = sampler.settings
    width = settings.batch_size or sampler.problem.evaluator.gateway.width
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
