"""Finite differences that stay inside the bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask, all_finite

# Multiples of the step. The first pattern that fits the bounds and gives finite values is used.
FORWARD = ((1.0,), (-1.0,), (0.5,), (-0.5,), (0.25,), (-0.25,))
CENTRAL = ((1.0, -1.0), (1.0, 2.0), (-1.0, -2.0), (0.1, -0.1), (0.1, 0.2), (-0.1, -0.2))
BATCH_ENTRIES = 2**22  # the most numbers in one batch of points

Sampler = Callable[[Array], Array]  # maps a stack of points to a stack of outputs


class Differences(NamedTuple):
    """Derivatives along each variable, with NaN where none could be had."""

    first: Array  # (outputs, variables)
    second: Array  # the same shape; zero from forward differences


def differentiate(
    sample: Sampler,
    x: Array,
    outputs: Array,
    steps: Array,
    box: tuple[Array, Array],
    central: bool,
    columns: Mask | None = None,
) -> Differences:
    """Differentiate along the variables in `columns`, or along all, in as few batches as can be."""
    lower, upper = box
    first, second = np.full((x.size, outputs.size), np.nan), np.zeros((x.size, outputs.size))
    patterns = np.array(CENTRAL if central else FORWARD)
    targets = x + patterns[:, :, None] * np.minimum(steps, (upper - lower) / 4)
    untried = ((targets >= lower) & (targets <= upper) & (targets != x)).all(axis=1)
    if columns is not None:
        untried &= columns
    while (todo := untried.any(axis=0).nonzero()[0][: 1 + BATCH_ENTRIES // x.size]).size:
        choice = untried.argmax(axis=0)[todo]
        moved = targets[choice, :, todo]  # (variables, points of the pattern)
        points = np.empty((*moved.shape, x.size))
        points[:] = x
        points[np.arange(todo.size), :, todo] = moved
        change = sample(points.reshape(-1, x.size)).reshape(*moved.shape, -1) - outputs
        offsets = (moved - x[todo, None])[:, :, None]
        slopes = change / offsets
        found, half_curvature = slopes[:, 0], 0.0
        if central:  # the parabola through the three points
            half_curvature = (slopes[:, 0] - slopes[:, 1]) / (offsets[:, 0] - offsets[:, 1])
            found = found - half_curvature * offsets[:, 0]
        missing = ~np.isfinite(first[todo])
        first[todo] = np.where(missing, found, first[todo])
        second[todo] = np.where(missing, 2 * half_curvature, second[todo])
        if all_finite(first):
            break
        untried[choice, todo] = False
        untried[:, np.isfinite(first).all(axis=1)] = False
    return Differences(first.T, second.T)
