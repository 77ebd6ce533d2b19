"""Variables that are a large offset plus a small part, such as dates and map coordinates.

Their values overstate their sizes, and every tolerance would be too wide by the same factor.
"""

import numpy as np

from ..arrays import EPS, Array, largest
from ..problem.point import Point
from ..problem.scale import OFFSET
from .problem import Problem

MOST_GROUPS = 20  # each costs two evaluations
BENT = 0.1  # of a function's value and of its slope's effect, over a size divided by OFFSET


def recentre(problem: Problem, start: Array, point: Point) -> bool:
    """Measure variables from the start if they hardly moved, yet the functions bend around them."""
    scale, x = problem.scale, point.x
    if scale.given or largest(np.abs(x)) <= OFFSET:
        return False
    step, travelled = scale.for_tests(x) / OFFSET, np.maximum(np.abs(x - start), 1)
    suspects = np.flatnonzero((step > travelled) & (scale.origin == 0))
    if not suspects.size:
        return False
    step *= np.where(problem.upper - x >= x - problem.lower, 0.5, -0.5)
    groups = np.array_split(suspects, min(suspects.size, MOST_GROUPS))
    moves = [step * np.isin(np.arange(x.size), group) for group in groups]
    points = problem.evaluate_all([x + k * move for move in moves for k in (1, 2)])
    values = np.array([np.append(p.f, p.c) for p in (point, *points)])
    here, near, far = values[0], values[1::2], values[2::2]
    bend, slope = np.abs(far - 2 * near + here), np.abs(4 * near - far - 3 * here)
    rounding = 1e3 * EPS * np.append(0.0, problem.constant_terms)
    bent = (bend > BENT * np.maximum(np.abs(here), slope) + rounding).any(axis=1)
    if bent.any():
        chosen = np.concatenate([groups[k] for k in np.flatnonzero(bent)])
        scale.recentre(chosen, start, travelled)
    return bool(bent.any())
