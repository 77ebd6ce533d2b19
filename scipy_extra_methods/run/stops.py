"""The actions that end a run, or let it go on."""

import numpy as np

from ..arrays import Indices
from ..methods.kinked.direction import MOST_CHOICES
from ..status import Status, Stop
from ..termination.divergence import OUTGROWN
from ..termination.evidence import Evidence
from .state import Outcome, Resume, Run


def go_on(run: Run, evidence: Evidence) -> Outcome:
    """Let the method take its next step."""
    return Resume()


def at_target(run: Run, evidence: Evidence) -> Outcome:
    """End with a success."""
    return Stop(Status.TARGET_REACHED)


def converged(run: Run, evidence: Evidence) -> Outcome:
    """End with a success, and a warning if it lies so far out that its valley may have no end."""
    run.point, run.latest = evidence.point, evidence.iterate or run.latest
    growth = run.origin.growth(evidence.point)
    if growth[j := int(growth.argmax())] > OUTGROWN:
        run.remarks.append(
            f"{run.problem.variables.name(j)} has grown to {evidence.point.x[j]:.3g}. If that is "
            "not expected, the objective only levels off there: add bounds, or try another x0."
        )
    return Stop(Status.CONVERGED)


def unbounded(run: Run, evidence: Evidence) -> Outcome:
    """Say how far the objective has decreased, and in which variable."""
    point = evidence.projected or evidence.point
    growth, where = run.origin.growth(point), ""
    if growth[j := int(growth.argmax())] > OUTGROWN:
        where = f" as {run.problem.variables.name(j)} goes to {point.x[j]:.3g}"
    advice = "Look for a missing bound or constraint, or a wrong sign."
    return Stop(Status.UNBOUNDED, f"The objective falls to {point.f:.3g}{where}. {advice}")


def ran_off(run: Run, evidence: Evidence) -> Outcome:
    """End a run that has reached infinity through infeasible points."""
    return Stop(Status.NO_PROGRESS, "The iterates ran off to infinity; add bounds.")


def overflow(run: Run, evidence: Evidence) -> Outcome:
    """End a run that could take no step at all."""
    return Stop(Status.NO_PROGRESS, "The first subproblem overflows; rescale the problem.")


def unexamined(run: Run, evidence: Evidence) -> Outcome:
    """End at a point where not every choice of pieces could be tried."""
    return Stop(
        Status.NO_PROGRESS,
        f"More than {MOST_CHOICES} combinations of concave pieces meet there. None of those tried "
        "leads down, but the others were not examined. Try a start off the kinks.",
    )


def no_progress(run: Run, evidence: Evidence) -> Outcome:
    """End with advice that suits the method, and the rows that are violated."""
    advice = "Check that the functions are smooth and that any derivatives given are right."
    if run.asked.capabilities.kinks:
        advice = "Declare the kinks with Max, Min, Norm1 or NormInf, or try another x0."
    elif evidence.findings and evidence.findings.kinked:
        advice = (
            "The functions have a kink there, where a poll proves nothing. If they are written "
            "with abs, max or min, use method=quasidifferentiable."
        )
    elif evidence.polled:
        advice = "Try another x0, or give `x_scale` if the variables differ in size."
    if evidence.best and evidence.tolerances.hold(evidence.best):
        return Stop(Status.NO_PROGRESS, advice)
    violated = np.flatnonzero(evidence.point.violation > evidence.tolerances.accepted)
    return Stop(Status.NO_PROGRESS, f"It violates {run.problem.rows.describe(violated)}. {advice}")


def unprojected(run: Run) -> Stop:
    """End where the linear rows could neither be met nor be shown to conflict."""
    return Stop(
        Status.NO_PROGRESS,
        "No point on the linear constraints was found, though they may have one. Rescale them, or "
        "give an x0 that satisfies them.",
    )


def infeasible(run: Run, evidence: Evidence) -> Outcome:
    """End with the rows that cannot hold together."""
    assert evidence.conflict is not None
    return in_conflict(run, evidence.conflict.rows)


def in_conflict(run: Run, rows: Indices) -> Stop:
    """Name the rows in conflict, and say what to try."""
    problem, run.conflict = run.problem, rows
    within = " within the bounds" if problem.model.has_bounds else ""
    together = " together" if rows.size > 1 else ""
    claim = f"It seems impossible to satisfy {problem.rows.describe(rows)}{together}{within}."
    if problem.rows.linear[rows].all():
        return Stop(Status.INFEASIBLE, f"{claim} Relax or remove a limit.")
    return Stop(
        Status.INFEASIBLE, f"{claim} Relax a limit, or try another x0: the search is local."
    )
