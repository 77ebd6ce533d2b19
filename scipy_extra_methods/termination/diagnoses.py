"""The diagnoses, each a predicate on the evidence. ``run/table.py`` orders them."""

import numpy as np

from ..arrays import largest, norm_inf
from ..methods.protocol import FirstSlopes, NoiseSuspected
from ..problem.context import SIGNIFICANT
from ..problem.point import NOISE_MARGIN, LinearizedPoint
from ..problem.scale import MANY, OFFSET
from . import shapes, stationarity
from .divergence import DIVERGED, has_diverged
from .evidence import Event, Evidence, diagnosis
from .stationarity import CHECK, FLOOR

COARSEST = 30.0  # times `Scale.for_tests`: a direct search's polls may be this much too long


# Requests of a direct search


@diagnosis("The first poll has shown the slopes")
def slopes_seen(e: Evidence) -> object:
    return isinstance(e.request, FirstSlopes)


@diagnosis("The values seem noisy")
def noise_suspected(e: Evidence) -> object:
    return isinstance(e.request, NoiseSuspected)


# The target, and iterates that go far out


@diagnosis("A feasible point has reached `f_target`")
def target_reached(e: Evidence) -> object:
    return e.point.f <= e.settings.f_target and e.tolerances.hold(e.point)


@diagnosis("The target is reached on the grid of a semi-infinite constraint")
def target_on_grid(e: Evidence) -> object:
    return target_reached(e) and e.problem.model.semi_infinite()


@diagnosis("The iterates are very far out, and off the constraints")
def far_and_infeasible(e: Evidence) -> object:
    far = e.outgrown and e.iterate and largest(e.origin.growth(e.point)) > DIVERGED
    return far and not unbounded(e)


@diagnosis("The objective decreases without bound along feasible points")
def unbounded(e: Evidence) -> object:
    points = ((e.point, DIVERGED), (e.projected, 1e-3 * DIVERGED))
    return e.outgrown and any(
        point and has_diverged(e.problem, e.origin, point, e.tolerances, factor)
        for point, factor in points
    )


@diagnosis("The iterates have run off to infinity")
def ran_off(e: Evidence) -> object:
    return e.outgrown and largest(e.origin.growth(e.point)) > DIVERGED**2


@diagnosis("Given derivatives have led to infinity")
def misled_to_infinity(e: Evidence) -> object:
    return e.iterate and e.context.plan.exact and (unbounded(e) or ran_off(e))


@diagnosis("x has grown by more than the metric can follow")
def outgrown(e: Evidence) -> object:
    return e.outgrown and largest(e.origin.growth(e.point)) <= DIVERGED


# Candidates and stalls


@diagnosis("No nearby point shows the curvature at a candidate")
def curvature_unknown(e: Evidence) -> object:
    candidate = e.event is Event.CANDIDATE and e.smooth and e.feasible
    return candidate and not (e.stationary or e.scale.informed)


@diagnosis("The point is no solution yet")
def unfinished(e: Evidence) -> object:
    return not (e.stuck or e.stationary)


@diagnosis("The first subproblem could not be solved")
def no_first_step(e: Evidence) -> object:
    return not (e.iterate or e.polled)


@diagnosis("The noise may have changed since it was measured")
def noise_outdated(e: Evidence) -> object:
    return e.polled and e.context.is_noisy


@diagnosis("Large variables may be an offset plus a small part")
def offset_suspected(e: Evidence) -> object:
    return norm_inf(e.point.x) > OFFSET and _scale_is_estimated(e)


@diagnosis("The start was far larger than the answer, so the polls are too long")
def start_too_large(e: Evidence) -> object:
    scale = e.context.scale
    estimated = e.polled and _scale_is_estimated(e)
    return estimated and (scale.typical > COARSEST**2 * scale.for_tests(e.point.x)).any()


@diagnosis("The functions may be singular at a bound")
def singular_bound_suspected(e: Evidence) -> object:
    measured, x, box = e.context.measured, e.point.x, e.problem.variables
    if e.sampled or not _scale_is_estimated(e):
        return False
    exact = e.iterate and e.iterate.gap is None and e.stationary and not e.context.plan.differenced
    # A poll or a QP that is drawn to a regular bound ends on it.
    if e.polled or (exact and shapes.has_steepened(e)):
        return (shapes.near_bounds(e) & (box.lower < x) & (x < box.upper)).any()
    troubled = measured and e.point.is_at(measured.x) and (e.noisy or not e.stationary)
    return troubled and shapes.near_bounds(e).any()


@diagnosis("A poll has ended, and its models have not been examined")
def poll_unexamined(e: Evidence) -> object:
    return e.polled


@diagnosis("The method has stalled on differenced derivatives")
def stalled_on_differences(e: Evidence) -> object:
    if not (e.smooth and e.context.plan.differenced):
        return False
    return (e.stalled and (e.context.is_noisy or not e.stationary)) or (
        e.event is Event.CRAWL and not e.context.plan.central
    )


