"""The verdict on the direct searches.

A poll that finds nothing better is not enough: it also fails in a narrow valley, on a kink and
among failed evaluations. So models are fitted to it, and they must agree that nothing is left.
"""

import math
from typing import Any

import numpy as np

from ..arrays import largest
from ..derivatives.problem import Problem
from ..methods.direct.poll import Poll
from ..problem.limits import Needs
from ..problem.point import LinearizedPoint, Point
from ..problem.warm import WarmStart
from ..settings import Settings
from ..status import Status, Stop
from ..subproblems.cones import independent, unit_rows
from ..subproblems.qp import QPSolution
from .evidence import Evidence
from .judge import Judge, Restart

REFINEMENT = 1e-2  # of the last poll, when the models find it too coarse
COARSEST = 30.0  # times the cautious size of a variable
CRAWL = 1e-4  # a poll this short, for PATIENCE evaluations a variable, is reviewed
PATIENCE = 30
LUCK = 10.0  # times the noise: a value that is lower by less may owe it to chance
MOST_KINKS = 2  # fresh tries from a kink
KINK_ADVICE = (
    "The functions have a kink there, where a poll proves nothing. If they are written with abs, "
    "max or min, use method=quasidifferentiable."
)


class DirectJudge(Judge[Poll]):
    """Judges a method that yields the centres of its polls."""

    needs = Needs(stays_inside=True, has_models=True)
    measured = "step"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.poll: Poll | None = None
        self._retried: Point | None = None
        self._proof: QPSolution | None = None
        self._remeasured: Point | None = None
        self._advice = ""
        self._last_stride = self._kinks = 0

    def prepared(self, point: Point) -> Point:
        """Accept any point with finite values."""
        return point

    def observe(self, iterate: Poll) -> None:
        """Take note of the latest centre."""
        if self.poll is not None and self.feasibility.reference is None:
            self.feasibility.measure_at(self._estimate(iterate))
        self.poll, self.point = iterate, iterate.point
        if iterate.size > CRAWL or iterate.search is None:
            self._last_stride = self.problem.evaluator.calls[0]

    def converged(self) -> bool:
        """Tell whether the last poll has failed, or the search only crawls."""
        crawled = self.problem.evaluator.calls[0] - self._last_stride
        return self.poll is not None and (
            self.poll.exhausted or crawled > PATIENCE * self.problem.n
        )

    def default_maxiter(self) -> float:
        """Allow for the short steps of a direct search."""
        return 1000 * max(self.problem.n, 5)

    def measure(self) -> float:
        """Return the length of the poll, in the units of x."""
        assert self.poll is not None
        return self.poll.size * largest(self.poll.sampler.unit(self.poll.point.x))

    def state(self) -> WarmStart:
        """Return the scale, the models' curvature and, after a success, their multipliers."""
        state = WarmStart(self.problem.free, self.problem.scale.typical)
        state.hessians = None if self.poll is None else self.poll.sampler.models.hessians
        if self._proof is not None:
            state.multipliers, state.bound_multipliers = (
                self._proof.multipliers,
                self._proof.bound_multipliers,
            )
        return state

    def extra_fields(self) -> dict[str, Any]:
        """Return the filter, if there is one and the history is kept."""
        if self.poll is None or self.poll.filter is None or not self.settings.history:
            return {}
        points = sorted(self.poll.filter.points, key=lambda point: -point.f)
        table = {
            "x": np.array([self.problem.expand(point.x) for point in points]),
            "fun": np.array([point.f for point in points]),
            "maxcv": np.array([largest(point.violation) for point in points]),
        }
        return {"filter": table}

    def review(self, converged: bool) -> Restart | Stop:
        """Grant success if the models agree with the poll; else refine, retry or give up."""
        poll = self.poll
        assert poll is not None
        sampler, centre = poll.sampler, poll.point
        self._last_stride = self.problem.evaluator.calls[0]
        if (
            sampler.noise.present
            and self.improves(centre, self._remeasured)
            and sampler.noise.check(centre)
        ):
            self._remeasured = centre
            return Restart(centre, poll)
        if sampler.own_units and (restart := self.recentred(centre)):
            return restart
        if sampler.own_units and self.problem.scale.forget_start(centre.x, COARSEST):
            return Restart(centre)
        point = self._estimate(poll)
        self.feasibility.measure_at(point)
        self._advice = ""
        if self.feasibility.holds(point):
            evidence = Evidence(poll, point)
            kinked = evidence.shows_kink()
            if poll.exhausted and kinked and self._brackets(poll):
                return Stop(Status.CONVERGED)
            if poll.exhausted and not kinked and evidence.is_stationary():
                return self._conclude(poll, point, evidence)
            if sampler.noise.check(centre):
                return Restart(centre, poll)
            self._advice = KINK_ADVICE if kinked else ""
            self._kinks += kinked
        if self._kinks <= MOST_KINKS and self.improves(centre, self._retried, LUCK * point.f_noise):
            self._retried = centre
            sampler.refinement *= 1 if self._advice or not poll.exhausted else REFINEMENT
            if poll.search is not None:
                poll.search.radius = max(poll.size, sampler.first_size / 10)
            return Restart(centre, poll)
        return self.give_up(point)

    def stall_advice(self) -> str:
        """Return what to try when the method is stuck."""
        return self._advice or "Try another x0, or give `x_scale` if the variables differ in size."

    def _conclude(self, poll: Poll, point: LinearizedPoint, evidence: Evidence) -> Restart | Stop:
        """Grant success at a stationary centre, unless a sample or a probe is lower."""
        if not self.settings.textbook:
            best = self.feasibility.best_seen(strict=True) or point
            lower = self.improves(best, point, LUCK * point.f_noise)
            if (
                lower
                and self.feasibility.no_worse(best, point)
                and self.improves(best, self._retried)
            ):
                self._retried = best
                return Restart(best, poll)
            if escape := self.escape(point, evidence.way_down):
                return escape
            if poll.sampler.noise.present:
                self.point = evidence.likeliest(self.feasibility)
        self._proof = evidence.step
        return Stop(Status.CONVERGED)

    def _brackets(self, poll: Poll) -> bool:
        """Tell whether a poll has shown a minimum on a line, where a kink does not matter."""
        problem, sampler = self.problem, poll.sampler
        freedom = problem.n - independent(unit_rows(problem.polyhedron.equalities)).size
        if freedom != 1:
            return False
        sides = sampler.evaluate(poll.point, sampler.moves(poll.point.x, poll.size))
        return all(
            side.f < math.inf and (side.f >= poll.point.f or not self.feasibility.holds(side))
            for side in sides
        )

    def _estimate(self, poll: Poll) -> LinearizedPoint:
        return poll.sampler.fit(poll.point, poll.size)
