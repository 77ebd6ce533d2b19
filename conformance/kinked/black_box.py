"""Score direct searches on the kinked problems as black boxes, within 500 n evaluations.

python -m conformance.kinked.black_box filter_frames pattern_search COBYLA COBYQA NOMAD

The answer is judged on the exact functions. It is solved within 1e-3, and any other success is
false. NOMAD needs the package PyNomadBBO, and claims success when its mesh has become tiny.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections import Counter

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import scipy_extra_methods
from conformance.kinked.forms import error, posed
from conformance.kinked.problems import PROBLEMS

GAP, BUDGET, STEP = 1e-3, 500, 2e-4  # the first and the last are relative to max(1, |best|)
FORMS = {
    "exact": lambda value, size: value,
    "stepped": lambda value, size: np.floor(value / (STEP * size)) * STEP * size,
    "rounded": lambda value, size: float(f"{value:.4e}"),  # to five digits, as in an output file
}


def solve(problem, solver, form, cutoff=60.0, **options):
    """Return whether the answer is solved and whether it is claimed, and the result."""
    spoil, size = FORMS[form], max(1, abs(problem.best))
    call = posed(problem, lambda x: spoil(problem.plain(x), size), problem.limit)
    budget, deadline = BUDGET * len(problem.x0), time.process_time() + cutoff

    def watch(intermediate_result):
        if time.process_time() > deadline:
            raise StopIteration

    if solver == "NOMAD":
        result = _nomad(call, budget, cutoff)
    else:
        options |= {"maxiter" if solver == "COBYLA" else "maxfev": budget}
        method = getattr(scipy_extra_methods, solver, solver)
        result = minimize(method=method, callback=watch, options=options, **call)
    claimed = bool(result["success"]) and time.process_time() < deadline
    return bool(error(problem, result["x"]) <= GAP), claimed, result


def _nomad(call, budget, cutoff):
    """Run NOMAD with a progressive barrier; an equality becomes a band of a tenth of the gap."""
    import PyNomad

    def outputs(x):
        values = [call["fun"](x)]
        for row in call["constraints"]:
            linear = isinstance(row, LinearConstraint)
            values.append(abs(row.A @ x - row.lb).max() - GAP / 10 if linear else row.fun(x))
        return values

    def black_box(point):
        x = np.array([point.get_coord(j) for j in range(point.size())])
        point.setBBO(" ".join(repr(float(value)) for value in outputs(x)).encode())
        return 1

    lower, upper = np.array(call["bounds"], float).T.tolist() if call["bounds"] else ([], [])
    kinds = "BB_OUTPUT_TYPE OBJ" + " PB" * len(call["constraints"])
    settings = [kinds, f"MAX_BB_EVAL {budget}", f"MAX_TIME {int(cutoff)}", "DISPLAY_DEGREE 0"]
    found = PyNomad.optimize(black_box, [*map(float, call["x0"])], lower, upper, settings)
    return {"x": np.array(found["x_single_best"], float), "success": found["run_flag"] == 1}


def _child(pipe, problem, solver, form, cutoff):
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_CPU, (int(2 * cutoff) + 1,) * 2)  # NOMAD may overrun
    pipe.send(solve(problem, solver, form, cutoff)[:2])


def verdicts(*task):
    """Run in a process of its own; one that crashes has neither solved nor claimed."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (process := context.Process(target=_child, args=(sender, *task))).start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return False, False
    finally:
        process.join()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="+")
    parser.add_argument("--cutoff", type=float, default=10, help="CPU seconds for one run")
    arguments = parser.parse_args(argv)
    print("| Solver |", *(f"{form.title()}: solved, claimed, false |" for form in FORMS))
    print("|---" * (1 + len(FORMS)) + "|", flush=True)
    for solver in arguments.solvers:
        cells = []
        for form in FORMS:
            count = Counter(verdicts(p, solver, form, arguments.cutoff) for p in PROBLEMS)
            solved = count[True, True] + count[True, False]
            cells.append(f"{solved}, {count[True, True]}, {count[False, True]} |")
        print(f"| {solver} |", *cells, flush=True)


if __name__ == "__main__":
    main()
