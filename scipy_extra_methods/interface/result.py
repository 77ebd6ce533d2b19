"""The `OptimizeResult` of a run, with the fields that users of scipy's methods read."""

import time
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Array, largest, norm_inf
from ..derivatives.problem import Problem
from ..methods.iterate import Iterate
from ..problem.model import Function, Model
from ..problem.point import Point
from ..report.details import Details
from ..status import Status, Stop
from .driver import Run

MESSAGES = {
    Status.CONVERGED: "Optimization terminated successfully.",
    Status.TARGET_REACHED: "A feasible point with a value of at most `f_target` was found.",
    Status.INFEASIBLE: "No feasible point was found.",
    Status.NO_PROGRESS: "No step helps, yet the point cannot be shown to be a solution.",
    Status.ITERATION_LIMIT: "Iteration limit reached. Raise `maxiter`, or go on from `result.x`.",
    Status.EVALUATION_LIMIT: "Evaluation limit reached. Raise `maxfev`, or go on from `result.x`.",
    Status.TIME_LIMIT: "Time limit reached. Raise `maxtime`, or go on from `result.x`.",
    Status.UNBOUNDED: "The problem appears to be unbounded.",
    Status.NOT_FINITE: "The run could not start.",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}


def not_started(model: Model, method: str) -> OptimizeResult:
    """Return the result for a start that holds NaN or inf, at which nothing is called."""
    j = np.flatnonzero(~np.isfinite(np.clip(model.x0, model.lower, model.upper)))[0]
    stop = Stop(Status.NOT_FINITE, f"x0[{j}] is {model.x0[j]}; give a finite start.")
    counts = dict.fromkeys(("nit", "nfev", "njev"), 0)
    return OptimizeResult(
        _verdict(stop), x=model.x0, fun=np.nan, maxcv=np.nan, method=method, **counts
    )


def result_of(run: Run, stop: Stop, method: str) -> OptimizeResult:
    """Return the result of a run that ended with `stop`."""
    problem, evaluator = run.problem, run.problem.evaluator
    point = run.judge.final_point(stop.status)
    x, maxcv = problem.expand(point.x).copy(), largest(point.violation)
    stop = run.judge.leave_model_at(point, stop)
    derivative_fields = _derivative_fields(problem, run.judge.derivatives_at(point))
    worst_t = [_worst_t(problem, k, x) for k in range(len(problem.model.semi_infinite()))]
    bodies = np.concatenate((problem.rows.linear_bodies @ x, point.outputs[1:]))
    result = OptimizeResult(
        _verdict(
            stop,
            *problem.derivatives.complaints,
            *run.judge.remarks(),
            run.judge.drift(stop, point),
        ),
        fun=point.outputs.item(0),
        x=x,
        nit=run.nit,
        nfev=evaluator.calls[0],
        njev=problem.derivatives.count,
        maxcv=maxcv,
        noise=float(problem.derivatives.noise[0]),
        **derivative_fields,
        **run.judge.extra_fields(),
        nqp=problem.qp.count,
        nqp_reused=problem.qp.reused,
        method=method,
        state=run.judge.state(),
        details=_details(run, point),
        # trust-constr's names
        niter=run.nit,
        nhev=problem.hessians.calls[0],
        constr=_by_constraint(problem, bodies, x.copy()),
        constr_violation=maxcv,
        constr_nfev=_counts(problem, evaluator.calls),
        constr_njev=_counts(problem, evaluator.derivative_calls),
        constr_nhev=_counts(problem, problem.hessians.calls),
        execution_time=time.perf_counter() - run.began,
    )
    if worst_t:
        result.update(worst_t=worst_t)
    if run.settings.history:
        result.update(history=run.history)
    run.progress.summary(result)
    return result


def best_so_far(run: Run, method: str) -> OptimizeResult | None:
    """Return the best point of a run that was interrupted, without calling any user code."""
    point = run.judge.feasibility.best_seen()
    if point is None:
        return None
    return OptimizeResult(
        x=run.problem.expand(point.x).copy(),
        fun=point.f,
        maxcv=largest(point.violation),
        success=False,
        message="The run was interrupted.",
        nit=run.nit,
        nfev=run.problem.evaluator.calls[0],
        method=method,
    )


