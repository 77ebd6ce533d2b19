"""Exact derivatives of plain functions, from their tapes, for as long as those agree with them.

The values that a run uses always come from the user's functions. The tapes are replayed wherever a
derivative is wanted, and must give those same values to rounding.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, clipped
from ..evaluation.calls import Call, Data
from ..evaluation.evaluator import Evaluator
from ..evaluation.identity import digest
from ..matrices import Matrix, is_dense, rows_of, scaled, stacked, suited
from ..problem.model import JointDerivatives, Model
from ..status import Status, Stop
from ..tracing.leaks import together
from ..tracing.lender import MOST_ATTEMPTS, Lender
from ..tracing.recording import as_data, as_text, record
from ..tracing.tape import Tape, Untraceable
from .replay import Replay, Written

# Tapes are written this far from the point, relatively. There no two values are equal by chance,
# and agreement at both points checks a directional derivative.
BESIDE_START = 1e-7
MOST_DIFFERENCED = 10**7  # entries of a Jacobian that is differenced at one point
MOST_ROUGH = 2  # points at which a call-out has no slopes, and the whole function is differenced
# Entries of one array operation for each variable. A tape costs a hundred calls of such code.
WORTHWHILE = 10**5
# Nodes. A longer tape gains nothing from company, and is not compiled again when another changes.
LONG_TAPE = 20_000
# The cost of a tape in plain calls, and the nodes below which that is small beside the other work.
TAPE_COST, SHORT_TAPE = 30, 5000
ZIGZAG = 3  # crossings of one kink, which show that it may be active at the answer
TURNS_OFTEN = (
    "its branches turn so often that differences cost less than new tapes. Write them with `max`, "
    "`min` and `abs`, which need none"
)
DISAGREES = (
    "its values differ from its tape's, as with randomness, a state between calls, or a test of "
    "the argument's type. Make it depend on its arguments alone, or give it a `jac`"
)


class Finding(NamedTuple):
    """What tracing has shown of a function."""

    opaque: str = ""  # why it cannot be followed
    kinked: bool = False
    branched: bool = False
    has_hessian: bool = False
    leaks: bool = False  # a value leaves the tape, and must be shown not to come back
    calls: str = ""  # the library functions that are differenced


class TapeFailed(Stop):
    """A function that was followed has turned out to be opaque."""

    def __init__(self, k: int, reason: str) -> None:
        super().__init__(Status.NO_PROGRESS)
        self.k, self.reason = k, reason


class Tapes(JointDerivatives):
    """The tapes of a model's functions.

    A `guarded` objective is called only where the run has been. A `costly` model is traced once, so
    its library calls do not become nodes, whose repetitions no limit would count.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        model: Model,
        guarded: bool,
        costly: bool,
        earlier: Mapping[Any, Any],
    ) -> None:
        self._earlier = earlier  # the `keepsakes` of another run
        self._evaluator, self._model, self._functions = evaluator, model, model.functions
        self._guarded, self._attempts = guarded, 1 if costly else MOST_ATTEMPTS
        self.lenders: dict[int, Lender] = {}
        self.findings: dict[int, Finding] = {}  # of the functions that are followed
        self.on_kink = False  # at the last Jacobian
        self.yields_at_kinks: Callable[[], bool] = lambda: False  # asked when the steps zigzag
        self._written: dict[int, Written] = {}
        self._replays: list[tuple[Replay, Indices]] = []  # each with its places among the outputs
        self._rough, self._turns = Counter[int](), Counter[int]()  # points, for each function
        self._at, self._jacobians = b"", 0

    def survey(self, k: int, x: Array) -> Finding:
        """Trace a function beside a point, where no other call has left a cached result."""
        self.lenders[k] = Lender(self._functions[k].fun, self._earlier.get(("lender", k)))
        share = 1 - (k + 1) / (2 * len(self._functions) + 1)
        data = self._write(k, "tape", x if self._stays(k) else aside(self._model, x, share), True)
        kinked, branched, has_hessian = map(bool, data["found"])
        calls = as_text(data.get("calls", np.empty(0)))  # older journals have none
        leaks = bool(data.get("leaks"))
        found = Finding(as_text(data["reason"]), kinked, branched, has_hessian, leaks, calls)
        if not found.opaque:
            self.findings[k] = found
        return found

    def check(self, points: list[Array]) -> dict[int, Finding]:
        """Compare the tapes with the functions at evaluated points; return what is then known."""

        def work(_: Array) -> Data:
            data: Data = {}
            for x in points:
                while self.findings:
                    try:
                        self._move(x, patient=False)
                        break
                    except TapeFailed as failure:
                        data[f"reason {failure.k}"] = as_data(failure.reason)
                        self.drop(failure.k)
            vast = (
                k for replay, _ in self._replays if not replay.has_hessian for k in replay.members
            )
            return data | {"without Hessian": np.array([*vast], float)}

        findings = dict(self.findings)
        data = self._evaluator.gateway.one(Call("check of the tapes", _quiet(work)), points[0])
        for k in data["without Hessian"].astype(int).tolist():
            findings[k] = findings[k]._replace(has_hessian=False)
        for k in [k for k in findings if f"reason {k}" in data]:
            findings[k] = Finding(as_text(data[f"reason {k}"]))
            self.drop(k)
        return findings

    def keepsakes(self) -> dict[Any, Any]:
        """Return what would save time in a run on like functions. It holds none of the user's."""
        kept: dict[Any, Any] = {("lender", k): self.lenders[k].habits() for k in self.findings}
        return kept | {r.key: r.template for r, _ in self._replays if r.template is not None}

    def drop(self, k: int) -> None:
        """Follow a function no longer."""
        self.findings.pop(k, None)
        self._forget(k)

    def jacobian(self, x: Array, functions: list[int]) -> Matrix:
        """Return the rows of some functions. Those of NaN have this point differenced."""
        name = f"jac of the tapes {digest(np.array(functions))}"
        data = self._journalled(name, partial(self._jacobian, functions), x)
        crossings, self.on_kink = data["kinks"][0], bool(data["kinks"][1])
        if crossings >= ZIGZAG and self.yields_at_kinks():
            raise Stop(Status.NO_PROGRESS)
        return data["jac"]

    def hessians(self, x: Array, weights: Array) -> list[Matrix]:
        """Return matrices whose sum has the Hessian of the weighted outputs as symmetric part."""

        def work(x: Array) -> Data:
            if x.tobytes() != self._at:
                self._jacobian([*self.findings], x)
            parts = (
                replay.hessian(weights[at]) for replay, at in self._replays if weights[at].any()
            )
            return {
                str(j): part if is_dense(part) else suited(part) for j, part in enumerate(parts)
            }

        name = f"hess of the tapes, weights {digest(weights)}"
        return list(self._journalled(name, work, x).values())

    def _journalled(self, name: str, work: Callable[[Array], Data], x: Array) -> Data:
        """Do work on the tapes. A failure is recorded too, so that a replay meets it as well."""

        def noting_failure(x: Array) -> Data:
            try:
                return work(x)
            except TapeFailed as failure:
                return {"failed": np.array([failure.k], float), "reason": as_data(failure.reason)}

        data = self._evaluator.gateway.one(Call(name, _quiet(noting_failure)), x)
        if "failed" in data:
            raise TapeFailed(int(data["failed"].item()), as_text(data["reason"]))
        return data

    def _jacobian(self, functions: list[int], x: Array) -> Data:
        on_edge, blocks = self._move(x, patient=True), []
        self._jacobians += 1
        for replay, _ in self._replays:
            block = replay.jacobian()
            self._rough.update(k for k in replay.without_slopes(block) if self.findings[k].calls)
            if on_edge:
                block = scaled(block, np.where(np.isin(replay.owners, on_edge), np.nan, 1.0))
            blocks.append(block if is_dense(block) else suited(block))
        for k in (k for k in self.findings if self._rough[k] > MOST_ROUGH):
            cause = f"one of these calls has a kink, noise or a plateau: {self.findings[k].calls}"
            raise TapeFailed(k, f"{cause}. Tighten any tolerance that it has")
        self._at, matrix = x.tobytes(), stacked(*blocks) if len(blocks) > 1 else blocks[0]
        if len(blocks) > 1 or len(functions) < len(self.findings):
            owners = np.concatenate([replay.owners for replay, _ in self._replays])
            order = np.argsort(owners, kind="stable")
            matrix = rows_of(matrix, order[np.isin(owners[order], functions)])
        turns = (
            count
            for k, count in self._turns.items()
            if k in self.findings and self.findings[k].kinked
        )
        crossings = max(0, *turns, *(replay.crossings for replay, _ in self._replays))
        on_kink = any(replay.on_kink for replay, _ in self._replays)
        return {"jac": matrix, "kinks": np.array([crossings, on_kink], float)}

    def _move(self, x: Array, patient: bool) -> list[int]:
        """Replay the tapes at x, and write again those of which a branch has turned.

        If `patient`, a disagreement is blamed once on a branch that has no guard. Return the
        functions for which x lies on the edge of a branch, where no tape holds on both sides.
        """
        known, tries = self._evaluator.cache.outputs.get(x.tobytes()), Counter[int]()
        stale, blamed, self._at = [k for k in self.findings if k not in self._written], set(), b""
        while True:
            self._rewrite(stale, x, tries)
            stale, on_edge = [], []
            for replay, places in self._compiled():
                turned, wrong, tied = replay.move(x, None if known is None else known[places])
                for k in sorted(turned | wrong):
                    tape, outputs = self._written[k]
                    may_write = tries[k] < 2 - self._stays(k)
                    if k in turned and may_write:
                        self._turns[k] += not tries[k]
                        self._weigh_cost(k, x.size)
                        stale.append(k)
                    elif k not in wrong:  # a guard is within rounding of turning
                        continue
                    elif k in tied - turned and outputs.size * x.size <= MOST_DIFFERENCED:
                        on_edge.append(k)
                    elif patient and tape.branched and may_write and k not in blamed:
                        blamed.add(k)
                        stale.append(k)
                    else:
                        raise TapeFailed(k, tape.left or DISAGREES)
            if not stale:
                return on_edge

    def _weigh_cost(self, k: int, n: int) -> None:
        """Give up a tape whose rewriting has cost more than differences would have.

        Work is counted, and not timed, so that a run can be repeated.
        """
        spent, saved = TAPE_COST * (self._turns[k] - 1), n * (self._jacobians + 1)
        if self._written[k].tape.size > SHORT_TAPE and spent > saved:
            raise TapeFailed(k, TURNS_OFTEN)

    def _rewrite(self, stale: list[int], x: Array, tries: Counter[int]) -> None:
        """Trace some functions beside x, or at x itself if that has been tried."""
        with together():
            for k in stale:
                share = 1 - k / (2 * len(self._functions))
                place = x if tries[k] or self._stays(k) else aside(self._model, x, share)
                tries[k] += 1
                reason = as_text(self._write(k, "new tape", place, False)["reason"])
                if k not in self._written:
                    raise TapeFailed(k, reason)

    def _compiled(self) -> list[tuple[Replay, Indices]]:
        """Compile the tapes that are in no graph: each long one alone, and the others together."""
        done = {k for replay, _ in self._replays for k in replay.members}
        if len(done) == len(self._written):
            return self._replays
        new = sorted(self._written.keys() - done)
        short = [k for k in new if self._written[k].tape.size <= LONG_TAPE]
        groups = [[k] for k in new if k not in short] + [short] * bool(short)
        slices = self._evaluator.cache.slices
        for group in groups:
            try:
                replay = Replay({k: self._written[k] for k in group}, self._model, self._earlier)
            except Untraceable as error:
                if len(group) == 1:
                    raise TapeFailed(group[0], str(error)) from None
                groups += [[k] for k in group]
            else:
                places = [np.arange(slices[k].start, slices[k].stop) for k in group]
                self._replays.append((replay, np.concatenate(places)))
        return self._replays

    def _write(self, k: int, name: str, x: Array, replay: bool) -> Data:
        """Trace a function, and again while that shows more to lend; keep the last usable tape."""
        best: Data = {}
        self._forget(k)
        for attempt in range(self._attempts):
            label = f"{name} of {self._functions[k].name}" + f", attempt {attempt + 1}" * bool(
                attempt
            )
            data = self._evaluator.gateway.one(
                Call(label, partial(self._trace, k), (k,)), x, replay
            )
            if not (best and data["reason"].size and not best["reason"].size):
                best = data
            if not data.get("again"):
                break
            x = x if self._stays(k) else aside(self._model, x, 0.1)  # past any cache
        return best

    def _trace(self, k: int, x: Array) -> Data:
        tape, lender = Tape(worthwhile=WORTHWHILE * x.size), self.lenders[k]
        outputs = record(self._functions[k], x, tape, lender)
        if outputs is not None and outputs.size != self._evaluator.cache.sizes[k]:
            tape.hidden = tape.hidden or DISAGREES
        if outputs is not None and not tape.hidden:
            self._written[k] = Written(tape, outputs)
        return {
            "reason": as_data(tape.hidden),
            "found": np.array([tape.kinked, bool(tape.guards), not tape.calls], float),
            "calls": as_data(", ".join(dict.fromkeys(call.name for call in tape.calls))),
            "leaks": np.array(float(bool(tape.left))),
            "again": np.array(float(lender.has_learnt)),
        }

    def _forget(self, k: int) -> None:
        if self._written.pop(k, None):
            self._replays = [item for item in self._replays if k not in item[0].members]

    def _stays(self, k: int) -> bool:
        return self._guarded and not k


def _quiet(work: Callable[[Array], Data]) -> Callable[[Array], Data]:
    """Return work that ignores floating-point errors, whatever the rules for the user's code."""

    def quietly(x: Array) -> Data:
        with np.errstate(all="ignore"):
            return work(x)

    return quietly


def aside(model: Model, x: Array, share: float = 1.0) -> Array:
    """Return a point very near x, within the bounds, at which every free variable has moved."""
    shares = 0.5 + 0.5 * (np.arange(1, x.size + 1) ** 1.5 * 0.5**0.5 % 1)
    lengths = shares * np.minimum(
        BESIDE_START * np.where(x == 0, 1.0, np.abs(x)), (model.upper - model.lower) / 2
    )
    sides = np.where(model.upper - x >= x - model.lower, 1.0, -1.0)
    return clipped(x + share * sides * lengths, model.lower, model.upper) + 0.0
