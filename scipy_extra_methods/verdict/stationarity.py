"""The first-order conditions of the gradient methods, free of units.

Each entry of the Lagrangian's gradient is compared with what it is made of: the objective's
slope in that variable, and how much the entry changes between nearby points. So the test relies
on what the user's functions did, and not on the metric or on a distant start.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, TINY, Array, largest, norm_inf
from ..derivatives.problem import Problem
from ..methods.iterate import Iterate
from ..problem.point import LinearizedPoint

# Distances are relative to the variables' cautious sizes.
NEARBY = 0.5  # points further off say nothing about this one
CLOSEST = 1e-2  # closer points count as this far, or a kink would look like huge curvature
CHECK = 1e-5  # the length of the step that checks a differenced gradient

FLOOR = 1e-2  # no variable is held to less than this share of the objective's variation
VALUE_SHARE = 0.1  # f is wanted to this share of `tol`, since its error is of second order
VALLEY = 100.0  # times `tol`: the share of f that a whole move along the residual may promise
VANISHED = 1e2  # times what an error of `tol` in x costs: a smaller f counts as zero
COARSE = 100.0  # times `tol`: differences with a larger error cannot finish the run
# Rows that bend this many times more than f, with their multipliers, have all but lost their
# slopes, as a squared equality does. What is left of those balances any gradient.
DEGENERATE = 1e8
NOISE_MARGIN = 4.0
REMEMBERED = 12  # points whose derivatives are kept


class Yardstick(NamedTuple):
    """What the Lagrangian's gradient and f are compared with."""

    entries: Array
    variation: float  # of the Lagrangian, over the variables' sizes
    own_variation: float  # of f alone; huge multipliers at a degenerate row do not swell it
    informed: bool  # some neighbour has contributed


