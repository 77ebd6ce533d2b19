"""The one loop around every method: limits, history, callback and the verdict."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from scipy.optimize import OptimizeResult

from ..arrays import largest
from ..problem.point import Point
from ..report.progress import Progress
from ..status import Status, Stop
from ..verdict.judge import Judge, Restart
from .callback import Callback

MAX_RESTARTS = 50  # each needs a reason, so this is only a backstop


class Run:
    """One call of a method."""

    def __init__(self, judge: Judge[Any], callback: Callback | None) -> None:
        self.judge, self.problem, self.settings = judge, judge.problem, judge.settings
        self.began = time.perf_counter()
        self.nit = 0
        self.history: list[OptimizeResult] = []
        self.progress = Progress(self.settings.disp)
        self._callback = callback
        self.trace: list[tuple[int, float, float, float]] = []  # nfev, fun, maxcv, measure
        self._watched = callback is not None or self.settings.history or self.settings.disp
        self._previous: Point | None = None
        maxiter = self.settings.maxiter
        self._maxiter = judge.default_maxiter() if maxiter is None else maxiter

    def drive(self, iterate: Callable[..., Iterator[Any]]) -> Stop:
        """Run the method, again whenever the judge asks for it, and return why it ended."""
        judge = self.judge
        try:
            outcome: Restart | Stop = judge.start()
            for _ in range(MAX_RESTARTS):
                if isinstance(outcome, Stop):
                    break
                outcome = self._follow(iterate(self.problem, self.settings, *outcome))
                if isinstance(outcome, Stop) and outcome.status.succeeded:
                    outcome = judge.check_finely() or outcome
        except Stop as stop:
            return stop
        return outcome if isinstance(outcome, Stop) else Stop(Status.NO_PROGRESS)

    def _follow(self, iterates: Iterator[Any]) -> Restart | Stop:
        """Take iterates until the method stops or converges, and have the judge review them."""
        judge = self.judge
        for current in iterates:
            judge.observe(current)
            if outcome := self._record(current.point):
                return outcome
            if judge.converged():
                return judge.review(converged=True)
            if self.nit >= self._maxiter:
                return Stop(Status.ITERATION_LIMIT)
        return judge.review(converged=False)

    def _record(self, point: Point) -> Restart | Stop | None:
        """Count an iteration, show it, and stop if the point itself is a reason to."""
        first = self._previous is None
        repeated = self._previous is not None and self.judge.repeats(point, self._previous)
        self._previous = point
        if repeated:
            return None
        self.nit += not first
        calls = self.problem.evaluator.calls[0]
        self.trace.append((calls, point.f, largest(point.violation), self.judge.measure()))
        if self._watched:
            self._show(point, first)
        return self.judge.target_or_divergence(point)

    def _show(self, point: Point, first: bool) -> None:
        if self.settings.history:
            self.history.append(self._state(point))
        if self.settings.disp:
            self.progress.show(self._state(point), self._share())
        if (
            self._callback
            and not first
            and self.problem.evaluator.gateway.run(self._callback, self._state(point))
        ):
            raise Stop(Status.CALLBACK)

    def _share(self) -> float:
        """Return how much of its nearest limit the run has used."""
        evaluator, seconds = self.problem.evaluator, time.perf_counter() - self.began
        spent = seconds / self.settings.maxtime if self.settings.maxtime else 0.0
        return max(
            self.nit / max(self._maxiter, 1), evaluator.calls[0] / evaluator.gateway.maxfev, spent
        )

    def _state(self, point: Point) -> OptimizeResult:
        maxcv = largest(point.violation)
        return OptimizeResult(
            x=self.problem.expand(point.x).copy(),
            fun=point.outputs.item(0),
            maxcv=maxcv,
            constr_violation=maxcv,
            nit=self.nit,
            niter=self.nit,
            nfev=self.problem.evaluator.calls[0],
            execution_time=time.perf_counter() - self.began,
            njev=self.problem.derivatives.count,
            **{self.judge.measured: self.trace[-1][-1]},
        )