def _worst_t(problem: Problem, k: int, x: Array) -> float:
    """Return where a semi-infinite constraint is tightest, or NaN if a limit forbids the call."""
    try:
        work = problem.model.semi_infinite()[k].worst
        return float(problem.evaluator.at_model(f"worst t {k}", work, x)["t"])
    except Stop:
        return np.nan


def _details(run: Run, point: Point) -> Details:
    problem, rows, conflict = run.problem, run.problem.rows, run.judge.conflict
    sign, limit = rows.as_written()
    return Details(
        names=[constraint.name for constraint in rows.constraints],
        slices=rows.slices,
        intervals={maxima.name: maxima.interval for maxima in problem.model.semi_infinite()},
        bounds=(problem.model.lower, problem.model.upper),
        source=rows.source,
        sign=sign,
        limit=limit,
        equality=rows.equality,
        c=point.c,
        tolerance=run.judge.feasibility.tolerance(False),
        conflict=[] if conflict is None else conflict.tolist(),
        measured=run.judge.measured,
        trace=run.trace,
    )


def _verdict(stop: Stop, *remarks: str) -> dict[str, Any]:
    return {
        "message": " ".join(filter(None, (MESSAGES[stop.status], stop.detail, *remarks))),
        "success": stop.status.succeeded,
        "status": stop.status,
    }


def _by_constraint(problem: Problem, bodies: Array, of_bounds: Array) -> list[Array]:
    """Split a vector as trust-constr does: a part for each constraint, then one for the bounds."""
    return [bodies[part] for part in problem.rows.slices] + [of_bounds] * problem.model.has_bounds


def _counts(problem: Problem, calls: list[int]) -> list[int]:
    remaining = iter(calls[1:])
    counts = [
        next(remaining) if isinstance(c.body, Function) else 0 for c in problem.model.constraints
    ]
    return counts + [0] * problem.model.has_bounds


def _derivative_fields(problem: Problem, iterate: Iterate | None) -> dict[str, Any]:
    if iterate is None:
        return {}
    point = iterate.point
    gradient, forces, residual = np.zeros((3, problem.free.size))
    gradient[problem.free], forces[problem.free] = point.gradient, iterate.bound_multipliers
    residual[problem.free] = iterate.residual()
    v = problem.rows.per_body(iterate.multipliers)
    if problem.n < problem.free.size:  # fixed variables are never differenced
        fixed = ~problem.free
        linear, weights = (
            problem.rows.linear_bodies,
            np.append(1.0, problem.rows.per_output(iterate.multipliers)),
        )
        gradient[fixed] = problem.derivatives.along_fixed(point, np.eye(1, weights.size)[0])
        forces[fixed] = (
            -problem.derivatives.along_fixed(point, weights)
            - (v[: linear.shape[0]] @ linear)[fixed]
        )
    return {
        "jac": gradient,
        "optimality": norm_inf(residual),
        "multipliers": _slsqp_multipliers(problem, iterate.multipliers),
        "v": _by_constraint(problem, v, forces),
        "grad": gradient.copy(),
        "lagrangian_grad": residual,
    }


def _slsqp_multipliers(problem: Problem, multipliers: Array) -> Array:
    """Order and sign the multipliers as SLSQP does.

    Equalities come first. Then each constraint gives its lower rows and its upper rows, except
    that the inequalities of a constraint that also has equalities come last of all.
    """
    rows = problem.rows
    owner = np.empty(rows.body_count, int)
    for k, part in enumerate(rows.slices):
        owner[part] = k
    owner = owner[rows.source]
    mixed = np.zeros(len(rows.slices), bool)
    mixed[owner[rows.equality]] = True
    group = np.where(rows.equality, 0, 1 + mixed[owner])
    order = np.lexsort((rows.source, rows.sign, owner, group))
    return np.where(rows.equality, -multipliers, multipliers)[order] + 0.0
