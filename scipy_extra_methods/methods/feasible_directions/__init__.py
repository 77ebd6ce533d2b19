"""Polak, Trahan and Mayne's method. Step and equation numbers are those of their paper.

E. Polak, R. Trahan and D. Q. Mayne, "Combined phase I, phase II methods of feasible directions".
"""

from collections.abc import Iterator

from ...derivatives.problem import Problem
from ...problem.point import LinearizedPoint
from ..iterate import Iterate
from ..metric import Metric
from ..newton import first_metric
from ..sqp.direction import L1
from .goal import Goal
from .paper import PaperSteps
from .settings import FeasibleSettings
from .superlinear import ArcSteps


def iterate(
    problem: Problem, settings: FeasibleSettings, point: LinearizedPoint, metric: Metric | None
) -> Iterator[Iterate]:
    """Lower the largest violation until there is none, and from then on the objective."""
    metric = metric or first_metric(problem, point, False)
    goal, directions = Goal(problem), L1(problem, point)
    superlinear = settings.optimality == "pironneau-polak" and not settings.textbook
    steps = (
        ArcSteps(problem, goal) if superlinear else PaperSteps(problem, goal, settings.optimality)
    )
    # Powell's step is never taken. Its multipliers serve the tests, the metric and the penalty.
    while guide := directions.at(point, metric, goal.merit):
        goal.aim(point, guide)
        yield Iterate(point, guide.multipliers, guide.bound_multipliers, guide.decrease, metric)
        trial = steps.advance(point, guide)  # Steps 1 to 7
        if trial is None:
            return
        metric.learn(point, trial, guide)
        point = trial
