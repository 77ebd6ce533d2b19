"""The verdict on the gradient methods: the first-order conditions, free of units.

Each entry of the Lagrangian's gradient is compared with what it is made of: the objective's
slope in that variable, and how much the entry changes between nearby points. So the test relies
on what the user's functions did, and not on the metric or on a distant start.
"""

import copy
import math
from collections import deque
from dataclasses import replace

import numpy as np

from ..arrays import EPS, TINY, Array, largest, norm_inf
from ..methods.iterate import Iterate
from ..methods.metric import DampedBFGS
from ..problem.checks import find_wrong_derivatives, seem_right
from ..problem.limits import Needs
from ..problem.point import LinearizedPoint, Point
from ..problem.problem import Problem
from ..problem.warm import WarmStart
from ..settings import GradientSettings
from ..status import Status, Stop
from .judge import Judge, Restart
from .probe import way_down

# Distances are relative to the variables' cautious sizes.
NEARBY = 0.5  # points further off say nothing about this one
CLOSEST = 1e-2  # closer points count as this far, or a kink would look like huge curvature
CHECK = 1e-5  # the length of the step that checks a differenced gradient
FLOOR = 1e-2  # no variable is held to less than this share of the objective's variation
VALUE_SHARE = 0.1  # f is wanted to this share of `tol`, since its error is of second order
VALLEY = 100.0  # times `tol`: the share of f that a whole move along the residual may promise
VANISHED = 1e2  # times what an error of `tol` in x costs: a smaller f counts as zero
COARSE = 100.0  # times `tol`: differences with a larger error cannot finish the run
STALLED_TOL = 1e-5  # stands in for `tol` when the method can do no better
NOISE_MARGIN = 4.0
REMEMBERED = 12  # points whose derivatives are kept
PATH = 100  # points whose positions are kept


