"""Time repeated solves beside IPOPT, whose CasADi model is built outside the clock.

Every solver gets the same problems in plain NumPy, and the same starts: IPOPT's last plan, shifted.
A name with ``+state`` also gets ``warm_start=previous.state``. Figures are medians after the first
solve, and times are ratios of CPU time to IPOPT's.
"""

import argparse
import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import casadi
import numpy as np
from scipy.optimize import minimize

import scipy_extra_methods
from conformance.applications import symbolic

from . import battery, bicycle, portfolio


def loop(model, steps, solvers):
    """Return for each solver a row for each solve: right or not, the time, and the evaluations."""
    state, plan, rng = model.first_state(), model.first_plan(), np.random.default_rng(0)
    rows, states = {solver: [] for solver in solvers}, {}
    for k in range(steps):
        call = model.problem(state, k) | {"x0": plan}
        symbols = np.array([symbolic.Scalar(casadi.SX(value)) for value in state])
        built = symbolic.expressions(model.problem(symbols, k) | {"x0": plan})
        ipopt, began = symbolic.ipopt(call, built, bound_relax_factor=0), time.process_time()
        answer = ipopt()["x"]
        theirs, best = time.process_time() - began, call["fun"](answer)
        for solver in solvers:
            name, _, warm = solver.partition("+")
            options, began = {"warm_start": states.get(solver)} if warm else {}, time.process_time()
            result = minimize(
                method=getattr(scipy_extra_methods, name, name), options=options, **call
            )
            seconds, states[solver] = time.process_time() - began, result.get("state")
            right = result.success and result.fun <= best + 1e-5 * max(1, abs(best))
            rows[solver].append((right, seconds / theirs, result.nfev))
        state = model.advance(state, answer) + 0.01 * rng.standard_normal(len(state))
        plan = model.shifted(answer)
    return {solver: np.array(own) for solver, own in rows.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m conformance.loops", description=__doc__)
    parser.add_argument("solvers", nargs="*", default=["SLSQP", "sqp", "auto", "auto+state"])
    parser.add_argument("--steps", type=int, default=20)
    given = parser.parse_args()
    print("| Loop | Solver | Right | Time | Evaluations |\n|---|---|---|---|---|")
    for model in (bicycle, battery, portfolio):
        for solver, rows in loop(model, given.steps, given.solvers).items():
            _, seconds, calls = np.median(rows[1:], axis=0)
            name, right = model.__name__.rpartition(".")[2], int(rows[:, 0].sum())
            print(f"| {name} | {solver} | {right} | {seconds:.1f} | {calls:.0f} |", flush=True)
