"""Posing a kinked problem to a solver, and judging the answer."""

import time

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from scipy_extra_methods import Compose, Max, Min, Norm1, quasidifferentiable, sqp

GAP = 1e-6  # relative to max(1, |best|); also the violation allowed
CUTOFF = 5  # seconds for a peer
WRONG = 1e-4  # a success this far off is false


def error(problem, x):
    """Return the larger of the gap and the violation, from the problem's own plain functions."""
    gap = (problem.plain(x) - problem.best) / max(1, abs(problem.best))
    rows = [np.abs(c.A @ x - c.lb).max() for c in problem.more.get("constraints", ())]
    return max(gap, *rows, problem.limit(x) if problem.limit else 0)


def verdict(problem, x, success):
    """Return "solved", "false" or "failed"."""
    found = error(problem, x)
    return "solved" if found <= GAP else "false" if success and found > WRONG else "failed"


def solve_plain(problem, method, **options):
    """Solve the problem as a user would write it."""
    result = minimize(
        method=method, options=options, **posed(problem, problem.plain, problem.limit)
    )
    return verdict(problem, result.x, result.success), result


def solve_by_peer(problem, method):
    """Solve it by one of scipy's methods; a run that is cut off claims nothing."""
    deadline = time.perf_counter() + CUTOFF

    def watch(intermediate_result):
        if time.perf_counter() > deadline:
            raise StopIteration

    result = minimize(method=method, callback=watch, **posed(problem, problem.plain, problem.limit))
    return verdict(problem, result.x, result.success and time.perf_counter() < deadline)


def solve_declared(problem):
    """Solve with declared terms; return the verdict and the distinct points evaluated."""
    points = set()

    def declared(side):
        terms = [
            weight * kind(_metered(pieces, points, len(problem.x0)))
            for weight, kind, pieces in side.terms
        ]
        return Compose(lambda x, *values: side.smooth(x) + sum(values), *terms)

    limit = problem.declared_limit and declared(problem.declared_limit)
    result = minimize(
        method=quasidifferentiable, **posed(problem, declared(problem.objective), limit)
    )
    return verdict(problem, result.x, result.success), len(points)


def solve_with_slacks(problem):
    """Solve by `sqp` with a variable for each kink; None if a concave term forbids that."""
    n, points, start, rows = len(problem.x0), set(), list(problem.x0), []

    def smoothed(side):
        spans = []
        for weight, kind, pieces in side.terms:
            if (weight < 0) != (kind is Min):
                raise NotImplementedError
            metered, sign = _metered(pieces, points, n), -1 if kind is Min else 1
            signs = [sign] if kind in (Max, Min) else [1, -1]
            first = np.max([s * np.array(pieces(np.array(start[:n]))) for s in signs], axis=0)
            span = slice(len(start), len(start) + (first.size if kind is Norm1 else 1))
            start.extend(first if kind is Norm1 else [first.max()])
            rows.append(
                lambda z, f=metered, span=span, signs=signs: np.ravel(
                    [s * np.array(f(z[:n])) - z[span] for s in signs]
                )
            )
            spans.append((abs(weight), span))
        return lambda z: side.smooth(z[:n]) + sum(weight * z[span].sum() for weight, span in spans)

    try:
        objective = smoothed(problem.objective)
        rows.extend([smoothed(problem.declared_limit)] if problem.declared_limit else [])
    except NotImplementedError:
        return None
    extra = len(start) - n
    linear = [
        LinearConstraint(np.pad(c.A, ((0, 0), (0, extra))), c.lb, c.ub)
        for c in problem.more.get("constraints", ())
    ]
    bounds = problem.more.get("bounds", [(None, None)] * n) + [(None, None)] * extra
    constraints = linear + [NonlinearConstraint(row, -np.inf, 0) for row in rows]
    result = minimize(objective, start, method=sqp, bounds=bounds, constraints=constraints)
    return verdict(problem, result.x[:n], result.success), len(points)


def _metered(function, points, n):
    """Record the distinct x, so that the slacks' differences are free."""
    return lambda x: points.add(x[:n].tobytes()) or function(x)


def posed(problem, objective, limit):
    """Return the arguments of `minimize`."""
    limits = [NonlinearConstraint(limit, -np.inf, 0)] if limit else []
    constraints = [*problem.more.get("constraints", ()), *limits]
    return dict(
        fun=objective, x0=problem.x0, bounds=problem.more.get("bounds"), constraints=constraints
    )
