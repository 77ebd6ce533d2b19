"""Finding noise in the values of a direct search, at one evaluation if there is none."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import EPS, TINY, Array
from ...problem.point import Point

if TYPE_CHECKING:
    from .sampler import Sampler

PROBE = 1e-8  # lengths are in the sampler's units
ROOM = 1e-2  # that the line of the difference table needs
RESIZED = 3.0  # noise is often relative, so it is measured again when f changes by this factor


class NoiseWatch:
    """Probes for noise, and has it measured along a line inside the polyhedron."""

    def __init__(self, sampler: "Sampler") -> None:
        self._sampler, self._derivatives = sampler, sampler.problem.derivatives
        self._checked_f: float | None = None

    @property
    def present(self) -> bool:
        """Whether noise was given, or has been found."""
        return self._derivatives.measured_at is not None or self._derivatives.noise[0] > 0

    def watch(self, centre: Point) -> bool:
        """Check once, and again when f has changed its size; tell whether much has changed."""
        known = self._checked_f
        return not (
            known is not None and known / RESIZED <= abs(centre.f) <= known * RESIZED
        ) and self.check(centre)

    def check(self, centre: Point) -> bool:
        """Measure the noise at the centre if there is any; tell whether much has changed."""
        sampler = self._sampler
        smooth = self._checked_f is not None and not self.present
        if smooth or self._derivatives.measured_at is centre.x:
            return False
        if not len(moves := sampler.moves(centre.x, ROOM)):
            return False
        direction = sampler.problem.rng.dirichlet(np.full(len(moves), 0.5)) @ moves / ROOM
        self._checked_f = abs(centre.f)
        if not (self.present or self._surprises(centre, PROBE * direction)):
            return False

        def along(distances: Array) -> Array:
            points = sampler.evaluate(centre, distances[:, None] * direction, keep=False)
            return np.array([point.outputs for point in points])

        return self._derivatives.measure(centre, along)

    def _surprises(self, centre: Point, move: Array) -> bool:
        """Tell whether a tiny move changes an output far too much, or not at all."""
        sampler = self._sampler
        (probe,) = sampler.evaluate(centre, [move], keep=False)
        if probe.f == math.inf:
            self._checked_f = None
            return False
        moves, outputs = sampler.samples(centre)
        lengths = np.linalg.norm(moves / sampler.unit(centre.x), axis=1)
        near = np.argsort(np.where(lengths > 1e4 * PROBE, lengths, np.inf))[: 2 * move.size + 2]
        slopes = (np.abs(outputs[near] - centre.outputs) / (lengths[near, None] + TINY)).max(axis=0)
        change, rounding = (
            np.abs(probe.outputs - centre.outputs),
            1e2 * EPS * np.abs(centre.outputs),
        )
        stuck = (change == 0) & (np.abs(sampler.models.slopes @ move) > 1e2 * rounding + TINY)
        return bool(((change > 10 * PROBE * slopes + rounding) | stuck).any())
