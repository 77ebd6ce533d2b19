"""Lewis and Torczon's pattern search. Section and figure numbers are those of their paper.

R. M. Lewis and V. Torczon, "Pattern search methods for linearly constrained minimization".
"""

from collections.abc import Iterator

from ...problem.point import Point
from ..direct.opening import DirectSearch
from ..direct.poll import Poll, guided_poll, poll
from ..direct.sampler import Sampler
from ..direct.search import ModelSearch
from .lagrangian import AugmentedLagrangian

CONTRACTION = 0.5  # theta and lambda of Fig. 3.3
EXPANSION = 2.0


def _by_comparison(sampler: Sampler, point: Point, size: float) -> Iterator[Poll]:
    """Run the method of Fig. 3.2."""
    normals = sampler.problem.derivatives.of_constraints  # they only size the rows
    merit = AugmentedLagrangian(sampler.problem, normals(point), size)
    while True:
        steps = size * sampler.directions(point.x, size)  # section 3.5.2
        feasible = sampler.polyhedron.reach(point.x, steps, sampler.unit(point.x)) > 1 - 1e-12
        better = poll(sampler, point, steps[feasible], merit, merit(point))  # Figs. 3.1, 4.1
        exhausted = better is None and size <= sampler.last_size(point.x)
        if (
            better is None
            and (exhausted or size <= merit.accuracy)
            and merit.update(normals(point))
        ):
            size, exhausted = size * EXPANSION**4, False
        yield Poll(point := better or point, size, exhausted, sampler)
        size *= EXPANSION if better else CONTRACTION  # Fig. 3.3


def _with_models(search: ModelSearch[AugmentedLagrangian], point: Point) -> Iterator[Poll]:
    """Run the same method, with a search step before each poll."""
    sampler, merit, polled = search.sampler, search.merit, None
    while True:
        better = search.improve(point, merit.accuracy)
        size, last = search.radius, search.radius <= search.least_size(point)
        if (
            better is None
            and size <= max(merit.accuracy, last * size)
            and merit.update(search.estimate)
        ):
            search.radius, polled = max(10 * size, merit.last_shift), None
            continue
        exhausted = better is None and polled is point
        if better is None and not exhausted:
            better = guided_poll(search, point, size * sampler.directions(point.x, size))
            polled = point if last else None
            search.after_poll(better is not None, last)
        yield Poll(point := better or point, size, exhausted, sampler, search)


def _first_merit(sampler: Sampler, start: Point, near: list[Point]) -> AugmentedLagrangian:
    size = sampler.first_size
    return AugmentedLagrangian(sampler.problem, sampler.fit(start, size), size)


iterate = DirectSearch(_by_comparison, _with_models, _first_merit)
