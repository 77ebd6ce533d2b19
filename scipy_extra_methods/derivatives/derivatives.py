"""First derivatives: the user's where given, else differences as fine as the run needs."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..arrays import EPS, TINY, Array, Mask, all_finite, largest
from ..matrices import SMALL, Matrix, dense, is_dense, is_finite, stacked
from ..problem.limits import refuse_dense
from ..problem.model import Function
from ..problem.point import LinearizedPoint, Point
from ..settings import Settings
from ..status import Stop
from .calibration import VISIBLE, calibrate
from .differences import CENTRAL_STEP, FORWARD_STEP, Slopes, differentiate
from .grouped import GroupedDifferences
from .noise import measure_noise

if TYPE_CHECKING:
    from .problem import Problem

WIDEST_STEP = 0.1  # relative, however noisy the values are
SIGNIFICANT = 3.0  # a step or a noise level that changes by less is not worth a new start


class Derivatives:
    """Linearises points, and keeps the state of the differences and of the noise estimate."""

    def __init__(self, problem: "Problem", settings: Settings) -> None:
        self._problem, evaluator = problem, problem.evaluator
        functions = evaluator.functions
        self.given = [k for k in evaluator.everything if functions[k].jac is not None]
        self.differenced = [k for k in evaluator.everything if functions[k].jac is None]
        self.count = 0
        self.tracer: Any = None  # a `structure.tracer.Tracer`, which takes over kinked functions
        self.complaints: list[str] = []  # of given derivatives
        self.noise = np.zeros(evaluator.output_count)  # measured or given, for each output
        self.noise[0] = self._given_noise = settings.noise or 0.0
        self.measured_at: Array | None = None

        nonlinear = [c for c in problem.model.constraints if isinstance(c.body, Function)]
        self.central = bool(settings.noise) or any(c.central for c in nonlinear)
        self._central_step = CENTRAL_STEP
        self._absolute_step = problem.per_variable(settings.eps, "eps")
        asked = [settings.finite_diff_rel_step, *(c.relative_step for c in nonlinear)]
        steps = [problem.per_variable(s, "finite_diff_rel_step") for s in asked if s is not None]
        self._relative_step = np.array(steps).max(axis=0) if steps else None

        self.is_differenced = np.zeros(evaluator.output_count, bool)  # for each output
        for k in self.differenced:
            self.is_differenced[evaluator.slices[k]] = True
        self._grouped: dict[int, GroupedDifferences] = {}
        for k, function in enumerate(functions):
            if function.sparsity is not None and function.sparsity.shape[0] != evaluator.sizes[k]:
                raise ValueError(
                    f"{function.name}.finite_diff_jac_sparsity has {function.sparsity.shape[0]} "
                    f"rows, but its fun gives {evaluator.sizes[k]}."
                )
            if (
                function.sparsity is not None
                and function.jac is None
                and problem.n
                and not problem.guarded
            ):
                self._grouped[k] = GroupedDifferences(problem.restrict(function.sparsity))
        self._last: LinearizedPoint | None = None
        self._calibrated = False
        self._unrestricted: tuple[Array, Array] | None = None

    def linearize(self, point: Point) -> LinearizedPoint | None:
        """Return the point with its derivatives, or None if they are not finite."""
        if self._last is not None and self._last.x is point.x:
            return self._last
        problem = self._problem
        self.count += 1
        slopes = problem.evaluator.jacobian(problem.expand(point.x), self.given)
        self._unrestricted = (point.x, slopes)
        slopes, wanted = problem.restrict(slopes), self.differenced
        kinks = None
        if self.tracer is not None and self.tracer.kinked:
            kinks = self.tracer(point, slopes)
            wanted = [k for k in wanted if k not in self.tracer.kinked]
        if not is_finite(slopes):  # as a square root's is at zero: differences may still serve
            parts = problem.evaluator.slices
            wanted = [
                k
                for k in problem.evaluator.everything
                if k in wanted or not is_finite(slopes[parts[k]])
            ]
        plain = is_dense(slopes) and not self._grouped
        if plain and not self._calibrated:  # only now is it known that a given `jac` is dense
            refuse_dense(problem.n, len(slopes), problem.may_be_sparse)
        if wanted and not plain:
            slopes = self._by_blocks(slopes, point, wanted)
        if wanted and not (self._fill(slopes, point, wanted) if plain else is_finite(slopes)):
            return None
        if not self._calibrated:
            self._calibrated = True
            calibrate(problem, slopes, point, wanted if plain else [])
        self._last = self.assemble(
            point, slopes, self.steps(point.x) if wanted or self.differenced else None
        )
        self._last.kinks = kinks
        return self._last

    def given_only(self, point: Point) -> LinearizedPoint:
        """Return the point with the user's derivatives, without evaluating anything else."""
        self.count += bool(self.given)
        slopes = self._problem.evaluator.jacobian(self._problem.expand(point.x), self.given)
        self._unrestricted = (point.x, slopes)
        return self.assemble(point, self._problem.restrict(slopes), None)

    def unknown(self, point: Point) -> LinearizedPoint:
        """Return the point with NaN for its derivatives."""
        shape = self.noise.size, self._problem.n
        if shape[0] * shape[1] <= SMALL or not self._problem.may_be_sparse:
            return self.assemble(point, np.full(shape, np.nan), None)
        unknown = np.full(shape[1], np.nan)  # the rows' slopes are left out, for their size
        return self.assemble(
            point, stacked(unknown[None], sparse.csr_array((shape[0] - 1, shape[1]))), None
        )

    def of_constraints(self, point: Point) -> LinearizedPoint:
        """Return the point with its constraints' derivatives, and zero for the objective's."""
        problem = self._problem
        given, wanted = ([k for k in group if k] for group in (self.given, self.differenced))
        slopes = problem.restrict(problem.evaluator.jacobian(problem.expand(point.x), given))
        if wanted:
            self._fill(slopes, point, wanted)
        return self.assemble(point, np.nan_to_num(slopes, posinf=0, neginf=0), None)

    def along_fixed(self, point: Point, weights: Array) -> Array:
        """Return a weighted sum's slopes along the fixed variables; NaN unless all are given."""
        problem = self._problem
        slopes = None
        if self._unrestricted is not None and self._unrestricted[0] is point.x:
            slopes = self._unrestricted[1]
        elif point.f < np.inf:
            with suppress(Stop):
                slopes = problem.evaluator.jacobian(problem.expand(point.x), self.given)
        if slopes is None or weights[self.is_differenced].any():
            return np.full(problem.free.size - problem.n, np.nan)
        used = weights.nonzero()[0]
        return (weights[used] @ slopes[used])[~problem.free]

    def assemble(self, point: Point, slopes: Matrix, spacing: Array | None) -> LinearizedPoint:
        """Return the point with these slopes of its outputs."""
        problem, rows = self._problem, self._problem.rows
        x, jacobian = point.x, rows.jacobian(problem.linear_bodies, slopes[1:])
        size, steepness, distance = problem.scale.for_steps(x), abs(jacobian), np.abs(x)
        gradient = slopes[0] if is_dense(slopes) else dense(slopes[:1])[0]
        slope = np.abs(gradient)
        f_noise = EPS * (abs(point.f) + float(slope.dot(distance)))
        c_noise = EPS * (steepness.dot(distance) + np.abs(point.c) + problem.constant_terms)
        if self.measured_at is not None:
            c_noise = np.maximum(c_noise, self.for_rows(self.noise))
        return LinearizedPoint(
            *(x, point.f, point.c, point.violation, point.outputs),
            gradient=gradient,
            jacobian=jacobian,
            scale=size,
            row_scale=steepness.dot(size),
            f_scale=float(slope.dot(size)),
            f_noise=max(f_noise, self.noise.item(0)),
            c_noise=c_noise,
            spacing=spacing,
        )

    def for_rows(self, per_output: Array | Mask) -> Array:
        """Spread a figure for each output over the rows; linear rows get zero."""
        rows = self._problem.rows
        return np.concatenate((np.zeros(rows.linear_bodies.shape[0]), per_output[1:]))[rows.source]

    def steps(self, x: Array) -> Array:
        """Return the difference step for each variable at x."""
        scale = self._problem.scale
        size = np.sqrt(np.maximum(scale.for_steps(x), scale.magnitude(x)) * scale.for_tests(x))
        asked = self._absolute_step
        if asked is None and self._relative_step is not None:
            asked = self._relative_step * size
        if self.central:
            own = self._central_step * size
            asked = own if asked is None else np.maximum(own, asked)
        return np.maximum(FORWARD_STEP * size if asked is None else asked, 16 * EPS * np.abs(x))

    def distrust(self, k: int, *complaints: str) -> None:
        """Difference function k from now on, whatever derivative was given."""
        self.given = [j for j in self.given if j != k]
        self.differenced = [j for j in self._problem.evaluator.everything if j not in self.given]
        self.is_differenced[self._problem.evaluator.slices[k]] = True
        self.complaints += complaints
        self._last = None

    def start_over(self) -> None:
        """Go back to short forward differences, and forget a noise that was fine structure."""
        self.central, self._central_step, self.measured_at, self._last = (
            False,
            CENTRAL_STEP,
            None,
            None,
        )
        self.noise = np.zeros(self.noise.size)

    def turn_central(self) -> bool:
        """Use central differences from now on; tell whether that changes anything."""
        changed = bool(self.differenced) and not self.central
        if changed:
            self.central, self._last = True, None
        return changed

    def sharpen(self, point: LinearizedPoint) -> bool:
        """Measure the noise at a point and fit the differences to it; tell if much changed."""
        changed = self.turn_central()
        if self.measured_at is not point.x:
            changed |= self.measure(point, self._problem.line_from(point))
        return self._fit_step(point) or changed

    def measure(self, point: Point, line: Callable[[Array], Array]) -> bool:
        """Measure the noise along a line from a point; tell whether it has changed much."""
        self.measured_at, self._last = point.x, None
        before, self.noise = self.noise, measure_noise(line)
        self.noise[0] = max(self.noise[0], self._given_noise)
        floor = VISIBLE * EPS * np.abs(point.outputs) + TINY
        ratio = (self.noise + floor) / (before + floor)
        return bool((np.abs(np.log(ratio)) > np.log(SIGNIFICANT)).any())

    def _fit_step(self, point: Point) -> bool:
        """Balance noise against truncation, judged by how much the outputs vary."""
        first_step, size = self._central_step, self._problem.scale.for_tests(point.x)
        fitted = [k for k in self.differenced if k not in self._grouped]
        noise = np.maximum(self.noise, EPS * np.abs(point.outputs))[self.outputs_of(fitted)]
        if not noise.size:
            return False
        for _ in range(4):  # a variation lost in the noise is overrated, but less each time
            slopes = self.differences(point, fitted)
            variation = np.nan_to_num(np.abs(slopes.first) * size + np.abs(slopes.second) * size**2)
            variation = variation.max(axis=1)
            share = largest(noise / np.maximum(variation, noise + TINY) * (variation > 0))
            step = min(max(share ** (1 / 3), CENTRAL_STEP), WIDEST_STEP)
            if noise[0] > VISIBLE * EPS * abs(point.f) and not variation[0]:
                step = min(10 * self._central_step, WIDEST_STEP)
            if 1 / 2 < step / self._central_step < 2:
                break
            self._central_step, self._last = step, None
        return self._central_step != first_step

    def outputs_of(self, wanted: Sequence[int]) -> Mask:
        """Mark the outputs of some functions."""
        if wanted is self.differenced:
            return self.is_differenced
        chosen = np.zeros(self.noise.size, bool)
        for k in wanted:
            chosen[self._problem.evaluator.slices[k]] = True
        return chosen

    def differences(
        self,
        point: Point,
        wanted: Sequence[int],
        columns: Mask | None = None,
        steps: Array | None = None,
    ) -> Slopes:
        """Difference some functions, along all variables or those in `columns`."""
        problem, chosen = self._problem, self.outputs_of(wanted)
        return differentiate(
            partial(problem.sample, wanted=wanted, chosen=chosen),
            point.x,
            point.outputs[chosen],
            self.steps(point.x) if steps is None else steps,
            (problem.lower, problem.upper),
            self.central,
            columns,
        )

    def _fill(self, slopes: Array, point: Point, wanted: Sequence[int]) -> bool:
        """Put differences into `slopes`; tell whether every entry is finite."""
        slopes[self.outputs_of(wanted)] = self.differences(point, wanted).first
        if self._problem.guarded and all_finite(slopes[1:]) and not all_finite(slopes[0]):
            self._fill_from_inside(slopes, point)
            if self._problem.rows.kept is not self._problem.rows.marked and not all_finite(slopes):
                self._problem.keep_inequalities(False)  # there is no interior to stay in
                self._fill(slopes, point, wanted)
                self._problem.keep_inequalities(True)
        return all_finite(slopes)

    def _by_blocks(self, slopes: Matrix, point: Point, wanted: Sequence[int]) -> Matrix:
        """Return the slopes with differences put in, by groups of columns where possible."""
        problem, parts = self._problem, self._problem.evaluator.slices
        blocks, box = [slopes[part] for part in parts], (problem.lower, problem.upper)
        if ungrouped := [k for k in wanted if k not in self._grouped]:
            found, owner = (
                self.differences(point, ungrouped).first,
                np.repeat(range(len(parts)), problem.evaluator.sizes),
            )
            for k in ungrouped:
                blocks[k] = found[owner[self.outputs_of(ungrouped)] == k]
        for k in sorted(set(wanted) - set(ungrouped)):
            sample = partial(problem.sample, wanted=[k], chosen=self.outputs_of([k]))
            blocks[k] = self._grouped[k](
                sample, point.x, point.outputs[parts[k]], self.steps(point.x), box, self.central
            )
        return stacked(*blocks) if problem.may_be_sparse else stacked(*map(dense, blocks))

    def _fill_from_inside(self, slopes: Array, point: Point) -> None:
        """Where kept rows block a variable both ways, difference a little further inside."""
        problem, blocked = self._problem, ~np.isfinite(slopes[0])
        jacobian = problem.rows.jacobian(problem.linear_bodies, slopes[1:])
        shift = problem.inward(point, jacobian, 2.5 * self.steps(point.x) * blocked)
        if shift is None:
            return
        # A second base, twice as far in, takes the shift's first-order error out again.
        multiples, weights = ((1, 2), (2, -1)) if self.central else ((1,), (1,))
        bases = problem.evaluate_all([point.x + k * shift for k in multiples])
        gradients = [self.differences(base, [0], blocked).first[0] for base in bases]
        slopes[0, blocked] = np.dot(weights, gradients)[blocked]
