"""What a solver is given in each mode, and the meter on what it asks for."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint


@dataclass(frozen=True)
class Mode:
    """One way of posing the problems."""

    name: str
    derivatives: int = 0  # the highest order given
    rescaled: bool = False
    noise: float = 0.0  # values are multiplied by 1 + noise * U(-1, 1), seeded by x
    failures: float = 0.0  # the share of points, seeded by x, where every function gives NaN
    wrong_sign: bool = False  # one entry of one first derivative is negated
    perturbed: bool = False  # each entry of x0 moves by up to a tenth of max(1, its size)
    budget: bool = False  # at most 500 n evaluations
    violation_tolerance: float = 1e-5
    gap_tolerance: float = 1e-5


MODES = {
    mode.name: mode
    for mode in (
        Mode("gradients", derivatives=1),
        Mode("hessians", derivatives=2),
        Mode("rescaled", derivatives=1, rescaled=True),
        Mode("wrong-sign", derivatives=1, wrong_sign=True),
        Mode("perturbed", derivatives=1, perturbed=True),
        Mode("perturbed-black-box", budget=True, perturbed=True, gap_tolerance=1e-4),
        Mode("differences"),
        Mode("noisy", noise=1e-6, violation_tolerance=1e-4, gap_tolerance=1e-2),
        Mode("black-box", budget=True, gap_tolerance=1e-4),
        Mode("rough", budget=True, noise=1e-3, violation_tolerance=1e-4, gap_tolerance=1e-2),
        Mode("failing", budget=True, failures=0.1, gap_tolerance=1e-4),
    )
}


class Posed:
    """A CUTEst problem in one mode, with a record of every call made to it.

    Values are remembered by x, since S2MPJ is slow and a timed run is repeated.
    """

    def __init__(self, problem: Any, mode: Mode) -> None:
        self.problem, self.mode = problem, mode
        self._rng = np.random.default_rng(zlib.crc32(problem.name.encode()))
        self.x_unit = self._units(problem.n, 3)
        self._f_unit = self._units(1, 6)[0]
        sizes = {"ub": problem.m_nonlinear_ub, "eq": problem.m_nonlinear_eq}
        self._c_units = {kind: self._units(m, 6) for kind, m in sizes.items() if m}
        sizes = {"ub": problem.m_linear_ub, "eq": problem.m_linear_eq}
        self._a_units = {kind: self._units(m, 6) for kind, m in sizes.items() if m}
        self.x0 = problem.x0
        if mode.perturbed:
            self.x0 = self.x0 + np.maximum(np.abs(self.x0), 1) * self._rng.uniform(
                -0.1, 0.1, problem.n
            )
        self._start = (np.clip(self.x0, problem.xl, problem.xu), self.x0)
        self._memory: dict[tuple[str, bytes], Any] = {}
        self.wrong = self._choose_entry() if mode.wrong_sign else None
        self.reset()

    def reset(self) -> None:
        """Clear the meter for another run."""
        self.asked: dict[tuple[bool, bytes], None] = {}  # (for derivatives, x), in order
        self.objective_points: list[np.ndarray] = []
        self.iterates: list[tuple[np.ndarray, int]] = []  # with the objective's calls so far
        self.function_time = 0.0

    def arguments(self) -> dict[str, Any]:
        """Return fresh keyword arguments for `scipy.optimize.minimize`."""
        problem, unit = self.problem, self.x_unit
        constraints = [self._linear(kind) for kind in self._a_units]
        constraints += [self._nonlinear(kind) for kind in self._c_units]
        call = {"x0": self.x0 * unit, "constraints": constraints}
        call["fun"] = self._metered("fun", lambda f: f * self._f_unit)
        if np.isfinite([problem.xl, problem.xu]).any():
            call["bounds"] = Bounds(problem.xl * unit, problem.xu * unit)
        if self.mode.derivatives >= 1:
            call["jac"] = self._metered("grad", lambda g: g * self._f_unit / unit)
        if self.mode.derivatives >= 2:
            call["hess"] = self._metered("hess", np.array)
        return call

    def exact(self, name: str, x: np.ndarray) -> Any:
        """Return the problem's own function `name` at x, in its original units."""
        key = (name, x.tobytes())
        if key not in self._memory:
            self._memory[key] = getattr(self.problem, name)(x)
        return self._memory[key]

    def watch(self, x: np.ndarray) -> None:
        """Record an iterate; this is a callback."""
        self.iterates.append((x / self.x_unit, len(self.objective_points)))

    def names_wrong_entry(self, message: str) -> bool:
        """Tell whether a message names the function, row and variable of the negated entry."""
        if self.wrong is None:
            return False
        name, row, column = self.wrong
        index = len(self._a_units) + (name == "jceq" and "ub" in self._c_units)
        whose = (
            "jac, the gradient"
            if name == "grad"
            else f"row {row} of the jac of constraints[{index}]"
        )
        return f"x[{column}], {whose}" in message

    def _choose_entry(self) -> tuple[str, int, int]:
        """Choose evenly among the entries that are not zero near the start."""
        p = self.problem
        x = np.clip(p.x0 + 0.01 * self._rng.uniform(0.5, 1, p.n), p.xl, p.xu)
        names = ["grad", *(f"jc{kind}" for kind in self._c_units)]
        places = [(n, np.argwhere(np.atleast_2d(self.exact(n, x)) * (p.xl < p.xu))) for n in names]
        entries = [(name, int(i), int(j)) for name, found in places for i, j in found]
        return entries[self._rng.integers(len(entries))] if entries else ("grad", 0, 0)

    def _units(self, size: int, decades: int) -> np.ndarray:
        return (
            10 ** self._rng.uniform(-decades, decades, size)
            if self.mode.rescaled
            else np.ones(size)
        )

    def _linear(self, kind: str) -> LinearConstraint:
        unit = self._a_units[kind]
        matrix = getattr(self.problem, f"a{kind}") * unit[:, None] / self.x_unit
        limit = getattr(self.problem, f"b{kind}") * unit
        return LinearConstraint(matrix, limit if kind == "eq" else -np.inf, limit)

    def _nonlinear(self, kind: str) -> NonlinearConstraint:
        unit, given = self._c_units[kind], {}
        if self.mode.derivatives >= 1:
            given["jac"] = self._metered(f"jc{kind}", lambda j: j * unit[:, None] / self.x_unit)
        if self.mode.derivatives >= 2:
            given["hess"] = self._metered(f"hc{kind}", lambda h, v: np.tensordot(v, h, 1))
        fun = self._metered(f"c{kind}", lambda c: c * unit)
        return NonlinearConstraint(fun, 0.0 if kind == "eq" else -np.inf, 0.0, **given)

    def _metered(self, name: str, convert: Callable[..., Any]) -> Callable[..., Any]:
        is_derivative = name not in ("fun", "cub", "ceq")

        def function(x: np.ndarray, *extra: Any) -> Any:
            began = time.perf_counter()
            original = np.asarray(x, float) / self.x_unit
            self.asked[is_derivative, original.tobytes()] = None
            if name == "fun":
                self.objective_points.append(original)
            value = convert(self.exact(name, original), *extra)
            if not is_derivative:
                value = self._spoiled(name, value, original)
            elif self.wrong and name == self.wrong[0]:
                np.atleast_2d(value)[self.wrong[1:]] *= -1
            self.function_time += time.perf_counter() - began
            return value

        return function

    def _spoiled(self, name: str, value: Any, x: np.ndarray) -> Any:
        mode, seed = self.mode, zlib.crc32(x.tobytes())
        if mode.noise:
            rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
            value = value * (1 + mode.noise * rng.uniform(-1, 1, np.shape(value)))
        fails = mode.failures and np.random.default_rng(seed).random() < mode.failures
        if fails and not any(np.array_equal(x, start) for start in self._start):
            value = value * np.nan
        return value