@diagnosis("A stall may be explained by curvature that has not been seen")
def stall_unexplained(e: Evidence) -> object:
    return e.stalled and e.iterate and e.feasible and not e.stationary


@diagnosis("The method has stalled on given derivatives, so the values may be noisy")
def stalled_on_noise(e: Evidence) -> object:
    return e.stalled and e.smooth and not (e.context.plan.differenced or e.stationary)


@diagnosis("The method has stalled just off the constraints")
def stalled_off_rows(e: Evidence) -> object:
    if not (e.stalled and e.smooth and e.iterate) or e.feasible:
        return False
    return (e.point.violation <= CHECK * e.iterate.point.row_scale).all()


@diagnosis("The differences are too coarse for the tolerance")
def coarse_differences(e: Evidence) -> object:
    if not (_rests_on_differences(e) and e.iterate):
        return False
    central = e.context.plan.central
    if e.context.measured:
        return not e.point.is_at(e.context.measured.x)
    return stationarity.differences_are_coarse(e.iterate, e.scale, e.settings.tol, central)


@diagnosis("A first-order model has not been checked against a longer step")
def model_unchecked(e: Evidence) -> object:
    if e.on_kink:
        return e.stationary and e.opaque and not e.sampled
    return _rests_on_differences(e) and not e.context.measured


@diagnosis("A longer step contradicts the differences")
def differences_refuted(e: Evidence) -> object:
    if not (e.trials and e.smooth and e.iterate):
        return False
    (trial,), iterate, scale = e.trials, e.iterate, e.scale
    inside = iterate.point.gradient[iterate.bound_multipliers == 0]
    # Rounded values give differences of exactly zero, and then a jump or no change at all.
    flat = e.context.plan.is_differenced[0] and inside.size and not inside.any()
    if flat and trial.f == e.point.f and any(p.f != e.point.f for p in e.neighbours):
        return True
    curvature = np.maximum(scale.gradient, FLOOR * scale.lagrangian / scale.unit)
    return stationarity.mispredicts(iterate, trial, curvature)


@diagnosis("A solution rests on given derivatives")
def derivatives_unchecked(e: Evidence) -> object:
    return e.smooth and e.stationary and e.context.plan.exact


@diagnosis("Noisy rows may have lost their gradients")
def degeneracy_unchecked(e: Evidence) -> object:
    return (
        e.smooth
        and e.stationary
        and e.context.measured
        and e.iterate
        and e.iterate.multipliers.any()
    )


# Solutions


@diagnosis("Too many combinations of concave pieces meet at the point")
def too_many_pieces(e: Evidence) -> object:
    return e.solved and e.iterate and e.iterate.mixture and not e.iterate.mixture.examined


@diagnosis("Probes for curvature would be dear, and the Hessians may settle the matter")
def inertia_unknown(e: Evidence) -> object:
    return saddle_possible(e) and e.smooth and e.problem.variables.n > MANY


@diagnosis("A tiny scale may hide a decrease")
def tiny_scale_suspected(e: Evidence) -> object:
    tested = e.smooth or (e.findings and not e.findings.kinked)
    return e.solved and tested and _scale_is_estimated(e) and shapes.unresolved(e).any()


@diagnosis("The residual is excused by estimates of the noise and the curvature")
def residual_excused(e: Evidence) -> object:
    return e.solved and e.smooth and (e.stalled or e.noisy) and not e.settings.textbook


@diagnosis("A stationary point may be a saddle")
def saddle_possible(e: Evidence) -> object:
    smooth = e.smooth or (e.findings and not e.findings.kinked)
    return e.solved and smooth and not (e.settings.textbook or e.convex)


@diagnosis("The point has not been compared with all the others")
def unranked(e: Evidence) -> object:
    return not (e.solved and (e.settings.textbook or e.on_kink))


@diagnosis("An earlier point is better")
def better_point_seen(e: Evidence) -> object:
    uphill = e.solved and e.iterate and e.iterate.mu  # a barrier may lead away from a good start
    if e.best is None or not (uphill or e.tolerances.improves(e.best, e.restarted_at)):
        return False
    if not e.solved:
        return e.tolerances.improves(e.best, e.point)
    assert isinstance(e.point, LinearizedPoint)
    # The least of many noisy values is low by chance, and a violation within the tolerances gains.
    margin = 4 * NOISE_MARGIN * e.point.f_noise
    if e.iterate is not None:
        margin += float(np.abs(e.iterate.multipliers) @ e.tolerances.accepted)
        margin += e.settings.tol * e.scale.lagrangian
    return e.tolerances.improves(e.best, e.point, margin) and e.tolerances.no_worse(e.best, e.point)


