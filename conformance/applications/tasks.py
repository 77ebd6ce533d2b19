"""A model or a QP, posed for each solver, with the rule that judges an answer."""

import ast
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import casadi
import numpy as np
from scipy import io, sparse
from scipy.optimize import Bounds, LinearConstraint, minimize

import scipy_extra_methods
from conformance.applications import symbolic

MANY_MINIMA = ("electrons",)


def through_scipy(call, solver):
    """Return a function that runs a method, which may carry options: ``sqp:tol=1e-8``."""
    name, *settings = solver.split(":")
    options = {"SLSQP": dict(maxiter=1000, ftol=1e-8), "trust-constr": dict(maxiter=1000)}
    options = options.get(name, {}) | {
        key: ast.literal_eval(value) for key, value in (setting.split("=") for setting in settings)
    }
    return partial(
        minimize, method=getattr(scipy_extra_methods, name, name), options=options, **call
    )


@dataclass
class ModelTask:
    """Solved means claimed, feasible to 1e-6, and near the value of IPOPT with Hessians."""

    build: object
    size: object

    def __post_init__(self):
        self.name, self.call = f"{self.build.__name__} {self.size}", self.build(self.size)
        self.allowed_gap = 2e-3 if self.build.__name__ in MANY_MINIMA else 1e-4

    def prepared(self, solver, mode):
        """Return what is timed. In the mode `plain` that includes building IPOPT's model."""
        call = self.call
        if solver == "IPOPT":
            hessians = "limited-memory" if mode == "jac" else "exact"
            options = dict(bound_relax_factor=0, hessian_approximation=hessians)
            built = lambda: symbolic.ipopt(call, symbolic.expressions(call), **options)
            return (lambda: built()()) if mode == "plain" else built()
        if mode != "plain":
            dense = solver == "SLSQP"
            call = symbolic.with_derivatives(call, mode == "hess" and not dense, dense)
        return through_scipy(call, solver)

    def violation(self, x):
        sides = [(c.fun(x), c) for c in self.call["constraints"]]
        sides.append((x, self.call.get("bounds", Bounds())))
        return max(max(np.max(c.lb - v), np.max(v - c.ub), 0) for v, c in sides)

    def gap(self, value, best):
        return (value - best) / abs(best)


@dataclass
class QPTask:
    """A QP of Maros and Mészáros, from zero, with its gradient, Hessian and one sparse constraint.

    The file holds P, q, r, A, l and u, and the last n rows of A are the bounds. Solved means
    claimed, feasible to 1e-6 of each row's size, and within 1e-5 of IPOPT's value.
    """

    path: Path
    allowed_gap = 1e-5

    def __post_init__(self):
        data, self.name = io.loadmat(self.path), self.path.stem
        q, lower, upper, (constant,) = (data[key].astype(float).ravel() for key in "qlur")
        lower[lower < -9e19], upper[upper > 9e19], m = -np.inf, np.inf, lower.size - q.size
        p, rows = (sparse.csr_array(data[key].astype(float)) for key in "PA")
        self.p, self.q, self.rows = p, q, LinearConstraint(rows[:m], lower[:m], upper[:m])
        self.call = dict(
            fun=lambda x: x @ (p @ x) / 2 + q @ x + constant,
            x0=np.zeros(q.size),
            jac=lambda x: p @ x + q,
            hess=lambda x: p,
            bounds=Bounds(lower[m:], upper[m:]),
            constraints=[self.rows],
        )

    def prepared(self, solver, mode):
        """Return what is timed."""
        if solver != "IPOPT":
            return through_scipy(self.call, solver)
        x = casadi.SX.sym("x", self.q.size)
        p, rows = (casadi.DM(sparse.csc_matrix(matrix)) for matrix in (self.p, self.rows.A))
        symbols = x, casadi.bilin(p, x, x) / 2 + casadi.dot(self.q, x), [casadi.densify(rows @ x)]
        return symbolic.ipopt(self.call, symbols, bound_relax_factor=1e-10)

    def violation(self, x):
        rows, body = self.rows, self.rows.A @ x
        excess = np.maximum(rows.lb - body, body - rows.ub)
        return (excess / np.maximum(1, abs(rows.A) @ abs(x))).max(initial=0)

    def gap(self, value, best):
        return (value - best) / max(1, abs(best))
