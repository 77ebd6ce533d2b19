"""The options of `feasible_directions`."""

from dataclasses import dataclass

from ...settings import GradientSettings, one_of, option
from .optimality import OPTIMALITY


@dataclass(frozen=True)
class FeasibleSettings(GradientSettings):
    """The paper's choice of optimality function."""

    optimality: str = option(
        "pironneau-polak",
        one_of(*OPTIMALITY),
        "The subproblem. Only the default has a variable metric and converges superlinearly.",
    )
