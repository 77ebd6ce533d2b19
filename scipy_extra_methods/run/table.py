"""The one table from diagnosis to action, and the pass through it that reviews a point."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from ..problem.point import NOISE_MARGIN
from ..status import Stop
from ..termination import diagnoses as d
from ..termination.evidence import Diagnosis, Evidence
from . import probes, refinement, rescaling, restarts, stops
from .state import Outcome, Restart, Resume, Run


class Action(Enum):
    """What the driver can do."""

    PROBE = "probe"
    RESCALE = "rescale"
    REFINE = "refine"
    RESTART = "restart"
    HAND_OVER = "hand over"
    STOP = "stop"
    NONE = "none"  # bookkeeping, which costs no evaluation and changes nothing


class Rule(NamedTuple):
    """What follows from a diagnosis."""

    diagnosis: Diagnosis
    action: Action
    how: Callable[[Run, Evidence], Outcome]
    needs_progress: bool = False  # it restarts the method again only from a better point


PROBE, RESCALE, REFINE, RESTART, HAND_OVER, STOP, NONE = Action

TABLE = (
    Rule(d.slopes_seen, RESCALE, rescaling.by_first_slopes),
    Rule(d.noise_suspected, REFINE, refinement.measure_as_asked),
    # The target, and iterates that go far out
    Rule(d.target_on_grid, REFINE, refinement.refine_grids),
    Rule(d.target_reached, STOP, stops.at_target),
    Rule(d.far_and_infeasible, PROBE, probes.onto_rows),
    Rule(d.misled_to_infinity, REFINE, refinement.check_derivatives_at_start),
    Rule(d.ran_off, STOP, stops.ran_off),
    Rule(d.unbounded, STOP, stops.unbounded),
    Rule(d.outgrown, RESTART, restarts.further_out),
    # Candidates and stalls
    Rule(d.curvature_unknown, PROBE, probes.neighbour),
    Rule(d.unfinished, NONE, stops.go_on),
    Rule(d.no_first_step, STOP, stops.overflow),
    Rule(d.noise_outdated, REFINE, refinement.measure_at_poll, needs_progress=True),
    Rule(d.offset_suspected, RESCALE, rescaling.remove_offsets),
    Rule(d.start_too_large, RESCALE, rescaling.forget_start),
    Rule(d.poll_unexamined, PROBE, probes.examine_poll),
    Rule(d.stalled_on_differences, REFINE, refinement.fit_to_noise),
    Rule(d.stall_unexplained, PROBE, probes.neighbour),
    Rule(d.stalled_on_noise, REFINE, refinement.fit_to_noise),
    Rule(d.stalled_off_rows, PROBE, probes.restore),
    Rule(d.coarse_differences, REFINE, refinement.centre_differences),
    Rule(d.model_unchecked, PROBE, probes.longer_step),
    Rule(d.differences_refuted, REFINE, refinement.fit_to_noise),
    Rule(d.singular_bound_suspected, RESCALE, rescaling.shrink_at_bounds),
    Rule(d.derivatives_unchecked, REFINE, refinement.check_derivatives),
    Rule(d.degeneracy_unchecked, PROBE, probes.across_rows),
    # Recovery from a stall
    Rule(d.derivatives_suspected, REFINE, refinement.check_derivatives),
    Rule(d.shape_unknown, PROBE, probes.second_differences),
    Rule(d.at_jump, REFINE, refinement.look_past_jumps),
    Rule(d.rough, REFINE, refinement.take_jumps_for_noise),
    Rule(d.kinked, HAND_OVER, restarts.hand_over),
    Rule(d.crawls_smoothly, NONE, stops.go_on),
    Rule(d.suspicion_outlived, HAND_OVER, restarts.hand_back),
    Rule(d.stalled_after_progress, RESTART, restarts.here, needs_progress=True),
    Rule(d.poll_refuted, REFINE, refinement.measure_at_poll),
    Rule(d.poll_on_kink, HAND_OVER, restarts.without_models, needs_progress=True),
    Rule(d.poll_unconfirmed, RESTART, restarts.with_wider_search, needs_progress=True),
    Rule(d.poll_stuck, HAND_OVER, restarts.without_models, needs_progress=True),
    Rule(d.noise_given, REFINE, refinement.take_given_noise),
    Rule(d.kink_suspected, HAND_OVER, restarts.hand_over),
    # Solutions
    Rule(d.too_many_pieces, STOP, stops.unexamined),
    Rule(d.inertia_unknown, NONE, probes.inertia),
    Rule(d.tiny_scale_suspected, RESCALE, rescaling.enlarge_tiny, needs_progress=True),
    Rule(d.residual_excused, RESTART, restarts.past_noise, needs_progress=True),
    Rule(d.saddle_possible, RESTART, restarts.past_saddle, needs_progress=True),
    Rule(d.unranked, NONE, probes.rank),
    Rule(d.better_point_seen, RESTART, restarts.at_best, needs_progress=True),
    Rule(d.noisy_minimum, PROBE, probes.models_minimum),
    Rule(d.solved_on_grid, REFINE, refinement.refine_grids),
    Rule(d.solved, STOP, stops.converged),
    # Failures
    Rule(d.no_progress, STOP, stops.no_progress),
    Rule(d.never_feasible, NONE, probes.least_violation),
    Rule(d.stalled_infeasible, STOP, stops.no_progress),
    Rule(d.linear_conflict, RESTART, restarts.on_linear_rows),
    Rule(d.violation_saddle_possible, RESTART, restarts.past_violation_saddle, needs_progress=True),
    Rule(d.infeasible, STOP, stops.infeasible),
)


def review(run: Run, evidence: Evidence) -> Restart | Resume | Stop:
    """Go through the table once, until an action says how the run goes on."""
    calls = run.oracle.evaluator.calls
    for rule in TABLE:
        if not rule.diagnosis(evidence) or (rule.needs_progress and _is_spent(rule, run, evidence)):
            continue
        before = sum(calls)
        outcome = rule.how(run, evidence)
        # An action that changed nothing, but evaluated points, was a probe.
        action = rule.action if outcome else PROBE if sum(calls) > before else NONE
        if action is not NONE:
            run.actions.append((calls[0], rule.diagnosis.description, action.value))
        if isinstance(outcome, Restart):
            run.restarts[rule.diagnosis.name] = evidence.point
        if isinstance(outcome, Evidence):
            evidence = outcome
        elif outcome is not None:
            return outcome
    raise AssertionError("The last rules cover every case.")


def _is_spent(rule: Rule, run: Run, evidence: Evidence) -> bool:
    margin = NOISE_MARGIN * getattr(evidence.point, "f_noise", 0.0)
    earlier = run.restarts.get(rule.diagnosis.name)
    return not evidence.tolerances.improves(evidence.point, earlier, margin)
