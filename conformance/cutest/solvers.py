"""Our methods and their peers behind one signature."""

import importlib.util
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from conformance.cutest.modes import Mode

MAXITER = 1000
PEERS = ("SLSQP", "SLSQP-tight", "COBYLA", "COBYQA", "IPOPT", "Uno")
_PACKAGES = {"IPOPT": "cyipopt", "Uno": "unopy"}


def is_installed(solver: str) -> bool:
    """Tell whether the package that a solver needs is there."""
    return solver not in _PACKAGES or importlib.util.find_spec(_PACKAGES[solver]) is not None


def solve(solver: str, call: dict[str, Any], mode: Mode) -> tuple[np.ndarray, bool, Any]:
    """Return the solver's x, its claim of success and its other fields.

    A method of ours may carry options, as in ``"sqp:textbook=True"``.
    """
    if solver in _PACKAGES:
        return *{"IPOPT": _ipopt, "Uno": _uno}[solver](_Stacked(call)), {}
    budget = 500 * len(call["x0"])
    method: Any
    if solver in PEERS:
        method, options = {
            "SLSQP": ("SLSQP", {"maxiter": MAXITER}),
            "SLSQP-tight": ("SLSQP", {"maxiter": MAXITER, "ftol": 1e-10}),
            "COBYLA": ("COBYLA", {"maxiter": budget}),
            "COBYQA": ("COBYQA", {"maxfev": budget}),
        }[solver]
    else:
        name, *settings = solver.split(":")
        method = getattr(importlib.import_module("scipy_extra_methods"), name)
        options = {key: _literal(text) for key, text in (s.split("=") for s in settings)}
        if mode.budget:
            options["maxfev"] = budget
    result = minimize(method=method, options=options, **call)
    return result.x, bool(result.success), result


def _literal(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return {"True": True, "False": False}.get(text, text)


class _Stacked:
    """A call to `minimize` with all its rows in one dense block, as IPOPT and Uno take it."""

    def __init__(self, call: dict[str, Any]) -> None:
        self.call, self.x0, self.n = call, call["x0"], len(call["x0"])
        self.objective, self.gradient = call["fun"], call["jac"]
        bounds, self._blocks = call.get("bounds", Bounds()), call["constraints"]
        self.lb, self.ub = (np.broadcast_to(side, self.n) for side in (bounds.lb, bounds.ub))
        self._sizes = [len(values) for values in self._values(self.x0)]
        self.m = sum(self._sizes)
        self.lower = np.concatenate([[], *map(np.full, self._sizes, [c.lb for c in self._blocks])])
        self.upper = np.concatenate([[], *map(np.full, self._sizes, [c.ub for c in self._blocks])])
        self.triangle = np.tril_indices(self.n)
        if "hess" in call:  # IPOPT looks for the attribute
            self.hessian = self._hessian

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        return [c.A @ x if isinstance(c, LinearConstraint) else c.fun(x) for c in self._blocks]

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([[], *self._values(x)])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        blocks = [c.A if isinstance(c, LinearConstraint) else c.jac(x) for c in self._blocks]
        return np.concatenate([[], *map(np.ravel, blocks)])

    def _hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        total = weight * self.call["hess"](x)
        for block, v in zip(
            self._blocks, np.split(multipliers, np.cumsum(self._sizes)), strict=False
        ):
            if not isinstance(block, LinearConstraint):
                total = total + block.hess(x, v)
        return total[self.triangle]


def _ipopt(p: _Stacked) -> tuple[np.ndarray, bool]:
    import cyipopt

    solver = cyipopt.Problem(p.n, p.m, p, p.lb, p.ub, p.lower, p.upper)
    for option in (("print_level", 0), ("sb", "yes"), ("max_iter", MAXITER)):
        solver.add_option(*option)
    x, info = solver.solve(p.x0)
    return x, info["status"] in (0, 1)


def _uno(p: _Stacked) -> tuple[np.ndarray, bool]:
    import unopy

    def filling(function: Any) -> Any:
        return lambda x, out: np.copyto(out, function(np.array(x[: p.n])))

    model = unopy.Model(unopy.PROBLEM_NONLINEAR, p.n, p.lb, p.ub, unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, lambda x: p.objective(x[: p.n]), filling(p.gradient))
    if p.m:
        rows, columns = np.indices((p.m, p.n)).reshape(2, -1).tolist()
        pattern = (p.m * p.n, rows, columns)
        model.set_constraints(
            p.m, filling(p.constraints), p.lower, p.upper, *pattern, filling(p.jacobian)
        )
    if "hess" in p.call:
        rows, columns = (index.tolist() for index in p.triangle)
        model.set_lagrangian_hessian(
            len(rows),
            unopy.LOWER_TRIANGLE,
            rows,
            columns,
            lambda x, weight, v, out: np.copyto(out, p.hessian(x[: p.n], v[: p.m], weight)),
        )
        model.set_lagrangian_sign_convention(unopy.MULTIPLIER_POSITIVE)
    model.set_initial_primal_iterate(p.x0)
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    solver.set_option("logger", "SILENT")
    solver.set_option("max_iterations", MAXITER)
    result = solver.optimize(model)
    converged = result.solution_status == unopy.SolutionStatus.FEASIBLE_KKT_POINT
    return np.array(result.primal_solution[: p.n]), converged
