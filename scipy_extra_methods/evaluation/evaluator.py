"""The values and derivatives of the user's functions: the cache, and the order of the calls."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from ..arrays import Array, clipped
from ..matrices import SMALL, Matrix, dense, stacked
from ..problem.model import Constraint, Function, Model, TruthValueError
from ..problem.rows import Rows
from ..status import Stop
from .calls import AFTER, BEFORE, REPEATED, Call, Data, Numbered, OrderTest, Preceded, Values
from .gateway import Gateway
from .order import CallOrder, Side

CACHE_BYTES = 2**27  # beyond this the oldest half of the cache is forgotten
# What a function raises when it reads the state of a model that has never been run.
NO_STATE_YET = (LookupError, AttributeError, NameError, TypeError)


class Resized(BaseException):
    """The constraints have other sizes now that the objective has run their model."""


class Evaluator:
    """Evaluates the user's functions at points of full length.

    The outputs at a point are one vector: the objective, then the bodies of the nonlinear
    constraints, with NaN for a function that was not called.
    """

    def __init__(self, model: Model, gateway: Gateway) -> None:
        self.functions, self.gateway, self.calls = model.functions, gateway, gateway.calls
        self.everything = (*range(1, len(self.functions)), 0)
        self.derivative_calls = [0] * len(self.functions)
        self.cache: dict[bytes, Array] = {}
        self.order = CallOrder()
        self.may_be_sparse = False  # the method works with sparse Jacobians
        # Where the objective may be called for the constraints' sake alone.
        self.domain: Callable[[Array], bool] = lambda x: True
        self.edition = ""  # tells calls apart in the journal, once a function has been refined
        self._called: dict[bytes, Sequence[int]] = {}  # for entries that lack some function
        self._guard: Rows | None = None
        self._plans: dict[tuple[int, ...], tuple[Values, Side | None]] = {}
        self._first: Data | None = None  # the values at the start
        self._previous: Data = {}  # and at the point called last

    def begin(self, x: Array, constraints: Sequence[Constraint]) -> Rows:
        """Call the constraints at the start, which shows how many rows each has."""
        if self._first is None:
            self._first = self._open(x) if len(self.functions) > 1 else {}
        self.sizes = [1, *(self._first[function.name].size for function in self.functions[1:])]
        ends = np.cumsum(self.sizes).tolist()
        self.slices = [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]
        self.output_count = ends[-1]
        self._capacity = max(16, CACHE_BYTES // (8 * (x.size + self.output_count) + 200))
        self.cache.clear()
        self._store(x.tobytes(), self._first)
        remaining = iter(self.sizes[1:])
        sizes = [next(remaining) if isinstance(c.body, Function) else c.size for c in constraints]
        rows = Rows(constraints, sizes, x.size)
        self.order.keep_feasible = bool(np.count_nonzero(rows.marked & ~rows.linear))
        self.order.refuse_conflict()
        return rows

    def guard(self, rows: Rows | None) -> None:
        """From now on, skip the objective at points beyond the kept ones of these rows."""
        self._guard, self._plans = rows, {}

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
        key, (call, untested) = x.tobytes(), self._plan(self.everything)
        if untested or key in self.cache or len(self.cache) > self._capacity:
            return self.outputs([x])[0]
        return self._store(key, self.gateway.one(call, x))

    def jacobian(self, x: Array, given: Sequence[int]) -> Matrix:
        """Return the Jacobian of the outputs, filled in for the functions in `given`."""
        functions, blocks = self.functions, {}
        if given:
            asked = sorted(given)
            # The constraints' Jacobians may only read what the objective's gradient computed.
            outputs = None if not asked[0] or not functions[0].jac else self.cache.get(x.tobytes())
            if outputs is not None and np.isfinite(outputs[0]):
                asked.insert(0, 0)
            name = f"jac of {', '.join([functions[k].name for k in given])}"
            blocks = self.at_model(name, partial(self._jacobians, asked), x)
            for k in asked:
                self.derivative_calls[k] += 1
        parts = [
            blocks[f.name] if k in given else self._zeros(k, x.size)
            for k, f in enumerate(functions)
        ]
        return stacked(*parts) if self.may_be_sparse else np.concatenate([*map(dense, parts)])

    def at_model(self, name: str, work: Callable[[Array], Data], x: Array) -> Data:
        """Do work that may read the model's state, such as a derivative, with the model at x."""
        call = Call(name + self.edition, work)
        self._return_to(x, in_earnest=not self.gateway.knows(call, x))
        return self.gateway.one(call, x)

    def beside(
        self, k: int, name: str, work: Callable[[Array], Data], points: Sequence[Array]
    ) -> list[Data]:
        """Make calls of function k that go past the cache, such as traced ones."""
        call = Call(name + self.edition, work, (k,))
        untested = self._plan((k,))[1]
        fresh = {x.tobytes(): x for x in points if x.tobytes() not in self.cache}
        if untested and fresh and not all(self.gateway.knows(call, x) for x in points):
            self._test(untested, _between(list(fresh.values())))
        if self.order.coupled:
            earlier = list(itertools.takewhile(lambda item: item[0] != k, self._sequence(None)))
            counts = (*(j for j, _ in earlier), k)
            call = Call(call.name, Preceded(earlier, work), counts)
        return [data for _, data in self.gateway.many(call, points, self.order.coupled)]

    def finish(self, x: Array, again: bool = False) -> Array | None:
        """Leave the user's model at the point returned; give the outputs if that took a call."""
        self.gateway.reserved = 0
        with suppress(Stop):
            return self._return_to(x, self.gateway.has_called, again)
        return None

    def recorded(self) -> Iterator[tuple[Array, Array]]:
        """Yield x and the outputs for the values in the journal that the run has not come to."""
        journal, name = self.gateway.journal, self._name(self.everything)
        names = [name + self.edition, f"{name} where allowed{self.edition}"]
        for x, data in () if journal is None else journal.left(names):
            if all(function.name in data for function in self.functions):
                yield x, np.concatenate([data[function.name] for function in self.functions])

    def forget_all(self) -> None:
        """Empty the cache, for a function has changed."""
        self.cache.clear()
        self._called, self._plans, self.edition = {}, {}, self.edition + ", refined"

    def _open(self, x: Array) -> Data:
        wanted = self.everything[:-1]
        alone = Values(self._name(wanted), self._numbered(wanted), 0)
        after_objective = Values("fun first", list(enumerate(self.functions)), 1)
        if self.gateway.knows(after_objective, x):
            data = self.gateway.one(after_objective, x)
        else:
            try:
                return self.gateway.one(alone, x)
            except TruthValueError:
                raise
            except NO_STATE_YET as error:  # COBYLA and trust-constr call the objective first
                first_error = error
            try:
                data = self.gateway.one(after_objective, x)
            except NO_STATE_YET:
                data = {}
            if not data:
                raise first_error
        self.order.constraints.reads, self.order.constraints.proofs = True, 1
        return data

    def _name(self, wanted: Sequence[int]) -> str:
        return ", ".join(self.functions[k].name for k in wanted)

    def _numbered(self, wanted: Sequence[int]) -> Numbered:
        return [(k, self.functions[k]) for k in wanted]

    def _sequence(self, asked: Side | None) -> Numbered:
        """Return all the functions in the order of their calls."""
        first = self.order.first(asked)
        return self._numbered(
            self.everything if first is Side.CONSTRAINTS else sorted(self.everything)
        )

    def _plan(self, wanted: Sequence[int]) -> tuple[Values, Side | None]:
        """Return the call that gives some functions' values, and the side to test before it."""
        if (plan := self._plans.get(key := tuple(wanted))) is not None:
            return plan
        order, guard = self.order, self._guard
        asked = (
            Side.CONSTRAINTS if 0 not in key or guard else None if len(key) > 1 else Side.OBJECTIVE
        )
        if order.coupled:
            wanted = self.everything
        functions = [item for item in self._sequence(asked) if item[0] in wanted]
        guard = guard if len(functions) == len(self.functions) else None
        name = self._name([k for k in self.everything if k in wanted])
        name += " where allowed" * bool(guard) + self.edition
        first, blind = order.first(asked), order.constraints.reads and not order.keep_feasible
        untested = (
            first if len(self.functions) > 1 and order.needs_test(first, bool(guard)) else None
        )
        plan = self._plans[key] = Values(name, functions, int(0 in wanted), guard, blind), untested
        return plan

    def _pay(self, points: dict[bytes, Array], wanted: Sequence[int]) -> None:
        """Call some functions at points, having tested the order that this relies on."""
        points, gateway = dict(points), self.gateway
        call, untested = self._plan(wanted)
        while untested and points:
            batch = list(points.values())
            if len(batch) > 1 and not self.order.needs_test(untested):
                break
            x = batch[0] if self.order.in_conflict else _between(batch)
            if all(gateway.knows(call, point) for point in batch) and not gateway.knows(
                self._order_test(untested), x
            ):
                break
            if self._test(untested, x):
                points.pop(x.tobytes(), None)
            call, untested = self._plan(wanted)
            if not (self.order.in_conflict and self.domain(x)):
                break
        if call.cost and 0 not in wanted:  # the objective only runs the model for the constraints
            for key in [key for key, x in points.items() if not self.domain(x)]:
                del points[key]
                self._store(key, {})
        keys = list(points)
        for index, data in gateway.many(call, list(points.values()), self.order.coupled):
            self._store(keys[index], data)

    def _order_test(
        self, side: Side, known: Data | None = None, at_start: bool = False
    ) -> OrderTest:
        call = self._plan(self.everything)[0]
        leading = self._numbered([0] if side is Side.OBJECTIVE else self.everything[:-1])
        thorough = self.order.needs_proof
        cost = 3 + thorough if side is Side.OBJECTIVE else 1
        guard = None if at_start else call.guard  # the start has passed it already
        plain = call.name, call.functions, cost, guard, call.linear_only
        return OrderTest(*plain, leading, known, thorough)

    def _test(
        self, side: Side, x: Array, known: Data | None = None, at_start: bool = False
    ) -> bool:
        """Evaluate x with one side called twice, and learn from it; tell whether that was done."""
        if not (at_start or self.domain(x)):
            return False
        data = self.gateway.one(self._order_test(side, known, at_start), x)
        self.order.learn(side, data, {} if at_start else self._previous)
        self._plans = {}
        for k, function in enumerate(self.functions if not known else ()):
            for ending in (BEFORE, REPEATED, AFTER):
                if (values := data.get(function.name + ending)) is not None:
                    self._check_size(k, values.size)
        if self.order.constraints.reads:
            for key in [key for key, called in self._called.items() if 0 not in called]:
                self.cache[key][:], self._called[key] = np.nan, ()  # those were stale
        # Before a model's first run, its outputs may be placeholders: empty, zero or NaN.
        resized = known and any(data[name].size != values.size for name, values in known.items())
        if resized and not any(np.nan_to_num(v).any() for v in (known or {}).values()):
            self._first = {function.name: data[function.name] for function in self.functions}
            raise Resized
        self._store(x.tobytes(), data)
        return True

    def _complete(self, key: bytes, x: Array, wanted: Sequence[int]) -> None:
        """Call the functions that an earlier visit to x left out."""
        missing = [k for k in wanted if k not in self._called[key]]
        if missing and self.order.coupled:
            self._pay({key: x}, wanted)
            return
        if constraints := [k for k in missing if k]:
            self._pay({key: x}, constraints)
        if 0 not in missing or key not in self._called:
            return
        if self._guard is not None and not self._guard.allow(x, self.cache[key][1:]):
            return
        alone = Values(f"fun{self.edition}", self._numbered([0]), 1)
        at_start = bool(self._first) and not self.calls[0] and not self.gateway.knows(alone, x)
        if at_start:  # the model may have stood anywhere when the constraints were first called
            known = {f.name: self.cache[key][part].copy() for f, part in self._constraint_parts()}
            replayed = self.gateway.knows(self._order_test(Side.CONSTRAINTS), x)
            fresh = self.gateway.stands_at(x, self.everything[:-1], in_earnest=not replayed)
            self._test(Side.CONSTRAINTS, x, known if fresh else None, at_start)
        elif self.order.objective.cleared or self.gateway.knows(alone, x) or not self._first:
            self._store(key, self.gateway.one(alone, x))
        else:
            self._pay({key: x}, self.everything)

    def _constraint_parts(self) -> Iterator[tuple[Function, slice]]:
        return zip(self.functions[1:], self.slices[1:], strict=True)

    def _return_to(self, x: Array, in_earnest: bool, anyway: bool = False) -> Array | None:
        """Call at x again what was called there, unless those were the last calls."""
        called = self._called.get(x.tobytes(), self.everything) if self._called else self.everything
        if not called or (self.gateway.stands_at(x, called, in_earnest) and not anyway):
            return None
        call = self._plan([k for k in self.everything if k in called])[0]
        call = replace(call, name=f"{call.name}, again", guard=None)
        if not (in_earnest or self.gateway.knows(call, x)):
            return None
        # The cache keeps the values that the method has seen, whatever noise does to these.
        outputs = np.full(self.output_count, np.nan)
        self._fill(outputs, self.gateway.one(call, x, replay=not in_earnest))
        return outputs

    def _jacobians(self, given: Sequence[int], x: Array) -> Data:
        return {self.functions[k].name: self.functions[k].jacobian(x, self.sizes[k]) for k in given}

    def _zeros(self, k: int, n: int) -> Matrix:
        function, shape = self.functions[k], (self.sizes[k], n)
        unknown = function.sparsity is None and function.jac is None
        return np.zeros(shape) if unknown or shape[0] * n <= SMALL else sparse.csr_array(shape)

    def _store(self, key: bytes, data: Data) -> Array:
        outputs = self.cache.get(key)
        if outputs is None:
            outputs = np.empty(self.output_count)
            outputs[:] = np.nan
        called = self._fill(outputs, data)
        self.cache[key] = outputs
        if self._called and key in self._called:
            called = sorted({*called, *self._called.pop(key)})
        if len(called) < len(self.functions):
            self._called[key] = called
        return outputs

    def _fill(self, outputs: Array, data: Data) -> list[int]:
        """Put the latest values into a vector of outputs, and return the functions called."""
        called, self._previous = [], data
        for k, function in enumerate(self.functions):
            if (values := data.get(function.name)) is not None:
                self._check_size(k, values.size)
                outputs[self.slices[k]] = values
                called.append(k)
        return called

    def _check_size(self, k: int, size: int) -> None:
        if size == self.sizes[k]:
            return
        if k == 0:
            raise ValueError(
                f"The objective function `fun` must return a scalar, but returned {size} values."
            )
        name = self.functions[k].name
        raise ValueError(f"{name} returned {self.sizes[k]} values at x0, but {size} later.")

    def _forget(self) -> None:
        for key in list(self.cache)[: self._capacity // 2]:
            del self.cache[key]
            self._called.pop(key, None)


def _between(points: Sequence[Array]) -> Array:
    """Return a convex combination of points, in which every variable that they move has moved."""
    if len(points) == 1:
        return points[0]
    weights, stack = np.arange(1.0, len(points) + 1), np.array(points)
    return clipped(weights @ stack / weights.sum(), stack.min(axis=0), stack.max(axis=0)) + 0.0
