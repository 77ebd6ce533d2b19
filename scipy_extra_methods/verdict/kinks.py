"""The verdict on `quasidifferentiable`: the first-order conditions for a mixture of pieces."""

from collections import deque
from typing import Any

import numpy as np

from ..arrays import EPS, norm_inf
from ..derivatives.problem import Problem
from ..methods.iterate import Iterate
from ..methods.quasidifferentiable.direction import MOST_CHOICES
from ..methods.quasidifferentiable.settings import KinkSettings
from ..methods.quasidifferentiable.subproblem import FREE
from ..problem.limits import Needs
from ..problem.point import LinearizedPoint, Point
from ..status import Status, Stop
from ..structure.tracer import Tracer
from .gradient import STALLED_TOL, GradientJudge
from .judge import Restart
from .stationarity import CHECK, CLOSEST, NOISE_MARGIN, VALLEY, VALUE_SHARE

TRACED_ERROR = 1e2 * EPS  # of a value near a kink, relative to the change over the variables' sizes
GATHERED_ERROR = 1e-9
CRAWL, CRAWL_STEPS = 1e-3, 25  # steps this short, this often in a row, suggest an unseen kink
REAL_NOISE = 1e-7  # of the objective's variation; less may be what a kink looks like


class KinkJudge(GradientJudge):
    """Traces the functions at the start, and turns to gathered gradients if kinks stay hidden."""

    needs = Needs()

    def __init__(self, problem: Problem, settings: KinkSettings) -> None:
        super().__init__(problem, settings)
        self._trace = settings.trace
        self._tracer: Tracer | None = None
        self._gathering = False
        self._recent: deque[Point] = deque(maxlen=CRAWL_STEPS)

    def prepared(self, point: Point) -> LinearizedPoint | None:
        """Linearise the point, having traced the functions if it is the first."""
        if self._tracer is None:
            problem = self.problem
            self._tracer = tracer = Tracer(problem, point, self._trace)
            if not (
                point.x.all() or problem.scale.given or all(map(tracer.is_free, tracer.kinked))
            ):
                problem.linearize(point)  # plain differences size the variables that start at zero
                problem.derivatives.start_over()
            problem.derivatives.tracer = tracer
        return super().prepared(point)

    def converged(self) -> bool:
        """Tell whether the latest iterate is stationary, or the method crawls."""
        assert self.point is not None
        self._recent.append(self.point)
        if self._on_kink():
            return self._accepts(self.settings.tol, strict=True)
        return super().converged() or self._crawls()

    def review(self, converged: bool) -> Restart | Stop:
        """Check a convergence, or recover from a stall."""
        iterate, crawled = (
            self.iterate,
            converged and not self._on_kink() and not super().converged(),
        )
        self._recent.clear()
        if iterate is not None and crawled:
            return self.give_up(iterate.point)
        if iterate is None or not self._on_kink():
            return super().review(converged)
        assert iterate.mixture is not None
        if restart := self.recentred(iterate.point):
            return restart
        if converged or self._accepts(max(self.settings.tol, STALLED_TOL / 10), False):
            if self._hides_more(iterate):
                return self.give_up(iterate.point)
            if iterate.mixture.examined:
                return Stop(Status.CONVERGED)
            return Stop(
                Status.NO_PROGRESS,
                f"More than {MOST_CHOICES} combinations of concave pieces meet there. None of "
                "those tried leads down, but the others were not examined.",
            )
        if not self._gathering and self.problem.derivatives.turn_central():
            return self._resume(iterate, keep=True)
        if self._moved_on(iterate.point) and (restart := self.afresh(iterate.point)):
            return restart
        return self.give_up(iterate.point)

    def give_up(self, point: LinearizedPoint) -> Restart | Stop:
        """Look for hidden kinks before giving up."""
        derivatives = self.problem.derivatives
        noisy = derivatives.noise[0] > REAL_NOISE * self._variation or self.settings.noise
        if self._gathering or noisy or self.settings.textbook or self.diverged(point, 1e-8):
            return super().give_up(point)
        self._gathering, self._revisited, derivatives.tracer = True, None, None
        derivatives.start_over()
        return self.afresh(point) or super().give_up(point)

    def stall_advice(self) -> str:
        """Return what to try when the method is stuck."""
        return "Declare the kinks with Max, Min, Norm1 or NormInf, or try another x0."

    def remarks(self) -> list[str]:
        """Say which functions could not be seen into, and what was done instead."""
        if self._tracer is None:
            return []
        functions = self.problem.evaluator.functions
        remarks = [
            f"{functions[k].name} was treated as opaque: {why}."
            for k, why in self._tracer.opaque.items()
        ]
        return (
            remarks
            + ["Nearby gradients stood in for the pieces of unseen kinks."] * self._gathering
        )

    def extra_fields(self) -> dict[str, Any]:
        """Return for each function what was found: "smooth", "kinked" or "opaque"."""
        tracer, functions = self._tracer, self.problem.evaluator.functions
        if tracer is None:
            return {"structure": {}}
        kinds = [
            "opaque" if k in tracer.opaque else "kinked" if k in tracer.kinked else "smooth"
            for k in range(len(functions))
        ]
        return {"structure": {f.name: kind for f, kind in zip(functions, kinds, strict=True)}}

    def _on_kink(self) -> bool:
        mixture = None if self.iterate is None else self.iterate.mixture
        return mixture is not None and (
            self._gathering or bool(mixture.spread.any()) or not mixture.examined
        )

    def _hides_more(self, iterate: Iterate) -> bool:
        """Tell by two evaluations whether an opaque function has a kink that the model lacks."""
        problem, point = self.problem, iterate.point
        if self._gathering or self._tracer is None or not self._tracer.opaque:
            return False
        weights, move = (
            np.append(1.0, np.abs(iterate.multipliers)),
            CHECK * problem.open_direction(point, CHECK),
        )
        slopes, free = (
            np.vstack((point.gradient, point.jacobian)),
            np.full(point.kinks.chosen.size, FREE),
        )
        for trial in problem.evaluate_all([point.x + move, point.x - move]):
            move = trial.x - point.x
            added = point.kinks.effects @ point.kinks.excess(move, free)
            surprise = np.append(trial.f - point.f, trial.c - point.c) - slopes @ move - added
            allowed = 1e-2 * (np.abs(slopes) @ np.abs(move) + np.abs(added)) + 1e2 * np.append(
                point.f_noise, point.c_noise
            )
            if weights @ np.abs(surprise) > weights @ allowed:
                return True
        return False

    def _crawls(self) -> bool:
        if (
            self._gathering
            or self._tracer is None
            or not self._tracer.opaque
            or len(self._recent) < CRAWL_STEPS
        ):
            return False
        assert self.iterate is not None
        point = self.iterate.point
        return (
            norm_inf((self._recent[0].x - point.x) / point.scale) < CRAWL
            and norm_inf(self.iterate.residual() * point.scale) > CRAWL * self._variation
        )

    def _accepts(self, tol: float, strict: bool) -> bool:
        iterate: Iterate | None = self.iterate
        assert iterate is not None
        assert iterate.mixture is not None
        point, weights = iterate.point, np.abs(iterate.multipliers)
        size = self.problem.scale.for_tests(point.x)
        terms = norm_inf((np.abs(point.gradient) + iterate.mixture.spread) * size)
        if not strict:  # where all the slopes vanish, only the curvature gives a scale
            nearby = self.problem.evaluate(
                point.x + CLOSEST * self.problem.open_direction(point, CLOSEST)
            )
            terms = max(terms, (nearby.f - point.f) / CLOSEST if nearby.f < np.inf else 0.0)
        noise = NOISE_MARGIN * point.noise(weights)
        error = (GATHERED_ERROR if self._gathering else TRACED_ERROR) * (1 if strict else 10)
        allowed = (100 if self._gathering else 10) * tol * terms
        if abs(point.f) > 1e3 * error * terms:  # steep walls must not hide the slope between them
            allowed = min(allowed, 10 * VALLEY * tol * abs(point.f) + GATHERED_ERROR * terms)
        return (
            self.feasibility.holds(point, strict)
            and iterate.decrease <= VALUE_SHARE * tol * abs(point.f) + error * terms + noise
            and norm_inf(iterate.residual() * size) <= allowed
        )
