"""A step of negative curvature from a stationary point, in directions that the path never took.

A start on a saddle, or one with a symmetry that every step keeps, ends at a point that meets the
first-order conditions and is no minimum. The least curvature among the unexplored directions comes
from given Hessians, from values, or from Lanczos' process. Only a lower value counts as proof.
"""

import itertools
import math

import numpy as np

from ..arrays import Array, Mask, norm_inf
from ..matrices import SMALL, dense, scaled
from ..problem.point import Point
from ..problem.scale import MANY
from ..subproblems.convex import WEAK, is_convex_along, split_space
from .probes import Probes
from .restarts import cold_start
from .state import Outcome
from .tangents import THIN, Projector, Tangents, span

CURVATURE_PROBE = 1e-3  # all lengths here are relative to the variables' scales
ESCAPES = (0.1, 0.01)
MOST_PRODUCTS = 10  # of the Hessian with a vector, unless a small problem's curvatures are uneven
CLEARLY_POSITIVE = 1e-2  # times the largest curvature, as far as probes of this length can tell


def leave_saddle(probes: Probes) -> Outcome:
    """Restart after a step of negative curvature of the Lagrangian, if one lowers its value."""
    run = probes.run
    if run.settings.textbook or probes.on_kink:
        return None
    along = probes.tangents()
    if run.oracle.n > MANY and along.hessians and _is_convex(along):
        return None
    lower = negative_curvature_step(along, list(run.path))
    return (
        cold_start(run, lower)
        if lower and run.has_progressed("saddle", probes.point, probes.negligible())
        else None
    )


def negative_curvature_step(along: Tangents, path: list[Array]) -> Point | None:
    """Return a nearby point where the Lagrangian is lower, if one is found."""
    if not np.count_nonzero(along.unit):
        return None
    candidates = _by_hessians(along)
    if candidates is None:
        candidates = _by_probes(along, path)
    lengths = [*ESCAPES] if candidates else []
    for length in lengths:
        trials = along.evaluate(
            side * length * along.unit * u for u in candidates for side in (1, -1)
        )
        # What is left of the slope, or of the multipliers' error, explains no such decrease.
        slopes = [abs(along.gradient @ (trial.x - along.point.x)) for trial in trials]
        decreases = -np.array([*map(along.change, trials)]) - 2 * np.array(slopes)
        best = trials[int(decreases.argmax())]
        if decreases.max() > along.noise + along.weak * min(length, 1) ** 2:
            return best
        if decreases.max() > along.noise and length == max(lengths) and along.follows(best):
            lengths.append(10 * length)  # the scales may be too small for the curvature to count
    return None


def _is_convex(along: Tangents) -> bool:
    """Tell whether the given Hessians have no negative curvature that a probe could confirm.

    No variable counts as smaller than one, so that a scale that is too small hides nothing.
    """
    oracle, point = along.oracle, along.point
    unit = np.maximum(point.scale, np.minimum(oracle.context.scale.width, 1.0))
    hessian = oracle.hessians.of_lagrangian(point.x, along.multipliers)
    hessian = scaled(hessian, unit, unit) / (along.weak / WEAK or 1.0)
    free = np.append(along.unit > 0, along.held)
    return is_convex_along(
        hessian, WEAK, scaled(point.jacobian, None, unit), free, oracle.qp.patterns
    )


def _by_hessians(along: Tangents) -> list[Array] | None:
    """Return a direction of negative curvature by the given Hessians, or none; None if in doubt."""
    oracle, point, unit = along.oracle, along.point, along.unit
    if not along.hessians or oracle.n > SMALL**0.5:
        return None
    normals = dense(point.jacobian[along.held]) * unit, np.eye(unit.size)[unit == 0]
    if not len(basis := split_space(np.concatenate(normals))[1]):
        return []
    hessian = oracle.hessians.of_lagrangian(point.x, along.multipliers, along.weight)
    reduced = basis @ (hessian * unit * unit[:, None]) @ basis.T
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(reduced))
    if abs(curvatures[0]) <= WEAK * norm_inf(curvatures):
        return None
    return [vectors[:, 0] @ basis] if curvatures[0] < 0 else []


def _by_probes(along: Tangents, path: list[Array]) -> list[Array]:
    """Return the directions worth a try; none if the curvature is clearly positive in all."""
    opened, n = _unexplored(along, path), along.oracle.n
    first = opened(np.sin(np.arange(1.0, n + 1) ** 2)[None])[0]  # it favours no symmetry
    if (length := np.linalg.norm(first)) <= THIN:
        return []
    basis = None
    if not along.oracle.gradients:  # a direct search has nothing but values
        basis = span(opened(np.eye(n)))[:MOST_PRODUCTS]
    elif along.oracle.context.plan.differenced and n <= SMALL**0.5:
        basis = span(opened(np.eye(n)))
    if basis is not None and len(basis) * (len(basis) + 3) / 2 <= MOST_PRODUCTS * (n + 1):
        reduced, cubic = _from_values(along, basis)
    else:
        basis, reduced, cubic = _from_gradients(along, opened, first / length)
    if not len(basis):
        return []
    curvatures, mixes = np.linalg.eigh(reduced + reduced.T)
    positive = curvatures[0] > CLEARLY_POSITIVE * curvatures[-1] > 0
    return [mixes[:, 0] @ basis] * (not positive) + list(basis[cubic])


