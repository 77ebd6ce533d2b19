"""Three models, and a way to drive each with any method.

OpenMDAO runs its model in the objective. Its constraints and gradients only read the last state,
and its constraint Jacobians read what the objective's gradient has cached.
"""

import os
from contextlib import nullcontext
from typing import NamedTuple

os.environ.setdefault("OPENMDAO_REPORTS", "0")

import numpy as np
import openmdao.api as om

from scipy_extra_methods import substitute

SEGMENTS = 8
MOMENTS = np.diff(np.linspace(0, 1, SEGMENTS + 1) ** 3) / 3  # the integral of s**2 over each


def paraboloid(model):
    """A tilted bowl, on the line y = x - 15."""
    cost = om.ExecComp(["f = (x - 3)**2 + x * y + (y + 4)**2 - 3", "gap = x - y"], x=50.0, y=50.0)
    model.add_subsystem("bowl", cost, promotes=["*"])
    for name in "xy":
        model.add_design_var(name, lower=-50, upper=50)
    model.add_objective("f")
    model.add_constraint("gap", equals=15)


def sellar(model):
    """Sellar, Batill and Renaud's two coupled disciplines, converged by Gauss-Seidel."""
    z = np.array([5.0, 2.0])
    cycle = model.add_subsystem("cycle", om.Group(), promotes=["*"])
    cycle.add_subsystem(
        "d1", om.ExecComp("y1 = z[0]**2 + z[1] + x - 0.2 * y2", z=z), promotes=["*"]
    )
    cycle.add_subsystem("d2", om.ExecComp("y2 = (y1**2)**0.25 + z[0] + z[1]", z=z), promotes=["*"])
    cycle.nonlinear_solver = om.NonlinearBlockGS(atol=1e-13, rtol=1e-13, maxiter=60, iprint=-1)
    cycle.linear_solver = om.DirectSolver()
    model.add_subsystem("cost", om.ExecComp("f = x**2 + z[1] + y1 + exp(-y2)", z=z), promotes=["*"])
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10)
    model.add_design_var("x", lower=0, upper=10)
    model.add_objective("f")
    model.add_constraint("y1", lower=3.16)
    model.add_constraint("y2", upper=24)


def beam(model):
    """The heights of a cantilever of fixed volume that make its tip deflect least."""
    heights = np.full(SEGMENTS, 0.8)
    formulas = ["f = sum(moments / h**3)", f"volume = sum(h) / {SEGMENTS}"]
    model.add_subsystem("beam", om.ExecComp(formulas, h=heights, moments=MOMENTS), promotes=["*"])
    model.add_design_var("h", lower=0.01, upper=10)
    model.add_objective("f")
    model.add_constraint("volume", upper=1)


# Each model with its least value. The beam's heights go as the fourth roots of its moments.
MODELS = {paraboloid: -325 / 12, sellar: 3.18339395, beam: (MOMENTS**0.25).sum() ** 4 / SEGMENTS**3}


class Outcome(NamedTuple):
    """A run, judged by what the model holds afterwards."""

    success: bool
    error: float
    violation: float
    runs: int


def _violation(value, limit):
    lower, upper = (
        limit[side] if limit["equals"] is None else limit["equals"] for side in ("lower", "upper")
    )
    return value - np.clip(value, lower, upper)


def drive(build, method, derivatives):
    """Optimise a model, through the driver's SLSQP set-up or, without derivatives, COBYLA's.

    A `method` that is a name leaves scipy's own solver in place.
    """
    problem = om.Problem()
    build(problem.model)
    problem.driver = driver = om.ScipyOptimizeDriver(
        optimizer="SLSQP" if derivatives else "COBYLA", tol=1e-8, maxiter=2000, disp=False
    )
    problem.setup()
    with nullcontext() if isinstance(method, str) else substitute(SLSQP=method, COBYLA=method):
        success = problem.run_driver().success
    values, limits = driver.get_constraint_values(), problem.model.get_constraints()
    violations = [_violation(values[name], limit) for name, limit in limits.items()]
    error = abs(problem.get_val("f").item() / MODELS[build] - 1)
    return Outcome(success, error, max(np.abs(v).max() for v in violations), driver.iter_count)
