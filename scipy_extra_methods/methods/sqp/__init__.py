"""Powell's variable metric method. Equation numbers are those of his paper.

M. J. D. Powell, "Variable metric methods for constrained optimization". The paper writes
c(x) >= 0; here rows are c(x) <= 0, so multipliers enter with the other sign.
"""

from collections.abc import Iterator

from ...derivatives.problem import Problem
from ...problem.point import LinearizedPoint
from ..iterate import Iterate
from ..metric import Metric
from ..newton import first_metric
from .direction import DIRECTIONS
from .merit import L1Merit
from .search import LineSearch, TrustRegion
from .settings import SQPSettings


def iterate(
    problem: Problem, settings: SQPSettings, point: LinearizedPoint, metric: Metric | None
) -> Iterator[Iterate]:
    """Take variable metric steps until none helps, or the driver stops asking (section 1)."""
    metric = metric or first_metric(problem, point, settings.textbook)
    merit = L1Merit(problem.rows.count, settings.textbook)
    directions = DIRECTIONS[settings.direction](problem, point)
    search = (TrustRegion if settings.trust_region else LineSearch)(problem, settings)
    while step := directions.at(point, metric, merit, search.radius):  # (1.3)-(1.4), or section 5
        yield Iterate(point, step.multipliers, step.bound_multipliers, step.decrease, metric)
        merit.cover(step)  # (2.9)
        trial = search.along(point, step, merit)  # (2.15), with a remedy of section 4
        if trial is None:
            return
        metric.learn(point, trial, step)  # (3.40)
        point = trial
