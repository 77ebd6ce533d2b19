"""Variables whose tiny scale is an accident, as when a row at the start is zero but for rounding.

No step of that length changes anything, so the start would pass for a solution. Each such scale s_j
is enlarged until a step of s_j in x_j changes some function by more than a small share.
"""

import numpy as np

from ..arrays import EPS, TINY, Array, Mask, clipped, largest
from ..derivatives.room import inward
from ..matrices import Matrix, largest_in_rows, scaled
from ..problem.point import Point
from .state import Run

SUSPECT = 1e-5  # of the scale that a variable gets when nothing is known of it
RESPONSE = 1e-5  # the share by which a function must change, or depart from linear
GROWTH = 1e3  # of a scale to which no function responds
ROUNDING = 100 * EPS  # of terms of the usual scale, which a tiny move mistakes for curvature


def enlarged(run: Run, point: Point, jacobian: Matrix) -> Array | None:
    """Return the typical magnitudes if any must grow. `jacobian` is that of f and the rows."""
    scale = run.context.scale
    usual = np.minimum(scale.width, 1.0)
    suspects = scale.typical < SUSPECT * usual
    if not np.count_nonzero(suspects):
        return None
    responses = _Responses(run, point, jacobian, suspects)
    found = responses.effective_scale(scale.typical * suspects, usual * suspects)
    typical = np.where(suspects, found, scale.typical)
    return typical if (typical > scale.typical).any() else None


class _Responses:
    """The functions at the start, and how they respond to a move.

    A *lone* function has no magnitude but what the suspects give it. It changes by its whole
    value however small they are, so only its curvature tells of their scale.
    """

    def __init__(self, run: Run, point: Point, jacobian: Matrix, suspects: Mask) -> None:
        self._run, self._point, self._x = run, point, point.x
        self._rows, self._slopes = jacobian[1:], (slopes := abs(jacobian))
        self._values = point.values()
        own, others = (
            largest_in_rows(scaled(slopes, None, run.context.scale.typical * chosen))
            for chosen in (suspects, ~suspects)
        )
        self._lone = (others <= RESPONSE * own) & (RESPONSE * np.abs(self._values) <= own)
        self._lone[1:] &= own[1:] > 0
        magnitudes = np.maximum(np.abs(self._values), others)
        self._magnitudes = np.where(self._lone | (magnitudes == 0), np.inf, magnitudes)

    def effective_scale(self, first: Array, usual: Array) -> Array:
        """Return the scale at which some function changes or curves by about its own magnitude."""
        if largest(self._slopes @ first / self._magnitudes) > RESPONSE:
            return first
        touched = self._lone & (self._slopes @ first > 0)
        size = first
        while True:
            change, curvature = self._response(size)
            curvature -= ROUNDING / largest(size / (usual + TINY))
            share = max(change, curvature)
            if share > RESPONSE or (size == usual).all():
                break
            size = clipped(GROWTH * size, EPS * usual, usual)
        # A linear programme in small units has no curvature, but f and its rows agree on the scale.
        if size is first or (touched[0] and touched[1:].any() and curvature <= RESPONSE):
            return first
        return np.minimum(size / np.clip(share, RESPONSE, 1) ** 0.5, usual)

    def _response(self, size: Array) -> tuple[float, float]:
        """Return the largest shares by which a move changes a function, and departs from linear."""
        near, far = self._changes(size)
        effects = np.maximum(np.abs(far), np.append(TINY, (self._slopes @ size)[1:] + TINY))
        curvatures = self._lone * np.abs(far - 2 * near) / effects
        return largest(np.nan_to_num(np.abs(far) / self._magnitudes)), largest(
            np.nan_to_num(curvatures)
        )

    def _changes(self, size: Array) -> Array:
        """Return how the functions change over half of a move of some size, and over all of it."""
        run, oracle, x = self._run, self._run.oracle, self._x
        uneven = 0.75 + np.sin(np.arange(x.size) ** 2) / 4  # so that effects do not cancel
        end = x + size * uneven * np.where(oracle.upper - x >= x - oracle.lower, 0.5, -0.5)
        end += inward(oracle, end, self._point.c + self._rows @ (end - x), self._rows, size / 10)
        if run.algorithm.capabilities.stays_inside:
            unit = np.maximum(size, run.context.scale.typical)
            end = (
                x if (inside := oracle.polyhedron.nearest(end, unit, oracle.qp)) is None else inside
            )
        points = oracle.evaluate_all([(x + end) / 2, end])
        return np.array([np.append(p.outputs[0], p.c) for p in points]) - self._values
