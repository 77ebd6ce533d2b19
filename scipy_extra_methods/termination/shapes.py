"""What values show of the shape of the functions: singular bounds, kinks and jumps."""

import numpy as np

from ..arrays import EPS, Array, Mask
from ..problem.context import VISIBLE
from ..problem.point import NOISE_MARGIN, LinearizedPoint
from .evidence import Evidence
from .stationarity import FLOOR

NEAR_BOUND = 1e-4  # relative to the scale
TINY_SCALE = 1e-3  # of the scale that a variable gets when nothing is known of it
# Relative lengths t of the second differences s(t) = F(x + t d) - 2 F(x) + F(x - t d). From one to
# the next, s grows a hundredfold where F is smooth, tenfold on a kink, and not at all at a jump.
PROFILE = 10.0 ** np.arange(-7, -1)
KINK, JUMP = 30.0, 3.0
ROUGHEST = 1e-3  # of a function's magnitude; a larger jump is no error, but part of the model


def output_noise(e: Evidence) -> Array:
    """Return the error of each output: measured, or what rounding may leave of a long sum."""
    return np.maximum(e.context.noise, VISIBLE * EPS * np.abs(e.point.outputs))


def near_bounds(e: Evidence) -> Mask:
    """Mark the variables that are much nearer to a bound than their scale, unless that is tiny."""
    x, variables, scale = e.point.x, e.problem.variables, e.context.scale
    near = np.minimum(x - variables.lower, variables.upper - x) <= NEAR_BOUND * scale.for_tests(x)
    return near & (scale.for_tests(x) >= TINY_SCALE * np.minimum(scale.width, e.origin.typical))


def has_steepened(e: Evidence) -> bool:
    """Tell whether some function is far steeper than at the start, as it is beside a pole."""
    here, start = e.point, e.origin.point
    if not (isinstance(here, LinearizedPoint) and isinstance(start, LinearizedPoint)):
        return False
    now, then = (np.append(p.f_scale, p.row_scale) for p in (here, start))
    return bool((NEAR_BOUND * now > then)[then > 0].any())


def unresolved(e: Evidence) -> Mask:
    """Mark the variables of a small scale whose effect the test cannot have seen."""
    scale = e.context.scale
    share = scale.for_steps(e.point.x) / np.minimum(scale.width, 1.0)
    if e.iterate is not None and e.noisy:  # noise can hide the change over any scale
        return share < 1
    tiny = share < TINY_SCALE
    if e.iterate is None or not np.count_nonzero(tiny):
        return tiny
    if e.convex:  # then the slope bounds the decrease, over any length
        slopes = np.abs(e.iterate.residual()) * np.minimum(scale.width, 1.0)
        tiny &= slopes > e.settings.tol * max(abs(e.point.f), e.scale.lagrangian)
    return tiny & (e.scale.gradient * e.scale.unit <= FLOOR * e.scale.lagrangian)


def jumps(e: Evidence) -> Array:
    """Return for each output the height of a jump beside the point, or zero."""
    shorter, growth = _growth(e)
    return np.where(growth < JUMP, shorter, 0.0).max(axis=0)


def jumps_are_small(e: Evidence, beside_progress: bool) -> bool:
    """Tell whether the jumps are small beside the values, or `beside_progress` since the start."""
    change = np.abs(e.point.outputs - e.origin.point.outputs)
    change[0] *= beside_progress  # a constraint's value says nothing, since it is often zero
    return bool((jumps(e) <= ROUGHEST * np.maximum(np.abs(e.point.outputs), change)).all())


def is_noisy(e: Evidence) -> bool:
    """Tell whether f has noise that is neither rounding nor a kink within the difference table."""
    assert e.profile is not None
    assert isinstance(e.point, LinearizedPoint)
    rounding = VISIBLE * EPS * max(abs(e.point.f), e.point.f_scale)
    return bool(
        e.context.noise[0] > rounding + np.nan_to_num(abs(e.profile[2, 0]) / KINK, nan=np.inf)
    )


def has_kink(e: Evidence) -> bool:
    """Tell whether the second differences of some output grow in proportion to their length."""
    growth = _growth(e)[1]
    linear = (growth >= JUMP) & (growth < KINK)
    return bool((linear[:-1] & linear[1:]).any())


def _growth(e: Evidence) -> tuple[Array, Array]:
    """Return each second difference, and the next one's ratio to it; NaN if it is only noise."""
    assert e.profile is not None
    shorter, longer = np.abs(e.profile[:-1]), np.abs(e.profile[1:])
    return shorter, longer / np.where(shorter > 2 * NOISE_MARGIN * output_noise(e), shorter, np.nan)
