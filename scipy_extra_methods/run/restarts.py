"""The actions that start the method again, or hand over to another."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import norm_inf
from ..methods.bundle import bundle_fits
from ..methods.direct.poll import Poll
from ..methods.iterate import Iterate
from ..problem.point import LinearizedPoint, Point
from ..status import Status, Stop
from ..termination.divergence import DIVERGED, OUTGROWN
from ..termination.evidence import Evidence
from ..termination.feasibility import may_follow
from ..termination.shapes import has_kink
from ..termination.stationarity import NEARBY, value_tolerance
from .curvature import negative_curvature_step
from .state import MOST_GROUPS, Outcome, Restart, Run
from .stops import unprojected
from .tangents import Tangents

SAMPLED = "Nearby gradients stood in for the pieces of unseen kinks."


def cold_start(run: Run, point: Point | None) -> Restart | None:
    """Start the method at a point with nothing learnt, if it could go there."""
    can = run.asked.capabilities
    if point is None or point.f == math.inf or run.point is None:
        return None
    unit = run.context.scale.for_steps(point.x)
    if can.stays_feasible and not may_follow(run.problem, point, run.point, unit):
        return None
    if (start := run.oracle.linearize(point) if can.derivatives else point) is None:
        return None
    run.restarted_at = start
    return Restart(start)


def warm_start(run: Run, point: Point) -> Restart | None:
    """Start the method at a point with what it has learnt, under the present context."""
    assert run.latest is not None
    start = run.oracle.linearize(point) if run.asked.capabilities.derivatives else point
    return None if start is None else Restart(start, run.latest.export())


def here(run: Run, evidence: Evidence) -> Outcome:
    """Restart at the same point with a new metric and new penalty weights."""
    return cold_start(run, evidence.point)


def hand_back(run: Run, evidence: Evidence) -> Outcome:
    """Go on with the method that the user asked for."""
    run.algorithm, run.suspected_at = run.asked, None
    run.remarks.remove(SAMPLED)
    return cold_start(run, evidence.point)


def further_out(run: Run, evidence: Evidence) -> Outcome:
    """Move the horizon out, and give a gradient method a new metric."""
    magnitude, scale = np.abs(evidence.point.x), run.origin.scale
    run.horizon = np.minimum(OUTGROWN * np.maximum(magnitude, scale), DIVERGED * scale)
    exact = run.asked.capabilities.interior and run.oracle.hessians.complete
    keeps_going = evidence.polled or run.settings.textbook or exact
    return None if keeps_going else cold_start(run, evidence.point)


def at_best(run: Run, evidence: Evidence) -> Outcome:
    """Restart at the best point seen.

    A direct search that has converged keeps its models, and a barrier method its small parameter.
    """
    assert evidence.best is not None
    warm = evidence.solved and (evidence.polled or run.algorithm.capabilities.interior)
    return (warm_start if warm else cold_start)(run, evidence.best)


def past_saddle(run: Run, evidence: Evidence) -> Outcome:
    """Restart after a step of negative curvature of the Lagrangian, if one lowers its value."""
    if (iterate := evidence.iterate) is None:
        assert run.examination is not None
        return cold_start(run, run.examination.negative_curvature_step())
    return cold_start(run, negative_curvature_step(tangents(run, iterate), list(run.path)))


def past_noise(run: Run, evidence: Evidence) -> Outcome:
    """Poll down the residual and down its largest entries, and restart at a lower value.

    The test has excused the residual on the grounds of noise and curvature, which are estimates.
    """
    assert evidence.iterate is not None
    along, point = tangents(run, evidence.iterate), evidence.iterate.point
    downhill = -along.projector()((along.gradient * along.unit)[None])[0]
    entries = np.argsort(-np.abs(downhill))[: MOST_GROUPS * evidence.noisy]
    directions = [downhill, *(downhill * (np.arange(downhill.size) == j) for j in entries)]
    margin = along.noise + value_tolerance(point, evidence.scale, run.settings.tol)
    # Each move is so long that the slope alone would give several times the margin.
    slopes = [abs(along.gradient @ (u * along.unit)) for u in directions]
    moves = [
        u * along.unit * min(factor * margin / slope, NEARBY / norm_inf(u))
        for u, slope in zip(directions, slopes, strict=True)
        if slope * NEARBY > margin * norm_inf(u)
        for factor in (4, 40)
    ]
    best = min(along.evaluate(moves), key=along.change, default=None)
    return cold_start(run, best) if best and along.change(best) < -margin else None


def tangents(run: Run, iterate: Iterate) -> Tangents:
    """Return the Lagrangian along the active set of an iterate."""
    return Tangents(run.oracle, iterate.point, 1.0, iterate.multipliers, iterate.bound_multipliers)


def past_violation_saddle(run: Run, evidence: Evidence) -> Outcome:
    """Do the same for the weighted violation."""
    point, conflict = evidence.point, evidence.conflict
    assert isinstance(point, LinearizedPoint)
    assert conflict is not None
    along = Tangents(run.oracle, point, 0.0, conflict.multipliers, 0 * point.x)
    return cold_start(run, negative_curvature_step(along, []))


def on_linear_rows(run: Run, evidence: Evidence) -> Outcome:
    """Restart at the projection onto the linear rows, however far that is, unless they conflict."""
    oracle, point, unit = run.oracle, evidence.point, run.context.scale.for_steps(evidence.point.x)
    if (x := oracle.polyhedron.nearest(point.x, unit, oracle.qp)) is None:
        return None if oracle.polyhedron.is_empty(point.x, unit, oracle.qp) else unprojected(run)
    return None if point.is_at(x) else cold_start(run, oracle.evaluate(x))


def with_wider_search(run: Run, evidence: Evidence) -> Outcome:
    """Go on with a large trust region and, after a smooth poll that failed, a shorter last poll."""
    assert isinstance(run.latest, Poll)
    refine = evidence.stalled and not (evidence.findings and evidence.findings.kinked)
    return Restart(run.latest.point, replace(run.latest.export(), widen=True, refine=refine))


def without_models(run: Run, evidence: Evidence) -> Outcome:
    """Go on with a search step that only ranks values, from a wide spread."""
    assert isinstance(run.latest, Poll)
    return Restart(run.latest.point, replace(run.latest.export(), without_models=True))


def hand_over(run: Run, evidence: Evidence) -> Outcome:
    """Go on with the method for kinks that cannot be seen."""
    point, rows = evidence.point, run.problem.rows
    if run.stops_at_kinks:
        return Stop(Status.NO_PROGRESS)
    if run.algorithm.nonsmooth is None or not bundle_fits(
        point.x.size, rows.count - rows.linear_count
    ):
        return None
    run.algorithm = run.algorithm.nonsmooth
    # The noise was the kink, and a central stencil would reach across it.
    run.context = run.context.without_noise().with_plan(traced=False, central=False)
    run.remarks.append(SAMPLED)
    run.suspected_at = None if has_kink(evidence) else point
    run.restarts.clear()
    return cold_start(run, evidence.point)
