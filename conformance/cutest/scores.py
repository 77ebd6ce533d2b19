"""From records to the rows of the table."""

from dataclasses import dataclass
from statistics import geometric_mean

import numpy as np

from conformance.cutest.runner import Record
from conformance.cutest.studies import Study

Records = dict[str, Record]


@dataclass(frozen=True)
class Score:
    """One solver's figures in one study; the ratios are to the study's first peer."""

    problems: int
    solved: int
    false: int
    evaluations: float | None
    tail: tuple[float, ...]  # of that ratio: its 90th percentile and its worst
    own_time: float | None
    outside: int
    broken: int
    cvxopt_share: float | None  # of the QPs


def score(records: Records, reference: Records) -> Score:
    """Sum up a solver's records. Ratios are geometric means over what both solve."""
    both = [name for name, record in records.items() if record.solved and reference[name].solved]

    def ratios(field: str) -> list[float]:
        pairs = [(getattr(records[name], field), getattr(reference[name], field)) for name in both]
        return [ours / theirs for ours, theirs in pairs if ours and theirs]

    def ratio(field: str) -> float | None:
        return geometric_mean(ratios(field)) if ratios(field) else None

    qps = sum(record.qps for record in records.values())
    return Score(
        len(records),
        sum(record.solved for record in records.values()),
        sum(record.false_success for record in records.values()),
        ratio("evaluations"),
        tuple(np.percentile(ratios("evaluations"), (90, 100))) if ratios("evaluations") else (),
        ratio("own_time"),
        sum(record.calls_outside > 0 for record in records.values()),
        sum(record.broken for record in records.values()),
        sum(record.cvxopt_qps for record in records.values()) / qps if qps else None,
    )


def targets(study: Study, found: Score) -> list[tuple[str, bool]]:
    """Return each of the study's targets in words, and whether it is met."""
    results = []
    if study.solved is not None:
        results.append((f"solved ≥ {study.solved}", found.solved >= study.solved))
    for field in ("false", "evaluations", "own_time", "outside", "broken"):
        limit, value = getattr(study, field), getattr(found, field)
        if limit is not None and value is not None:  # an untimed run has no own time
            words = f"{field.replace('_', ' ')} ≤ {limit:g}"
            results.append((words, value <= limit))
    return results


def table(results: list[tuple[Study, dict[str, Records]]]) -> str:
    """Return the scores as a Markdown table."""
    lines = ["| Mode, set | Solver | Solved | False | Evaluations | 90%, worst | Own time |"]
    lines[0] += " cvxopt | Targets |"
    lines.append("|---" * 9 + "|")
    for study, by_solver in results:
        reference = next(by_solver[s] for s in (*study.peers, study.method) if s in by_solver)
        for solver, records in by_solver.items():
            found, ours = score(records, reference), solver == study.method
            verdicts = targets(study, found) if ours else []
            cells = [
                f"{study.mode_name}, {study.subset} ({found.problems})" if ours else "",
                f"`{solver}`" if ours else solver,
                found.solved,
                found.false,
                "" if found.evaluations is None else f"{found.evaluations:.2f}",
                ", ".join(f"{ratio:.1f}" for ratio in found.tail),
                "" if found.own_time is None else f"{found.own_time:.2f}",
                "" if found.cvxopt_share is None else f"{found.cvxopt_share:.0%}",
                ", ".join(words if met else f"**missed: {words}**" for words, met in verdicts),
            ]
            lines.append("| " + " | ".join(map(str, cells)) + " |")
    return "\n".join(lines)


def losses(results: list[tuple[Study, dict[str, Records]]]) -> str:
    """List the problems that our methods leave unsolved; a star marks a false success."""
    lines = []
    for study, by_solver in results:
        records = by_solver[study.method].items()
        names = [n + "\\*" * r.false_success for n, r in records if r.false_success or not r.solved]
        lines.append(f"- {study.title}: {', '.join(names) or 'none'}")
    return "\n".join(lines)
