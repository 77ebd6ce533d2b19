"""Constrained optimisation algorithms as drop-in methods for `scipy.optimize.minimize`."""

from .interface.catalogue import (
    feasible_directions,
    filter_frames,
    interior_point,
    pattern_search,
    quasidifferentiable,
    sqp,
)
from .interface.compare import compare
from .problem.semi_infinite import SemiInfiniteConstraint
from .report.explain import explain
from .report.plot import plot
from .status import Status
from .tracing.terms import Compose, Max, Min, Norm1, NormInf

__all__ = [
    "Compose",
    "Max",
    "Min",
    "Norm1",
    "NormInf",
    "SemiInfiniteConstraint",
    "Status",
    "compare",
    "explain",
    "feasible_directions",
    "filter_frames",
    "interior_point",
    "pattern_search",
    "plot",
    "quasidifferentiable",
    "sqp",
]
__version__ = "0.1.0"
