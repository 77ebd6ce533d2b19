"""The options of `sqp`."""

from dataclasses import dataclass

from ...settings import FLAG, GradientSettings, one_of, option


@dataclass(frozen=True)
class SQPSettings(GradientSettings):
    """The choices of Powell's sections 4 and 5."""

    maratos: str = option(
        "correction",
        one_of("correction", "coleman-conn", "watchdog", "none"),
        "How full steps are saved when the constraints' curvature spoils them.",
    )
    direction: str = option(
        "l1",
        one_of("l1", "relaxed", "linf", "reqp"),
        "The subproblem, which matters when the linearised constraints conflict.",
    )
    trust_region: bool = option(False, FLAG, "Bound the step, instead of searching along it.")

    def __post_init__(self) -> None:
        if self.trust_region and self.maratos == "watchdog":
            raise ValueError("Option maratos='watchdog' needs a line search: drop trust_region.")
