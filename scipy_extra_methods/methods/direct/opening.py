"""How a direct search begins, or goes on after the verdict has sent it back."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ...arrays import norm_inf
from ...derivatives.problem import Problem
from ...derivatives.undersized import enlarge
from ...problem.point import Point
from .poll import Poll
from .sampler import Sampler
from .search import M, ModelSearch
from .settings import DirectSettings

RETREATS = (0.5, 0.1, 1e-2, 1e-4)  # of the first steps, where the functions fail
DECADES_ASTRAY = 5  # points taken at sizes this far off would only mislead the models


@dataclass(frozen=True)
class DirectSearch(Generic[M]):
    """A paper's loop, alone and with a search step, and the merit that the latter needs."""

    alone: Callable[[Sampler, Point, float], Iterator[Poll]]
    with_models: Callable[[ModelSearch[M], Point], Iterator[Poll]]
    first_merit: Callable[[Sampler, Point, list[Point]], M]  # from the start and its neighbours

    def __call__(
        self, problem: Problem, settings: DirectSettings, point: Point, last: Poll | None
    ) -> Iterator[Poll]:
        """Yield the start, and then the centres of the loop that the settings ask for."""
        sampler = last.sampler if last else Sampler(problem, settings, point)
        yield Poll(point, sampler.first_size, False, sampler)
        if settings.textbook:
            yield from self.alone(sampler, point, last.size if last else sampler.first_size)
        elif last and last.search:
            yield from self.with_models(last.search, point)
        else:
            assumed, near = sampler.unit(point.x), _survey(sampler, point)
            if norm_inf(np.log10(sampler.unit(point.x) / assumed)) > DECADES_ASTRAY:
                sampler = Sampler(problem, settings, point)
                near = _survey(sampler, point)
            merit = self.first_merit(sampler, point, near)
            centre = min([point, *near], key=lambda p: (merit(p), p.f))
            yield from self.with_models(ModelSearch(sampler, merit, centre), centre)


def _survey(sampler: Sampler, start: Point) -> list[Point]:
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
    jacobian = np.vstack((steep.gradient, steep.jacobian))
    problem.scale.calibrate(start.x, np.append(start.f, start.c), jacobian)
    enlarge(problem, start, jacobian)
    return points