@diagnosis("Noise displaces the lowest value more than it does the models' minimum")
def noisy_minimum(e: Evidence) -> object:
    smooth = e.findings and not e.findings.kinked
    return e.solved and smooth and e.context.is_noisy and not e.settings.textbook


@diagnosis("The point is a solution on the grid of a semi-infinite constraint")
def solved_on_grid(e: Evidence) -> object:
    return e.solved and e.problem.model.semi_infinite()


@diagnosis("The point is feasible and stationary")
def solved(e: Evidence) -> object:
    return e.solved


# Recovery from a stall


@diagnosis("Given derivatives may be wrong")
def derivatives_suspected(e: Evidence) -> object:
    return e.stalled and e.smooth and e.context.plan.exact and not e.solved


@diagnosis("The shape of the functions has not been looked at")
def shape_unknown(e: Evidence) -> object:
    return e.iterate and not (e.solved or e.sampled or e.settings.textbook)


@diagnosis("A jump in the objective bars the way")
def at_jump(e: Evidence) -> object:
    higher = e.profile is not None and shapes.jumps(e)[0] > SIGNIFICANT * e.context.jump
    return higher and shapes.jumps_are_small(e, beside_progress=True)


@diagnosis("The jumps are small, as those of an inner solver are")
def rough(e: Evidence) -> object:
    return e.profile is not None and shapes.jumps(e).any() and shapes.jumps_are_small(e, False)


@diagnosis("The functions have a kink that the method cannot see")
def kinked(e: Evidence) -> object:
    return e.profile is not None and shapes.has_kink(e) and not shapes.is_noisy(e)


@diagnosis("The method crawls over smooth functions")
def crawls_smoothly(e: Evidence) -> object:
    return e.event is Event.CRAWL and e.iterate


@diagnosis("The noise that the user gave may explain the stall")
def noise_given(e: Evidence) -> object:
    return not e.solved and e.context.given.noise > e.context.noise[0]


@diagnosis("A poor metric or poor penalty weights may have stalled the method")
def stalled_after_progress(e: Evidence) -> object:
    return e.stalled and e.iterate and not (e.stationary or e.point.is_at(e.restarted_at.x))


@diagnosis("A bundle that took over on mere suspicion has got past the stall, and stalls too")
def suspicion_outlived(e: Evidence) -> object:
    passed = e.suspected_at and e.tolerances.improves(e.point, e.suspected_at)
    return passed and stalled_after_progress(e)


@diagnosis("Noise may explain why the poll and its models disagree")
def poll_refuted(e: Evidence) -> object:
    return e.findings and not e.solved


@diagnosis("The functions have a kink or a step, which models cannot follow")
def poll_on_kink(e: Evidence) -> object:
    kinked = e.findings and (e.findings.stepped if e.findings.noisy else e.findings.kinked)
    return kinked and poll_unconfirmed(e) and not e.settings.textbook


@diagnosis("The models have led nowhere from a wide trust region either")
def poll_stuck(e: Evidence) -> object:
    only_noisy = e.context.is_noisy and not (e.findings and e.findings.kinked)
    return poll_unconfirmed(e) and not (e.settings.textbook or only_noisy)


@diagnosis("The models do not confirm the last poll")
def poll_unconfirmed(e: Evidence) -> object:
    return e.polled and not e.solved


@diagnosis("The functions may have a kink that the method cannot see")
def kink_suspected(e: Evidence) -> object:
    # Without a sign of one, the attempt is made only where it is cheap and could help.
    linear_violated = (e.point.violation > e.tolerances.accepted)[e.problem.rows.linear].any()
    if e.point.x.size > MANY or linear_violated:
        return False
    return e.profile is not None and not (shapes.jumps(e).any() or shapes.is_noisy(e))


# Failures


@diagnosis("No step helps, though a feasible point is known")
def no_progress(e: Evidence) -> object:
    return e.best and e.tolerances.hold(e.best)


@diagnosis("No feasible point is known")
def never_feasible(e: Evidence) -> object:
    return not no_progress(e)


@diagnosis("No step helps, though the linearised constraints are consistent")
def stalled_infeasible(e: Evidence) -> object:
    return e.conflict is None


@diagnosis("Linear rows conflict near the point, but may hold further off")
def linear_conflict(e: Evidence) -> object:
    return e.conflict and e.problem.rows.linear[e.conflict.rows].all()


@diagnosis("A stationary point of the violation may be a saddle")
def violation_saddle_possible(e: Evidence) -> object:
    return e.conflict and e.iterate


@diagnosis("The point is stationary for the violation")
def infeasible(e: Evidence) -> object:
    return e.conflict


def _scale_is_estimated(e: Evidence) -> bool:
    fixed = e.polled and getattr(e.settings, "initial_step", None)
    return not (fixed or e.settings.textbook or e.context.scale.given)


def _rests_on_differences(e: Evidence) -> bool:
    return bool(e.smooth and e.stationary and e.context.plan.differenced)
