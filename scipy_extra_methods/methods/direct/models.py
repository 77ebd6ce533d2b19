"""Quadratic models of all the outputs, fitted to the points already paid for.

The fit is a regression with a prior. Each output is the last model, plus unknown linear and
quadratic terms, plus cubic and quartic ones that make far points count for less, plus noise.
With few points this is the least change to the Hessians in the Frobenius norm; with many it is
weighted least squares. No set of points is too badly placed for it, and it tells where the
models are uncertain.
"""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from ...arrays import TINY, Array, all_finite, clipped

# Sizes of the unknown terms at a distance of one radius, beside that of the quadratic one. The
# cubic term's falls with the root of the radius: Taylor's theorem makes it fall in proportion,
# but what is still unknown of the Hessian falls too.
CUBIC = 0.004
NOISY_CUBIC = 0.1  # noise brings far points into the fit, and they must not outweigh the near
LINEAR = 1e4
NUGGET = 1e-11  # keeps the system solvable when points repeat


class QuadraticModels:
    """``values + slopes @ move + move @ hessians @ move / 2`` for each output, about `x`."""

    def __init__(self, x: Array, values: Array) -> None:
        self.x, self.values = x, values
        self.slopes = np.zeros((values.size, x.size))
        self.hessians = np.zeros((values.size, x.size, x.size))

    def bends(self, moves: Array) -> Array:
        """Return the quadratic terms of the outputs, a row for each move."""
        return ((moves @ self.hessians) * moves).sum(axis=2).T / 2

    def predict(self, moves: Array) -> Array:
        """Return the outputs, a row for each move from `x`."""
        return self.values + moves @ self.slopes.T + self.bends(moves)

    def move_to(self, x: Array, values: Array) -> None:
        """Expand the same models about another point, where the outputs are `values`."""
        self.slopes = self.slopes + self.hessians @ (x - self.x)
        self.x, self.values = x, values

    def fit(
        self,
        moves: Array,
        outputs: Array,
        unit: Array,
        size: float,
        noise: Array,
        noisy: bool = False,
    ) -> None:
        """Fit to the outputs at ``x + moves``.

        The models are to serve within `size` times each variable's `unit`, and `noise` is
        relative to the quadratic term at that distance.
        """
        radius, cubic = size * unit, (NOISY_CUBIC if noisy else CUBIC) * size**0.5
        self._cubic = cubic
        self._radius, self._points = radius, (points := moves / radius)
        count, n = points.shape
        kernel = _kernel(points @ points.T, cubic)
        own = _own_variance((points * points).sum(axis=1), cubic) + noise**2
        kernel += noise.min(initial=1) ** 2  # the value at the centre is noisy too
        kernel.ravel()[:: count + 1] += own
        self._weights = weights = (kernel.diagonal() + TINY) ** -0.5
        system = np.zeros((count + n, count + n))
        system[:count, :count] = kernel * weights * weights[:, None]
        system[:count, count:] = linear = points * weights[:, None]
        system[count:, :count] = linear.T
        system.ravel()[count * (count + n + 1) :: count + n + 1] = -(LINEAR**-2)
        self._factors = dgetrf(system, overwrite_a=True)[:2]

        bends = self.bends(moves)
        residuals = outputs - self.values - moves @ self.slopes.T - bends
        sides = np.concatenate((residuals, bends), axis=1) * weights[:, None]
        solved, k = self._solve(sides, np.zeros((n, sides.shape[1]))), self.values.size
        # Curvature learnt elsewhere is dropped as far as that makes these points more likely.
        evidence = (sides[:, k:] * solved[:count, k:]).sum(axis=0)
        dropped = clipped(
            -(sides[:, k:] * solved[:count, :k]).sum(axis=0) / (evidence + TINY), 0, 1
        )
        dropped *= count > n + 1
        solved = solved[:, :k] + dropped * solved[:, k:]
        axes, amounts = points / radius, 2 * solved[:count].T * weights
        hessians = (1 - dropped[:, None, None]) * self.hessians + (axes.T * amounts[:, None]) @ axes
        slopes = self.slopes + solved[count:].T / radius
        sound = all_finite(hessians) and all_finite(slopes)
        self.hessians = hessians if sound else np.zeros_like(hessians)
        self.slopes = slopes if sound else np.zeros_like(slopes)

    def uncertainty(self, moves: Array) -> Array:
        """Return the variance of the last fit at each move, with the quadratic term's as unit."""
        targets = moves / self._radius
        shared = _kernel(self._points @ targets.T, self._cubic) * self._weights[:, None]
        explained = (np.concatenate((shared, targets.T)) * self._solve(shared, targets.T)).sum(
            axis=0
        )
        return _kernel((targets * targets).sum(axis=1), self._cubic) - explained

    def _solve(self, top: Array, bottom: Array) -> Array:
        return dgetrs(*self._factors, np.concatenate((top, bottom)))[0]


def _kernel(products: Array, cubic: float) -> Array:
    return products * products * (1 + cubic**2 * products)


def _own_variance(squares: Array, cubic: float) -> Array:
    return squares**2 * (NUGGET + (cubic**2 * squares) ** 2)
