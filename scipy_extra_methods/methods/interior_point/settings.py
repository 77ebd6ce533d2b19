"""The options of `interior_point`."""

from dataclasses import dataclass

from ...settings import POSITIVE, GradientSettings, option


@dataclass(frozen=True)
class BarrierSettings(GradientSettings):
    """What trust-constr's users can say of the barrier."""

    initial_barrier_parameter: float = option(
        0.1, POSITIVE, "The first mu, relative to the objective's change over one scale of x."
    )
