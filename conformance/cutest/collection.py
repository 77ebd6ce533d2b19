"""The problems to score on, with their subsets and best known values."""

import csv
import inspect
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from conformance.cutest import groups


@dataclass(frozen=True)
class Entry:
    """One row of ``problems.csv``, on which the methods are tuned, or of ``further.csv``."""

    name: str
    variables: int
    best: float  # the least feasible value that SLSQP, COBYLA, COBYQA, IPOPT or Uno reached, or NaN
    subsets: frozenset[str]

    def load(self, quick: bool = True) -> Any:
        """Return the problem as an ``optiprofiler.Problem``, with our evaluator if `quick`."""
        from optiprofiler.problem_libs.s2mpj import s2mpj_load

        problem = s2mpj_load(self.name)
        if quick:
            native = inspect.getclosurevars(problem._fun).nonlocals["p"]
            native.evalgrsum = partial(groups.evaluate, native)
            native.getglobs()  # the constants of the elements, which never change
            native.getglobs = lambda: None
        return problem


def entries(subset: str = "") -> list[Entry]:
    """Return the problems that lie in every subset named, as in ``"small linear"``."""
    table = [*map(_entry, _rows("problems.csv")), *map(_further_entry, _rows("further.csv"))]
    return [entry for entry in table if entry.subsets >= set(subset.split())]


def _rows(file: str) -> list[dict[str, str]]:
    return [*csv.DictReader(Path(__file__).with_name(file).read_text("utf-8").splitlines())]


def _further_entry(row: dict[str, str]) -> Entry:
    subsets = frozenset({"further", row["set"]})
    return Entry(row["name"], int(row["variables"]), float(row["best"] or "nan"), subsets)


def _entry(row: dict[str, str]) -> Entry:
    subsets = {"all"} | {key for key in ("small", "linear", "inequality") if row[key] == "1"}
    subsets |= {"nonlinear"} if row["linear"] == "0" else set()
    subsets |= {"no-equality"} if row["equalities"] == "0" else set()
    if row["name"].startswith("HS"):
        subsets.add("HS")
    return Entry(row["name"], int(row["variables"]), float(row["best"]), frozenset(subsets))
