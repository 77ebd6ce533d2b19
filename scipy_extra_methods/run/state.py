"""The state of a run. Only this folder changes it."""

import time
from collections import deque
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..derivatives.oracle import Oracle
from ..methods.direct.examination import Examination
from ..methods.direct.poll import Poll
from ..methods.iterate import Iterate
from ..methods.protocol import Algorithm, Progress, Request, State
from ..problem.context import Context
from ..problem.point import LinearizedPoint, Point
from ..problem.rows import LEEWAY, Guard
from ..settings import Settings
from ..status import Stop
from ..termination.divergence import OUTGROWN, Origin
from ..termination.evidence import Event, Evidence
from ..termination.feasibility import Tolerances, best_of

NEIGHBOURS = 12  # points whose derivatives are kept
MOST_GROUPS = 20  # variables, or groups of them, that a probe takes one by one
PATH = 100  # points whose positions are kept


class Restart(NamedTuple):
    """Run the method from a point, with what it is to remember."""

    point: Point
    state: State = State()


class Resume:
    """Let the method go on."""


# What an action leads to: more evidence, or the end of the review. None means that it did nothing.
Outcome = Evidence | Restart | Resume | Stop | None


class Run:
    """One call of a method."""

    origin: Origin
    restarted_at: Point  # where the method last started with nothing learnt
    horizon: Array  # a variable beyond this has outgrown what the method has learnt

    def __init__(
        self, oracle: Oracle, settings: Settings, algorithm: Algorithm[Any], x0: Array
    ) -> None:
        self.oracle, self.problem, self.settings, self.x0 = oracle, oracle.problem, settings, x0
        self.asked = self.algorithm = algorithm  # the latter changes in a hand-over
        self.suspected_at: Point | None = None  # where one was made with no sign of a kink
        self.stops_at_kinks = False  # another method is waiting, which sees their pieces
        self.began, self.nit = time.perf_counter(), 0
        self.point: Point | None = None  # the latest iterate
        self.latest: Progress | None = None
        self.neighbours: deque[LinearizedPoint] = deque(maxlen=NEIGHBOURS)
        self.path: deque[Array] = deque(maxlen=PATH)
        self.f_scale = 0.0  # the greatest that the objective has shown
        self.calibrated = False  # the scale has taken in the first derivatives
        self.examination: Examination | None = None  # of the last poll
        self.conflict: Indices | None = None  # the rows that cannot hold together
        self.remarks: list[str] = []  # for the message, however the run ends
        self.actions: list[tuple[int, str, str]] = []  # nfev, diagnosis and action, as taken
        self.restarts: dict[str, Point] = {}  # where each diagnosis last led to one
        self._references: tuple[LinearizedPoint, LinearizedPoint] | None = None  # latest and first
        self._tolerances: Tolerances | None = None

    @property
    def context(self) -> Context:
        """What the run measures with."""
        return self.oracle.context

    @context.setter
    def context(self, context: Context) -> None:
        self.oracle.context = context

    @property
    def tolerances(self) -> Tolerances:
        """The violations allowed, from the rows' scales at the latest point with derivatives."""
        if self._tolerances is None:
            ctol = self.settings.ctol
            self._tolerances = (
                Tolerances.at(*self._references, ctol)
                if self._references
                else Tolerances.without_derivatives(self.problem, self.x0, ctol)
            )
        return self._tolerances

    def scale_rows_at(self, point: LinearizedPoint) -> None:
        """Take the rows' scales from a point."""
        first = self._references[1] if self._references else point
        self._references, self._tolerances = (point, first), None

    def begin_at(self, point: Point) -> None:
        """Note the first iterate, from which growth is measured."""
        scale = np.maximum(self.context.scale.for_steps(point.x), np.maximum(np.abs(point.x), 1))
        self.origin, self.horizon = (
            Origin(point, scale, self.context.scale.for_tests(point.x)),
            OUTGROWN * scale,
        )
        self.point = self.restarted_at = point

    def observe(self, latest: Progress) -> None:
        """Take note of the method's latest point."""
        if isinstance(latest, Iterate):
            point = latest.point
            self.neighbours.append(point)
            self.path.append(point.x)
            self.f_scale = max(self.f_scale, point.f_scale)
            self.scale_rows_at(point)
        elif isinstance(latest, Poll) and self.latest and not self._references:
            self.scale_rows_at(latest.sampler.fit(latest.point, latest.reach))
        self.latest, self.point = latest, latest.point
        if self.asked.capabilities.stays_feasible:
            self.guard_if_feasible(latest.point)

    def guard_if_feasible(self, point: Point) -> None:
        """Once a point satisfies the inequalities, call the objective only where they hold."""
        rows, context = self.problem.rows, self.context
        if (context.guard and context.guard.leeway is not None) or rows.equality.all():
            return
        if not rows.nonlinear_excess(point.c):
            leeway = np.zeros(self.problem.variables.free.size)
            leeway[self.problem.variables.free] = 1e-3 * LEEWAY * context.scale.for_steps(self.x0)
            self.context = replace(context, guard=Guard(rows, ~rows.equality, leeway))

    def forget_derivatives(self) -> None:
        """Drop the earlier gradients, which were mostly noise, wrong, or in another scale."""
        self.neighbours.clear()
        self.f_scale = 0.0

    def best_seen(self, strict: bool = False, recorded: bool = False) -> Point | None:
        """Return the best point evaluated, or `recorded` in the journal."""
        return best_of(self.oracle.seen(recorded), self.problem, self.tolerances, strict)

    def evidence(
        self, event: Event, outgrown: bool = False, request: Request | None = None
    ) -> Evidence:
        """Return what is known of the latest point, before any probe."""
        assert self.point is not None
        kinks = self.asked.capabilities.kinks
        return Evidence(
            *(event, self.problem, self.context, self.settings, self.tolerances),
            *(self.origin, self.restarted_at, self.point),
            iterate=self.latest if isinstance(self.latest, Iterate) else None,
            neighbours=tuple(self.neighbours),
            polled=isinstance(self.latest, Poll),
            sampled=self.algorithm is not self.asked,
            suspected_at=self.suspected_at,
            opaque=kinks and bool(self.oracle.tracer.opaque),
            outgrown=outgrown,
            request=request,
        )
