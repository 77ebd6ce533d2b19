"""Performance profiles (Dolan and Moré) and data profiles (Moré and Wild)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from conformance.cutest.collection import entries
from conformance.cutest.scores import Records
from conformance.cutest.studies import Study

BUDGETS = (10, 20, 30, 50)  # evaluations for each variable


def draw(title: str, by_solver: dict[str, Records], budget: bool, path: Path) -> None:
    """Save a data profile for a mode with a budget, else a performance profile."""
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    costs = _data_costs(by_solver) if budget else _performance_costs(by_solver)
    end = 500 if budget else 32
    for solver, cost in zip(by_solver, costs, strict=True):
        edges = np.geomspace(1, end, 400)
        axes.plot(edges, (cost[:, None] <= edges).mean(axis=0), label=solver)
    axes.set_xscale("log", base=10 if budget else 2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(title=title, xlim=(1, end), ylim=(0, 1))
    axes.set_xlabel("evaluations per variable" if budget else "evaluations over the fewest")
    axes.set_ylabel("share at the best known value" if budget else "share solved")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def small_budgets(results: list[tuple[Study, dict[str, Records]]]) -> str:
    """Return the data profiles at a few budgets, as a table of the problems solved."""
    lines = ["| Study | Solver | " + " | ".join(f"{b} n" for b in BUDGETS) + " |"]
    lines.append("|---" * (2 + len(BUDGETS)) + "|")
    for study, by_solver in results:
        if study.mode_name == "black-box":
            for solver, cost in zip(by_solver, _data_costs(by_solver), strict=True):
                counts = " | ".join(str(np.sum(cost <= budget)) for budget in BUDGETS)
                lines.append(f"| {study.title} | {solver} | {counts} |")
    return "\n".join(lines) if len(lines) > 2 else ""


def _performance_costs(by_solver: dict[str, Records]) -> np.ndarray:
    counts = np.array(
        [[r.evaluations if r.solved else np.inf for r in rs.values()] for rs in by_solver.values()]
    )
    return counts / np.minimum(counts.min(axis=0), 1e300)


def _data_costs(by_solver: dict[str, Records]) -> np.ndarray:
    size = {entry.name: entry.variables for entry in entries()}
    return np.array(
        [
            [(record.first_solution or np.inf) / size[name] for name, record in records.items()]
            for records in by_solver.values()
        ]
    )
