"""Sizing the variables from the first slopes, and the first differences from those sizes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import EPS, Array, Mask
from ..matrices import stacked
from ..problem.point import Point
from .undersized import enlarge

if TYPE_CHECKING:
    from .problem import Problem

VISIBLE = 1e3  # a change this many times the rounding error is a measurement
GROWTH = 1e4  # of a step that changed nothing
VAST = 1e4  # times the size assumed: a larger one may come from a difference's truncation error


def calibrate(problem: "Problem", slopes: Array, point: Point, wanted: Sequence[int]) -> None:
    """Set the variables' sizes at the start, and difference again if they were far off."""
    scale = problem.scale
    known = np.ones(problem.n)
    values = np.concatenate(((point.f,), point.c))
    if wanted and not scale.given:
        assumed, rows = scale.typical, problem.rows.jacobian(problem.linear_bodies, slopes[1:])
        scale.calibrate(point.x, values, stacked(slopes[:1], rows))
        vast = scale.typical > VAST * assumed
        scale.set(assumed)
        known[_lengthen_unseen(problem, slopes, point, wanted, vast)] = 0
    for _ in range(3):
        before = problem.derivatives.steps(point.x) if wanted else 1.0
        trusted = (
            np.where(problem.derivatives.outputs_of(wanted)[:, None], slopes * known, slopes)
            if wanted
            else slopes
        )
        rows = problem.rows.jacobian(problem.linear_bodies, trusted[1:])
        jacobian = stacked(trusted[:1], rows)
        scale.calibrate(point.x, values, jacobian)
        grown = enlarge(problem, point, jacobian)
        if not wanted:
            return
        after = problem.derivatives.steps(point.x)
        unfit = (before > VISIBLE * after) | (grown & (after > VISIBLE * before))
        if not unfit.any():
            return
        again = problem.derivatives.differences(point, wanted, unfit).first
        _replace(problem, slopes, wanted, again, unfit)


def _lengthen_unseen(
    problem: "Problem", slopes: Array, point: Point, wanted: Sequence[int], vast: Mask
) -> Mask:
    """Lengthen steps that changed next to nothing, to tell a huge scale from a zero slope.

    Returns the variables whose slopes are still only rounding.
    """
    chosen, steps, scale = (
        problem.derivatives.outputs_of(wanted),
        problem.derivatives.steps(point.x),
        problem.scale,
    )
    rounding = VISIBLE * EPS * np.abs(point.outputs[chosen])[:, None]
    unseen = (np.abs(slopes[chosen]) * steps <= rounding).all(axis=0) & rounding.any()
    unseen |= vast
    doubtful = np.array(unseen)
    for _ in range(3):
        steps = steps * GROWTH
        unseen &= steps < scale.width
        if not unseen.any():
            break
        far = problem.derivatives.differences(point, wanted, unseen, steps).first
        seen = unseen & (np.abs(far) * steps > rounding).any(axis=0)
        near = problem.derivatives.differences(point, wanted, seen, steps / 2).first
        straight = seen & (
            np.abs(far - near) <= 0.1 * np.abs(far) + rounding / steps / VISIBLE
        ).all(axis=0)
        _replace(problem, slopes, wanted, far, straight)
        unseen &= ~seen & np.isfinite(far).all(axis=0)
        doubtful &= ~straight
    return doubtful


def _replace(
    problem: "Problem", slopes: Array, wanted: Sequence[int], new: Array, columns: Mask
) -> None:
    chosen = problem.derivatives.outputs_of(wanted)
    slopes[chosen] = np.where(columns & np.isfinite(new), new, slopes[chosen])
