"""Count the verdicts on the field cases: `python -m conformance.field [METHOD ...]`."""

import sys
from collections import Counter

import scipy_extra_methods

from . import CASES
from .judge import run

for name in sys.argv[1:] or ["sqp", "feasible_directions", "quasidifferentiable", "SLSQP"]:
    method, counts = getattr(scipy_extra_methods, name, name), Counter()
    for case in CASES:
        verdict, detail = run(case, method)
        counts[verdict] += 1
        if verdict != "ok":
            print(f"  {case.name}: {verdict}, {detail}", flush=True)
    print(
        f"{name}: {counts['ok']} of {len(CASES)} right, {counts['false-success']} false successes"
    )