def _unexplored(along: Tangents, path: list[Array]) -> Projector:
    """Return the projection onto the tangent directions in which the path has no extent."""
    point, oracle, movable, project = along.point, along.oracle, along.unit > 0, along.project
    steps = (np.array(path).reshape(-1, oracle.n) - point.x) * (movable / point.scale)
    # A path that ran into a weakly active limit says nothing of the curvature away from it.
    weak_rows = ~along.held & (point.c > -THIN * point.row_scale)
    weak_bounds = movable & ((point.x <= oracle.lower) | (point.x >= oracle.upper))
    if np.count_nonzero(weak_bounds) or _limits_tangents(along, project, weak_rows):
        steps = steps[:0]
    basis = span(project(steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True), 1)))

    def opened(vectors: Array) -> Array:
        vectors = project(vectors * movable)
        return vectors - vectors @ basis.T @ basis

    return opened


def _limits_tangents(along: Tangents, project: Projector, rows: Mask) -> bool:
    """Tell whether one of some rows limits a tangent move; one that repeats a bound does not."""
    point, indices = along.point, np.flatnonzero(rows)
    if indices.size * point.x.size > SMALL:
        return True
    normals = project(dense(point.jacobian[indices]) * along.unit)
    return bool((np.abs(normals).sum(axis=1) > THIN * point.row_scale[indices]).any())


def _from_values(along: Tangents, basis: Array) -> tuple[Array, Array]:
    """Fit the reduced Hessian to k (k + 3) / 2 values; mark directions where a cubic term leads."""
    k, point = len(basis), along.point
    pairs = [basis[i] + basis[j] for i, j in itertools.combinations(range(k), 2)]
    # The curvature must stand above the noise.
    length = min(
        max(CURVATURE_PROBE, 10 * math.sqrt(along.noise / (point.f_scale + abs(point.f) or 1))),
        ESCAPES[0],
    )
    trials = along.evaluate(length * along.unit * u for u in (*basis, *-basis, *pairs))
    moves = np.array([trial.x for trial in trials]) - point.x
    rises = np.array([*map(along.change, trials)]) - moves @ along.gradient
    known, z = np.isfinite(rises), moves / point.scale @ basis.T / length
    rows, columns = np.triu_indices(k)
    reduced = np.zeros((k, k))
    reduced[rows, columns] = np.linalg.lstsq(
        (z[:, rows] * z[:, columns])[known], rises[known], 1e-9
    )[0]
    return reduced, np.minimum(rises[:k], rises[k : 2 * k]) < -along.noise


def _from_gradients(
    along: Tangents, opened: Projector, direction: Array
) -> tuple[Array, Array, Array]:
    """Run Lanczos' process on differences of the gradient; mark where a cubic term leads."""
    oracle, point, unit = along.oracle, along.point, along.unit
    vectors, products, cubic = [], [], []
    for count in range(max(MOST_PRODUCTS, oracle.n * (oracle.n <= MANY))):
        # At a weakly active limit only one side is open, and perhaps only in part.
        (trial,) = along.evaluate([CURVATURE_PROBE * unit * direction])
        if (
            norm_inf((trial.x - point.x) / point.scale - CURVATURE_PROBE * direction)
            > CURVATURE_PROBE / 10
        ):
            (other,) = along.evaluate([-CURVATURE_PROBE * unit * direction])
            trial = max(trial, other, key=lambda p: norm_inf((p.x - point.x) / point.scale))
        move = trial.x - point.x
        if trial.f == math.inf or not move.any() or (probe := oracle.linearize(trial)) is None:
            break
        length = float(np.linalg.norm(move / point.scale))
        change, rise = (
            along.gradient_at(probe) - along.gradient,
            along.change(probe) - along.gradient @ move,
        )
        vectors.append(move / point.scale / length)
        products.append(change * unit / length)
        cubic.append(abs(change @ move - 2 * rise) > 0.2 * abs(rise) + along.noise)  # as in x**3
        direction, tried = opened(products[-1][None])[0], span(np.array(vectors))
        direction = direction - tried @ direction @ tried
        # The rest is judged by the least curvature so far, for one stiff direction dwarfs it.
        most, least = np.linalg.svd(products, compute_uv=False)[[0, -1]]
        if count + 1 >= MOST_PRODUCTS and least > CLEARLY_POSITIVE * most:
            break
        enough = max(CURVATURE_PROBE * least, THIN**2 * np.linalg.norm(products[-1]))
        if (length := float(np.linalg.norm(direction))) <= enough:
            break
        direction = direction / length
    basis = np.reshape(vectors, (-1, oracle.n))
    return basis, basis @ np.reshape(products, basis.shape).T, np.array(cubic, bool)
