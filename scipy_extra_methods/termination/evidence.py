"""What is known when a point is tested, and the form of a diagnosis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from ..arrays import EPS, Array
from ..methods.direct.examination import Findings
from ..methods.iterate import Iterate
from ..methods.protocol import Request
from ..problem.context import VISIBLE, Context
from ..problem.point import LinearizedPoint, Point
from ..problem.problem import Problem
from ..settings import Settings
from . import stationarity
from .divergence import Origin
from .feasibility import Conflict, Tolerances
from .polls import shows_minimum
from .stationarity import KKTScale


class Event(Enum):
    """Why a point is tested."""

    STEP = auto()  # it may have reached `f_target` or gone far out, or the method has a request
    CANDIDATE = auto()  # the method predicts next to no decrease
    STALL = auto()  # no step helps, or the last poll has failed
    CRAWL = auto()  # the steps have long been short


@dataclass(frozen=True, eq=False)
class Evidence:
    """The run at one point, and what probes have shown there. The last fields are the probes'."""

    event: Event
    problem: Problem
    context: Context
    settings: Settings
    tolerances: Tolerances
    origin: Origin
    restarted_at: Point  # where the method last started with nothing learnt
    point: Point
    iterate: Iterate | None = None  # of a gradient method
    neighbours: tuple[LinearizedPoint, ...] = ()  # recent points with derivatives
    polled: bool = False  # the point is the centre of a direct search
    sampled: bool = False  # the pieces of kinks are gradients sampled nearby
    suspected_at: Point | None = None  # where sampling began, if there was no sign of a kink
    opaque: bool = False  # some function could not be traced
    outgrown: bool = False  # x has grown by orders of magnitude since the last restart
    request: Request | None = None

    projected: Point | None = None  # the point, moved onto the rows
    secant: float = 0.0  # the slope of f to a nearby point
    trials: tuple[Point, ...] = ()  # short steps that check the first-order model
    row_curvature: float = 0.0  # of the rows, with their multipliers, along the gradient of f
    profile: Array | None = None  # second differences of the outputs, at growing lengths
    findings: Findings | None = None  # around the centre of a poll
    convex: bool = False  # the Hessians show no negative curvature along the active set
    best: Point | None = None  # of all the points evaluated
    conflict: Conflict | None = None

    def adding(self, **found: Point | Conflict | bool | None) -> "Evidence":
        """Return the evidence with `convex`, `best` or `conflict`, and its tests kept."""
        evidence = replace(self, **found)  # type: ignore[arg-type]
        vars(evidence).update(vars(self) | found)
        return evidence

    @property
    def stalled(self) -> bool:
        """Whether the method can do no better."""
        return self.event is Event.STALL

    @property
    def stuck(self) -> bool:
        """Whether the method has stalled, or only crawls."""
        return self.event is Event.STALL or self.event is Event.CRAWL

    @cached_property
    def feasible(self) -> bool:
        """Whether the point is feasible, strictly so while the method can still take steps."""
        return self.tolerances.hold(self.point, strict=not self.stuck)

    @cached_property
    def noisy(self) -> bool:
        """Whether the errors allowed for at the point are more than a long sum's rounding."""
        point, rounding = self.point, VISIBLE * EPS
        if not (self.context.is_noisy and isinstance(point, LinearizedPoint)):
            return False
        of_rows = (point.c_noise > rounding * (point.row_scale + self.problem.constant_terms)).any()
        return bool(of_rows or point.f_noise > rounding * max(abs(point.f), point.f_scale))

    @cached_property
    def on_kink(self) -> bool:
        """Whether several pieces take part in the first-order conditions."""
        mixture = None if self.iterate is None else self.iterate.mixture
        return mixture is not None and (
            self.sampled or bool(mixture.spread.any()) or not mixture.examined
        )

    @cached_property
    def smooth(self) -> bool:
        """Whether this is an iterate of a gradient method, on no known kink."""
        return self.iterate is not None and not self.on_kink

    @cached_property
    def scale(self) -> KKTScale:
        """What the first-order conditions of an iterate are measured against."""
        assert self.iterate is not None
        unit = self.context.scale.for_tests(self.point.x)
        return stationarity.kkt_scale(self.iterate, self.neighbours, unit)

    @cached_property
    def stationary(self) -> bool:
        """Whether the point is feasible, and meets the first-order conditions."""
        iterate, tol = self.iterate, self.settings.tol
        if self.event not in (Event.CANDIDATE, Event.STALL) or not self.feasible:
            return False
        if iterate is None:
            return self.findings is not None and shows_minimum(self.findings)
        if self.on_kink:
            unit = self.context.scale.for_tests(self.point.x)
            return stationarity.is_stationary_on_kink(
                iterate, unit, tol, self.stalled, self.sampled, self.secant
            )
        return stationarity.is_stationary(iterate, self.scale, tol, self.stalled)

    @cached_property
    def solved(self) -> bool:
        """Whether the point is stationary, and no probe has refuted the model behind that."""
        if not self.stationary or self.iterate is None:
            return self.stationary
        if self.on_kink:
            return not any(stationarity.mispredicts(self.iterate, t, 0.0) for t in self.trials)
        return not self.row_curvature > stationarity.DEGENERATE * self.scale.objective > 0


@dataclass(frozen=True)
class Diagnosis:
    """A state that a run can be in. Called with evidence, it returns itself if it applies."""

    name: str
    description: str
    _applies: Callable[[Evidence], object]

    def __call__(self, evidence: Evidence) -> "Diagnosis | None":
        """Test the evidence."""
        return self if self._applies(evidence) else None


def diagnosis(description: str) -> Callable[[Callable[[Evidence], object]], Diagnosis]:
    """Make a diagnosis of a predicate."""
    return lambda applies: Diagnosis(applies.__name__, description, applies)
