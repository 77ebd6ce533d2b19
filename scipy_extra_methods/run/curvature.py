"""A step of negative curvature from a stationary point, in directions that the path never took.

A start on a saddle, or one with a symmetry that every step keeps, ends at a point that meets
the first-order conditions and is no minimum. Lanczos' process on differences of the
Lagrangian's gradient finds the least curvature among the unexplored directions; only a lower
value counts as proof.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesdd

from ..arrays import Array, Mask, largest, norm_inf
from ..derivatives.oracle import Oracle
from ..derivatives.room import inward
from ..matrices import SMALL, dense, is_dense, scaled
from ..problem.point import NOISE_MARGIN, LinearizedPoint, Point
from ..subproblems.cones import unit_rows
from ..subproblems.convex import WEAK, split_space
from ..subproblems.nullspace import NullSpace

PROBE = 1e-3  # all lengths here are relative to the variables' scales
ESCAPES = (0.1, 0.01)
EXPLORED = 1e-5  # a path that is thinner than this in some direction has not explored it
MAX_PROBES = 10

Projector = Callable[[Array], Array]


def negative_curvature_step(
    oracle: Oracle,
    point: LinearizedPoint,
    weight: float,
    multipliers: Array,
    bound_multipliers: Array,
    path: list[Array],
) -> Point | None:
    """Return a nearby point where ``weight * f + multipliers @ c`` is lower, if one is found.

    With weight 0 this is the weighted violation at an infeasible point.
    """
    size, rows = point.scale, oracle.rows
    gradient = weight * point.gradient + multipliers @ point.jacobian
    of_rows, of_bounds = np.abs(multipliers) * point.row_scale, np.abs(bound_multipliers) * size
    weak = WEAK * max(
        largest(of_rows), largest(of_bounds), weight * norm_inf(point.gradient * size)
    )
    held = (of_rows > weak) | rows.equality
    if not weight:
        held &= point.violation <= EXPLORED * point.row_scale
    unit = size * (of_bounds <= weak)
    candidates = _by_hessians(oracle, point, weight, multipliers, unit, held)
    if candidates is None:
        directions = _unexplored(oracle, point, unit, held, path)
        if directions is None:
            return None
        candidates = _least_curved(oracle, point, weight, multipliers, unit, *directions)

    def lagrangian(at: Point) -> float:
        return weight * at.f + float(multipliers @ at.c) if at.f < math.inf else math.inf

    noise = 2 * NOISE_MARGIN * (weight * point.f_noise + np.abs(multipliers) @ point.c_noise)
    for length in ESCAPES if candidates else ():
        moves = [side * length * unit * u for u in candidates for side in (1, -1)]
        moves = [_allowed(oracle, point, move, held, unit) for move in moves]
        trials = oracle.evaluate_all([point.x + move for move in moves])
        # What is left of the slope, or of the multipliers' error, explains no such decrease.
        reductions = [
            lagrangian(point) - lagrangian(trial) - 2 * abs(gradient @ (trial.x - point.x))
            for trial in trials
        ]
        if max(reductions) > noise + weak * length**2:
            return trials[int(np.argmax(reductions))]
    return None


def _by_hessians(
    oracle: Oracle,
    point: LinearizedPoint,
    weight: float,
    multipliers: Array,
    unit: Array,
    held: Mask,
) -> list[Array] | None:
    """Return a direction of negative curvature by the given Hessians, or none; None if in doubt."""
    if not oracle.hessians.complete or oracle.n > SMALL**0.5:
        return None
    along = split_space(
        np.concatenate((dense(point.jacobian[held]) * unit, np.eye(unit.size)[unit == 0]))
    )[1]
    if not len(along):
        return []
    hessian = oracle.hessians.of_lagrangian(point.x, multipliers, weight) * unit * unit[:, None]
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(along @ hessian @ along.T))
    if abs(curvatures[0]) <= WEAK * norm_inf(curvatures):
        return None
    return [vectors[:, 0] @ along] if curvatures[0] < 0 else []


def _unexplored(
    oracle: Oracle, point: LinearizedPoint, unit: Array, held: Mask, path: list[Array]
) -> tuple[Projector, Array] | None:
    """Return a projector onto the directions neither barred nor explored, and one of those."""
    movable = unit > 0
    room, bound = np.count_nonzero(movable), np.count_nonzero(held)
    if not room:
        return None
    steps = (np.array(path[: len(path) * (len(path) > 1)]).reshape(-1, oracle.n) - point.x) * (
        movable / point.scale
    )
    # A path that ran into a limit says nothing of the curvature away from it.
    steps *= (point.x > oracle.lower) & (point.x < oracle.upper)
    touched = held | (point.c > -EXPLORED * point.row_scale)
    along = _projector(point, unit, held) if bound else None
    if np.count_nonzero(touched):
        steps = (
            along
            if along and np.count_nonzero(touched) == bound
            else _projector(point, unit, touched)
        )(steps)
    basis = _span(steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1))
    if len(basis) >= room:
        return None

    def opened(vector: Array) -> Array:
        vector = vector if along is None else along(vector[None])[0]
        return vector - basis @ vector @ basis

    direction = opened(np.sin(np.arange(1.0, oracle.n + 1) ** 2) * movable)  # favours no symmetry
    length = float(np.linalg.norm(direction))
    return (opened, direction / length) if length > EXPLORED else None


def _projector(point: LinearizedPoint, unit: Array, rows: Mask) -> Projector:
    """Return a map from a stack of directions to their parts along some rows."""
    normals = scaled(point.jacobian[rows], None, unit)
    if is_dense(normals) and normals.size <= SMALL:
        across = _span(unit_rows(normals))
        return lambda vectors: vectors - vectors @ across.T @ across
    space = NullSpace(normals)
    return lambda vectors: np.reshape([space.solve(vector) for vector in vectors], vectors.shape)


def _span(vectors: Array) -> Array:
    if not vectors.size:
        return vectors
    _, values, basis, _ = dgesdd(vectors, full_matrices=0)
    return basis[values > EXPLORED]


def _least_curved(
    oracle: Oracle,
    point: LinearizedPoint,
    weight: float,
    multipliers: Array,
    unit: Array,
    opened: Projector,
    direction: Array,
) -> list[Array]:
    """Return directions worth a try; none if the curvature is clearly positive in all."""
    base = _with_room(oracle, point, unit)
    if base is None:
        return []
    gradient = weight * base.gradient + multipliers @ base.jacobian
    vectors, products, skewed = [], [], []
    for _ in range(MAX_PROBES):
        trial = oracle.evaluate(base.x + PROBE * unit * direction)
        probe = oracle.linearize(trial) if trial.f < math.inf else None
        if probe is None:
            break
        move = probe.x - base.x
        change = weight * probe.gradient + multipliers @ probe.jacobian - gradient
        rise = weight * (probe.f - base.f) + multipliers @ (probe.c - base.c) - gradient @ move
        if abs(change @ move - 2 * rise) > 0.2 * abs(rise):  # a cubic term leads, as in x**3
            skewed.append(direction)
        vectors.append(direction)
        products.append(change * unit / PROBE)
        direction, tried = opened(products[-1]), np.array(vectors)
        for _ in range(2):
            direction = direction - tried @ direction @ tried
        if (length := np.linalg.norm(direction)) <= 1e-3 * np.linalg.norm(products[-1]):
            break
        direction = direction / length
    if not vectors:
        return []
    reduced = np.array(vectors) @ np.array(products).T
    curvatures, mixes = np.linalg.eigh(reduced + reduced.T)
    if not skewed and curvatures[0] > 1e-2 * curvatures[-1] > 0:
        return []
    return [mixes[:, 0] @ np.array(vectors), *skewed[: len(vectors) > 1]]


def _with_room(oracle: Oracle, point: LinearizedPoint, unit: Array) -> LinearizedPoint | None:
    """Return the point, or a neighbour from which a probe meets no bound and no guarded row."""
    room = PROBE * unit
    x = np.minimum(np.maximum(point.x, oracle.lower + room), oracle.upper - room)
    if oracle.context.guard:
        x = x + inward(oracle, point.x, point.c, point.jacobian, 2 * room * oracle.n**0.5)
    if not np.count_nonzero(x != point.x):
        return point
    base = oracle.evaluate(x)
    return oracle.linearize(base) if base.f < math.inf else None


def _allowed(
    oracle: Oracle, point: LinearizedPoint, move: Array, held: Array, unit: Array
) -> Array:
    """Return the nearest move that keeps the bounds, and the rows to first order."""
    lower, upper = (oracle.lower - point.x) * (unit > 0), (oracle.upper - point.x) * (unit > 0)
    lower, upper = np.nan_to_num(lower, neginf=-np.inf), np.nan_to_num(upper, posinf=np.inf)
    move = np.minimum(np.maximum(move, lower), upper)
    binding = held | (point.violation <= EXPLORED * point.row_scale)
    normals, exact = point.jacobian[binding], held[binding]
    limits = np.where(exact, 0.0, np.maximum(-point.c[binding], 0.0))
    excess = normals @ move - limits
    if (
        np.where(exact, np.abs(excess), excess) <= 1e-3 * EXPLORED * point.row_scale[binding]
    ).all():
        return move
    nearest = oracle.qp.project(move, normals, limits, exact, (lower, upper), point.scale)
    return 0 * move if nearest is None else nearest.x
