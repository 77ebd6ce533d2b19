"""Count the verdicts on the field cases, and see whether they hang on the last bit of x0."""

import argparse
import sys
from collections import Counter

import scipy_extra_methods

from . import CASES
from .judge import run

parser = argparse.ArgumentParser(prog="python -m conformance.field", description=__doc__)
parser.add_argument("methods", nargs="*", default=["sqp", "auto", "quasidifferentiable", "SLSQP"])
parser.add_argument("--nudges", type=int, default=0, help="moved starts for each case")
given, changed = parser.parse_args(), 0
for name in given.methods:
    method, counts = getattr(scipy_extra_methods, name, name), Counter()
    for case in CASES:
        verdict, detail = run(case, method)
        counts[verdict] += 1
        if verdict != "ok":
            print(f"  {case.name}: {verdict}, {detail}", flush=True)
        for seed in range(given.nudges):
            if (moved := run(case, method, seed))[0] != verdict:
                changed += 1
                print(f"  {case.name}, nudge {seed}: {', '.join(moved)}", flush=True)
    print(
        f"{name}: {counts['ok']} of {len(CASES)} right, {counts['false-success']} false successes"
    )
sys.exit(f"{changed} verdicts changed with the last bit of x0." if changed else 0)
