"""Count the verdicts of some methods on generated problems."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"  # only read when numpy is first imported

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from . import FAMILIES, run

USUAL = "sqp:none auto:none interior_point:hess feasible_directions:jac filter_frames:none"


def main():
    parser = argparse.ArgumentParser(prog="python -m conformance.planted", description=__doc__)
    add = parser.add_argument
    add("runs", nargs="*", metavar="METHOD:MODE", help="MODE is what is given: none, jac or hess")
    add("--family", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    add("--seed", type=int, default=0, help="of the first problem; problem k has SEED + k")
    add("--count", type=int, default=300)
    add("--maxtime", type=float, default=10.0, help="seconds for one run of a method of ours")
    add("--jobs", type=int, default=1)
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + given.count)
    runs = given.runs or [*USUAL.split(), "pattern_search:none", "SLSQP:none"]
    with ProcessPoolExecutor(given.jobs) as pool:
        for family in given.family:
            for name, mode in (item.split(":") for item in runs):
                counts = Counter()
                solve = partial(run, family, name, mode, maxtime=given.maxtime)
                for verdict, description in pool.map(solve, seeds):
                    counts[verdict] += 1
                    if verdict != "right" and name.islower():
                        print(f"  {verdict}, {description}")
                print(f"{family}, {name}, {mode}: {dict(counts.most_common())}", flush=True)


if __name__ == "__main__":
    main()
