"""Linearising the functions that have kinks, by calling them with traced arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import TINY, Array, Indices, all_finite, clipped, norm_inf
from ..evaluation.calls import Call as Work
from ..evaluation.calls import Data
from ..evaluation.identity import digest
from ..evaluation.oracle import ValueOracle
from ..matrices import selection
from ..problem.context import CENTRAL_STEP
from ..problem.kinks import Kinks
from ..problem.point import Point
from ..tracing.calls import Call, TracedCall, reason_in
from ..tracing.lender import MOST_ATTEMPTS, Lender
from ..tracing.terms import Term
from .differences import differentiate
from .taped import aside

OFF_TIES = 1e-4  # relative; comparisons are reversed this far from the point, where none is a tie
JUMP = 1e3  # reversing a comparison changed a value by this many times what a kink would


class Tracer:
    """Finds which functions have kinks, and supplies their slopes and their `Kinks`."""

    def __init__(self, oracle: ValueOracle) -> None:
        self._oracle, self._evaluator = oracle, oracle.evaluator
        self.kinked: list[int] = []
        self.opaque: dict[int, str] = {}  # with the reason
        self._calls: dict[int, tuple[Point, Call]] = {}  # the latest free call of each function
        self._whole: dict[int, bool] = {}
        self._without_objects: set[int] = set()
        self.lenders: dict[int, Lender] = {}

    def survey(self, start: Point, enabled: bool) -> None:
        """Trace each function once, to find those that have kinks."""
        for k, function in enumerate(self._evaluator.functions):
            if not (enabled or isinstance(function.fun, Term)):
                self.opaque[k] = "tracing is off"
            elif self._oracle.context.guard and not k:
                self.opaque[k] = "its pieces may not be evaluated beyond `keep_feasible`"
            elif (call := self._checked(k, start)) and call.choices:
                self.kinked.append(k)

    def __call__(self, point: Point, slopes: Array) -> Kinks | None:
        """Fill in the slopes of the kinked functions along their chosen pieces."""
        parts = []
        for k in tuple(self.kinked):
            call = self._checked(k, point)
            in_x = None if call is None else self._slopes(k, point, call)
            if call is None or in_x is None or not all_finite(in_x):
                self.kinked.remove(k)
                self.opaque.setdefault(k, "its pieces could not be differenced")
                continue
            slopes[self._evaluator.cache.slices[k]] = in_x[: call.outputs]
            if call.choices:
                tangents = call.tangents
                if call.compared.any():
                    tangents = tangents + self._reversed(k, point, call, in_x)
                parts.append((k, call, in_x, tangents))
        return self._joined(parts) if parts else None

    def branch(self, trial: Point) -> tuple[Array, Array] | None:
        """Return a trial's outputs and switches, with the choices of the last linearisation."""
        outputs, switches = trial.outputs.copy(), []
        for k in self.kinked:
            call = self._calls[k][1]
            (vector,) = self._forced(k, [trial.x], call, call.choices, exact=True)
            outputs[self._evaluator.cache.slices[k]] = vector[: call.outputs]
            switches.append(vector[call.outputs :])
        return (outputs, np.concatenate(switches)) if switches and all_finite(outputs) else None

    def structure(self) -> dict[str, str]:
        """Say of each function that has been traced whether it is smooth, kinked or opaque."""
        return {
            function.name: "opaque"
            if k in self.opaque
            else "kinked"
            if k in self.kinked
            else "smooth"
            for k, function in enumerate(self._evaluator.functions)
            if k in self.opaque or k in self._calls
        }

    def has_exact_slopes(self, k: int) -> bool:
        """Tell whether the slopes of a function's pieces come from its tape."""
        return k in self.kinked and self._whole.get(k, False)

    def is_free(self, k: int) -> bool:
        """Tell whether a function's pieces can be moved along without calling costly code."""
        fun = self._evaluator.functions[k].fun
        return isinstance(fun, Term) and fun.has_jacobians

    def _checked(self, k: int, point: Point) -> Call | None:
        """Trace a function at a point, unless that fails or differs from the plain call."""
        if k in self._calls and point.is_at(self._calls[k][0].x):
            return self._calls[k][1]
        evaluator = self._evaluator
        work, data = self._free_call(k, self._oracle.expand(point.x))
        if "values" not in data:
            if data.get("objects"):  # it may take floats where it took no objects
                self._without_objects.add(k)
                return self._checked(k, point)
            self.opaque[k] = f"it does not accept a traced array ({reason_in(data)})"
            return None
        call, expected = Call(data, work.anchors), point.outputs[evaluator.cache.slices[k]]
        rounding = 1e-13 * norm_inf(call.vector[np.isfinite(call.vector)])
        if call.outputs != expected.size or not np.allclose(
            data["values"], expected, 1e-12, rounding
        ):
            self.opaque[k] = "a traced call gives another value than a plain one"
            return None
        if call.escaped:
            self.opaque[k] = f"part of it is hidden from the tracing ({reason_in(data)})"
        self._calls[k] = point, call
        return call

    def _free_call(self, k: int, x: Array) -> tuple[TracedCall, Data]:
        """Trace a function, and again while that shows more to lend, which a worker would lack."""
        evaluator, objects = self._evaluator, k not in self._without_objects
        function = evaluator.functions[k]
        lender = self.lenders[k] = self.lenders.get(k) or Lender(function.fun)
        name = f"traced {function.name}" + ("" if objects else ", as floats")
        for attempt in range(MOST_ATTEMPTS):
            work = TracedCall(
                function, objects=objects, lender=None if evaluator.gateway.workers else lender
            )
            label = name + f", attempt {attempt + 1}" * bool(attempt)
            (data,) = evaluator.beside(k, label, work, [x])
            if not data.get("again"):
                break
        return work, data

    def _forced(
        self,
        k: int,
        points: Sequence[Array] | Array,
        call: Call,
        choices: list[Indices],
        exact: bool = False,
    ) -> Array:
        """Return the outputs and switches at points, with given choices; NaN if that fails."""
        evaluator, full = self._evaluator, [self._oracle.expand(x) for x in points]
        anchor = self._oracle.expand(self._calls[k][0].x)
        work = TracedCall(
            evaluator.functions[k],
            choices,
            call.anchors,
            exact,
            anchor if call.anchored else None,
            k not in self._without_objects,
            None if evaluator.gateway.workers else self.lenders[k],
        )
        name = f"{'exact ' * exact}pieces {digest(anchor, *choices)} of {work.function.name}"
        if self.is_free(k) and not exact:
            results = [evaluator.gateway.one(Work(name, work), x) for x in full]
        else:
            results = evaluator.beside(k, name, work, full)
        vectors = np.full((len(full), call.vector.size), np.nan)
        for vector, data in zip(vectors, results, strict=True):
            if "values" in data and data["values"].size + data["switches"].size == vector.size:
                vector[:] = np.where(
                    np.isfinite(call.vector), np.append(data["values"], data["switches"]), 0
                )
        return vectors

    def _slopes(self, k: int, point: Point, call: Call) -> Array:
        """Return the Jacobian of the outputs and the switches."""
        oracle, context, free = self._oracle, self._oracle.context, self.is_free(k)
        if call.slopes is not None and all_finite(call.slopes) and self._is_whole(k, point, call):
            return oracle.restrict(call.slopes)
        return differentiate(
            lambda points: self._forced(k, points, call, call.choices),
            point.x,
            np.nan_to_num(call.vector, neginf=0.0),
            CENTRAL_STEP * oracle.context.scale.for_steps(point.x)
            if free
            else context.difference_steps(point.x),
            (oracle.lower, oracle.upper),
            free or context.plan.central,
        ).first

    def _is_whole(self, k: int, point: Point, call: Call) -> bool:
        """Check once, by one difference, that the tape has every way in which x acts."""
        if k not in self._whole:
            oracle, slopes = self._oracle, call.slopes
            assert slopes is not None
            x = oracle.expand(point.x)
            move = (moved := aside(oracle.problem.model, x)) - x
            (vector,) = self._forced(k, [oracle.restrict(moved)], call, call.choices)
            here = np.nan_to_num(call.vector, neginf=0.0)
            allowed = 1e-3 * (np.abs(slopes) @ np.abs(move)) + 1e-13 * norm_inf(here)
            self._whole[k] = bool((np.abs(vector - here - slopes @ move) <= allowed).all())
        return self._whole[k]

    def _reversed(self, k: int, point: Point, call: Call, slopes: Array) -> Any:
        """Find what depends on each comparison, by running the function with it reversed."""
        oracle, size = self._oracle, self._oracle.context.scale.for_tests(point.x)
        shift = OFF_TIES * size * oracle.rng.uniform(0.2, 1, oracle.n)
        shift *= np.where(oracle.upper - point.x >= point.x - oracle.lower, 1, -1)
        x = clipped(point.x + shift, oracle.lower, oracle.upper)
        (base,), columns = self._forced(k, [x], call, call.choices), np.zeros(call.tangents.shape)
        starts = call.outputs + np.cumsum(np.append(0, call.counts * call.widths))
        lengths = np.abs(slopes) @ size
        for turn in call.compared.nonzero()[0]:
            row = starts[turn] + 1 - call.choices[turn][0]
            if abs(base[row]) > 1e-5 * OFF_TIES * lengths[row] > 0:
                choices = [
                    1 - choice if j == turn else choice for j, choice in enumerate(call.choices)
                ]
                change = self._forced(k, [x], call, choices)[0] - base
                change[starts[0] : starts[turn + 1]] = 0
                # Dividing by a small switch would magnify the rounding of what did not change.
                change[np.abs(change) <= 1e-14 * (np.abs(base) + lengths)] = 0
                column = change / base[row]
                if all_finite(column) and norm_inf(column[: call.outputs]) * lengths[
                    row
                ] <= JUMP * (lengths.max() + TINY):
                    columns[:, call.counts[:turn].sum()] = column
        return sparse.csr_array(columns)

    def _joined(self, parts: list[tuple[int, Call, Array, Any]]) -> Kinks:
        evaluator, rows, calls = self._evaluator, self._oracle.rows, [part[1] for part in parts]
        effects = [
            selection(
                self._oracle.context.plan.owners.size,
                np.arange(self._oracle.context.plan.owners.size)[evaluator.cache.slices[k]],
            )
            @ tangents[: call.outputs]
            for k, call, _, tangents in parts
        ]
        curved = np.flatnonzero(~rows.linear)
        places = (
            np.append(0, curved + 1),
            np.append(0, rows.source[curved] - rows.linear_bodies.shape[0] + 1),
        )
        to_rows = sparse.csr_array(
            (np.append(1.0, rows.sign[curved]), places),
            (rows.count + 1, self._oracle.context.plan.owners.size),
        )
        widths = np.concatenate([np.repeat(call.widths, call.counts) for call in calls])
        return Kinks(
            np.concatenate([call.vector[call.outputs :] for call in calls]),
            np.concatenate([in_x[call.outputs :] for _, call, in_x, _ in parts]),
            sparse.csr_array(
                sparse.block_diag([tangents[call.outputs :] for _, call, _, tangents in parts])
            ),
            sparse.csr_array(to_rows @ sparse.hstack(effects)),
            np.cumsum(widths)
            - widths
            + np.concatenate([choice for call in calls for choice in call.choices]),
            [
                shape
                for call in calls
                for shape in zip(call.counts.tolist(), call.widths.tolist(), strict=True)
            ],
        )
