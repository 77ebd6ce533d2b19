"""Measure what workers and warm starts save.

python -m conformance.expensive
"""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import filter_frames, pattern_search, sqp

WORKERS = 8


def slow(x):
    time.sleep(0.1)
    return np.cosh(x - np.linspace(0, 1, 8)).sum() + np.diff(x) @ np.diff(x)


def seconds(method, workers):
    options = {"workers": workers} | (
        {"batch_size": WORKERS} if method is not sqp and workers != 1 else {}
    )
    began, budget = time.perf_counter(), LinearConstraint(np.ones(8), ub=3)
    assert minimize(
        slow, np.full(8, 0.2), method=method, constraints=budget, options=options
    ).success
    return time.perf_counter() - began


def frontier(method, warm, gradients, count=50):
    """Return the evaluations along an efficient frontier of 20 assets, and the values found."""
    rng = np.random.default_rng(0)
    loadings, mean = 0.1 * rng.normal(size=(20, 4)), rng.uniform(0.02, 0.12, 20)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, 20))
    result, evaluations, values = None, 0, []
    for target in np.linspace(mean.mean(), 0.95 * mean.max(), count):
        result = minimize(
            lambda w: w @ covariance @ w,
            np.full(20, 0.05) if result is None else result.x,
            jac=(lambda w: 2 * covariance @ w) if gradients else None,
            method=method,
            bounds=[(0, 1)],
            constraints=LinearConstraint([np.ones(20), mean], [1, target], [1, np.inf]),
            options={"warm_start": result if warm else None},
        )
        assert result.success
        evaluations += result.nfev + gradients * result.njev
        values.append(result.fun)
    return evaluations, values


if __name__ == "__main__":
    from distributed import Client

    for gradients in (True, False):
        warm, cold = (frontier(sqp, start, gradients)[0] for start in (True, False))
        print(f"{gradients=}: {warm} evaluations warm, {cold} from x alone, {warm / cold:.2f}")
    print("\n| Method | Alone | Speed-up on threads | On Dask |\n|---|---|---|---|")
    cluster = dict(
        n_workers=2, threads_per_worker=WORKERS // 2, host="127.0.0.1", dashboard_address=None
    )
    with ThreadPoolExecutor(WORKERS) as threads, Client(**cluster) as client:
        seconds(sqp, client)  # the workers import their modules
        for method in (sqp, filter_frames, pattern_search):
            alone, *shared = (seconds(method, workers) for workers in (1, threads.map, client))
            print(
                f"| `{method.__name__}` | {alone:.1f} s |", *(f"{alone / t:.1f} |" for t in shared)
            )
