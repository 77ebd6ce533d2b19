"""Looking for the lowest of many local minima, by a pool of starts, `basinhopping` and `shgo`."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import basinhopping, minimize, shgo
from scipy.stats import qmc

from scipy_extra_methods import sqp

BOUNDS = [(-3, 3), (-3, 3)]
DISC = {"type": "ineq", "fun": lambda x: 6 - x[0] ** 2 - x[1] ** 2}


def landscape(x):
    return np.sin(3 * x[0]) * np.cos(2 * x[1]) + 0.1 * ((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2)


def solve(start):
    return minimize(landscape, start, method=sqp, bounds=BOUNDS, constraints=DISC)


starts = qmc.scale(qmc.Sobol(2, seed=0).random(32), *np.transpose(BOUNDS))
with ThreadPoolExecutor() as pool:
    runs = [run for run in pool.map(solve, starts) if run.success]
result = min(runs, key=lambda run: run.fun)

local = {"method": sqp, "bounds": BOUNDS, "constraints": DISC}
hopped = basinhopping(landscape, [0, 0], niter=30, stepsize=1.5, minimizer_kwargs=local, seed=0)
sampled = shgo(
    landscape,
    BOUNDS,
    constraints=DISC,
    n=64,
    sampling_method="halton",
    minimizer_kwargs={"method": sqp},
)

print(f"pool {result.fun:.6f}, basinhopping {hopped.fun:.6f}, shgo {sampled.fun:.6f}")
