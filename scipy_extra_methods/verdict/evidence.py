"""What the points around the last centre of a direct search show."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import TINY, Array, norm_inf
from ..methods.direct.poll import Poll
from ..problem.point import LinearizedPoint, Point
from ..subproblems.cones import unit_rows
from ..subproblems.convex import convexified, split_space
from ..subproblems.qp import QP, QPSolution
from .feasibility import Feasibility
from .stationarity import DEGENERATE

REACH = 0.1  # how far the models are asked to look; lengths are in the sampler's units
NOISE_MARGIN = 3.0
SIGNAL = 10.0  # times the noise: what the curvature must add over a step to be measured
WIDEST = 0.3
MOST_ROUNDS = 10
CORRECTIONS = 6  # for the curvature of the rows
LEAST_GAIN = 1e-6  # relative; a smaller gain never stands in the way of a success
STRETCH = 30.0  # a step this much longer than the poll tells a kink from curvature
UNEXPLORED = 0.1  # the models' variance in a direction that deserves a look
UNKNOWN = 1e4  # and in one along which no slope has been seen
WEAK = 1e-6  # a multiplier with a smaller share of the forces does not hold its row


class Evidence:
    """The models at a feasible centre, and the best step that they see."""

    def __init__(self, poll: Poll, point: LinearizedPoint) -> None:
        self._poll, self._point, self._sampler = poll, point, poll.sampler
        self._unit = poll.sampler.unit(point.x)
        self._surrounded = self._surround()
        self._slope = norm_inf(self._point.gradient * self._unit)
        self.step: QPSolution | None = None
        self._promised = math.inf
        self._reach = WIDEST if poll.sampler.noise.present else REACH
        self._solve()  # this pass only finds the multipliers
        bending = self._sampler.weights != 0
        self._solve()
        if (bending & (self._sampler.weights == 0)).any():
            # The step was held back by the curvature of a row that it then found inactive.
            promised = self._promised
            self._solve()
            self._promised = max(self._promised, promised)
        if self._sampler.noise.present and not self._sampler.settings.textbook:
            self._look_past_noise()

    def is_stationary(self) -> bool:
        """Tell whether the models promise no more than the size of the poll explains."""
        sampler, point = self._sampler, self._point
        stretch = float((sampler.problem.scale.for_tests(point.x) / self._unit).min())
        if stretch > STRETCH * sampler.refinement:  # so short a poll may show only rounding
            trials = sampler.evaluate(point, sampler.moves(point.x, stretch * REACH**3))
            if any(
                t.f < point.f - LEAST_GAIN * abs(point.f) and not t.violation.any() for t in trials
            ):
                return False
        own = sampler.models.hessians[0] * self._unit * self._unit[:, None]
        if norm_inf(self._hessian() - own) > DEGENERATE * self._slope + norm_inf(own) > 0:
            return False
        size = min(self._poll.size, sampler.last_size(point.x) / sampler.refinement)
        allowed = max(size, LEAST_GAIN) * max(abs(point.f), self._slope) + self._noise()
        return self._surrounded and self._promised <= allowed + 10 * size**2 * norm_inf(
            self._hessian()
        )

    def shows_kink(self) -> bool:
        """Tell whether the Lagrangian bends as much across the poll as across a longer step."""
        sampler, point = self._sampler, self._point
        moves, outputs = sampler.samples(point)
        lengths = np.linalg.norm(moves / self._unit, axis=1)
        near = (lengths > 0.1 * self._poll.size) & (lengths < 3 * self._poll.size)
        if not near.any() or STRETCH * self._poll.size > 1:
            return False
        bends = np.abs(self._bends(moves[near], outputs[near]))
        worst = (bends / lengths[near]).argmax()
        move, bend, length = moves[near][worst], bends[worst], lengths[near][worst]
        if bend <= 3 * self._noise() + (1e-4 + 1e-2 * sampler.noise.present) * length * max(
            abs(point.f), self._slope
        ):
            return False
        stretch = STRETCH * sampler.polyhedron.reach(point.x, STRETCH * move[None], self._unit)[0]
        (far,) = sampler.evaluate(point, [stretch * move], keep=False)
        far_bend = abs(self._bends((far.x - point.x)[None], far.outputs[None])[0])
        return bool(stretch > 9 and far_bend < stretch**1.5 * bend)

    def way_down(self) -> Point | None:
        """Look for a lower Lagrangian along the active rows, where the samples leave room."""
        sampler, point, unit = self._sampler, self._point, self._unit
        problem, (along, weak) = sampler.problem, self._tangents()
        if not (k := len(along)):
            return None
        # A poll shows no product of two variables, and the steps since may not have either.
        tries, curvature = (
            unit_rows(problem.rng.standard_normal((k + 1, k)) @ along),
            self._hessian(),
        )
        sampler.fit(point, REACH)
        if found := self._lowest(
            tries[sampler.models.uncertainty(REACH * unit * tries) > UNEXPLORED]
        ):
            return found
        if np.linalg.eigvalsh(along @ curvature @ along.T)[0] > weak:
            return None
        sampler.fit(point, REACH)
        vectors = np.linalg.eigh(along @ self._hessian() @ along.T)[1]
        return self._lowest(np.outer((1, -1), vectors[:, 0] @ along))

    def likeliest(self, feasibility: Feasibility) -> Point:
        """Return the models' minimum, which noise displaces less than it does the lowest value."""
        sampler, centre, qp, step = self._sampler, self._poll.point, self._qp, self.step
        for _ in range(CORRECTIONS):
            if step is None:
                break
            (trial,) = sampler.evaluate(centre, [step.x])
            if trial.f == math.inf or feasibility.no_worse(trial, centre):
                return trial if trial.f <= centre.f + 2 * self._noise() else centre
            step = sampler.problem.qp.solve(replace(qp, limits=qp.rows @ step.x - trial.c), step)
        return centre

    def _surround(self) -> bool:
        """Sample the directions that the poll left unknown; tell whether none is left."""
        sampler, centre, size = self._sampler, self._poll.point, self._poll.size
        moves = sampler.moves(centre.x, size)
        for share in (1.0, 0.5):
            moves = moves[sampler.models.uncertainty(moves) > UNKNOWN] if len(moves) else moves
            if not len(moves):
                return True
            points = sampler.evaluate(centre, share * moves)
            moves = moves[[p.f == math.inf or np.array_equal(p.x, centre.x) for p in points]]
            self._point = sampler.fit(centre, size)
        return not (len(moves) and (sampler.models.uncertainty(moves) > UNKNOWN).any())

    def _tangents(self) -> tuple[Array, float]:
        """Return a basis along the rows and bounds that hold, and the force that is too weak to."""
        problem, point, unit, step = self._sampler.problem, self._point, self._unit, self.step
        assert step is not None
        weak = WEAK * max(self._slope, norm_inf(self._hessian()))
        if self._sampler.noise.present:  # noise makes forces too
            weak += SIGNAL * self._noise() / self._poll.size
        held = problem.rows.equality | (np.abs(step.multipliers) * point.row_scale > weak)
        on_bound = (step.x == problem.lower - point.x) | (step.x == problem.upper - point.x)
        pinned = on_bound & (np.abs(step.bound_multipliers) * unit > weak)
        normals = np.concatenate((point.jacobian[held] * unit, np.eye(unit.size)[pinned]))
        return split_space(normals)[1], weak

    def _look_past_noise(self) -> None:
        """Sample each axis of the curvature as far out as it takes to rise above the noise.

        A poll of one size shows only the walls of a valley, and not the slope along it.
        """
        sampler, centre = self._sampler, self._poll.point
        sampler.evaluate(
            centre,
            sampler.shortened(centre.x, WIDEST * sampler.directions(centre.x, self._poll.size)),
        )
        for _ in range(MOST_ROUNDS):
            if self.step is None or not len(along := self._tangents()[0]):
                return
            signal = SIGNAL * self._noise()
            curvatures, vectors = np.linalg.eigh(along @ self._hessian() @ along.T)
            lengths = np.minimum(np.sqrt(2 * signal / (np.abs(curvatures) + TINY)), WIDEST)
            moves = (vectors * lengths).T @ along * self._unit
            moves = self._inside(np.concatenate((moves, -moves)))
            if not len(moves):
                return
            expected = sampler.models.predict(moves)
            outputs = np.array([point.outputs for point in sampler.evaluate(centre, moves)])
            self._point = sampler.fit(centre, float(lengths.max()))
            self._solve()
            if not (np.abs((outputs - expected) @ sampler.weights) > signal / 2).any():
                return
        self._promised = math.inf  # the models never came to agree with the samples

    def _noise(self) -> float:
        weights = np.abs(self.step.multipliers) if self.step else 0 * self._point.c
        return NOISE_MARGIN * (self._point.f_noise + float(weights @ self._point.c_noise))

    def _lowest(self, directions: Array) -> Point | None:
        sampler, point, step = self._sampler, self._point, self.step
        assert step is not None
        trials = sampler.evaluate(point, self._inside(REACH * self._unit * unit_rows(directions)))
        free = (step.multipliers == 0) & ~sampler.problem.rows.equality

        def reduction(trial: Point) -> float:
            if (
                trial.f == math.inf
                or (trial.violation > point.violation + point.c_noise)[free].any()
            ):
                return -math.inf
            drift = abs(point.lagrangian_gradient(step.multipliers) @ (trial.x - point.x))
            return point.f - trial.f + float(step.multipliers @ (point.c - trial.c) - 2 * drift)

        best = max(trials, key=reduction, default=None)
        return best if best and reduction(best) > self._noise() + WEAK * self._slope else None

    def _inside(self, moves: Array) -> Array:
        """Project moves onto the polyhedron."""
        sampler, x = self._sampler, self._point.x
        ends = (
            sampler.polyhedron.nearest(x + move, self._unit, sampler.problem.qp) for move in moves
        )
        return np.array([end - x for end in ends if end is not None])

    def _bends(self, moves: Array, outputs: Array) -> Array:
        sampler = self._sampler
        return (outputs - self._point.outputs - moves @ sampler.models.slopes.T) @ sampler.weights

    def _hessian(self) -> Array:
        return self._sampler.hessian() * self._unit * self._unit[:, None]

    def _solve(self) -> None:
        problem, point = self._sampler.problem, self._point
        unit = np.maximum(self._unit, problem.scale.for_tests(point.x))  # options may make it tiny
        equality, last, scaling = problem.rows.equality, self.step, unit * unit[:, None]
        active = equality if last is None else equality | (last.multipliers != 0)
        floor = LEAST_GAIN * (norm_inf(point.gradient * unit) or abs(point.f) or 1.0)
        hessian = (
            convexified(self._sampler.hessian() * scaling, point.jacobian[active] * unit, floor)
            / scaling
        )
        lower = np.maximum(problem.lower - point.x, -self._reach * unit)
        upper = np.minimum(problem.upper - point.x, self._reach * unit)
        limits = np.maximum(-point.c, 0) * ~equality
        self._qp = qp = QP(
            hessian, point.gradient, point.jacobian, limits, equality, lower, upper, row_error=1e-7
        )
        self.step = step = problem.qp.solve(qp, last)
        self._promised = math.inf
        if step is not None:
            self._sampler.use_multipliers(step.multipliers)
            self._promised = -float(step.x @ (point.gradient + hessian @ step.x / 2))
