"""The calls to cvxopt, whose answers serve as guesses at the active set."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import cvxopt
import numpy as np
from scipy.linalg.lapack import dgeqp3

from ..arrays import Array, Indices, clipped, largest, norm_inf
from .kkt import ActiveSet, KKTSystem, LargeSystem
from .operators import Layout, structured

# A rough answer shows the active set of most problems, in a third of the iterations.
ROUGH = {"abstol": 3e-2, "reltol": 3e-2, "feastol": 3e-2, "maxiters": 15}
FINE = {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-9, "maxiters": 50, "kktreg": 1e-12}
LONG = {"abstol": 1e-7, "reltol": 1e-6, "feastol": 1e-6, "maxiters": 30}  # but not of large ones
SHARP = {"abstol": 1e-9, "reltol": 1e-10, "feastol": 1e-7, "maxiters": 30}  # with many near limits
PENALTY_RANGE = 1e7  # cvxopt gets no penalty above this multiple of the multipliers expected
RIDGE = 1e-10  # on the scaled Hessian, since cvxopt needs [P; A; G] of full rank
DEPENDENT = 1e-7  # an equality of unit length this near the span of others is left out


def guesses(system: KKTSystem, expect_violation: bool) -> Iterator[ActiveSet]:
    """Yield cvxopt's answers, the cheapest first, until the caller has one that it can verify."""
    elastic_rows = bool(np.isfinite(system.high[system.n :]).any())
    # Making every row hard gives a smaller problem, and the same answer if no row is violated.
    forms = [False, True] if elastic_rows and not expect_violation else [elastic_rows]
    first = LONG if isinstance(system, LargeSystem) else ROUGH
    if system.qp.often_violated and first is LONG:
        first = SHARP
    attempts = [(elastic, first) for elastic in forms] + [(elastic_rows, FINE)] * 2
    length = _likely_length(system)
    dual_unit = gradient = max(length, norm_inf(system.offset[: system.n]))
    for elastic, options in attempts:
        guess = _solve(system, length, dual_unit, elastic, options)
        if guess is not None:
            yield guess
        if options is FINE:  # its tolerances are absolute: once more, at the answer's own size
            found = 0.0 if guess is None else norm_inf(guess.values[: system.n])
            length = found if found > 0 else 1e-4 * length
            dual_unit = 1e4 * gradient if guess is None else norm_inf(guess.values) or gradient


def _likely_length(system: KKTSystem) -> float:
    """Estimate the size of the scaled solution."""
    n = system.n
    gradient, limits, low, high = system.offset[:n], system.offset[n:], system.low, system.high
    descent = clipped(-gradient, low[:n], high[:n])
    violation = np.minimum(np.where(system.qp.equality, np.abs(limits), -limits), high[n:])
    return max(norm_inf(descent), largest(violation)) or 1.0


def _solve(
    system: KKTSystem, length: float, dual_unit: float, elastic: bool, options: Any
) -> ActiveSet | None:
    """Solve with x in units of `length` and multipliers in units of `dual_unit`, if cvxopt can."""
    n, equality = system.n, system.qp.equality
    limits, gradient = system.offset[n:] / length, system.offset[:n] / dual_unit
    low, high = system.low[:n] / length, system.high[:n] / length

    # An elastic row gets a slack variable, and an elastic equality one for each side.
    elastic_rows = np.isfinite(system.high[n:]) & elastic
    above, below = elastic_rows.nonzero()[0], (elastic_rows & equality).nonzero()[0]
    owner, signs = np.concatenate((above, below)), np.ones(above.size + below.size)
    if owner.size:
        signs[: above.size] = -1
        gradient = np.append(
            gradient, np.minimum(system.high[n:][owner] / dual_unit, PENALTY_RANGE)
        )
        low, high = np.append(low, 0 * signs), np.append(high, np.full(signs.size, np.inf))
    floors, ceilings = np.isfinite(low).nonzero()[0], np.isfinite(high).nonzero()[0]
    sides = (~equality).nonzero()[0]
    exact: Indices = equality.nonzero()[0]
    distances = np.concatenate((limits[sides], -low[floors], high[ceilings]))
    shrink = 1 / np.maximum(distances, 1)  # far limits upset cvxopt's start
    layout, hessian = (
        Layout(owner, signs, sides, floors, ceilings, shrink),
        system.hessian * (length / dual_unit),
    )
    if isinstance(system, LargeSystem):
        p, g, a, factorise = structured(hessian, RIDGE, system.rows, exact, layout)
        kktsolver: Any = partial(_in_time, system, factorise)
    else:
        p, g, a, exact = _whole(hessian, system.rows, exact, layout)
        kktsolver = "ldl" if options is FINE else None
    try:
        q, h, b = map(_matrix, (gradient, distances * shrink, limits[exact]))
        settings = {"show_progress": False, **options}
        if callable(kktsolver):
            settings.pop("kktreg", None)
        answer = cvxopt.solvers.qp(p, q, g, h, a, b, kktsolver=kktsolver, options=settings)
    except (ValueError, ArithmeticError):
        return None
    x, slack, dual, exact_dual = (np.array(answer[key]).ravel() for key in "xszy")

    multipliers = np.zeros(limits.size)
    multipliers[sides], multipliers[exact] = (dual * shrink)[: sides.size], exact_dual
    values = np.concatenate((x[:n] * length, multipliers * dual_unit))
    if not np.isfinite(values).all():
        return None
    touching = dual > slack
    held = np.zeros(gradient.size, int)
    held[floors[touching[sides.size : sides.size + floors.size]]] = -1
    held[ceilings[touching[sides.size + floors.size :]]] = 1
    row_state = np.zeros(limits.size, int)
    row_state[sides[~touching[: sides.size]]] = -1
    row_state[above[held[n : n + above.size] == 0]] = 1
    row_state[below[held[n + above.size :] == 0]] = -1
    return ActiveSet(values, np.concatenate((held[:n], row_state)))


def _in_time(system: LargeSystem, factorise: Any, scaling: Any) -> Any:
    system.check_time()
    return factorise(scaling)


def _whole(
    hessian: Array, rows: Array, exact: Indices, layout: Layout
) -> tuple[Any, Any, Any, Indices]:
    """Return cvxopt's P, G and A as matrices, and the equalities that A holds."""
    if slacks := layout.owner.size:
        columns = np.zeros((len(rows), slacks))
        columns[layout.owner, np.arange(slacks)] = layout.signs
        rows, hessian = np.hstack((rows, columns)), np.pad(hessian, (0, slacks))
    exact, identity = _independent(rows, exact), np.eye(len(hessian))
    faces = np.concatenate(
        (rows[layout.sides], -identity[layout.floors], identity[layout.ceilings])
    )
    return (
        _matrix(hessian + RIDGE * identity),
        _matrix(faces * layout.shrink[:, None]),
        _matrix(rows[exact]),
        exact,
    )


def _independent(rows: Array, chosen: Indices) -> Indices:
    """Return a largest independent subset of the chosen rows, as cvxopt requires."""
    if not chosen.size:
        return chosen
    factors, order = dgeqp3(rows[chosen].T)[:2]
    rank = np.count_nonzero(np.abs(factors.diagonal()) > DEPENDENT)
    return chosen[order[:rank] - 1]


def _matrix(array: Array) -> Any:
    if array.size:
        return cvxopt.matrix(array)
    return cvxopt.matrix(0.0, (0, array.shape[1] if array.ndim == 2 else 1))
