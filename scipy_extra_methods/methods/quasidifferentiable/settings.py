"""The options of `quasidifferentiable`."""

from dataclasses import dataclass

from ...settings import FLAG, NON_NEGATIVE, GradientSettings, option


@dataclass(frozen=True)
class KinkSettings(GradientSettings):
    """How kinks are found, and how far ahead they are seen."""

    trace: bool = option(
        True, FLAG, "Call plain functions with a traced array to find their kinks."
    )
    anticipation: float | None = option(
        None,
        NON_NEGATIVE,
        "Pieces within this much of the largest count as nearly active (Kiwiel's delta). By "
        "default those that the step could reach; 1 with `textbook`.",
    )
