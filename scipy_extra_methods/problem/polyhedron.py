"""The bounds and the linear rows, for methods that never leave them."""

import numpy as np

from ..arrays import EPS, TINY, Array, Indices, Mask, clipped
from ..subproblems.qp import QPSolver
from .model import Model
from .rows import Rows
from .variables import Variables

ROUNDING = 16 * EPS  # of the terms of a row
TOUCHING = 1e-13  # a face this near, relative to the variables' scales, is touched
FACES_PER_VARIABLE = 4  # of the faces that are near but not touched, only the nearest count


class Polyhedron:
    """The points with ``rows @ x <= limits`` (or equal) and ``lower <= x <= upper``."""

    def __init__(
        self, rows: Array, limits: Array, equality: Mask, kept: Mask, box: tuple[Array, Array]
    ) -> None:
        self.rows, self.limits, self.equality = rows, limits, equality
        self.lower, self.upper = box
        self.equalities = rows[equality]
        self._kept, self._terms = kept, abs(rows)
        self._sides, self._side_limits = rows[~equality], limits[~equality]

    @staticmethod
    def of(model: Model, variables: Variables) -> "Polyhedron":
        """Return a model's polyhedron over its free variables, without calling any function."""
        linear, n = [c for c in model.constraints if c.is_linear], variables.free.size
        rows = Rows(linear, [c.size for c in linear], n)
        matrix = variables.restrict(rows.jacobian(rows.linear_bodies, np.empty((0, n))))
        limits, box = (
            -rows.values(variables.fixed_part, np.empty(0)),
            (variables.lower, variables.upper),
        )
        return Polyhedron(matrix, limits, rows.equality, rows.marked, box)

    def rounding(self, x: Array, unit: Array) -> Array:
        """Return the error with which each row can be met near x."""
        return ROUNDING * (self._terms @ (np.abs(x) + 1e-3 * unit) + np.abs(self.limits))

    def holds(self, x: Array, unit: Array) -> bool:
        """Tell whether the rows hold at x, to rounding."""
        excess = self.rows @ x - self.limits
        return bool(
            (np.where(self.equality, np.abs(excess), excess) <= self.rounding(x, unit)).all()
        )

    def nearest(self, x: Array, unit: Array, solver: QPSolver) -> Array | None:
        """Project x, with distances in `unit`; return None if the polyhedron is empty."""
        if self.holds(inside := clipped(x, self.lower, self.upper), unit):
            return inside
        box = self.lower, self.upper
        found = solver.project(x, self.rows, self.limits, self.equality, box, unit)
        return None if found is None else self.settled(found.x, unit)

    def within(self, lower: Array, upper: Array) -> "Polyhedron":
        """Return the polyhedron with other bounds."""
        return Polyhedron(self.rows, self.limits, self.equality, self._kept, (lower, upper))

    def settled(self, x: Array, unit: Array) -> Array | None:
        """Remove the small errors by which x is outside, so that they never add up."""
        x = clipped(x, self.lower, self.upper)
        if not self.limits.size:
            return x
        held, pinned = self.equality, np.zeros(x.size, bool)
        for attempt in range(6):
            rounding, excess = self.rounding(x, unit), self.rows @ x - self.limits
            outside = np.where(self.equality, np.abs(excess), excess) > rounding * ~self._kept
            if not np.count_nonzero(outside):
                return x
            held, on_bound = held | outside, (x == self.lower) | (x == self.upper)
            pinned = on_bound if attempt != 3 else ~on_bound & pinned
            weights, error = 1 / (rounding[held] + TINY), (excess + rounding * self._kept / 2)[held]
            free = unit * ~pinned
            shift = np.linalg.lstsq(
                self.rows[held] * free * weights[:, None], error * weights, 1e-12
            )
            x = clipped(x - free * shift[0], self.lower, self.upper)
        return None

    def reach(self, x: Array, moves: Array, unit: Array) -> Array:
        """Return the share of each move, at most all of it, that stays inside."""
        slack = np.concatenate(
            (self._side_limits - self._sides @ x, x - self.lower, self.upper - x)
        )
        rates = np.concatenate((moves @ self._sides.T, -moves, moves), axis=1)
        lengths = np.concatenate((np.abs(self._sides) @ unit, unit, unit))
        grazing = 1e-11 * np.abs(moves / unit).max(axis=1, keepdims=True) * lengths
        shares = np.where(rates > grazing, np.maximum(slack, 0) / rates, 1.0)
        return np.minimum(shares.min(axis=1), 1.0)

    def faces_near(self, x: Array, unit: Array, within: float) -> tuple[Indices, Array]:
        """Return the faces within a distance of x, the nearest first, and their distances."""
        lengths = np.sqrt((self._sides * self._sides) @ (unit * unit)) + TINY
        gaps = (self._side_limits - self._sides @ x) / lengths
        distances = np.concatenate((gaps, (x - self.lower) / unit, (self.upper - x) / unit))
        distances[distances <= TOUCHING] = 0
        near = (distances <= within).nonzero()[0]
        most = max(FACES_PER_VARIABLE * x.size, np.count_nonzero(distances == 0))
        near = near[np.argsort(distances[near], kind="stable")[:most]]
        return near, distances[near]

    def normals(self, faces: Indices) -> Array:
        """Return the outward normals of faces."""
        identity = np.eye(self.lower.size)
        return np.concatenate((self._sides, -identity, identity))[faces]
