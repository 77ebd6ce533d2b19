"""Score methods on exact penalties, f + w |h| and f + w max(g, 0), as the weight w grows.

Solved means within 1e-3 of the least value, and any other success is false.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
from numpy.linalg import norm
from scipy.optimize import minimize

import scipy_extra_methods

WEIGHTS = (1e2, 1e4, 1e6, 1e8)


def problems(rng):
    """Return seven problems in four variables: each objective, penalty and least value."""
    t, rows = 2 * rng.normal(size=4), rng.normal(size=(2, 4))
    a, bowl, slope = rows[0], lambda x: (x - t) @ (x - t), lambda x: t @ x
    circles = lambda x: abs(x[:2] @ x[:2] - 1) + max(x[2:] @ x[2:] - 1, 0)
    return [
        (bowl, lambda x: abs(a @ (x - t)), 0.0),
        (bowl, lambda x: abs(a @ (x - t) + 1), 1 / (a @ a)),
        (bowl, lambda x: max(a @ (x - t) + 1, 0), 1 / (a @ a)),
        (bowl, lambda x: abs(rows @ (x - t) + 1).sum(), np.linalg.inv(rows @ rows.T).sum()),
        (slope, lambda x: abs(x @ x - 1), -norm(t)),
        (slope, lambda x: max(x @ x - 1, 0), -norm(t)),
        (slope, circles, -norm(t[:2]) - norm(t[2:])),
    ]


def verdicts(solver, weight, seed):
    """Yield for each problem whether it is solved, and whether success is claimed."""
    rng, method = np.random.default_rng(seed), getattr(scipy_extra_methods, solver, solver)
    for objective, penalty, best in problems(rng):
        fun = lambda x, f=objective, p=penalty: f(x) + weight * p(x)
        options = {"maxiter" if method is solver else "maxfev": 5000}
        result = minimize(fun, rng.normal(size=4), method=method, options=options)
        yield bool(fun(result.x) - best <= 1e-3 * max(1, abs(best))), bool(result.success)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102])
    given = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    print("| Solver |", *(f"w = {weight:.0e}: solved, false |" for weight in WEIGHTS))
    print("|---" * (1 + len(WEIGHTS)) + "|")
    for solver in given.solvers:
        counts = (Counter(v for s in given.seeds for v in verdicts(solver, w, s)) for w in WEIGHTS)
        cells = (f"{c[True, True] + c[True, False]}, {c[False, True]} |" for c in counts)
        print(f"| {solver} |", *cells, flush=True)


if __name__ == "__main__":
    main()
