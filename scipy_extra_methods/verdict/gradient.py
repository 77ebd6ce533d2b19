"""The verdict on the gradient methods: what follows a convergence, and what a stall."""

import copy
import math
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array, norm_inf
from ..derivatives.checks import find_wrong_derivatives, seem_right
from ..derivatives.problem import Problem
from ..methods.iterate import Iterate
from ..methods.metric import DampedBFGS
from ..problem.limits import Needs
from ..problem.point import LinearizedPoint, Point
from ..problem.scale import BLOCK, MANY, SIMILAR, evened
from ..problem.warm import WarmStart
from ..settings import GradientSettings
from ..status import Status, Stop
from .judge import Judge, Restart
from .probe import way_down
from .stationarity import CHECK, NOISE_MARGIN, Stationarity

STALLED_TOL = 1e-5  # stands in for `tol` when the method can do no better
PROJECTIONS = 8  # onto the rows, before a run-off is called unbounded
PATH = 100  # points whose positions are kept


class GradientJudge(Judge[Iterate]):
    """Judges a method that yields linearised points and multipliers."""

    needs = Needs(may_be_sparse=True)

    def __init__(self, problem: Problem, settings: GradientSettings) -> None:
        super().__init__(problem, settings)
        self._check_first = settings.check_derivatives
        self.iterate: Iterate | None = None
        self._stationarity = Stationarity(problem, settings.tol)
        self._neighbours = self._stationarity.neighbours
        self._path: deque[Array] = deque(maxlen=PATH)
        self._variation = 0.0  # the greatest that the objective has shown
        self._revisited: Point | None = None

    def prepared(self, point: Point) -> LinearizedPoint | None:
        """Linearise the point."""
        linearized = self.problem.linearize(point)
        if linearized and self._check_first:
            self._check_first = False
            if find_wrong_derivatives(self.problem, linearized):
                return self.problem.linearize(point)
        return linearized

    def observe(self, iterate: Iterate) -> None:
        """Take note of the method's latest iterate."""
        point = iterate.point
        self.iterate, self.point = iterate, point
        self._neighbours.append(point)
        self._path.append(point.x)
        self._variation = max(self._variation, point.f_scale)
        self.feasibility.measure_at(point)

    def measure(self) -> float:
        """Return the size of the Lagrangian's gradient."""
        assert self.iterate is not None
        return norm_inf(self.iterate.residual())

    def state(self) -> WarmStart:
        """Return the scale, the metric, the multipliers and the path."""
        state, last = WarmStart(self.problem.free, self.problem.scale.typical), self.iterate
        if last is not None:
            state.metric = last.memory if isinstance(last.memory, DampedBFGS) else None
            state.multipliers, state.bound_multipliers = last.multipliers, last.bound_multipliers
            state.path = tuple(self._path)[-(2**20) // self.problem.n :]
        return state

    def first_memory(self) -> DampedBFGS | None:
        """Return the metric of a warm start, and take over its path."""
        warm = self.problem.warm
        if warm is None or self.problem.hessians.given:
            return None
        self._path.extend(warm.path)
        return copy.deepcopy(warm.metric)

    def converged(self) -> bool:
        """Tell whether the latest iterate is feasible and stationary to `tol`."""
        iterate, tol = self.iterate, self.settings.tol
        assert iterate is not None
        point = iterate.point
        # This rules out most iterates at no cost.
        if (
            self._variation
            and iterate.decrease
            > tol * (abs(point.f) + self._variation) + NOISE_MARGIN * point.f_noise
        ):
            return False
        return self.feasibility.holds(point, strict=True) and self._stationarity.holds(
            iterate, tol, False
        )

    def review(self, converged: bool) -> Restart | Stop:
        """Check a convergence, or recover from a stall."""
        iterate, derivatives = self.iterate, self.problem.derivatives
        if iterate is None:
            return Stop(Status.NO_PROGRESS, "The first subproblem overflows; rescale the problem.")
        point = iterate.point
        if restart := self.recentred(point):
            return restart
        if converged:
            if derivatives.differenced and self._stationarity.sharpened(iterate):
                return self._resume(iterate, keep=True)
            return self._succeed(iterate)
        if self._as_good_as_possible(iterate) and not derivatives.differenced:
            return self._succeed(iterate)
        noise = point.f_noise
        if derivatives.sharpen(point):
            return self._resume(iterate, keep=derivatives.noise[0] <= 1e3 * noise)
        if self._as_good_as_possible(iterate):
            return self._succeed(iterate)
        if (restored := self._restored(iterate)) and self._as_good_as_possible(restored):
            self.iterate, self.point = restored, restored.point
            return self._succeed(restored)
        if find_wrong_derivatives(self.problem, point):
            return self._resume(iterate, keep=False)
        # A bad metric or bad weights can stall a method, and a fresh start has neither.
        if self._moved_on(point) and (restart := self.afresh(point)):
            return restart
        return self.give_up(point)

    def recentred(self, point: Point) -> Restart | None:
        """Measure from the start where an offset hides the scale, and forget the old slopes."""
        if restart := super().recentred(point):
            self._neighbours.clear()
            self._variation = 0.0
        return restart

    def target_or_divergence(self, point: Point) -> Restart | Stop | None:
        """Also start afresh if a wrong derivative led away, or many variables prove far larger."""
        problem, began, stop = self.problem, self._began_at, super().target_or_divergence(point)
        if isinstance(stop, Stop) and not stop.status.succeeded:
            assert isinstance(began, LinearizedPoint)
            if find_wrong_derivatives(problem, began):
                return self.afresh(problem.evaluate(self._first_x)) or stop
        if stop or problem.n <= MANY or problem.hessians.complete or problem.scale.given:
            return stop
        assert isinstance(point, LinearizedPoint)
        assert isinstance(began, LinearizedPoint)
        grown = np.mean(evened(point.scale) > SIMILAR * evened(began.scale)) > BLOCK / 3
        return self.outgrown(point) if grown else None

    def onto_rows(self, point: Point) -> Point:
        """Take a few of Newton's steps on the rows alone."""
        assert isinstance(point, LinearizedPoint)
        for _ in range(PROJECTIONS):
            point = self._projected(point) or point
        return point

    def outgrown(self, point: Point) -> Restart | None:
        """Start afresh: a metric cannot follow one direction through many more magnitudes."""
        return None if self.settings.textbook else self.afresh(point)

    def derivatives_at(self, point: Point) -> Iterate:
        """Return the derivatives at the point reported, as far as they need no evaluation."""
        problem, last = self.problem, self.iterate
        if last is not None and point.x is last.point.x:
            return last
        found = None
        for known in self._neighbours:
            if (
                np.abs(known.x - point.x) <= (0 if known.spacing is None else 2 * known.spacing)
            ).all():
                found = known
        if (
            found is None
            and point.f < math.inf
            and not (problem.n and problem.derivatives.differenced)
        ):
            with suppress(Stop):
                found = problem.derivatives.given_only(point)
        if found is None:
            found = problem.derivatives.unknown(point)
        if last is None:
            return Iterate(found, np.zeros(problem.rows.count), np.zeros(problem.n), math.nan)
        return replace(last, point=found)

    def way_out(self, point: LinearizedPoint, weights: Array) -> Restart | None:
        """Look for a way down from a stationary point of the weighted violation."""
        if self.settings.textbook:
            return None
        free = np.zeros(self.problem.n)
        return self.escape(point, lambda: way_down(self.problem, point, 0.0, weights, free, []))

    def _resume(self, iterate: Iterate, keep: bool) -> Restart | Stop:
        """Go on from the same point with better derivatives."""
        point = self.problem.linearize(iterate.point)
        if point is None:
            return self.give_up(iterate.point)
        if not keep:  # the old gradients were mostly noise, or wrong
            self._neighbours.clear()
            self._variation, self._began_at = 0.0, point
        return Restart(point, iterate.memory if keep else None)

    def _misled(self, point: LinearizedPoint) -> bool:
        """Tell whether a given derivative proves wrong; that can make any point look optimal."""
        if not self.problem.derivatives.given:
            return False
        path = [*(p for p in self._neighbours if p is not point), point]
        return not seem_right(self.problem, path) and find_wrong_derivatives(self.problem, point)

    def _moved_on(self, point: Point) -> bool:
        """Tell whether the run has got anywhere since its last fresh start."""
        assert self._began_at is not None
        moved = point.x is not self._began_at.x and self.improves(point, self._revisited)
        self._revisited = point if moved else self._revisited
        return moved

    def _succeed(self, iterate: Iterate) -> Restart | Stop:
        """Grant success, unless a probe or an earlier point does better."""
        point, multipliers = iterate.point, iterate.multipliers
        if self._misled(point):
            return self._resume(iterate, keep=False)
        if self._stationarity.rests_on_lost_slopes(iterate):
            return self.give_up(point)
        if self.settings.textbook:
            return Stop(Status.CONVERGED)
        path = list(self._path)
        if restart := self.escape(
            point,
            lambda: way_down(
                self.problem, point, 1.0, multipliers, iterate.bound_multipliers, path
            ),
        ):
            return restart
        best = self.feasibility.best_seen(strict=True)
        # A point within the tolerances can gain this much by its violation alone.
        margin = float(np.abs(multipliers) @ self.feasibility.tolerance(False))
        margin += (
            4 * NOISE_MARGIN * point.f_noise
            + self.settings.tol * self._stationarity.yardstick(iterate).variation
        )
        if (
            best is not None
            and self.improves(best, point, margin)
            and self.improves(best, self._began_at)
        ):
            return self.afresh(best) or Stop(Status.CONVERGED)
        return Stop(Status.CONVERGED)

    def _restored(self, iterate: Iterate) -> Iterate | None:
        """Step onto the rows, from which steps that only follow the noise keep straying."""
        point = iterate.point
        if self.feasibility.holds(point) or (point.violation > CHECK * point.row_scale).any():
            return None
        projected = self._projected(point)
        return None if projected is None else replace(iterate, point=projected)

    def _projected(self, point: LinearizedPoint) -> LinearizedPoint | None:
        """Take the shortest step that satisfies the linearised rows."""
        problem = self.problem
        box = problem.lower - point.x, problem.upper - point.x
        shift = problem.qp.project(
            0 * point.x, point.jacobian, -point.c, problem.rows.equality, box, point.scale
        )
        trial = None if shift is None else problem.evaluate(point.x + shift.x)
        return problem.linearize(trial) if trial and trial.f < math.inf else None

    def _as_good_as_possible(self, iterate: Iterate) -> bool:
        point = self.problem.linearize(iterate.point) or iterate.point
        self.feasibility.measure_at(point)
        tol = max(self.settings.tol, STALLED_TOL)
        return self.feasibility.holds(point) and self._stationarity.holds(
            replace(iterate, point=point), tol, True
        )
