"""Kiwiel's method. Step and equation numbers are those of his paper.

K. C. Kiwiel, "A method of feasible directions for certain quasidifferentiable inequality
constrained minimization problems".
"""

from collections.abc import Iterator

import numpy as np

from ...derivatives.problem import Problem
from ...problem.point import LinearizedPoint
from ..iterate import Iterate
from ..metric import DampedBFGS, Metric
from ..newton import first_metric
from ..sqp.direction import L1
from ..sqp.merit import L1Merit
from ..sqp.search import LineSearch
from ..sqp.settings import SQPSettings
from . import paper
from .bundle import bundle_method
from .direction import KinkedDirections, KinkedStep
from .search import JointSearch
from .settings import KinkSettings


def iterate(
    problem: Problem, settings: KinkSettings, point: LinearizedPoint, metric: Metric | None
) -> Iterator[Iterate]:
    """Solve a QP for each choice among the nearly active pieces, and search along them all."""
    if problem.derivatives.tracer is None:  # the verdict has found kinks that tracing cannot
        yield from bundle_method(problem, point)
        return
    kinked = problem.derivatives.tracer.kinked
    metric = metric or (DampedBFGS.at(point) if kinked else first_metric(problem, point, False))
    merit, smooth = L1Merit(problem.rows.count, False), L1(problem, point)
    directions = KinkedDirections(problem, smooth, settings.anticipation)
    search, smooth_search = JointSearch(problem, directions), LineSearch(problem, SQPSettings())
    while True:
        found = directions.at(point, metric, merit) if point.kinks else None  # Step 1
        step = found[0][0] if found else None if point.kinks else smooth.at(point, metric, merit)
        if step is None:
            return
        evidence = step.multipliers, step.bound_multipliers, step.decrease
        yield Iterate(point, *evidence, metric, found and found[1])  # Step 2
        merit.cover(step)
        trial = None
        if settings.textbook:
            trial = paper.advance(
                problem, point, 1.0 if settings.anticipation is None else settings.anticipation
            )
        elif found is None:
            if trial := smooth_search.along(point, step, merit):
                metric.learn(point, trial, step)
        elif taken := search.along(point, found[0], merit):  # Step 3
            trial = taken[0]
            _learn(metric, point, *taken)
        if trial is None:
            return
        point = trial


def _learn(metric: Metric, old: LinearizedPoint, new: LinearizedPoint, step: KinkedStep) -> None:
    """Update the metric with the same mixture of pieces at both points, which is smooth."""
    if new.kinks is None or new.kinks.shapes != old.kinks.shapes:
        return
    assert isinstance(metric, DampedBFGS)
    weights, shares = np.append(1.0, step.multipliers), step.shares()
    before, after = (
        point.lagrangian_gradient(step.multipliers)
        + point.kinks.switch_multipliers(weights, shares) @ point.kinks.slopes
        for point in (old, new)
    )
    metric.update(new.x - old.x, after - before)
