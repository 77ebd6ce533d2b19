"""The actions that rescale the variables."""

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import EPS, Array, Mask
from ..methods.protocol import FirstSlopes
from ..problem.context import VISIBLE
from ..problem.point import NOISE_MARGIN, LinearizedPoint, Point
from ..problem.scale import OFFSET
from ..termination.diagnoses import COARSEST
from ..termination.evidence import Evidence
from ..termination.shapes import NEAR_BOUND, near_bounds, output_noise, unresolved
from ..termination.stationarity import SLACK
from . import calibration
from .restarts import cold_start
from .state import MOST_GROUPS, Outcome, Resume, Run
from .tangents import Tangents

CURVED = 0.1  # of a function's value and of its first-order change, over a scale divided by OFFSET
SINGULAR_STEPS = (1e-6, 1e-2)  # relative; the lengths of two second differences
LEAST_SCALE = 1e-12  # of the one before, for a variable on its bound
GROWTH = 10.0  # of a step that has changed nothing


def by_first_slopes(run: Run, evidence: Evidence) -> Outcome:
    """Scale the variables by what a direct search's first poll has shown."""
    assert isinstance(evidence.request, FirstSlopes)
    calibration.rescale(run, evidence.request.point, evidence.request.jacobian)
    return Resume()


def forget_start(run: Run, evidence: Evidence) -> Outcome:
    """Shrink the scales that a distant start has left, and start again."""
    scale = run.context.scale
    typical = np.minimum(scale.typical, COARSEST * scale.for_tests(evidence.point.x))
    run.context = replace(run.context, scale=scale.revised(typical))
    return cold_start(run, evidence.point)


def remove_offsets(run: Run, evidence: Evidence) -> Outcome:
    """Measure variables from their start if they hardly moved, yet the functions curve around them.

    Such are dates and map coordinates. Their values overstate their scales, and every tolerance
    would be too wide by the same factor.
    """
    oracle, scale, point, start = run.oracle, run.context.scale, evidence.point, run.origin.point.x
    x, origin = point.x, np.zeros(oracle.n) if scale.origin is None else scale.origin
    step, travelled = scale.for_tests(x) / OFFSET, np.maximum(np.abs(x - start), 1)
    if not (suspects := (step > travelled) & (origin == 0)).any():
        return None
    step *= np.where(oracle.upper - x >= x - oracle.lower, 0.5, -0.5)
    groups = _grouped(suspects)
    points = oracle.evaluate_all([x + k * step * group for group in groups for k in (1, 2)])
    values = np.array([p.values() for p in (point, *points)])
    here, near, far = values[0], values[1::2], values[2::2]
    second, first = np.abs(far - 2 * near + here), np.abs(4 * near - far - 3 * here)
    rounding = VISIBLE * EPS * np.append(0.0, run.problem.constant_terms)
    curved = (second > CURVED * np.maximum(np.abs(here), first) + rounding).any(axis=1)
    curved |= ~np.isfinite(second).all(axis=1)  # the functions' domain ends within the step
    if not (chosen := groups[curved].any(axis=0)).any():
        return None
    return _rescaled(run, point, chosen, travelled, start)


def shrink_at_bounds(run: Run, evidence: Evidence) -> Outcome:
    """Give a variable at a singular bound its distance from there as its scale.

    Such are x log x, 1 / x and x**0.5 at zero. Their second differences do not grow with the
    square of the step, as those of a function that is smooth on the present scale do.
    """
    oracle, point, unit = run.oracle, evidence.point, run.context.scale.for_tests(evidence.point.x)
    from_lower = point.x - oracle.lower <= oracle.upper - point.x
    bound, groups = (
        np.where(from_lower, oracle.lower, oracle.upper),
        _grouped(near_bounds(evidence)),
    )
    lengths = np.outer(SINGULAR_STEPS, (1, 2)).ravel()
    away = np.where(from_lower, unit, -unit)
    points = oracle.evaluate_all([point.x + t * away * group for group in groups for t in lengths])
    values = np.array([p.outputs for p in points]).reshape(len(groups), 2, 2, -1)
    short, long = np.abs(values[:, :, 1] - 2 * values[:, :, 0] + point.outputs).swapaxes(0, 1)
    smooth = SLACK * long * (SINGULAR_STEPS[0] / SINGULAR_STEPS[1]) ** 2
    singular = (short > smooth + NOISE_MARGIN**2 * output_noise(evidence)).any(axis=1)
    if not (chosen := groups[singular].any(axis=0)).any():
        return None
    distance = np.abs(point.x - bound)
    origin = bound * (np.abs(bound) > unit * NEAR_BOUND)
    typical = np.maximum(np.where(origin, distance, np.abs(point.x)), LEAST_SCALE * unit)
    return _rescaled(run, point, chosen, typical, origin)


def enlarge_tiny(run: Run, evidence: Evidence) -> Outcome:
    """Lengthen steps in each variable of a tiny scale until the Lagrangian rises visibly.

    If it has decreased on the way, the scale has hidden that from the test.
    """
    oracle, point, scale = run.oracle, evidence.point, run.context.scale
    assert isinstance(point, LinearizedPoint)
    step = evidence.iterate or (run.examination and run.examination.step)
    assert step
    along = Tangents(oracle, point, 1.0, step.multipliers, 0 * point.x)
    margin = along.noise + along.weak + run.settings.tol * abs(point.f)
    usual = np.minimum(scale.width, 1.0)
    for group, side in itertools.product(_grouped(unresolved(evidence)), (1, -1)):
        length, best, least = point.scale, None, 0.0
        while (length < usual)[group].any():
            length = np.minimum(GROWTH * length, usual)
            (trial,) = along.evaluate([side * length * group])
            if (change := along.change(trial)) > least + margin:
                break
            if change < least - margin:
                best, least = trial, change
        if best is not None:
            return _rescaled(run, point, group, length, 0 * length, best)
    return None


def _rescaled(
    run: Run, point: Point, chosen: Mask, typical: Array, origin: Array, better: Point | None = None
) -> Outcome:
    """Give some variables a new scale and origin, forget what the old ones showed, and restart."""
    scale = run.context.scale.revised(np.where(chosen, typical, run.context.scale.typical))
    origin = np.where(chosen, origin, 0.0 if scale.origin is None else scale.origin)
    scale = replace(scale, origin=origin if origin.any() else None)
    run.context = replace(run.context.without_noise(), scale=scale)  # that was fine structure
    run.forget_derivatives()
    return cold_start(run, better) or cold_start(run, point)


def _grouped(chosen: Mask) -> Mask:
    """Split the chosen variables into at most `MOST_GROUPS` groups, a row for each."""
    parts = np.array_split(np.flatnonzero(chosen), min(int(chosen.sum()), MOST_GROUPS))
    return np.array([np.isin(np.arange(chosen.size), part) for part in parts])
