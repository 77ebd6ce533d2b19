"""Score `quasidifferentiable` and scipy's methods on the kinked problems."""

import warnings
from collections import Counter
from statistics import geometric_mean

from conformance.kinked.forms import solve_by_peer, solve_declared, solve_plain, solve_with_slacks
from conformance.kinked.problems import PROBLEMS
from scipy_extra_methods import quasidifferentiable


def row(label, verdicts):
    counts = Counter(verdicts)
    print(f"| {label} | {counts['solved']} | {counts['false']} |", flush=True)


warnings.simplefilter("ignore")
print(f"| Solver, form | Solved of {len(PROBLEMS)} | False |\n|---|---|---|")
row("`quasidifferentiable`, plain", [solve_plain(p, quasidifferentiable)[0] for p in PROBLEMS])
declared = [solve_declared(p) for p in PROBLEMS]
row("`quasidifferentiable`, declared", [verdict for verdict, _ in declared])
row(
    "`quasidifferentiable`, plain, `trace=False`",
    [solve_plain(p, quasidifferentiable, trace=False)[0] for p in PROBLEMS],
)
for peer in ("SLSQP", "COBYLA", "COBYQA"):
    row(f"{peer}, plain", [solve_by_peer(p, peer) for p in PROBLEMS])
slacks = map(solve_with_slacks, PROBLEMS)
ratios = [ours[1] / theirs[1] for ours, theirs in zip(declared, slacks, strict=True) if theirs]
print(
    f"\nDeclared, over `sqp` on the {len(ratios)} problems that have a slack form: "
    f"{geometric_mean(ratios):.2f} times the evaluations, and at most {max(ratios):.2f}."
)
