"""What is common to the verdict on every method."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..arrays import Array, Indices, all_finite, clipped, largest
from ..derivatives.offsets import recentre
from ..derivatives.problem import Problem
from ..methods.iterate import Iterate
from ..problem.limits import Needs
from ..problem.point import LinearizedPoint, Point
from ..problem.warm import WarmStart
from ..settings import Settings
from ..status import Status, Stop
from .feasibility import NOISE_MARGIN, Feasibility

T = TypeVar("T")

DIVERGED = 1e15  # a variable has grown by this factor: its start is lost in its rounding
OUTGROWN = 1e6  # or by this: what the method has learnt no longer fits
# Relative moves from a start where a function fails; just beside it, slopes are often extreme.
NUDGES = (0.1, 0.3, 1e-2, 1e-4, 1e-8, 1.0)
LAST_CALLS = 3  # at the point reported, while they show it to be infeasible
WORTH_A_RESTART = 1e-6  # progress, relative to the objective's size or to the violation


class Restart(NamedTuple):
    """Run the method from this point."""

    point: Any
    memory: Any = None


class Judge(ABC, Generic[T]):
    """Follows the iterates of a run and says how it ends.

    Success needs finite values, a feasible point, and stationarity by the measure that a
    subclass supplies for its kind of method.
    """

    needs = Needs()
    measured = "optimality"  # the name of `measure` for the user

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.feasibility = Feasibility(problem, settings.ctol)
        self.point: Point | None = None  # the latest iterate
        self._began_at: Point | None = None  # where the method was last started afresh
        self._escaped_from: Point | None = None
        self.conflict: Indices | None = None  # the rows that cannot hold together
        self._first_value = math.inf
        self._first_size = self._horizon = np.ones(problem.n)
        self._first_x = problem.x0

    @abstractmethod
    def observe(self, iterate: T) -> None:
        """Take note of the method's latest iterate."""

    @abstractmethod
    def converged(self) -> bool:
        """Tell whether the latest iterate meets the tolerances."""

    @abstractmethod
    def review(self, converged: bool) -> Restart | Stop:
        """Decide what follows when the method has converged, or has given up."""

    @abstractmethod
    def prepared(self, point: Point) -> Point | None:
        """Return the point as the method needs it at a start, or None if it will not do."""

    @abstractmethod
    def measure(self) -> float:
        """Return how far the latest iterate is from converged, by the method's own measure."""

    @abstractmethod
    def state(self) -> WarmStart:
        """Return what a later run could start with."""

    def derivatives_at(self, point: Point) -> Iterate | None:
        """Return derivatives and multipliers for the result, if this kind of method has any."""
        return None

    def remarks(self) -> list[str]:
        """Return sentences to add to the message, however the run ends."""
        return []

    def drift(self, stop: Stop, point: Point) -> str:
        """Return a warning if a success lies so far out that its valley may have no end."""
        if not (stop.status is Status.CONVERGED and point.x.size):
            return ""
        j = int((np.abs(point.x) / self._first_size).argmax())
        if abs(point.x[j]) <= OUTGROWN * self._first_size[j]:
            return ""
        return (
            f"x[{np.flatnonzero(self.problem.free)[j]}] has grown to {point.x[j]:.3g}. If that is "
            "not expected, the objective only levels off there: add bounds, or try another x0."
        )

    def extra_fields(self) -> dict[str, Any]:
        """Return the fields that this kind of method adds to the result."""
        return {}

    def default_maxiter(self) -> float:
        """Return the iteration limit for a call that gives none."""
        return max(1000, 10 * self.problem.n)

    def repeats(self, point: Point, previous: Point) -> bool:
        """Tell whether an iterate only restates the one before, and so is no iteration."""
        return point.x is previous.x

    def first_x(self) -> Array:
        """Return the first point at which to call the objective."""
        problem, rows = self.problem, self.problem.rows
        if problem.guarded:
            beyond = np.flatnonzero(rows.kept & (problem.constraints_at(problem.x0).c > 0))
            if beyond.size:
                raise ValueError(
                    f"`x0` is infeasible with respect to {rows.describe(beyond)}, which is marked "
                    "`keep_feasible`. Give a start that satisfies it."
                )
        return problem.x0

    def start(self) -> Restart | Stop:
        """Find a point to start from, or a reason not to."""
        problem, rows = self.problem, self.problem.rows
        if rows.crossed.size:
            return Stop(
                Status.INFEASIBLE, f"lb exceeds ub in {rows.describe_bodies(rows.crossed)}."
            )
        if problem.outside:
            return self._empty_polyhedron()
        self.point = first = problem.evaluate(self.first_x())
        if not problem.n and first.f < math.inf:
            if self.feasibility.holds(first):
                return Stop(Status.CONVERGED, "The bounds fix every variable.")
            violated = np.flatnonzero(first.violation > self.feasibility.tolerance(False))
            return Stop(
                Status.INFEASIBLE, f"The fixed variables violate {rows.describe(violated)}."
            )
        point = self.prepared(first) if first.f < math.inf else None
        for nudge in NUDGES if point is None and problem.n else ():
            near = problem.evaluate_all(self.nudged(first.x, nudge))
            if point := next(
                filter(None, (self.prepared(p) for p in near if p.f < math.inf)), None
            ):
                break
        if point is None:
            return Stop(Status.NOT_FINITE, self._blame(first))
        self.point = self._began_at = point
        self._first_value = point.f
        self._first_size = np.maximum(
            problem.scale.for_steps(point.x), np.maximum(np.abs(point.x), 1)
        )
        self._first_x, self._horizon = point.x, OUTGROWN * self._first_size
        return Restart(point, self.first_memory())

    def first_memory(self) -> Any:
        """Return what the method gets from a warm start."""
        return None

    def nudged(self, x: Array, length: float) -> list[Array]:
        """Return points near x, on either side of it, but off the bounds."""
        problem = self.problem
        unit = problem.scale.for_steps(x)
        move = length * unit / 2
        lower, upper = problem.lower + move / 2, problem.upper - move / 2
        if not self.needs.stays_inside:
            return [clipped(x + side * move, lower, upper) for side in (1, -1)]
        inner = copy.copy(problem.polyhedron)
        inner.lower, inner.upper = lower, upper
        near = (inner.nearest(x + side * move, unit, problem.qp) for side in (1, -1))
        return [y for y in near if y is not None]

    def target_or_divergence(self, point: Point) -> Restart | Stop | None:
        """Return the verdict if the point reaches `f_target`, or has run off to infinity."""
        if point.f <= self.settings.f_target and self.feasibility.holds(point):
            return Stop(Status.TARGET_REACHED)
        if not np.count_nonzero(np.abs(point.x) > self._horizon):
            return None
        far = DIVERGED * self._first_size
        if (np.abs(point.x) > DIVERGED * far).any():
            return Stop(Status.NO_PROGRESS, "The iterates ran off to infinity; add bounds.")
        if (np.abs(point.x) > far).any():
            return self.diverged(point, 1.0) or self.diverged(self.onto_rows(point), 1e-3)
        if stop := self.diverged(point, 1.0):
            return stop
        self._horizon = np.minimum(OUTGROWN * np.maximum(np.abs(point.x), self._first_size), far)
        return self.outgrown(point)

    def onto_rows(self, point: Point) -> Point:
        """Return a point that is nearer to feasible, if this kind of method has slopes for that."""
        return point

    def outgrown(self, point: Point) -> Restart | None:
        """Decide what follows when x has grown by many magnitudes."""
        return None

    def recentred(self, point: Point) -> Restart | None:
        """Start afresh if some variables are a large offset plus a small part that matters."""
        problem = self.problem
        if self.settings.textbook or not recentre(problem, self._first_x, point):
            return None
        problem.derivatives.start_over()
        return self.afresh(point)

    def check_finely(self) -> Restart | Stop | None:
        """Start over if a finer grid shows a semi-infinite constraint to be violated."""
        assert self.point is not None
        if not self.problem.refine(self.point.x):
            return None
        self.problem.keep_inequalities(False)
        self.point, self._escaped_from = self.problem.evaluate(self.point.x), None
        return self.afresh(self.point) or Stop(Status.NO_PROGRESS, self._blame(self.point))

    def diverged(self, point: Point, share: float) -> Stop | None:
        """Return the verdict if x, or the fall of f, is this `share` of the way to infinity."""
        growth = np.abs(point.x) / (DIVERGED * self._first_size)
        reduction = (self._first_value - point.f) / (DIVERGED * max(abs(self._first_value), 1.0))
        sizes, latest = self.feasibility.sizes(), self.feasibility.reference
        near = point.violation <= 1e-6 * sizes
        if (
            latest is not None and reduction * DIVERGED > OUTGROWN
        ):  # far out, the rows are larger too
            near |= (point.violation <= 1e-6 * latest.row_scale) & ~self.problem.rows.linear
        polyhedron, linear = self.problem.polyhedron, self.problem.rows.linear
        near[linear] |= point.violation[linear] <= polyhedron.rounding(point.x, 0 * point.x)
        if not (reduction > 0 and max(largest(growth), reduction) > share and near.all()):
            return None
        j = np.flatnonzero(self.problem.free)[growth.argmax()]
        where = (
            f" as x[{j}] goes to {point.x[growth.argmax()]:.3g}" if largest(growth) > share else ""
        )
        return Stop(
            Status.UNBOUNDED,
            f"The objective falls to {point.f:.3g}{where}. Look for a missing bound or constraint, "
            "or a wrong sign.",
        )

    def final_point(self, status: Status) -> Point:
        """Return the point to report: the one that earned a success, or else the best seen."""
        if self.point is None:  # nothing was asked of the objective
            return self.problem.constraints_at(self.problem.x0)
        if status.succeeded:
            return self.point
        return self.feasibility.best_seen(recorded=status is Status.TIME_LIMIT) or self.point

    def leave_model_at(self, point: Point, stop: Stop) -> Stop:
        """Make the last call at the point reported, and withdraw a success that it refutes.

        A model whose inner solver starts from its last state can be far off after a jump, and
        come back when it is called again.
        """
        problem, allowed = self.problem, self.feasibility.excusable()
        for call in range(LAST_CALLS):
            outputs = problem.evaluator.finish(problem.expand(point.x), again=call > 0)
            if outputs is not None:
                point = problem.point_from(point.x, outputs)
            if not (stop.status.succeeded and (point.violation > allowed).any()):
                return stop
        noise = problem.derivatives.for_rows(problem.derivatives.noise)
        if not (beyond := np.flatnonzero(point.violation > allowed + NOISE_MARGIN * noise)).size:
            return stop
        return Stop(
            Status.NO_PROGRESS,
            f"Called again at x, {problem.rows.describe(beyond)} is violated. Its values depend on "
            "earlier calls: tighten any inner solver, or clear the model's state at each call.",
        )

    def improves(self, new: Point, old: Point | None, margin: float = 0.0) -> bool:
        """Tell whether `new` is better than `old` by enough to try again from it."""
        if old is None:
            return True
        feasibility = self.feasibility
        if feasibility.holds(old):
            return feasibility.holds(new) and new.f < old.f - margin - WORTH_A_RESTART * abs(old.f)
        distances = feasibility.distance(np.array([new.violation, old.violation]))
        return feasibility.holds(new) or bool(
            distances[0] < (1 - 1e3 * WORTH_A_RESTART) * distances[1]
        )

    def afresh(self, point: Point | None) -> Restart | None:
        """Start the method anew at a point, forgetting all that it has learnt."""
        prepared = None if point is None else self.prepared(point)
        if prepared is None:
            return None
        self._began_at = prepared
        return Restart(prepared)

    def escape(
        self, point: LinearizedPoint, way_down: Callable[[], Point | None]
    ) -> Restart | None:
        """Leave a stationary point that is no minimum, unless leaving has led back to it."""
        if not self.improves(point, self._escaped_from, point.f_noise):
            return None
        self._escaped_from = point
        return self.afresh(way_down())

    def give_up(self, point: LinearizedPoint) -> Restart | Stop:
        """Name the failure at a point that the method cannot leave, or find it a way out."""
        if stop := self.diverged(point, DIVERGED**-0.5):
            return stop
        best = self.feasibility.best_seen()
        if best is not None:
            retry = self.improves(best, point) and self.improves(best, self._began_at)
            if restart := retry and self.afresh(best):
                return restart
            if self.feasibility.holds(best):
                return Stop(Status.NO_PROGRESS, self.stall_advice())
        conflict = self.feasibility.conflict(point)
        if conflict is None:
            violated = np.flatnonzero(point.violation > self.feasibility.tolerance(False))
            names = self.problem.rows.describe(violated)
            return Stop(Status.NO_PROGRESS, f"It violates {names}. {self.stall_advice()}")
        rows, weights = conflict
        if self.problem.rows.linear[rows].all() and (restart := self._onto_linear_rows(point)):
            return restart
        return self.way_out(point, weights) or Stop(Status.INFEASIBLE, self.conflict_advice(rows))

    def way_out(self, point: LinearizedPoint, weights: Array) -> Restart | None:
        """Look for a way down from a stationary point of the weighted violation."""
        return None

    def stall_advice(self) -> str:
        """Return what to try when the method is stuck."""
        return "Check that the functions are smooth and that any derivatives given are right."

    def conflict_advice(self, rows: Indices) -> str:
        """Name the rows in conflict, and say what to try."""
        problem, self.conflict = self.problem, rows
        within = " within the bounds" if problem.model.has_bounds else ""
        together = " together" if rows.size > 1 else ""
        claim = f"It seems impossible to satisfy {problem.rows.describe(rows)}{together}{within}."
        if problem.rows.linear[rows].all():
            return f"{claim} Relax or remove a limit."
        return f"{claim} Relax a limit, or try another x0: the search is local."

    def _onto_linear_rows(self, point: LinearizedPoint) -> Restart | None:
        """Linear rows that conflict nearby may hold far away, and a projection settles that."""
        problem = self.problem
        x = problem.polyhedron.nearest(point.x, point.scale, problem.qp)
        if x is None or np.array_equal(x, point.x) or (trial := problem.evaluate(x)).f == math.inf:
            return None
        return self.afresh(trial)

    def _empty_polyhedron(self) -> Stop:
        problem, linear = self.problem, self.problem.rows.linear
        point = problem.derivatives.unknown(problem.constraints_at(problem.x0))
        for name in ("c", "violation", "jacobian", "row_scale", "c_noise"):
            getattr(point, name)[~linear] = 0
        conflict = self.feasibility.conflict(point)
        rows = np.flatnonzero(
            linear if conflict is None else np.isin(range(linear.size), conflict[0])
        )
        return Stop(Status.INFEASIBLE, self.conflict_advice(rows))

    def _blame(self, first: Point) -> str:
        if not all_finite(first.c):
            culprit = self.problem.rows.describe(np.flatnonzero(~np.isfinite(first.c)))
        else:
            culprit = "fun" if first.f == math.inf else "a derivative"
        return f"At and around x0, {culprit} is NaN or infinite. Give a start where all are finite."
