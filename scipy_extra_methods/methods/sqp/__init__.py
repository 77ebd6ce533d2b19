"""Powell's variable metric method. Equation numbers are those of his paper.

M. J. D. Powell, "Variable metric methods for constrained optimization". The paper writes
c(x) >= 0; here rows are c(x) <= 0, so multipliers enter with the other sign.
"""

from collections.abc import Iterator

import numpy as np

from ...problem.point import LinearizedPoint
from ...problem.problem import Problem
from ...settings import Settings
from ..iterate import Iterate
from ..metric import DampedBFGS
from .direction import Directions
from .merit import L1Merit
from .search import LineSearch


def iterate(
    problem: Problem, settings: Settings, point: LinearizedPoint, metric: DampedBFGS | None
) -> Iterator[Iterate]:
    """Take variable metric steps until none helps, or the driver stops asking (section 1)."""
    if metric is None:
        metric = DampedBFGS(np.eye(problem.n), False) if settings.textbook else DampedBFGS.at(point)
    merit = L1Merit(problem.rows.count, settings.textbook)
    directions, search = Directions(problem, point), LineSearch(problem, settings.textbook)
    while step := directions.at(point, metric, merit):  # (1.3)-(1.4), or (5.1)
        yield Iterate(point, step.multipliers, step.bound_multipliers, step.decrease, metric)
        merit.cover(step)  # (2.9)
        trial = search.along(point, step, merit)  # (2.15), (4.11)
        if trial is None:
            return
        change = trial.lagrangian_gradient(step.multipliers)
        change -= point.lagrangian_gradient(step.multipliers)
        metric.update(trial.x - point.x, change)  # (3.40)
        point = trial
