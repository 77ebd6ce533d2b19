"""Steps 1 to 3 of Algorithm 2.1, with the maximum of the rows as its g (section 4)."""

from dataclasses import replace

import numpy as np

from ...arrays import EPS, Array, Indices, largest, norm_inf
from ...derivatives.oracle import Oracle
from ...matrices import dense
from ...problem.point import LinearizedPoint, Point
from ...subproblems.qp import QP
from ..kinked.direction import choices, grouped
from ..kinked.subproblem import FREE, concave, lift
from ..subproblem import programme

M = 0.1  # of Step 3


def advance(oracle: Oracle, point: LinearizedPoint, delta: float) -> LinearizedPoint | None:
    """Return the next iterate, or None if Step 2 stops."""
    qp, kinks = programme(oracle, point, np.eye(oracle.n)), point.kinks
    if kinks is None:
        directions = [_direction(oracle, qp, qp.limits.size)]
    else:
        near = kinks.values >= -delta  # J(x, delta)
        present = np.where(concave(kinks, qp.equality), kinks.chosen, FREE)
        fixed = (present != FREE)[kinks.owner]
        # A concave term gives only its gradient, as in (2.3).
        kinks = replace(kinks, values=np.where(near, np.where(fixed, 0.0, kinks.values), -np.inf))
        options = grouped(kinks, np.flatnonzero(kinks.rivals & fixed))
        every: list[Indices] = [present, *choices(present, options, oracle.rng)]
        directions = [
            _direction(oracle, lift(qp, point, kinks, w, False).qp, qp.limits.size) for w in every
        ]

    def improvement(trial: Point) -> float:  # H(trial, point)
        return max(trial.f - point.f, _g(oracle, trial)) if trial.f < np.inf else np.inf

    u, t = -max(float(d @ d) for d in directions), 1.0  # (2.8)
    while t * max(norm_inf(d / point.scale) for d in directions) > EPS:
        best = min(oracle.evaluate_all([point.x + t * d for d in directions]), key=improvement)
        if improvement(best) <= max(_g(oracle, point), 0) + M * t**2 * u:
            return oracle.linearize(best)
        t /= 2
    return None


def _g(oracle: Oracle, point: Point) -> float:
    return float(np.where(oracle.rows.equality, np.abs(point.c), point.c).max(initial=-np.inf))


def _direction(oracle: Oracle, qp: QP, m: int) -> Array:
    """Minimise ``d @ d / 2 + u`` with the objective's model and the first m rows below u."""
    rows, sides = dense(qp.rows), np.flatnonzero(qp.equality[:m])
    above = np.concatenate(([qp.gradient], -rows[sides], rows[:m]))
    all_rows = np.concatenate((above, rows[m:]))
    limits = np.concatenate(([0.0], -qp.limits[sides], qp.limits))
    equality = np.append(np.zeros(len(above), bool), qp.equality[m:])
    minimax = QP(qp.hessian, 0 * qp.gradient, all_rows, limits, equality, qp.lower, qp.upper)
    minimax = minimax.widened(
        np.zeros(1), np.ones(1), -1.0 * (np.arange(limits.size) < len(above))[:, None]
    )
    minimax.scale = np.append(np.ones(qp.gradient.size), largest(np.abs(above)) or 1.0)
    solution = oracle.qp.solve(minimax)
    return np.zeros(oracle.n) if solution is None else solution.x[: oracle.n]