class GradientJudge(Judge[Iterate]):
    """Judges a method that yields linearised points and multipliers."""

    needs = Needs(may_be_sparse=True)

    def __init__(self, problem: Problem, settings: GradientSettings) -> None:
        super().__init__(problem, settings)
        self._check_first = settings.check_derivatives
        self.iterate: Iterate | None = None
        self._neighbours: deque[LinearizedPoint] = deque(maxlen=REMEMBERED)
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
        self._variation = max(self._variation, float(np.abs(point.gradient) @ point.size))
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
        return self.feasibility.holds(point, strict=True) and self._stationary(iterate, tol, False)

    def review(self, converged: bool) -> Restart | Stop:
        """Check a convergence, or recover from a stall."""
        iterate, derivatives = self.iterate, self.problem.derivatives
        if iterate is None:
            return Stop(Status.NO_PROGRESS, "The first subproblem overflows; rescale the problem.")
        point = iterate.point
        if converged:
            if derivatives.differenced and self._sharpened(iterate):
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
            found = problem.derivatives.given_only(point)
        if found is None:
            found = problem.derivatives.unknown(point)
        if last is None:
            return Iterate(found, np.zeros(problem.rows.count), np.zeros(problem.n), math.nan)
        return replace(last, point=found)

    def way_out(self, point: LinearizedPoint, weights: Array) -> Restart | None:
        """Look for a way down from a stationary point of the weighted violation."""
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
        margin += 4 * NOISE_MARGIN * point.f_noise + self.settings.tol * self._scale(iterate)[1]
        if (
            best is not None
            and self.improves(best, point, margin)
            and self.improves(best, self._began_at)
        ):
            return self.afresh(best) or Stop(Status.CONVERGED)
        return Stop(Status.CONVERGED)

    def _restored(self, iterate: Iterate) -> Iterate | None:
        """Step onto the rows, from which steps that only follow the noise keep straying."""
        problem, point = self.problem, iterate.point
        if self.feasibility.holds(point) or (point.violation > CHECK * point.row_size).any():
            return None
        box = problem.lower - point.x, problem.upper - point.x
        shift = problem.qp.project(
            0 * point.x, point.jacobian, -point.c, problem.rows.equality, box, point.size
        )
        trial = None if shift is None else problem.evaluate(point.x + shift.x)
        linearized = problem.linearize(trial) if trial and trial.f < math.inf else None
        return None if linearized is None else replace(iterate, point=linearized)

    def _as_good_as_possible(self, iterate: Iterate) -> bool:
        point = self.problem.linearize(iterate.point) or iterate.point
        self.feasibility.measure_at(point)
        tol = max(self.settings.tol, STALLED_TOL)
        return self.feasibility.holds(point) and self._stationary(
            replace(iterate, point=point), tol, True
        )

    def _scale(self, iterate: Iterate) -> tuple[Array, float, bool]:
        """Return a yardstick for each entry of the Lagrangian's gradient, and one for f.

        The flag tells whether any neighbour contributed.
        """
        point, multipliers = iterate.point, iterate.multipliers
        size = self.problem.scale.fine_size(point.x)
        yardstick = np.abs(point.gradient)
        distances = np.abs((np.array([p.x for p in self._neighbours]) - point.x) / size).max(axis=1)
        near = ((distances > CHECK) & (distances < NEARBY)).nonzero()[0]
        if near.size:
            gradients = np.array(
                [self._neighbours[k].lagrangian_gradient(multipliers) for k in near]
            )
            changes = np.abs(gradients - point.lagrangian_gradient(multipliers))
            changes /= np.maximum(distances[near, None], CLOSEST)
            yardstick = np.maximum(yardstick, changes.max(axis=0))
        return (
            yardstick,
            largest(yardstick * size * (iterate.bound_multipliers == 0)),
            bool(near.size),
        )

    def _stationary(self, iterate: Iterate, tol: float, stalled: bool) -> bool:
        if not np.count_nonzero(iterate.point.gradient):
            return True
        yardstick, variation, informed = self._scale(iterate)
        if self._within(iterate, tol, stalled, yardstick, variation):
            return True
        if informed and not stalled:
            return False
        # No neighbour shows the curvature along the residual, so pay for one.
        return self._visit_neighbour(iterate) and self._within(
            iterate, tol, stalled, *self._scale(iterate)[:2]
        )

    def _within(
        self, iterate: Iterate, tol: float, stalled: bool, yardstick: Array, variation: float
    ) -> bool:
        point, weights = iterate.point, np.abs(iterate.multipliers)
        noise = NOISE_MARGIN * (point.f_noise + float(weights @ point.c_noise))
        yardstick = np.maximum(yardstick, FLOOR * variation / point.size)
        allowed = tol * yardstick
        # In a narrow valley the walls dwarf the slope along it, so compare that with f itself.
        magnitude = max(abs(point.f), norm_inf(point.gradient * point.size))
        if abs(point.f) > VANISHED * self.settings.tol**2 * variation:
            allowed = np.minimum(allowed, VALLEY * tol * magnitude / point.size)
        allowed += (
            4
            * EPS
            * (weights @ abs(point.jacobian) + norm_inf(point.gradient * point.size) / point.size)
        )
        remaining = iterate.decrease
        if point.spacing is not None:
            allowed += noise / point.spacing
        if stalled:  # a slope that promises less than the noise, whatever the metric says
            allowed += np.sqrt(NOISE_MARGIN * noise * yardstick / point.size)
            remaining = float(weights @ np.abs(point.c)) + _bound_gap(self.problem, iterate)
            noise *= NOISE_MARGIN
        if remaining > tol * (VALUE_SHARE * abs(point.f) + tol * variation) + noise:
            return False
        return np.count_nonzero(np.abs(iterate.residual()) <= allowed) == allowed.size

    def _visit_neighbour(self, iterate: Iterate) -> bool:
        problem, point = self.problem, iterate.point
        size = problem.scale.fine_size(point.x)
        downhill = -iterate.residual() * size
        trial = problem.evaluate(point.x + CLOSEST * size * downhill / (norm_inf(downhill) + TINY))
        neighbour = problem.linearize(trial) if trial.f < math.inf else None
        if neighbour is not None:
            self._neighbours.append(neighbour)
        return neighbour is not None

    def _sharpened(self, iterate: Iterate) -> bool:
        """Refine the differences if they are too coarse to support a success."""
        problem, point = self.problem, iterate.point
        derivatives, weights = problem.derivatives, np.abs(iterate.multipliers)
        if derivatives.measured_at is not None:
            return derivatives.sharpen(point)
        assert point.spacing is not None
        yardstick, variation, _ = self._scale(iterate)
        size, tol = problem.scale.fine_size(point.x), max(self.settings.tol, 1e-10)
        noise = point.f_noise + float(weights @ point.c_noise)
        yardstick = np.maximum(yardstick, FLOOR * variation / size)
        error = noise / point.spacing
        if not derivatives.central:
            error += yardstick * point.spacing / size
        interior = iterate.bound_multipliers == 0
        if (error > COARSE * tol * yardstick)[interior].any() and variation:
            return derivatives.turn_central() or derivatives.sharpen(point)
        # One longer step shows noise and kinks, which differences take for slopes.
        trial = problem.evaluate(point.x + CHECK * problem.open_direction(point, CHECK))
        move = trial.x - point.x
        surprise = abs(trial.f - point.f - point.gradient @ move)
        surprise += float(weights @ np.abs(trial.c - point.c - point.jacobian @ move))
        expected = (np.abs(point.gradient) + weights @ np.abs(point.jacobian) + yardstick) @ np.abs(
            move
        )
        return not surprise <= 1e-2 * expected + NOISE_MARGIN * noise and derivatives.sharpen(point)


def _bound_gap(problem: Problem, iterate: Iterate) -> float:
    """Return what f gains by moving onto the bounds that have multipliers."""
    forces, x = iterate.bound_multipliers, iterate.point.x
    bound = np.where(forces < 0, problem.lower, np.where(forces > 0, problem.upper, x))
    return float(forces @ (bound - x))
