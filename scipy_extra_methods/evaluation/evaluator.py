"""The values and derivatives of the user's functions: batches, the cache, counts and limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..matrices import SMALL, Matrix, dense, stacked
from ..problem.model import Constraint, Function, Model
from ..problem.rows import Rows
from ..settings import Settings
from ..status import Status, Stop
from .gateway import Gateway
from .journal import Data

CACHE_BYTES = 2**27  # beyond this the oldest half of the cache is forgotten


@dataclass(frozen=True)
class Task:
    """Some functions, called back to back at a point. It holds no state, so it can travel."""

    functions: Sequence[Function]  # the constraints first, and the objective, if wanted, last
    guard: Rows | None  # present if the objective may not be called beyond some rows

    def __call__(self, x: Array) -> Data:
        """Return the values of each function that was called, by its name."""
        data: Data = {}
        for function in self.functions:
            if self.guard is None or self._allows(function, x, data):
                data[function.name] = function.values(x)
        return data

    def together(self, points: Array) -> list[Data]:
        """Do the same for a stack of points, with one call of each vectorised function."""
        records: list[Data] = [{} for _ in points]
        for function in self.functions:
            allowed = [k for k, x in enumerate(points) if self._allows(function, x, records[k])]
            for k, values in zip(allowed, function.values_at_each(points[allowed]), strict=True):
                records[k][function.name] = values
        return records

    def _allows(self, function: Function, x: Array, data: Data) -> bool:
        rows = self.guard
        if rows is None or function.name != "fun":
            return True
        bodies = np.concatenate([np.empty(0), *data.values()])
        if bodies.size != rows.body_count - rows.linear_bodies.shape[0]:
            return False  # a function changed its shape, which the evaluator reports
        with np.errstate(all="ignore"):
            return rows.allow(x, bodies)


class Evaluator:
    """Evaluates the user's functions at points of full length.

    The outputs at a point are one vector: the objective, then the bodies of the nonlinear
    constraints, with NaN for a function that was not called.
    """

    def __init__(self, model: Model, settings: Settings, gateway: Gateway) -> None:
        bodies = [c.body for c in model.constraints if isinstance(c.body, Function)]
        self.functions, self.gateway, self.call = [model.objective, *bodies], gateway, gateway.call
        self.everything = (*range(1, len(self.functions)), 0)
        self.calls, self.derivative_calls = [0] * len(self.functions), [0] * len(self.functions)
        self.sizes = [1]
        self.cache: dict[bytes, Array] = {}
        self.may_be_sparse = False  # the method works with sparse Jacobians
        self.maxfev = settings.evaluation_limit() or math.inf
        # A limit that the user wrote as `maxiter` is reported under that name.
        self._exhausted = (
            (Status.EVALUATION_LIMIT, "")
            if settings.maxfev
            else (Status.ITERATION_LIMIT, "Without `maxfev`, `maxiter` also limits evaluations.")
        )
        self._called: dict[bytes, Sequence[int]] = {}  # for entries that lack some function
        self._guard: Rows | None = None
        self._vectorized = settings.vectorized
        self._tasks: dict[tuple[int, ...], tuple[str, Task]] = {}
        self.edition = ""  # tells calls apart in the journal, once a function has been refined

    def begin(self, x: Array, constraints: Sequence[Constraint]) -> Rows:
        """Call the constraints at the start, which shows how many rows each has."""
        wanted = self.everything[:-1]
        data = self.gateway.one(*self._task(wanted), x) if wanted else {}
        self.sizes += [values.size for values in data.values()]
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.output_count = ends[-1]
        self._capacity = max(16, CACHE_BYTES // (8 * (x.size + self.output_count) + 200))
        self._store(x.tobytes(), data)
        remaining = iter(self.sizes[1:])
        sizes = [next(remaining) if isinstance(c.body, Function) else c.size for c in constraints]
        return Rows(constraints, sizes, x.size)

    def guard(self, rows: Rows | None) -> None:
        """From now on, skip the objective at points beyond the kept ones of these rows."""
        self._guard, self._tasks = rows, {}

    def outputs(self, points: Sequence[Array], wanted: Sequence[int] | None = None) -> list[Array]:
        """Return the outputs at each point, paying only for those not seen before."""
        if wanted is None or (self._guard is not None and 0 in wanted):
            wanted = self.everything
        if len(self.cache) > self._capacity:
            self._forget()
        keys = [x.tobytes() for x in points]
        new = {key: x for key, x in zip(keys, points, strict=True) if key not in self.cache}
        if new:
            self._pay(new, wanted)
        if self._called:
            for key, x in zip(keys, points, strict=True):
                if key in self._called and key not in new:
                    self._complete(key, x, wanted)
        return [self.cache[key] for key in keys]

    def outputs_at(self, x: Array) -> Array:
        """Return the outputs at one point; the commonest request deserves a short way."""
        key = x.tobytes()
        if key in self.cache or len(self.cache) > self._capacity:
            return self.outputs([x])[0]
        self._pay({key: x}, self.everything)
        return self.cache[key]

    def jacobian(self, x: Array, given: Sequence[int]) -> Matrix:
        """Return the Jacobian of the outputs, filled in for the functions in `given`."""
        functions, blocks = self.functions, {}
        if given:
            call = f"jac of {', '.join([functions[k].name for k in given])}{self.edition}"
            blocks = self.gateway.one(call, partial(self._jacobians, given), x)
        for k in given:
            self.derivative_calls[k] += 1
        parts = [
            blocks[f.name] if f.name in blocks else self._zeros(k, x.size)
            for k, f in enumerate(functions)
        ]
        return stacked(*parts) if self.may_be_sparse else np.concatenate([*map(dense, parts)])

    def beside(
        self, k: int, call: str, work: Callable[[Array], Data], points: Sequence[Array]
    ) -> list[Data]:
        """Make calls of function k that go past the cache, as far as the limits allow."""
        allowed, results = points if k else self._affordable(points), []
        for data in self.gateway.many(call + self.edition, work, allowed):
            self.calls[k] += 1
            results.append(data)
        if len(allowed) < len(points):
            raise Stop(*self._exhausted)
        return results

    def forget_all(self) -> None:
        """Empty the cache, for a function has changed."""
        self.cache.clear()
        self._called, self._tasks, self.edition = {}, {}, self.edition + ", refined"

    def _task(self, wanted: Sequence[int]) -> tuple[str, Task]:
        """Return the task of calling some functions, and its name in the journal."""
        if (key := tuple(wanted)) not in self._tasks:
            functions = [self.functions[k] for k in wanted]
            guard = self._guard if key == self.everything else None
            name = (
                ", ".join(f.name for f in functions) + " where allowed" * bool(guard) + self.edition
            )
            self._tasks[key] = name, Task(functions, guard)
        return self._tasks[key]

    def _jacobians(self, given: Sequence[int], x: Array) -> Data:
        return {self.functions[k].name: self.functions[k].jacobian(x, self.sizes[k]) for k in given}

    def _zeros(self, k: int, n: int) -> Matrix:
        function, shape = self.functions[k], (self.sizes[k], n)
        unknown = function.sparsity is None and function.jac is None
        return np.zeros(shape) if unknown or shape[0] * n <= SMALL else sparse.csr_array(shape)

    def _affordable(self, points: Sequence[Array]) -> Sequence[Array]:
        left = self.maxfev - self.calls[0]
        return points if len(points) <= left else points[: int(left)]

    def _pay(self, points: dict[bytes, Array], wanted: Sequence[int]) -> None:
        batch, (name, task) = list(points.values()), self._task(wanted)
        allowed = self._affordable(batch) if 0 in wanted else batch
        if len(allowed) == 1:  # the time limit never leaves a run without a value
            self._store(
                next(iter(points)), self.gateway.one(name, task, batch[0], timed=self.calls[0] > 0)
            )
        else:
            results = self.gateway.many(
                name, task, allowed, task.together if self._vectorized else None
            )
            for data, key in zip(results, points, strict=False):
                self._store(key, data)
        if len(allowed) < len(batch):
            raise Stop(*self._exhausted)

    def _complete(self, key: bytes, x: Array, wanted: Sequence[int]) -> None:
        """Call the functions that an earlier visit to x left out."""
        missing = [k for k in wanted if k not in self._called[key]]
        if constraints := [k for k in missing if k]:
            self._pay({key: x}, constraints)
        if 0 in missing and (self._guard is None or self._guard.allow(x, self.cache[key][1:])):
            self._pay({key: x}, [0])

    def _store(self, key: bytes, data: Data) -> None:
        outputs = self.cache.get(key)
        if outputs is None:
            outputs = np.empty(self.output_count)
            outputs[:] = np.nan
        called = list(self._called.pop(key, ()))
        for k, function in enumerate(self.functions):
            if (values := data.get(function.name)) is not None:
                self.calls[k] += 1
                if values.size != self.sizes[k]:
                    raise ValueError(self._wrong_size(k, values.size))
                outputs[self.slices[k]] = values
                called.append(k)
        self.cache[key] = outputs
        if len(called) < len(self.functions):
            self._called[key] = called

    def _wrong_size(self, k: int, size: int) -> str:
        if k == 0:
            return f"The objective function `fun` must return a scalar, but returned {size} values."
        return f"{self.functions[k].name} returned {self.sizes[k]} values at x0, but {size} later."

    def _forget(self) -> None:
        for key in list(self.cache)[: self._capacity // 2]:
            del self.cache[key]
            self._called.pop(key, None)
