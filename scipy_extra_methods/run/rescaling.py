"""The actions that rescale the variables."""

from dataclasses import replace

import numpy as np

from ..arrays import EPS
from ..methods.protocol import FirstSlopes
from ..problem.context import VISIBLE
from ..problem.scale import OFFSET
from ..termination.diagnoses import COARSEST
from ..termination.evidence import Evidence
from . import calibration
from .restarts import cold_start
from .state import Outcome, Resume, Run

MOST_GROUPS = 20  # of variables that are probed together; each costs two evaluations
CURVED = 0.1  # of a function's value and of its first-order change, over a scale divided by OFFSET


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
    if not (suspects := np.flatnonzero((step > travelled) & (origin == 0))).size:
        return None
    step *= np.where(oracle.upper - x >= x - oracle.lower, 0.5, -0.5)
    parts = np.array_split(suspects, min(suspects.size, MOST_GROUPS))
    groups = np.array([np.isin(np.arange(x.size), part) for part in parts])
    points = oracle.evaluate_all([x + k * step * group for group in groups for k in (1, 2)])
    values = np.array([p.values() for p in (point, *points)])
    here, near, far = values[0], values[1::2], values[2::2]
    second, first = np.abs(far - 2 * near + here), np.abs(4 * near - far - 3 * here)
    rounding = VISIBLE * EPS * np.append(0.0, run.problem.constant_terms)
    curved = (second > CURVED * np.maximum(np.abs(here), first) + rounding).any(axis=1)
    if not (chosen := groups[curved].any(axis=0)).any():
        return None
    scale = scale.revised(np.where(chosen, travelled, scale.typical))
    scale = replace(scale, origin=np.where(chosen, start, origin))
    run.context = replace(run.context.without_noise(), scale=scale)  # that was fine structure
    run.forget_derivatives()
    return cold_start(run, point)
