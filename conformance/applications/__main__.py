"""Time solvers side by side on application models or convex QPs, and judge their answers.

Times are CPU seconds on one thread, and ratios are geometric means, to the first solver, over
what both solve. IPOPT has exact derivatives in every mode, and limited memory in `jac`.
"""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"  # only read when numpy is first imported

import argparse
import math
import multiprocessing
import resource
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

from conformance.applications import models
from conformance.applications.tasks import ModelTask, QPTask

SETS = {
    "small": models.SMALL,
    "large": models.LARGE,
    "tenfold": models.TENFOLD,
    "networks": models.NETWORKS,
}
FEASIBLE, REFERENCE_CUTOFF = 1e-6, 300


@dataclass
class Record:
    """One solver's run on one task."""

    message: str = "cut off, or crashed"
    success: bool = False
    nit: int = 0
    nfev: int = 0
    seconds: float = math.nan
    memory: float = math.nan  # MiB added to the peak
    value: float = math.nan
    violation: float = math.nan
    verdict: str = "failed"


def child(pipe, task, solver, mode, cutoff):
    warnings.simplefilter("ignore")
    solve = task.prepared(solver, mode)
    peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    before, began = peak(), time.process_time()
    resource.setrlimit(resource.RLIMIT_CPU, (int(began) + cutoff + 1,) * 2)
    try:
        found = solve()
    except Exception as error:  # a solver that raises has failed this task, not the run
        return pipe.send(Record(f"{type(error).__name__}: {error}"))
    cost, x = (time.process_time() - began, peak() - before), found["x"]
    claims = (found[key] for key in ("message", "success", "nit", "nfev"))
    pipe.send(Record(*claims, *cost, float(task.call["fun"](x)), task.violation(x)))


def measure(task, solver, mode, cutoff):
    """Run one solver in a process of its own."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(sender, task, solver, mode, cutoff))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return Record()
    finally:
        process.join()


def compared(task, solvers, mode, cutoff):
    """Print and return a record for each solver."""
    reference, records = measure(task, "IPOPT", "hess", REFERENCE_CUTOFF), []
    for solver in solvers:
        same = (solver, mode) == ("IPOPT", "hess")
        records.append(r := reference if same else measure(task, solver, mode, cutoff))
        gap = task.gap(r.value, reference.value)
        if r.success:
            r.verdict = "solved" if r.violation <= FEASIBLE and gap <= task.allowed_gap else "false"
        print(
            f"{task.name:23}{solver:20}{r.verdict:7}{r.seconds:7.3f} s{r.memory:5.0f} MiB"
            f"{r.nit:5} it{r.nfev:6} calls  gap {gap:8.1e}  violation {r.violation:.0e}",
            str(r.message)[:60] * (not r.success),
            flush=True,
        )
    return records


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m conformance.applications", description=__doc__)
    add = parser.add_argument
    add("set", help=f"{', '.join(SETS)}, or a folder of Maros and Mészáros's QPs as .mat files")
    add("solvers", nargs="+", help="IPOPT, SLSQP, trust-constr, or one of ours, as in sqp:tol=1e-8")
    add("--mode", choices=["plain", "jac", "hess"], default="hess", help="the derivatives given")
    add("--only", nargs="+", default=[""], help="tasks whose names hold one of these")
    add("--cutoff", type=int, default=60, help="seconds for one run")
    add("--no-extras", action="store_true", help="run as if qdldl were not installed")
    arguments = parser.parse_args(argv)
    if arguments.no_extras:
        sys.modules["qdldl"] = None
    if arguments.set in SETS:
        tasks = [ModelTask(*instance) for instance in SETS[arguments.set]]
    else:
        tasks = [QPTask(path) for path in sorted(Path(arguments.set).glob("*.mat"))]
    if not (tasks := [t for t in tasks if any(part in t.name for part in arguments.only)]):
        parser.error(f"there is no such task in {arguments.set}")
    table = [compared(task, arguments.solvers, arguments.mode, arguments.cutoff) for task in tasks]
    for k, solver in enumerate(arguments.solvers):
        verdicts = [row[k].verdict for row in table]
        both = [row for row in table if row[k].verdict == row[0].verdict == "solved"]
        ratio = geometric_mean([row[k].seconds / row[0].seconds for row in both] or [math.nan])
        print(
            f"{solver}: {verdicts.count('solved')} of {len(table)} solved, "
            f"{verdicts.count('false')} false, time {ratio:.2f}"
        )


if __name__ == "__main__":
    main()
