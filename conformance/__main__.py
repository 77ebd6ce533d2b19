"""Score the methods on CUTEst beside their peers, and print each target with its figure."""

import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"  # only read when numpy is first imported

import argparse
from dataclasses import replace
from pathlib import Path

from conformance.cutest import profiles, scores
from conformance.cutest.collection import entries
from conformance.cutest.modes import MODES
from conformance.cutest.runner import Runner
from conformance.cutest.solvers import is_installed
from conformance.cutest.studies import STUDIES


def parse(argv=None):
    parser = argparse.ArgumentParser(prog="python -m conformance", description=__doc__)
    add = parser.add_argument
    add("--method", nargs="+", choices=sorted({study.method for study in STUDIES}))
    add("--mode", nargs="+", choices=list(MODES))
    add("--problems", nargs="+", metavar="NAME", help="only these; targets assume the whole set")
    add("--options", default="", help="for our methods, as in textbook=True:tol=1e-9")
    add("--jobs", type=int, default=1, help="runs at a time; own time is measured only with 1")
    add("--cutoff", type=int, default=60, help="seconds for one problem")
    add("--folder", type=Path, default=Path(".conformance"), help="for records and plots")
    add("--reuse", choices=["none", "peers", "all"], default="peers", help="stored records to use")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.problems or ()) - {entry.name for entry in entries()}:
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    return arguments


def main(argv=None):
    arguments = parse(argv)
    runner, results = Runner(arguments.folder, arguments.jobs, arguments.cutoff), []
    for study in STUDIES:
        problems = [e for e in entries(study.subset) if e.name in (arguments.problems or [e.name])]
        chosen = study.method in (arguments.method or [study.method])
        if not (problems and chosen and study.mode_name in (arguments.mode or MODES)):
            continue
        study = replace(study, method=f"{study.method}:{arguments.options}".rstrip(":"))
        by_solver = {}
        for solver in filter(is_installed, (study.method, *study.peers)):
            reuse = arguments.reuse in (("all",) if solver == study.method else ("all", "peers"))
            by_solver[solver] = runner.records(solver, problems, study.mode, reuse=reuse)
        results.append((study, by_solver))
        picture = arguments.folder / (
            study.title.replace(", ", "-").replace(" ", "-").replace(":", "-") + ".png"
        )
        profiles.draw(study.title, by_solver, study.mode.budget, picture)
    print(profiles.small_budgets(results), end="\n\n")
    print(scores.table(results), "Unsolved:", scores.losses(results), sep="\n\n")
    print(f"\nThe profiles are in {arguments.folder}.")


if __name__ == "__main__":
    main()