class Stationarity:
    """Tests iterates, with the help of the points linearised before them."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem, self._tol = problem, tol
        self.neighbours: deque[LinearizedPoint] = deque(maxlen=REMEMBERED)
        self._last: tuple[Iterate, LinearizedPoint, Yardstick] | None = None

    def holds(self, iterate: Iterate, tol: float, stalled: bool) -> bool:
        """Tell whether an iterate is stationary; a `stalled` one need only be lost in the noise."""
        if not np.count_nonzero(iterate.point.gradient):
            return True
        yardstick = self.yardstick(iterate)
        if yardstick.variation > DEGENERATE * yardstick.own_variation > 0:
            return False
        if self._within(iterate, tol, stalled, yardstick):
            return True
        if yardstick.informed and not stalled:
            return False
        # No neighbour shows the curvature along the residual, so pay for one.
        return self._visit_neighbour(iterate) and self._within(
            iterate, tol, stalled, self.yardstick(iterate)
        )

    def yardstick(self, iterate: Iterate) -> Yardstick:
        """Return the scales at an iterate."""
        last, neighbours = self._last, self.neighbours
        if last and last[0] is iterate and last[1] is neighbours[-1]:
            return last[2]
        point, multipliers = iterate.point, iterate.multipliers
        size = self._problem.scale.for_tests(point.x)
        entries = own = np.abs(point.gradient)
        distances = np.abs((np.array([p.x for p in neighbours]) - point.x) / size).max(axis=1)
        near = ((distances > CHECK) & (distances < NEARBY)).nonzero()[0]
        if near.size:
            points = [point, *(neighbours[k] for k in near.tolist())]
            both = np.array([(p.gradient, p.lagrangian_gradient(multipliers)) for p in points])
            changes = np.abs(both[1:] - both[0]) / np.maximum(distances[near, None, None], CLOSEST)
            own, entries = np.maximum(own, changes.max(axis=0))
        size = size * (iterate.bound_multipliers == 0)
        found = Yardstick(entries, largest(entries * size), largest(own * size), bool(near.size))
        self._last = iterate, neighbours[-1], found
        return found

    def rests_on_lost_slopes(self, iterate: Iterate) -> bool:
        """Tell by one evaluation whether differenced rows are degenerate, unseen by neighbours."""
        problem, point = self._problem, iterate.point
        if problem.derivatives.measured_at is None or not iterate.multipliers.any():
            return False
        size, own = problem.scale.for_tests(point.x), self.yardstick(iterate).own_variation
        across = point.gradient * size / (norm_inf(point.gradient * size) + TINY)
        trial = problem.constraints_at(point.x + CLOSEST * size * across)
        error = trial.c - point.c - point.jacobian @ (trial.x - point.x)
        return bool(abs(iterate.multipliers @ error) > DEGENERATE * CLOSEST**2 * own > 0)

    def sharpened(self, iterate: Iterate) -> bool:
        """Refine the differences if they are too coarse to support a success."""
        problem, point = self._problem, iterate.point
        derivatives, weights = problem.derivatives, np.abs(iterate.multipliers)
        if derivatives.measured_at is not None:
            return derivatives.sharpen(point)
        assert point.spacing is not None
        entries, variation, _, _ = self.yardstick(iterate)
        size, tol = problem.scale.for_tests(point.x), max(self._tol, 1e-10)
        noise = point.noise(weights)
        entries = np.maximum(entries, FLOOR * variation / size)
        error = noise / point.spacing
        if not derivatives.central:
            error += entries * point.spacing / size
        interior = iterate.bound_multipliers == 0
        if (error > COARSE * tol * entries)[interior].any() and variation:
            return derivatives.turn_central() or derivatives.sharpen(point)
        # One longer step shows noise and kinks, which differences take for slopes.
        trial = problem.evaluate(point.x + CHECK * problem.open_direction(point, CHECK))
        move = trial.x - point.x
        # Rounded values give differences of exactly zero, and then a jump or no change at all.
        flat = (
            derivatives.is_differenced[0] and interior.any() and not point.gradient[interior].any()
        )
        if flat and trial.f == point.f and np.ptp(next(problem.seen())[1][:, 0]):
            return derivatives.sharpen(point)
        surprise = abs(trial.f - point.f - point.gradient @ move)
        surprise += float(weights @ np.abs(trial.c - point.c - point.jacobian @ move))
        expected = (np.abs(point.gradient) + weights @ abs(point.jacobian) + entries) @ np.abs(move)
        allowed = (10 * CHECK if flat else 1e-2) * expected + NOISE_MARGIN * noise
        return not surprise <= allowed and derivatives.sharpen(point)

    def _within(self, iterate: Iterate, tol: float, stalled: bool, yardstick: Yardstick) -> bool:
        point, weights, variation = iterate.point, np.abs(iterate.multipliers), yardstick.variation
        noise, remaining = NOISE_MARGIN * point.noise(weights), iterate.decrease
        enough = tol * (VALUE_SHARE * abs(point.f) + tol * variation)
        if stalled:  # whatever the metric says
            remaining = float(weights @ np.abs(point.c)) + _bound_gap(self._problem, iterate)
        enough += noise * (NOISE_MARGIN if stalled else 1)
        if remaining > enough:
            return False
        steepest, forces = norm_inf(point.gradient * point.scale), weights @ abs(point.jacobian)
        entries = np.maximum(yardstick.entries, FLOOR * variation / point.scale)
        allowed = tol * entries
        # In a narrow valley the walls dwarf the slope along it, so compare that with f itself.
        if abs(point.f) > VANISHED * self._tol**2 * min(variation, yardstick.own_variation):
            allowed = np.minimum(allowed, VALLEY * tol * max(abs(point.f), steepest) / point.scale)
        unseen = 4 * EPS * (forces + steepest / point.scale)
        if point.spacing is not None:
            unseen += noise / point.spacing
        if stalled:  # a slope that promises less than the noise
            unseen += np.sqrt(NOISE_MARGIN * noise * entries / point.scale)
        residual = np.abs(iterate.residual()) - unseen
        if np.count_nonzero(residual <= allowed) < allowed.size:
            return False
        # A steep slope that a row holds must not hide what a variable promises by its own scale.
        promise = np.maximum(residual, 0) ** 2 / (yardstick.entries + forces + TINY)
        return largest(promise * self._problem.scale.for_tests(point.x)) <= VANISHED * enough

    def _visit_neighbour(self, iterate: Iterate) -> bool:
        problem, point = self._problem, iterate.point
        size = problem.scale.for_tests(point.x)
        downhill = -iterate.residual() * size
        trial = problem.evaluate(point.x + CLOSEST * size * downhill / (norm_inf(downhill) + TINY))
        neighbour = problem.linearize(trial) if trial.f < math.inf else None
        if neighbour is not None:
            self.neighbours.append(neighbour)
        return neighbour is not None


def _bound_gap(problem: Problem, iterate: Iterate) -> float:
    """Return what f gains by moving onto the bounds that have multipliers."""
    forces, x = iterate.bound_multipliers, iterate.point.x
    bound = np.where(forces < 0, problem.lower, np.where(forces > 0, problem.upper, x))
    return float(forces @ (bound - x))
