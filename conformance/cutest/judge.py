"""The scoring rule: a returned point is judged on the problem's own exact functions."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from conformance.cutest.modes import Mode, Posed

WRONG = 1e-3  # a success this far from feasible, or from optimal, is false


@dataclass(frozen=True)
class Quality:
    """How good a point is."""

    violation: float = np.inf
    gap: float = np.inf
    stationarity: float = np.inf

    def solves(self, mode: Mode) -> bool:
        """Tell whether the point counts as a solution; a local minimum does."""
        return (
            self.violation <= mode.violation_tolerance and self._error(mode) <= mode.gap_tolerance
        )

    def is_wrong(self, mode: Mode) -> bool:
        """Tell whether a claim of success at this point is false."""
        return self.violation > WRONG or self._error(mode) > (10 * WRONG if mode.noise else WRONG)

    def _error(self, mode: Mode) -> float:
        return min(self.gap, self.stationarity * (10 if mode.noise else 1))


def quality(posed: Posed, x: np.ndarray, best: float) -> Quality:
    """Measure the point x, given in the problem's original units."""
    if not np.isfinite(x).all():
        return Quality()
    value, worst = posed.exact("fun", x), violation(posed, x)
    if not np.isfinite([value, worst]).all():
        return Quality()
    gap = np.inf if np.isnan(best) else (value - best) / max(1, abs(best))
    return Quality(worst, gap, _stationarity(posed, x, value))


def violation(posed: Posed, x: np.ndarray) -> float:
    """Return the largest absolute violation at x."""
    return float(np.max(_inequalities(posed, x), initial=0.0))


def first_solution(posed: Posed, best: float) -> int | None:
    """Return how many objective calls it took to meet the mode's gap and violation."""
    mode = posed.mode
    for count, x in enumerate(posed.objective_points, 1):
        gap = (posed.exact("fun", x) - best) / max(1, abs(best))
        if gap <= mode.gap_tolerance and violation(posed, x) <= mode.violation_tolerance:
            return count
    return None


def calls_outside(posed: Posed) -> int:
    """Count objective calls outside the bounds, or beyond a linear row by more than rounding."""
    p, points = posed.problem, np.reshape(posed.objective_points, (-1, posed.problem.n))
    matrix, limit = np.vstack([p.aub, p.aeq, -p.aeq]), np.concatenate([p.bub, p.beq, -p.beq])
    rounding = 1e-12 * (1 + np.abs(points) @ np.abs(matrix).T + np.abs(limit))
    beyond = (points @ matrix.T - limit > rounding).any(axis=1)
    return int(np.sum(beyond | ((points < p.xl) | (points > p.xu)).any(axis=1)))


def breaks_guarantee(posed: Posed) -> bool:
    """Check the guarantee of `feasible_directions` on every iterate, from the first call on."""
    p = posed.problem
    if not posed.objective_points:
        return False

    def worst(x: np.ndarray) -> float:
        rounding = 1e-12 * (1 + np.abs(p.aub) @ np.abs(x) + np.abs(p.bub))
        sides = [posed.exact("cub", x), p.aub @ x - p.bub - rounding, p.xl - x, x - p.xu]
        return float(np.max(np.concatenate(sides), initial=0.0))

    iterates = [(posed.objective_points[0], 1), *posed.iterates]
    for (old, _), (new, _) in pairwise(iterates):
        if worst(old) and not worst(new) < worst(old):
            return True
        rises = not p.m_nonlinear_eq and posed.exact("fun", new) > posed.exact("fun", old)
        if not worst(old) and (worst(new) or rises):
            return True
    calls = next((calls for x, calls in iterates if not worst(x)), None)
    return calls is not None and any(map(worst, posed.objective_points[calls:]))


def _inequalities(posed: Posed, x: np.ndarray) -> np.ndarray:
    """Return every limit as a value that must be at most zero; an equality gives two."""
    p = posed.problem
    equalities = np.concatenate([p.aeq @ x - p.beq, posed.exact("ceq", x)])
    sides = [p.xl - x, x - p.xu, p.aub @ x - p.bub, posed.exact("cub", x)]
    return np.concatenate([equalities, -equalities, *sides])


def _stationarity(posed: Posed, x: np.ndarray, value: float) -> float:
    p, gradient, identity = posed.problem, posed.exact("grad", x), np.eye(x.size)
    equalities = np.vstack([p.aeq, posed.exact("jceq", x).reshape(-1, x.size)])
    sides = [-identity, identity, p.aub, posed.exact("jcub", x).reshape(-1, x.size)]
    normals = np.vstack([equalities, -equalities, *sides])
    slack = np.maximum(-_inequalities(posed, x), 0)
    slack[: 2 * len(equalities)] = 0
    limited = np.isfinite(slack)
    size = max(1, np.abs(gradient).max())
    system = np.vstack([normals[limited].T / size, slack[limited] / max(1, abs(value))])
    target = np.append(-gradient / size, 0)
    if not (np.isfinite(system).all() and np.isfinite(target).all()):
        return np.inf
    if not limited.any():
        return float(np.linalg.norm(target))
    return float(nnls(system, target, maxiter=100 * system.shape[1])[1])
