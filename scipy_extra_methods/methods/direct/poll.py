"""Polling, and what a direct search hands to the driver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...problem.point import Point
from .sampler import Sampler
from .search import ModelSearch

RETREATS = (0.5, 0.1, 1e-2, 1e-4)  # of the first steps, where the functions fail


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


def survey(sampler: Sampler, start: Point) -> list[Point]:
    """Evaluate the whole first pattern, and size the variables by the slopes that it shows."""
    size, problem = sampler.first_size, sampler.problem
    moves = sampler.moves(start.x, size)
    points = sampler.evaluate(start, moves)
    failed = moves[[point.f == math.inf for point in points]]
    for share in RETREATS:
        if not len(failed):
            break
        again = sampler.evaluate(start, share * failed)
        points, failed = points + again, failed[[point.f == math.inf for point in again]]
        if 2 * len(failed) <= len(moves):
            break
    sampler.fit(start, size)
    models = sampler.models  # a slope that is zero at the start does not mean a huge size
    slopes = np.abs(models.slopes) + np.abs(models.hessians.diagonal(0, 1, 2)) * sampler.unit(
        start.x
    )
    steep = problem.derivatives.assemble(start, slopes, None)
    problem.scale.calibrate(
        start.x, np.append(start.f, start.c), np.vstack((steep.gradient, steep.jacobian))
    )
    return points
