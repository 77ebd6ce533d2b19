"""Sizing a beam with a simulator that sometimes fails, on four workers and with a journal."""

import tempfile
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import filter_frames

simulations = []


def simulate(heights):
    """Stand in for a program that computes a stepped cantilever, and fails on one mesh in ten."""
    simulations.append(heights)
    if zlib.crc32(heights.tobytes()) % 10 == 0:
        raise RuntimeError("the mesh could not be made")
    return np.sum([19, 7, 1] / heights**3)


def deflection(heights):
    try:
        return simulate(heights)
    except RuntimeError:
        return np.nan  # says "no value here"; an exception would end the run


def solve(journal):
    with ThreadPoolExecutor(4) as pool:
        return minimize(
            np.sum,  # the weight
            [5.0, 5.0, 5.0],
            method=filter_frames,
            bounds=[(0.5, 10)],
            constraints=NonlinearConstraint(deflection, -np.inf, 1),
            options={"workers": pool.map, "batch_size": 4, "journal": journal},
        )


with tempfile.TemporaryDirectory() as folder:  # in real work, a file that you keep
    result = solve(Path(folder, "beam.jsonl"))
    paid = len(simulations)
    again = solve(Path(folder, "beam.jsonl"))

print(f"heights {result.x.round(3)}, after {paid} simulations")
print(f"run again, it needed {len(simulations) - paid} more")
