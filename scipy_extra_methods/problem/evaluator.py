"""Calls to the user's functions: batches, the cache, counts and limits."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..matrices import SMALL, Matrix, dense, stacked
from ..settings import Settings
from ..status import Status, Stop
from .model import Constraint, Function, Model
from .rows import Rows
from .workers import Mapper

CACHE_BYTES = 2**27  # beyond this the oldest half of the cache is forgotten

T = TypeVar("T")
Parts = list[Array | None]  # what each function returned; None where it was not called


@dataclass(frozen=True)
class Task:
    """The work at one point. It holds no state, so that a worker can do it."""

    functions: Sequence[Function]  # the objective first
    errors: Mapping[str, Any]  # the caller's numpy error handling, restored around their code
    guard: Rows | None = None  # present if some rows are marked keep_feasible

    def __call__(self, wanted: Sequence[int], x: Array) -> Parts:
        """Call the wanted functions back to back, the constraints first."""
        parts: Parts = [None] * len(self.functions)
        with np.errstate(**self.errors):
            for k in wanted:
                if k or self.guard is None or self._allows(self.guard, x, parts):
                    parts[k] = self.functions[k].values(x)
        return parts

    @staticmethod
    def _allows(rows: Rows, x: Array, parts: Parts) -> bool:
        known = [part for part in parts[1:] if part is not None]
        bodies = np.concatenate([np.empty(0), *known])
        if bodies.size != rows.body_count - rows.linear_bodies.shape[0]:
            return False  # a function changed its shape, which the evaluator reports
        with np.errstate(all="ignore"):
            return rows.allow(x, bodies)


class Evaluator:
    """The only caller of the user's functions. Points here have the user's full length.

    The outputs at a point are one vector: the objective, then the bodies of the nonlinear
    constraints, with NaN for a function that was not called.
    """

    def __init__(self, model: Model, settings: Settings, mapper: Mapper, errors: Any) -> None:
        bodies = [c.body for c in model.constraints if isinstance(c.body, Function)]
        self.functions = [model.objective, *bodies]
        self.everything = (*range(1, len(self.functions)), 0)
        self.calls = [0] * len(self.functions)
        self.derivative_calls = [0] * len(self.functions)
        self.sizes = [1]
        self.cache: dict[bytes, Array] = {}
        self._called: dict[bytes, Sequence[int]] = {}  # for entries that lack some function
        self._map, self._task = mapper, Task(self.functions, errors)
        self.maxfev = settings.evaluation_limit() or math.inf
        # A limit that the user wrote as `maxiter` is reported under that name.
        self._exhausted = Status.EVALUATION_LIMIT if settings.maxfev else Status.ITERATION_LIMIT
        self.may_be_sparse = False  # the method works with sparse Jacobians
        self.width = 1  # how many points are best asked for at a time
        self._deadline = math.inf
        if settings.maxtime is not None:
            self._deadline = time.perf_counter() + settings.maxtime

    def begin(self, x: Array, constraints: Sequence[Constraint]) -> Rows:
        """Call the constraints at the start, which shows how many rows each has."""
        parts = self._task(self.everything[:-1], x)
        self.sizes += [part.size for part in parts if part is not None]
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.output_count = ends[-1]
        self._capacity = max(16, CACHE_BYTES // (8 * (x.size + self.output_count) + 200))
        self._store(x.tobytes(), parts)
        remaining = iter(self.sizes[1:])
        sizes = [
            next(remaining) if isinstance(c.body, Function) else c.size
            for c in constraints
        ]
        return Rows(constraints, sizes, x.size)

    def guard(self, rows: Rows | None) -> None:
        """From now on, skip the objective at points beyond the kept ones of these rows."""
        self._task = Task(self.functions, self._task.errors, rows)

    def outputs(self, points: Sequence[Array], wanted: Sequence[int] | None = None) -> list[Array]:
        """Return the outputs at each point, paying only for those not seen before."""
        if wanted is None or (self._task.guard is not None and 0 in wanted):
            wanted = self.everything
        if len(self.cache) > self._capacity:
            self._forget()
        keys = [x.tobytes() for x in points]
        new = {key: x for key, x in zip(keys, points, strict=True) if key not in self.cache}
        if new:
            self._pay(new, wanted)
        if self._called:
            for key, x in zip(keys, points, strict=True):
                self._complete(key, x, wanted)
        return [self.cache[key] for key in keys]

    def jacobian(self, x: Array, given: Sequence[int]) -> Matrix:
        """Return the Jacobian of the outputs, filled in for the functions in `given`."""
        blocks: dict[int, Matrix] = {}
        with np.errstate(**self._task.errors):
            for k in given:
                self.derivative_calls[k] += 1
                blocks[k] = self.functions[k].jacobian(x, self.sizes[k])
        parts = [blocks[k] if k in blocks else self._zeros(k, x.size) for k in range(len(self.sizes))]
        return stacked(*parts) if self.may_be_sparse else stacked(*map(dense, parts))

    def _zeros(self, k: int, n: int) -> Matrix:
        function, shape = self.functions[k], (self.sizes[k], n)
        unknown = function.sparsity is None and function.jac is None
        return np.zeros(shape) if unknown or shape[0] * n <= SMALL else sparse.csr_array(shape)

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call user code under the caller's own floating-point rules."""
        with np.errstate(**self._task.errors):
            return function(*arguments)

    def spend(self, k: int) -> None:
        """Count a call of function k that goes past the cache, if the limits allow one."""
        if not k and self.calls[0] >= self.maxfev:
            raise Stop(self._exhausted)
        self._check_time()
        self.calls[k] += 1

    def forget_all(self) -> None:
        """Empty the cache, for a function has changed."""
        self.cache.clear()
        self._called.clear()

    def _pay(self, points: dict[bytes, Array], wanted: Sequence[int]) -> None:
        batch = list(points.values())
        if 0 in wanted and self.calls[0] + len(batch) > self.maxfev:
            batch = batch[: int(self.maxfev) - self.calls[0]]
        for key, parts in zip(points, self._results(batch, wanted), strict=False):
            self._store(key, parts)
        if len(batch) < len(points):
            raise Stop(self._exhausted)

    def _results(self, batch: list[Array], wanted: Sequence[int]) -> Iterator[Parts]:
        if self._map is map or len(batch) < 2:
            for x in batch:
                self._check_time()
                yield self._task(wanted, x)
        else:
            self._check_time()
            yield from self._map(partial(self._task, wanted), batch)

    def _check_time(self) -> None:
        if self.calls[0] and time.perf_counter() > self._deadline:
            raise Stop(Status.TIME_LIMIT)

    def _complete(self, key: bytes, x: Array, wanted: Sequence[int]) -> None:
        """Call the functions that an earlier visit to x left out."""
        missing = [k for k in wanted if k not in self._called.get(key, wanted)]
        if not missing:
            return
        if 0 in missing and self.calls[0] >= self.maxfev:
            raise Stop(self._exhausted)
        task = Task(self.functions, self._task.errors)
        self._store(key, task([k for k in missing if k], x))
        rows = self._task.guard
        if 0 in missing and (rows is None or rows.allow(x, self.cache[key][1:])):
            self._store(key, task([0], x))

    def _store(self, key: bytes, parts: Parts) -> None:
        outputs = self.cache.get(key)
        if outputs is None:
            outputs = self.cache[key] = np.full(self.output_count, np.nan)
        called = list(self._called.pop(key, ()))
        for k, part in enumerate(parts):
            if part is not None:
                self.calls[k] += 1
                if part.size != self.sizes[k]:
                    raise ValueError(self._wrong_size(k, part.size))
                outputs[self.slices[k]] = part
                called.append(k)
        if len(called) < len(parts):
            self._called[key] = called

    def _wrong_size(self, k: int, size: int) -> str:
        if k == 0:
            return f"The objective function `fun` must return a scalar, but returned {size} values."
        return f"{self.functions[k].name} returned {self.sizes[k]} values at x0, but {size} later."

    def _forget(self) -> None:
        for key in list(self.cache)[: self._capacity // 2]:
            del self.cache[key]
            self._called.pop(key, None)
