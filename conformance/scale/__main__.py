"""Time and peak memory on large problems beside the peers, each run in a process of its own."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"  # only read when numpy is first imported

import argparse
import multiprocessing
import resource
import time
import warnings
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import Bounds, LinearConstraint, minimize

import scipy_extra_methods
from conformance.cutest.solvers import is_installed
from conformance.scale import families, ipopt

OURS, PEERS = (
    ("sqp", "interior_point", "feasible_directions", "quasidifferentiable"),
    ("IPOPT", "SLSQP", "trust-constr"),
)
# For each family: its sizes, and the solvers.
PLAN = {
    "sharpe": ((50, 200, 500, 5000), (*OURS, *PEERS)),
    "balls": ((100, 300, 1000), (*OURS, *PEERS)),
    "grid": ((2000, 20_000, 200_000), (*OURS, *PEERS)),
    "control": ((2000, 20_000, 200_000), ("sqp", "interior_point", "IPOPT", "trust-constr")),
    "pendulum": ((3000, 30_000), ("sqp", "interior_point", "IPOPT")),
    "membrane": ((2500, 25_000), ("sqp", "interior_point", "IPOPT")),
    "l1_fit": ((1000, 10_000, 100_000), ("quasidifferentiable", "SLSQP")),
    "black_box": ((10, 30, 100), ("filter_frames", "pattern_search", "COBYLA", "COBYQA")),
    "cutest": (("SVANBERG_100_100", "DTOC5_199_99", "ORTHREGA_133_64"), ("sqp", "IPOPT", "SLSQP")),
}
AGREEMENT = 1e-5  # of the value, relative, with the best feasible one; also the violation allowed


def violation(call, x):
    bounds = call.get("bounds", Bounds())
    sides = [(x, bounds)] + [
        (c.A @ x if isinstance(c, LinearConstraint) else c.fun(x), c) for c in call["constraints"]
    ]
    return max(np.max(np.maximum(c.lb - values, values - c.ub), initial=0) for values, c in sides)


def child(pipe, family, size, solver, *seed):
    warnings.simplefilter("ignore")
    call = getattr(families, family)(size, *seed)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    pipe.send(None)  # the cutoff runs from here
    if solver == "IPOPT":
        result = ipopt.solve(call)
    else:
        limit = 500 * len(call["x0"]) if solver == "COBYLA" else 1000
        options = {"maxiter": limit} if solver in ("SLSQP", "COBYLA") else {}
        options |= {"ftol": 1e-10} if solver == "SLSQP" else {}
        result = minimize(
            method=getattr(scipy_extra_methods, solver, solver), options=options, **call
        )
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    quality = call["fun"](result.x), violation(call, result.x)
    calls = result.nfev if family == "black_box" else 0
    pipe.send((seconds, (peak - before) / 1024, *quality, calls))


def measure(family, size, solver, cutoff, *seed):
    """Return seconds, MiB added, value, violation and calls; None if cut off or failed."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(sender, family, size, solver, *seed))
    process.start()
    sender.close()
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(cutoff) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


def cell(found, best):
    if found is None:
        return "cut off"
    seconds, memory, value, excess, calls = found
    off = max((value - best) / max(abs(best), 1), excess)
    cost = f"{calls} calls" if calls else f"{memory:.0f} MiB"
    return f"{seconds:.3g} s, {cost}" + f" (off by {off:.0e})" * bool(off > AGREEMENT)


def over_seeds(count, cutoff):
    """Print the time of `sqp` over SLSQP's on 20,000 dense rows, for several targets."""
    ratios = []
    for seed in range(count):
        ours, theirs = (measure("grid", 20_000, s, cutoff, seed)[0] for s in ("sqp", "SLSQP"))
        ratios.append(ours / theirs)
    print(f"grid 20000: {geometric_mean(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")


def draw(times_by_family, path):
    """Plot time against size, each solver in one colour throughout, and the peers dashed."""
    figure, lines = Figure(figsize=(13, 6.5), layout="constrained"), {}
    names = list(dict.fromkeys(solver for _, solvers in PLAN.values() for solver in solvers))
    for place, (family, times) in enumerate(times_by_family.items(), start=1):
        axes, sizes = figure.add_subplot(2, 4, place), PLAN[family][0]
        for solver, seconds in times.items():
            style = "o-" if hasattr(scipy_extra_methods, solver) else "o--"
            (lines[solver],) = axes.loglog(
                sizes[: len(seconds)], seconds, style, color=f"C{names.index(solver)}"
            )
        axes.set_xticks([], minor=True)
        axes.set_xticks(sizes, map(str, sizes))
        axes.set(title=family, xlabel="size", ylabel="seconds")
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=5)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(prog="python -m conformance.scale", description=__doc__)
    parser.add_argument("--family", nargs="+", choices=list(PLAN), default=list(PLAN))
    parser.add_argument(
        "--cutoff", type=float, default=20, help="seconds; larger sizes are then skipped"
    )
    parser.add_argument("--plot", type=Path, default=Path(".conformance/scale.png"))
    parser.add_argument("--seeds", type=int, help="only time grid 20000, on so many seeds")
    arguments, plotted = parser.parse_args(), {}
    if arguments.seeds:
        return over_seeds(arguments.seeds, arguments.cutoff)
    for family in arguments.family:
        sizes, solvers = PLAN[family]
        times = {solver: [] for solver in solvers if is_installed(solver)}
        print(f"\n| {family} |", " | ".join(times), "|\n" + "|---" * (len(times) + 1) + "|")
        for turn, size in enumerate(sizes):
            running = [s for s in times if len(times[s]) == turn or family == "cutest"]
            found = {solver: measure(family, size, solver, arguments.cutoff) for solver in running}
            best = min((f[2] for f in found.values() if f and f[3] <= AGREEMENT), default=np.inf)
            print(
                f"| {size} |",
                *(f"{cell(found[s], best) if s in found else ''} |" for s in times),
                flush=True,
            )
            for solver in filter(found.get, found):
                times[solver].append(found[solver][0])
        if family != "cutest":
            plotted[family] = times
    draw(plotted, arguments.plot)


if __name__ == "__main__":
    main()
