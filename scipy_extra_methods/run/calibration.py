"""Scaling the variables by the first derivatives."""

from dataclasses import replace

import numpy as np

from ..arrays import EPS, TINY, Array, Mask
from ..derivatives.oracle import Jacobian
from ..matrices import Matrix, dense, largest_in_columns, largest_in_rows, scaled, stacked
from ..problem.context import VISIBLE
from ..problem.point import LinearizedPoint, Point
from ..problem.scale import MANY, Scale, bands
from .state import Run
from .undersized import enlarged

NEGLIGIBLE = 0.03  # a start this far below the scale at which a variable matters says nothing
CANCELLED = 1e10  # a scale this many times another's comes from a derivative that is only rounding
GROWTH = 1e4  # of a difference step that changed nothing; a scale that grows more is in doubt too


def calibrate(run: Run, point: Point) -> LinearizedPoint | None:
    """Linearise the start and scale the variables by its derivatives."""
    if (found := run.oracle.jacobian(point)) is None:
        return None
    run.calibrated, matrix, wanted = True, found.matrix, found.differenced
    if wanted:
        rounding_only = _lengthen_unseen(run, point, found)
        matrix = np.where(run.context.plan.outputs_of(wanted)[:, None] & rounding_only, 0.0, matrix)
    rescale(run, point, matrix)
    return run.oracle.linearize(point, found)


def rescale(run: Run, point: Point, of_outputs: Matrix) -> None:
    """Scale the variables by a Jacobian at the start."""
    scale = run.context.scale
    if scale.settled or not np.count_nonzero(scale.guessed | (scale.typical < 1)):
        return  # only variables that start below one are ever rescaled
    jacobian = stacked(of_outputs[:1], run.problem.row_jacobian(of_outputs))
    run.context = replace(run.context, scale=by_effects(run.context.scale, point, jacobian))
    if (typical := enlarged(run, point, jacobian)) is not None:
        run.context = replace(run.context, scale=run.context.scale.revised(typical))


def by_effects(scale: Scale, point: Point, jacobian: Matrix) -> Scale:
    """Give a variable that starts at or near zero the scale min_i m_i / |J_ij|.

    Here m_i is the magnitude of f or a row: its value, or its largest term in the other variables.
    """
    typical, guessed, slopes = scale.typical, scale.guessed, abs(jacobian)
    # x is not zero where the start was projected, which leaves rows at mere rounding.
    terms = largest_in_rows(scaled(slopes, None, np.where(guessed, np.abs(point.x), typical)))
    magnitudes = np.maximum(np.abs(point.values()), terms)
    many = np.count_nonzero(guessed) > MANY
    if many:  # among the limits of a large model, some are zero but for the rounding of their data
        magnitudes *= magnitudes * CANCELLED > slopes @ (guessed * np.minimum(scale.width, 1.0))
    reach = 1 / largest_in_columns(scaled(slopes, (magnitudes > 0) / (magnitudes + TINY)))
    if many:
        reach = np.minimum(reach, _shares(guessed, point.x, slopes, magnitudes, reach))
    seen = reach < CANCELLED * reach.min(where=guessed, initial=1e290)
    seen |= np.isfinite(reach) & ~guessed
    typical = np.where(seen, np.maximum(typical, np.minimum(NEGLIGIBLE * reach, 1.0)), typical)
    return scale.revised(np.where(seen & guessed, reach, typical), settled=False)


def _shares(guessed: Mask, x: Array, slopes: Matrix, magnitudes: Array, reach: Array) -> Array:
    """Divide the value of a long sum among its variables that start at zero.

    Variables of similar scale form a block. Each block gets an equal part of m_i, and each of its
    variables that part over the block's sum of |J_ij|.
    """
    shares, blocks = np.full(reach.size, np.inf), bands(guessed / reach, 0.0)
    for i in np.flatnonzero((slopes > 0) @ (1.0 * guessed) > MANY)[:MANY]:
        row = dense(slopes[[i]])[0] * guessed
        sums = np.bincount(blocks, row)
        value = max(magnitudes[i], row @ np.abs(x))  # a projected start has divided it already
        own = (value or np.inf) / (np.count_nonzero(sums) * sums[blocks])
        shares = np.where(row > 0, np.minimum(shares, own), shares)
    return shares


def _lengthen_unseen(run: Run, point: Point, found: Jacobian) -> Mask:
    """Lengthen steps that changed next to nothing, to tell a huge scale from a zero derivative.

    Returns the variables whose differences are still only rounding or truncation error.
    """
    context, matrix, wanted = run.context, found.matrix, found.differenced
    if context.scale.given:
        return np.zeros(point.x.size, bool)
    chosen, steps = context.plan.outputs_of(wanted), context.difference_steps(point.x)
    rounding = VISIBLE * EPS * np.abs(point.outputs[chosen])[:, None]
    unseen = (np.abs(matrix[chosen]) * steps <= rounding).all(axis=0) & rounding.any()
    if not context.scale.settled:
        jacobian = stacked(matrix[:1], run.problem.row_jacobian(matrix))
        unseen |= (
            by_effects(context.scale, point, jacobian).typical > GROWTH * context.scale.typical
        )
    doubtful = np.array(unseen)
    for _ in range(3):
        steps = steps * GROWTH
        unseen &= steps < context.scale.width
        if not unseen.any():
            break
        far = run.oracle.differenced.along_axes(point, wanted, context, unseen, steps).first
        seen = unseen & (np.abs(far) * steps > rounding).any(axis=0)
        near = run.oracle.differenced.along_axes(point, wanted, context, seen, steps / 2).first
        allowed = 0.1 * np.abs(far) + rounding / steps / VISIBLE
        linear = seen & (np.abs(far - near) <= allowed).all(axis=0)
        matrix[chosen] = np.where(linear & np.isfinite(far), far, matrix[chosen])
        unseen &= ~seen & np.isfinite(far).all(axis=0)
        doubtful &= ~linear
    return doubtful
