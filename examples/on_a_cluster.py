"""Evaluating on a Dask cluster, with a journal: kill the script, run it again, and it goes on.

It needs `pip install distributed`. For a real cluster, give `Client` its scheduler's address.
"""

import time

import numpy as np
from distributed import Client
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import sqp


def simulation(x):
    time.sleep(0.2)
    return np.cosh(x - np.linspace(0, 1, x.size)).sum()


if __name__ == "__main__":
    with Client(
        n_workers=2, threads_per_worker=4, host="127.0.0.1", dashboard_address=None
    ) as client:
        options = {"workers": client, "journal": "simulation.jsonl", "disp": 2}
        budget = LinearConstraint(np.ones(8), ub=3)
        minimize(simulation, np.full(8, 0.2), method=sqp, constraints=budget, options=options)
