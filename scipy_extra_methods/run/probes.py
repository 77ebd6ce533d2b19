"""The actions that evaluate further points, and only add to the evidence."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import TINY, norm_inf
from ..derivatives.oracle import Oracle
from ..derivatives.room import open_direction
from ..methods.direct.examination import Examination
from ..methods.direct.poll import Poll
from ..problem.point import LinearizedPoint
from ..termination.evidence import Evidence
from ..termination.feasibility import conflict_at
from ..termination.shapes import PROFILE
from ..termination.stationarity import CHECK, CLOSEST
from .curvature import is_convex
from .restarts import tangents
from .state import Outcome, Run

PROJECTIONS = 8  # Newton steps on the rows alone, before a run-off is called unbounded


def neighbour(run: Run, evidence: Evidence) -> Outcome:
    """Evaluate a point a little way down the residual, which shows the curvature along it."""
    oracle, iterate = run.oracle, evidence.iterate
    assert iterate is not None
    point = iterate.point
    if evidence.on_kink:
        trial = oracle.evaluate(point.x + CLOSEST * open_direction(oracle, point, CLOSEST))
        return (
            replace(evidence, secant=(trial.f - point.f) / CLOSEST) if trial.f < math.inf else None
        )
    unit = evidence.scale.unit
    downhill = -iterate.residual() * unit
    trial = oracle.evaluate(point.x + CLOSEST * unit * downhill / (norm_inf(downhill) + TINY))
    if trial.f == math.inf or (found := oracle.linearize(trial)) is None:
        return None
    run.neighbours.append(found)
    return replace(evidence, neighbours=tuple(run.neighbours))


def longer_step(run: Run, evidence: Evidence) -> Outcome:
    """Evaluate a step that shows noise and unseen kinks, which differences take for slopes."""
    assert evidence.iterate is not None
    point = evidence.iterate.point
    move = CHECK * open_direction(run.oracle, point, CHECK)
    ends = [point.x + move, point.x - move][: 1 + evidence.on_kink]
    return replace(evidence, trials=tuple(run.oracle.evaluate_all(ends)))


def second_differences(run: Run, evidence: Evidence) -> Outcome:
    """Evaluate both ways along one line, at lengths that grow tenfold."""
    assert evidence.iterate is not None
    oracle, point, unit = run.oracle, evidence.iterate.point, evidence.scale.unit
    direction = unit * oracle.rng.uniform(0.5, 1.0, oracle.n) * oracle.rng.choice((-1, 1), oracle.n)
    direction *= np.minimum(point.x - oracle.lower, oracle.upper - point.x) > PROFILE[-1] * unit
    trials = oracle.evaluate_all(
        [point.x + side * t * direction for side in (1, -1) for t in PROFILE]
    )
    ahead, behind = np.split(np.array([trial.outputs for trial in trials]), 2)
    return replace(evidence, profile=ahead + behind - 2 * point.outputs)


def across_rows(run: Run, evidence: Evidence) -> Outcome:
    """Measure the curvature of the rows along the objective's gradient, which they balance."""
    assert evidence.iterate is not None
    point, unit = evidence.iterate.point, evidence.scale.unit
    across = point.gradient * unit / (norm_inf(point.gradient * unit) + TINY)
    trial = run.oracle.constraints_at(point.x + CLOSEST * unit * across)
    error = trial.c - point.c - point.jacobian @ (trial.x - point.x)
    return replace(evidence, row_curvature=abs(evidence.iterate.multipliers @ error) / CLOSEST**2)


def onto_rows(run: Run, evidence: Evidence) -> Outcome:
    """Move a point that is far out onto the rows, to see whether f is as low there."""
    assert evidence.iterate is not None
    point = evidence.iterate.point
    for _ in range(PROJECTIONS):
        point = _projected(run.oracle, point) or point
    return replace(evidence, projected=point)


def restore(run: Run, evidence: Evidence) -> Outcome:
    """Take the projection onto the linearised rows in the point's place, if that is a solution.

    Under noise a line search cannot tell this last step from one that makes f worse.
    """
    assert evidence.iterate is not None
    if (point := _projected(run.oracle, evidence.iterate.point)) is None:
        return None
    run.scale_rows_at(point)
    iterate = replace(evidence.iterate, point=point)
    restored = replace(evidence, point=point, iterate=iterate, tolerances=run.tolerances)
    return restored if restored.stationary else None


def examine_poll(run: Run, evidence: Evidence) -> Outcome:
    """Fit the models at the centre and, if it is feasible, sample until they can be judged."""
    poll = run.latest
    assert isinstance(poll, Poll)
    run.scale_rows_at(point := poll.sampler.fit(poll.point, poll.reach))
    run.examination = Examination(poll, point) if run.tolerances.hold(point) else None
    findings = run.examination.findings() if run.examination else None
    return replace(evidence, point=point, tolerances=run.tolerances, findings=findings)


def models_minimum(run: Run, evidence: Evidence) -> Outcome:
    """Take the minimum of a direct search's models as its answer, unless that is clearly worse."""
    assert run.examination is not None
    return replace(evidence, point=run.examination.likeliest(evidence.tolerances.no_worse))


def inertia(run: Run, evidence: Evidence) -> Outcome:
    """Test the second-order conditions by one factorisation, if all the Hessians are given."""
    if not run.oracle.hessians.complete:
        return None
    assert evidence.iterate is not None
    return evidence.adding(convex=is_convex(tangents(run, evidence.iterate)))


def rank(run: Run, evidence: Evidence) -> Outcome:
    """Find the best point evaluated; to unseat a solution it must be strictly feasible."""
    return evidence.adding(best=run.best_seen(strict=evidence.solved))


def least_violation(run: Run, evidence: Evidence) -> Outcome:
    """Find out whether the linearised rows conflict."""
    assert isinstance(evidence.point, LinearizedPoint)
    found = conflict_at(run.problem, evidence.point, evidence.tolerances, run.oracle.qp)
    return evidence.adding(conflict=found)


def _projected(oracle: Oracle, point: LinearizedPoint) -> LinearizedPoint | None:
    """Take the shortest step that satisfies the linearised rows."""
    box, rows = (oracle.lower - point.x, oracle.upper - point.x), oracle.rows
    shift = oracle.qp.project(
        0 * point.x, point.jacobian, -point.c, rows.equality, box, point.scale
    )
    trial = None if shift is None else oracle.evaluate(point.x + shift.x)
    return oracle.linearize(trial) if trial and trial.f < math.inf else None
