"""Print our methods beside SLSQP and COBYLA on the OpenMDAO models."""

import warnings

import scipy_extra_methods as package
from conformance.mdao.models import MODELS, drive

GRADIENT = [package.sqp, package.feasible_directions, package.quasidifferentiable]
DIRECT = [package.filter_frames, package.pattern_search]

warnings.simplefilter("ignore")
print("| Derivatives | Method | " + " | ".join(build.__name__ for build in MODELS) + " |")
print("|---" * (2 + len(MODELS)) + "|")
for derivatives, methods in ((True, ["SLSQP", *GRADIENT]), (False, ["COBYLA", *DIRECT, *GRADIENT])):
    for method in methods:
        cells = []
        for build in MODELS:
            found = drive(build, method, derivatives)
            right = found.error <= 1e-6 and found.violation <= 1e-6
            remark = "" if right else f" (off by {max(found.error, found.violation):.0e})"
            cells.append(f"{found.runs}{remark}{'' if found.success else ' (failure)'}")
        name = method if isinstance(method, str) else f"`{method.__name__}`"
        print(f"| {'given' if derivatives else 'none'} | {name} | {' | '.join(cells)} |")
