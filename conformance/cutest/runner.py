"""Run a solver on problems, each in a process of its own, and keep the peers' records."""

import json
import multiprocessing
import signal
import time
import warnings
from dataclasses import asdict, dataclass, field, replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from tqdm import tqdm

from conformance.cutest import judge
from conformance.cutest.collection import Entry
from conformance.cutest.modes import Mode, Posed
from conformance.cutest.solvers import solve

REPEATS = 3  # own time is the best of this many runs


@dataclass(frozen=True)
class Record:
    """One solver's run on one problem."""

    solved: bool = False
    success: bool = False
    false_success: bool = False
    evaluations: int = 0
    own_time: float = 0.0
    first_solution: int | None = None
    calls_outside: int = 0
    broken: bool = False  # the guarantee of feasible_directions failed
    qps: int = 0
    cvxopt_qps: int = 0  # the others were solved on the last active set
    note: str = ""


def run_one(solver: str, entry: Entry, mode: Mode, repeats: int = 1) -> Record:
    """Solve one problem in this process and judge the answer; with no `repeats`, untimed."""
    posed, own_time = Posed(entry.load(), mode), np.inf
    for _ in range(max(repeats, 1)):
        posed.reset()
        call = posed.arguments()
        began = time.perf_counter()
        x, success, fields = solve(solver, call, mode)
        own_time = min(own_time, time.perf_counter() - began - posed.function_time)
        if own_time > 1:  # long enough for one timing to be sound
            break
    found = judge.quality(posed, x / posed.x_unit, entry.best)
    named = posed.names_wrong_entry(fields.get("message", ""))
    record = Record(
        solved=bool(found.solves(mode)) or named,
        success=success,
        false_success=bool(success and found.is_wrong(mode)) and not named,
        evaluations=len(posed.asked),
        own_time=own_time if repeats else 0.0,
        first_solution=judge.first_solution(posed, entry.best) if mode.budget else None,
        calls_outside=judge.calls_outside(posed),
        qps=fields.get("nqp", 0),
        cvxopt_qps=fields.get("nqp", 0) - fields.get("nqp_reused", 0),
        note=", ".join(f"{name} {value:.1e}" for name, value in asdict(found).items()),
    )
    if not solver.startswith("feasible_directions"):
        return record
    posed.reset()  # a callback costs time, so the guarantee is checked on a run of its own
    solve(solver, posed.arguments() | {"callback": posed.watch}, mode)
    return replace(record, broken=judge.breaks_guarantee(posed))


@dataclass(frozen=True)
class Runner:
    """Runs solvers on lists of problems and stores the records in `folder`."""

    folder: Path
    jobs: int = 1
    cutoff: int = 60  # seconds for one problem
    _fresh: set[tuple[str, Mode, str]] = field(default_factory=set)  # run by this runner

    def records(
        self, solver: str, problems: list[Entry], mode: Mode, *, reuse: bool
    ) -> dict[str, Record]:
        """Return a record for each problem; with `reuse`, stored ones are not run again."""
        path = self.folder / f"scipy-{scipy.__version__}" / f"{mode.name}-{solver}.json"
        stored = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        known = {name for name in stored if reuse or (solver, mode, name) in self._fresh}
        missing = [entry for entry in problems if entry.name not in known]
        if missing:
            stored |= self._run(solver, missing, mode)
            self._fresh.update((solver, mode, entry.name) for entry in missing)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(stored, indent=1), encoding="utf-8")
        return {entry.name: Record(**stored[entry.name]) for entry in problems}

    def _run(self, solver: str, problems: list[Entry], mode: Mode) -> dict[str, Any]:
        problems[0].load()  # import S2MPJ once, before the forks
        context = multiprocessing.get_context("fork")
        repeats = REPEATS if self.jobs == 1 else 0  # beside other work, times mean little
        waiting, done = problems[::-1], {}
        running: dict[Any, tuple[str, Any]] = {}
        with tqdm(total=len(problems), desc=f"{mode.name}: {solver}", disable=None) as bar:
            while waiting or running:
                while waiting and len(running) < self.jobs:
                    entry, (receiver, sender) = waiting.pop(), context.Pipe(duplex=False)
                    task = (sender, solver, entry, mode, repeats, self.cutoff)
                    process = context.Process(target=_child, args=task)
                    process.start()
                    sender.close()
                    running[receiver] = (entry.name, process)
                for ready in wait(list(running)):
                    name, process = running.pop(ready)
                    done[name] = asdict(_receive(ready))
                    process.join()
                    bar.update()
        return done


def _child(
    pipe: Connection, solver: str, entry: Entry, mode: Mode, repeats: int, cutoff: int
) -> None:
    warnings.simplefilter("ignore")
    signal.alarm(cutoff)  # the default action ends this process, even inside compiled code
    try:
        pipe.send(run_one(solver, entry, mode, repeats))
    except Exception as error:  # a solver that raises has failed this problem, not the run
        pipe.send(Record(note=f"{type(error).__name__}: {error}"[:120]))


def _receive(pipe: Any) -> Record:
    try:
        return pipe.recv()
    except EOFError:
        return Record(note="crashed, or cut off")
