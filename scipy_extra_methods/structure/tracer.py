"""Linearising the functions that have kinks, by calling them with traced arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import TINY, Array, Indices, all_finite, as_floats, clipped, norm_inf
from ..problem.differences import CENTRAL_STEP, differentiate
from ..problem.point import Point
from ..problem.problem import Problem
from . import kinks as _rules  # noqa: F401  (registers them)
from .model import Kinks
from .tape import Tape, Untraceable
from .terms import Declared, Term
from .traced import Traced, TracedArray, lifted

ASIDE = 1e-4  # relative; comparisons are reversed this far from the point, where none is a tie
JUMP = 1e3  # reversing a comparison changed a value by this many times what a kink would


@dataclass
class Call:
    """What a traced call returned: the outputs, followed by the switches."""

    tape: Tape
    vector: Array
    result: Any

    @property
    def choices(self) -> list[Indices]:
        """The piece that each maximum took."""
        return [maxima.chosen for maxima in self.tape.maxima]


class Tracer:
    """Finds which functions have kinks, and supplies their slopes and their `Kinks`."""

    def __init__(self, problem: Problem, start: Point, enabled: bool) -> None:
        self._problem, self._evaluator = problem, problem.evaluator
        self.kinked: list[int] = []
        self.opaque: dict[int, str] = {}  # with the reason
        self._calls: dict[int, Call] = {}
        for k, function in enumerate(self._evaluator.functions):
            if not (enabled or isinstance(function.fun, Term)):
                self.opaque[k] = "tracing is off"
            elif problem.guarded and not k:
                self.opaque[k] = "its pieces may not be evaluated beyond `keep_feasible`"
            elif (call := self._checked(k, start)) and call.tape.maxima:
                self.kinked.append(k)
                problem.derivatives.distrust(k)

    def __call__(self, point: Point, slopes: Array) -> Kinks | None:
        """Fill in the slopes of the kinked functions along their chosen pieces."""
        parts = []
        for k in tuple(self.kinked):
            call = self._checked(k, point)
            found = None if call is None else self._linearize(k, point, call)
            if call is None or found is None:
                self.kinked.remove(k)
                self.opaque.setdefault(k, "its pieces could not be differenced")
                continue
            size = self._evaluator.sizes[k]
            self._calls[k], slopes[self._evaluator.slices[k]] = call, found[0][:size]
            if call.tape.maxima:
                parts.append((k, call, *found))
        return self._joined(parts) if parts else None

    def branch(self, x: Array, point: Point) -> tuple[Array, Array] | None:
        """Return the outputs and the switches at x, with the choices of the last linearisation."""
        outputs, switches = point.outputs.copy(), []
        for k in self.kinked:
            vector = self._forced(k, x, self._calls[k], exact=True)
            outputs[self._evaluator.slices[k]] = vector[: self._evaluator.sizes[k]]
            switches.append(vector[self._evaluator.sizes[k] :])
        return (outputs, np.concatenate(switches)) if switches and all_finite(outputs) else None

    def _run(self, k: int, x: Array, tape: Tape) -> Call:
        function = self._evaluator.functions[k]
        if tape.exact or not self._is_free(k):
            self._evaluator.spend(k)
        try:
            traced = TracedArray(tape, self._problem.expand(x).copy())
            result = lifted(self._evaluator.call(function.fun, traced, *function.args))
        finally:
            tape.closed = True
        values = as_floats(result.value if isinstance(result, Traced) else result, function.name)
        return Call(tape, np.concatenate([values.ravel(), *(m.switches.ravel() for m in tape.maxima)]), result)

    def _is_free(self, k: int) -> bool:
        fun = self._evaluator.functions[k].fun
        return isinstance(fun, Term) and fun.has_jacobians

    def _checked(self, k: int, point: Point) -> Call | None:
        """Trace a function at a point, unless that fails or differs from the plain call."""
        expected = point.outputs[self._evaluator.slices[k]]
        try:
            call = self._run(k, point.x, Tape())
        except Declared as error:
            raise error.args[0] from None
        except Exception:  # the plain call has succeeded, so only the tracing can be to blame
            self.opaque[k] = "it does not accept a traced array"
            return None
        found, terms = call.vector[: expected.size], norm_inf(call.vector[np.isfinite(call.vector)])
        if np.size(getattr(call.result, "value", call.result)) != expected.size or not np.allclose(found, expected, 1e-12, 1e-13 * terms):
            self.opaque[k] = "a traced call gives another value than a plain one"
            return None
        if call.tape.escaped:
            self.opaque[k] = "part of it is hidden from the tracing"
        return call

    def _forced(self, k: int, x: Array, call: Call, choices: list[Indices] | None = None, exact: bool = False) -> Array:
        """Return the outputs and switches at x with given choices; NaN if there are none such."""
        try:
            vector = self._run(k, x, Tape(choices or call.choices, call.tape.anchors, exact)).vector
            if vector.size != call.vector.size:
                raise Untraceable
        except Exception:  # a piece may well be undefined where it is not the one taken
            return np.full(call.vector.size, np.nan)
        return np.where(np.isfinite(call.vector), vector, 0.0)

    def _linearize(self, k: int, point: Point, call: Call) -> tuple[Array, Any] | None:
        """Return the Jacobians of the outputs and switches: in x, and in the excesses."""
        problem, derivatives, free = self._problem, self._problem.derivatives, self._is_free(k)
        steps = CENTRAL_STEP * problem.scale.size(point.x) if free else derivatives.steps(point.x)
        slopes = differentiate(
            lambda points: np.array([self._forced(k, x, call) for x in points]),
            point.x,
            np.nan_to_num(call.vector, neginf=0.0),
            steps,
            (problem.lower, problem.upper),
            free or derivatives.central,
        ).first
        if not all_finite(slopes):
            return None
        sizes = [self._evaluator.sizes[k], *(maxima.switches.size for maxima in call.tape.maxima)]
        given = [getattr(call.result, "tangent", None), *(maxima.tangent for maxima in call.tape.maxima)]
        count = call.tape.count
        blocks = [sparse.csr_array((size, count)) if t is None else t[:, :count] for size, t in zip(sizes, given, strict=True)]
        nested = sparse.csr_array(sparse.vstack(blocks))
        if call.tape.comparisons:
            nested = nested + self._reversed(k, point, call, slopes, np.cumsum(sizes))
        return slopes, nested

    def _reversed(self, k: int, point: Point, call: Call, slopes: Array, starts: Indices) -> Any:
        """Find what depends on each comparison, by running the function with it reversed."""
        problem, size = self._problem, self._problem.scale.fine_size(point.x)
        shift = ASIDE * size * problem.rng.uniform(0.2, 1, problem.n) * problem.rng.choice((-1, 1), problem.n)
        x = np.where(clipped(point.x + shift, problem.lower, problem.upper) == point.x + shift, point.x + shift, point.x - shift)
        x = clipped(x, problem.lower, problem.upper)
        base, columns, first = self._forced(k, x, call), np.zeros((call.vector.size, call.tape.count)), 0
        lengths, outputs = np.abs(slopes) @ size, slice(starts[0])
        for turn, maxima in enumerate(call.tape.maxima):
            row = starts[turn] + 1 - maxima.chosen[0]
            if maxima.compared and abs(base[row]) > 1e-5 * ASIDE * lengths[row] > 0:
                choices = [1 - c if j == turn else c for j, c in enumerate(call.choices)]
                column = (self._forced(k, x, call, choices) - base) / base[row]
                column[starts[0] : starts[turn + 1]] = 0
                # Dividing by a small switch magnifies the rounding of values that did not change.
                column[np.abs(column * base[row]) <= 1e-14 * (np.abs(base) + lengths)] = 0
                change = np.abs(column[outputs]) * lengths[row]
                if all_finite(column) and (change <= JUMP * (lengths.max() + TINY)).all():
                    columns[:, first] = column
            first += maxima.chosen.size
        return sparse.csr_array(columns)

    def _joined(self, parts: list[tuple[int, Call, Array, Any]]) -> Kinks:
        evaluator, rows = self._evaluator, self._problem.rows
        values, slopes, nested, effects, operations = [], [], [], [], []
        for k, call, in_x, in_excess in parts:
            size = evaluator.sizes[k]
            values.append(call.vector[size:])
            slopes.append(in_x[size:])
            nested.append(in_excess[size:])
            effects.append(sparse.eye(evaluator.output_count, size, -evaluator.slices[k].start) @ in_excess[:size])
            operations += call.tape.maxima
        curved = np.flatnonzero(~rows.linear)
        places = np.append(0, curved + 1), np.append(0, rows.source[curved] - rows.linear_bodies.shape[0] + 1)
        to_rows = sparse.csr_array((np.append(1.0, rows.sign[curved]), places), (rows.count + 1, evaluator.output_count))
        shapes = [maxima.switches.shape for maxima in operations]
        widths = np.repeat([width for _, width in shapes], [count for count, _ in shapes])
        chosen = np.cumsum(widths) - widths + np.concatenate([maxima.chosen for maxima in operations])
        return Kinks(
            np.concatenate(values),
            np.concatenate(slopes),
            sparse.csr_array(sparse.block_diag(nested)),
            sparse.csr_array(to_rows @ sparse.hstack(effects)),
            chosen,
            shapes,
        )
