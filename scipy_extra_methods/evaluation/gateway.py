"""The way to the user's code: workers, the journal, the time limit and floating-point rules."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..status import Status, Stop
from .journal import Data, Journal
from .workers import Workers

T = TypeVar("T")


@dataclass(frozen=True)
class Job:
    """Work at one point, under the caller's own numpy error handling. A worker can do it."""

    work: Callable[[Array], Any]
    errors: Mapping[str, Any]

    def __call__(self, x: Array) -> Any:
        """Do the work."""
        with np.errstate(**self.errors):
            return self.work(x)


class Gateway:
    """Runs user code at points of full length, unless the journal knows the answer."""

    def __init__(self, workers: Workers, journal: Journal | None, maxtime: float | None) -> None:
        self.width, self._map, self._journal = workers.width, workers.map, journal
        self._errors = np.geterr()
        self._deadline = math.inf if maxtime is None else time.perf_counter() + maxtime

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call user code whose result is not an evaluation, such as a callback."""
        with np.errstate(**self._errors):
            return function(*arguments)

    def one(self, call: str, work: Callable[[Array], Data], x: Array, timed: bool = False) -> Data:
        """Do the work at one point, in this process. `call` names it in the journal."""
        journal = self._journal
        if journal is not None and (data := journal.take(call, x)) is not None:
            return data
        if timed:
            self._check_time()
        with np.errstate(**self._errors):
            data = work(x)
        if journal is not None:
            journal.add(call, x, data)
        return data

    def many(
        self,
        call: str,
        work: Callable[[Array], Data],
        points: Sequence[Array],
        together: Callable[[Array], list[Data]] | None = None,
    ) -> Iterator[Data]:
        """Do the work at each point, by the workers or all `together`; yield results in order."""
        if len(points) < 2 or (self._map is map and together is None):
            yield from (self.one(call, work, x, timed=True) for x in points)
            return
        journal, fresh = self._journal, None
        known = [None if journal is None else journal.take(call, x) for x in points]
        missing = [x for x, data in zip(points, known, strict=True) if data is None]
        for x, data in zip(points, known, strict=True):
            if data is None:
                if fresh is None:
                    self._check_time()
                    if together is not None and self._map is map:
                        fresh = iter(self.call(together, np.array(missing)))
                    else:
                        fresh = iter(self._map(Job(work, self._errors), missing))
                data = next(fresh)
                if journal is not None:
                    journal.add(call, x, data)
            yield data

    def _check_time(self) -> None:
        if time.perf_counter() > self._deadline:
            raise Stop(Status.TIME_LIMIT)
