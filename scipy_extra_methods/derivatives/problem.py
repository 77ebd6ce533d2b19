"""The problem as methods see it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..arrays import Array, Mask, all_finite, clipped
from ..evaluation.evaluator import Evaluator
from ..matrices import largest_in_rows, scaled
from ..problem.limits import Needs, refuse_if_too_large
from ..problem.model import Function, Model
from ..problem.point import LinearizedPoint, Point
from ..problem.polyhedron import Polyhedron
from ..problem.rows import LEEWAY, Rows
from ..problem.scale import Scale
from ..problem.warm import WarmStart
from ..settings import Settings
from ..subproblems.qp import QPSolver
from .derivatives import Derivatives
from .hessians import Hessians


class Problem:
    """Minimise f(x) subject to rows ``c(x) <= 0`` or ``c(x) = 0`` and ``lower <= x <= upper``.

    x holds only the variables that are not fixed. Building the problem calls the constraints at
    the start, but not yet the objective.
    """

    def __init__(
        self, model: Model, settings: Settings, evaluator: Evaluator, needs: Needs
    ) -> None:
        refuse_if_too_large(model, [], needs)
        self.may_be_sparse = evaluator.may_be_sparse = needs.may_be_sparse
        if not needs.may_be_sparse:
            model = model.densified()
        self.model, self.evaluator = model, evaluator
        self.qp = QPSolver(settings.qp_reuse, evaluator.gateway.check_time)
        self._seed = settings.rng
        self._template = clipped(model.x0, model.lower, model.upper) + 0.0
        self.free = model.lower < model.upper
        self.n = int(np.count_nonzero(self.free))
        self._all_free = self.n == model.x0.size
        self.x0, self.lower, self.upper = map(
            self.restrict, (self._template, model.lower, model.upper)
        )
        x_scale = self.per_variable(settings.x_scale, "x_scale")
        self.scale = Scale(self.x0, self.lower, self.upper, x_scale)

        self.warm = WarmStart.fitting(settings.warm_start, self)
        self.outside = False  # no point satisfies the linear rows
        self.stays_inside = needs.stays_inside
        if needs.stays_inside and self.n:
            start = self.polyhedron.nearest(self.x0, self.scale.for_steps(self.x0), self.qp)
            self.outside = start is None
            if start is not None:
                self.x0, self._template = start + 0.0, self.expand(start + 0.0)

        if needs.has_models and self.polyhedron.limits.size:
            unit = self.scale.for_steps(self.x0)
            evaluator.domain = lambda x: self.polyhedron.holds(self.restrict(x), unit)
        self.rows = rows = evaluator.begin(self._template, model.constraints)
        refuse_if_too_large(model, evaluator.sizes[1:], needs)
        self.linear_bodies = self.restrict(rows.linear_bodies)
        self.constant_terms = np.abs(rows.limit)  # what x's share of a row is rounded against
        if not self._all_free:
            fixed = np.abs(rows.linear_bodies) @ np.abs(np.where(self.free, 0.0, self._template))
            self.constant_terms[rows.linear] += fixed[rows.source[rows.linear]]
        self.guarded = bool(np.count_nonzero(rows.kept))
        if self.guarded:
            evaluator.guard(rows)
        self.derivatives = Derivatives(self, settings)
        self.linearize = self.derivatives.linearize

    @cached_property
    def rng(self) -> np.random.Generator:
        """The run's own source of random numbers."""
        return self._seed or np.random.default_rng(0)

    @cached_property
    def polyhedron(self) -> Polyhedron:
        """The bounds and the linear rows."""
        linear = [c for c in self.model.constraints if not isinstance(c.body, Function)]
        rows = Rows(linear, [c.size for c in linear], self.free.size)
        matrix = rows.jacobian(rows.linear_bodies, np.empty((0, self.free.size)))
        limits = -rows.values(np.where(self.free, 0.0, self._template), np.empty(0))
        box = self.lower, self.upper
        return Polyhedron(self.restrict(matrix), limits, rows.equality, rows.kept, box)

    def keep_inequalities(self, all_of_them: bool) -> None:
        """Call the objective only where every inequality holds, or only the marked ones."""
        rows = self.rows
        rows.kept = ~rows.equality if all_of_them else rows.marked
        rows.leeway[self.free] = 1e-3 * LEEWAY * self.scale.for_steps(self.x0)
        self.guarded = bool(np.count_nonzero(rows.kept))
        self.evaluator.guard(rows if self.guarded else None)

    def refine(self, x: Array) -> bool:
        """Sample the semi-infinite constraints more finely if a peak at x was missed."""
        full = self.expand(x)
        missed, evaluator = False, self.evaluator
        for k, maxima in enumerate(self.model.semi_infinite()):
            needed = evaluator.at_model(f"grid {k}", maxima.check, full)
            missed |= needed["samples"] > maxima.samples
            maxima.samples = int(needed["samples"])
        if missed:
            evaluator.forget_all()
        return bool(missed)

    @cached_property
    def hessians(self) -> Hessians:
        """The second derivatives that the user gives."""
        return Hessians(self)

    def per_variable(self, values: Array | None, name: str) -> Array | None:
        """Broadcast an option over the user's variables, and keep the free ones."""
        if values is None:
            return None
        if values.size not in (1, self.free.size):
            raise ValueError(
                f"Option {name!r} has {values.size} entries, but x0 has {self.free.size}."
            )
        return np.broadcast_to(values, self.free.shape)[self.free]

    def restrict(self, array: Array) -> Array:
        """Keep the columns of the free variables."""
        return (
            array
            if self._all_free
            else array[self.free]
            if array.ndim == 1
            else array[:, self.free.nonzero()[0]]
        )

    def expand(self, x: Array) -> Array:
        """Put the fixed variables back into a point."""
        if self._all_free:
            return x
        full = self._template.copy()
        full[self.free] = x
        return full

    def evaluate(self, x: Array) -> Point:
        """Evaluate every function at x, moved inside the bounds."""
        x = clipped(x, self.lower, self.upper) + 0.0  # + 0.0 ends -0.0
        return self.point_from(x, self.evaluator.outputs_at(self.expand(x)))

    def evaluate_all(self, points: Sequence[Array] | Array) -> list[Point]:
        """Evaluate a batch of points, which workers may share out."""
        inside = [clipped(x, self.lower, self.upper) + 0.0 for x in points]
        outputs = self.evaluator.outputs([self.expand(x) for x in inside])
        return [self.point_from(x, values) for x, values in zip(inside, outputs, strict=True)]

    def constraints_at(self, x: Array) -> Point:
        """Return x, moved inside the bounds, with its rows' values; the objective is not called."""
        x, wanted = clipped(x, self.lower, self.upper) + 0.0, self.evaluator.everything[:-1]
        return self.point_from(x, self.evaluator.outputs([self.expand(x)], wanted)[0])

    def sample(self, points: Array, wanted: Sequence[int], chosen: Mask) -> Array:
        """Return the `chosen` outputs at a stack of points, calling only the wanted functions."""
        outputs = self.evaluator.outputs([self.expand(x) for x in points], wanted)
        return np.array(outputs).reshape(len(points), -1)[:, chosen]

    def seen(self, recorded: bool = False) -> Iterator[tuple[Array, Array, Array]]:
        """Yield stacks of x, the outputs and the rows at the points where all are finite.

        These are the points in the cache and, if `recorded`, the others in the journal.
        """
        cache, others = self.evaluator.cache, self.evaluator.recorded() if recorded else iter(())
        full = np.frombuffer(b"".join(cache)).reshape(len(cache), -1)
        outputs = np.array(list(cache.values()))
        while len(full):
            finite = np.isfinite(outputs).all(axis=1)
            full, outputs = full[finite], outputs[finite]
            yield self.restrict(full), outputs, self.rows.values(full, outputs[:, 1:])
            part = list(itertools.islice(others, 100))
            full, outputs = (np.array([item[k] for item in part]) for k in (0, 1))

    def inward(self, point: Point, jacobian: Array, room: Array) -> Array | None:
        """Return a short shift after which any one variable can move by `room` past no kept row."""
        kept, unit = self.rows.kept, np.maximum(self.scale.for_steps(point.x), room)
        margin = largest_in_rows(scaled(abs(jacobian[kept]), None, room))
        box = (self.lower - point.x) / 2, (self.upper - point.x) / 2
        limits, never = -point.c[kept] - margin, np.zeros(margin.size, bool)
        shift = self.qp.project(np.zeros(self.n), jacobian[kept], limits, never, box, unit)
        return None if shift is None else shift.x

    def open_direction(self, point: LinearizedPoint, length: float) -> Array:
        """Return a random direction, of the variables' size, that is open for `length`."""
        size = self.scale.for_tests(point.x)
        direction = size * self.rng.uniform(0.5, 1.0, self.n) * self.rng.choice((-1, 1), self.n)
        end = point.x + length * direction
        direction[(end < self.lower) | (end > self.upper)] *= -1
        return (
            direction
            + self.detour(point, point.jacobian, length * direction, length * size) / length
        )

    def detour(self, point: Point, jacobian: Array, move: Array, room: Array) -> Array | float:
        """Return what to add to a move for it to end with `room` inside the kept rows."""
        if not self.guarded:
            return 0.0
        moved = Point(
            point.x + move, point.f, point.c + jacobian @ move, point.violation, point.outputs
        )
        shift = self.inward(moved, jacobian, room)
        return 0.0 if shift is None else shift

    def line_from(self, point: LinearizedPoint) -> Callable[[Array], Array]:
        """Return a map from short distances along a random open direction to the outputs there."""

        def along(distances: Array) -> Array:
            direction = self.open_direction(point, float(distances.max()))
            points = self.evaluate_all(point.x + distances[:, None] * direction)
            return np.array([p.outputs for p in points])

        return along

    def point_from(self, x: Array, outputs: Array) -> Point:
        """Return the point with these outputs."""
        c = self.rows.values(self.expand(x), outputs[1:])
        f = outputs.item(0)
        if not (math.isfinite(f) and all_finite(c)):
            f = math.inf
        return Point(x, f, c, self.rows.violation(c), outputs)
