"""The actions that refine the derivatives, the noise level, and semi-infinite grids."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..derivatives.checks import find_wrong_derivatives, seem_right
from ..derivatives.noise import measure_noise
from ..derivatives.room import Line, line_from
from ..methods.direct import noise
from ..methods.direct.poll import Poll
from ..methods.protocol import NoiseSuspected
from ..problem.context import VISIBLE, Noise
from ..problem.point import NOISE_MARGIN, LinearizedPoint, Point
from ..problem.rows import Guard
from ..status import Status, Stop
from ..termination.evidence import Evidence
from ..termination.shapes import jumps
from .restarts import cold_start, warm_start
from .state import Outcome, Resume, Run


def measure_as_asked(run: Run, evidence: Evidence) -> Outcome:
    """Measure the noise along the line that a direct search has offered."""
    assert isinstance(evidence.request, NoiseSuspected)
    _measure(run, evidence.request.point, evidence.request.line)
    return Resume()


def measure_at_poll(run: Run, evidence: Evidence) -> Outcome:
    """Look for noise at the centre of a poll, and go on from there if its level has changed."""
    assert isinstance(run.latest, Poll)
    request = noise.suspected(run.latest.sampler, run.latest.point)
    changed = request is not None and _measure(run, request.point, request.line)
    return warm_start(run, run.latest.point) if changed else None


def centre_differences(run: Run, evidence: Evidence) -> Outcome:
    """Go on with central differences or, if they are central already, fit them to the noise."""
    if run.context.plan.central:
        return fit_to_noise(run, evidence)
    run.context = run.context.with_plan(central=True)
    return warm_start(run, evidence.point)


def fit_to_noise(run: Run, evidence: Evidence) -> Outcome:
    """Measure the noise, and fit central differences to it. Go on if either has changed much."""
    oracle, iterate, before = run.oracle, evidence.iterate, run.context
    assert iterate is not None
    point, changed = iterate.point, False
    if before.plan.differenced and not before.plan.central:
        run.context, changed = before.with_plan(central=True), True
    if not (before.measured and point.is_at(before.measured.x)):
        changed |= _measure(run, point, line_from(oracle, point))
    run.context = oracle.differenced.fitted_to_noise(point, run.context)
    if changed or run.context.plan.central_step != before.plan.central_step:
        if evidence.stalled and run.context.noise[0] > VISIBLE * point.f_noise:
            run.forget_derivatives()
            return cold_start(run, point)
        return warm_start(run, point)
    if evidence.stalled and (again := oracle.linearize(point)):  # with the noise as now measured
        run.scale_rows_at(again)
        iterate = replace(iterate, point=again)
        evidence = replace(evidence, point=again, iterate=iterate, tolerances=run.tolerances)
    return replace(evidence, context=run.context)


def look_past_jumps(run: Run, evidence: Evidence) -> Outcome:
    """Have the line search judge steps by their gradients where a jump spoils the values."""
    run.context = replace(run.context.with_plan(central=True), jump=float(jumps(evidence)[0]))
    return cold_start(run, evidence.point)


def take_jumps_for_noise(run: Run, evidence: Evidence) -> Outcome:
    """Go on with the height of the jumps as the least noise."""
    return _with_roughness(run, evidence, jumps(evidence))


def take_given_noise(run: Run, evidence: Evidence) -> Outcome:
    """Go on with the noise that the user gave, though less was measured."""
    return _with_roughness(
        run, evidence, np.eye(1, run.context.noise.size)[0] * run.context.given.noise
    )


def _with_roughness(run: Run, evidence: Evidence, levels: Array) -> Outcome:
    point = evidence.point
    context = replace(
        run.context, roughness=Noise(np.maximum(levels, run.context.noise), point.x, point.f)
    )
    if not evidence.polled:
        context = run.oracle.differenced.fitted_to_noise(point, context.with_plan(central=True))
    run.context = context
    run.forget_derivatives()
    return (warm_start if evidence.polled else cold_start)(run, evidence.point)


def check_derivatives(run: Run, evidence: Evidence) -> Outcome:
    """Compare given derivatives with values, and go on with differences in place of wrong ones.

    A wrong derivative can make any point look optimal. At a solution, the steps that led there
    vouch for the derivatives, and the full check is made only if they do not.
    """
    assert evidence.iterate is not None
    point = evidence.iterate.point
    earlier = [p for p in evidence.neighbours if p is not point]
    if evidence.stationary and seem_right(run.oracle, [*earlier, point]):
        return None
    if not replace_wrong_derivatives(run, point):
        return None
    run.forget_derivatives()
    return cold_start(run, point)


def check_derivatives_at_start(run: Run, evidence: Evidence) -> Outcome:
    """Check them where the method started, and start over if they are wrong."""
    assert isinstance(run.restarted_at, LinearizedPoint)
    if not replace_wrong_derivatives(run, run.restarted_at):
        return None
    return cold_start(run, run.oracle.evaluate(run.origin.point.x))


def replace_wrong_derivatives(run: Run, point: LinearizedPoint) -> bool:
    """Difference each function whose `jac` is wrong from now on; tell whether there is any."""
    if wrong := find_wrong_derivatives(run.oracle, point):
        run.context = replace(run.context, plan=run.context.plan.differencing(wrong))
        run.remarks += wrong.values()
    return bool(wrong)


def refine_grids(run: Run, evidence: Evidence) -> Outcome:
    """Sample the semi-infinite constraints more finely if a peak was missed, and start again."""
    oracle, x, missed = run.oracle, evidence.point.x, False
    for k, maxima in enumerate(run.problem.model.semi_infinite()):
        needed = int(
            oracle.evaluator.at_model(f"grid {k}", maxima.check, oracle.expand(x))["samples"]
        )
        missed, maxima.samples = missed or needed > maxima.samples, needed
    if not missed:
        return None
    oracle.evaluator.forget_all()
    run.context = replace(run.context, guard=Guard.of_marked(oracle.rows))
    run.point = oracle.evaluate(x)
    run.restarts.clear()
    failure = (
        "On a finer grid a semi-infinite constraint is NaN or infinite. Make it finite for every "
        "t, or shorten its interval."
    )
    return cold_start(run, run.point) or Stop(Status.NO_PROGRESS, failure)


def _measure(run: Run, point: Point, line: Line) -> bool:
    """Measure the noise along a line from a point; tell whether it has changed much."""
    before, levels = run.context, measure_noise(line)
    rough = before.roughness  # it is forgotten once f has decreased by much more than that
    rough = rough if rough and point.f > rough.f - NOISE_MARGIN**2 * rough.levels[0] else None
    run.context = replace(before, measured=Noise(levels, point.x, point.f), roughness=rough)
    return run.context.noise_differs(before, point.outputs)
