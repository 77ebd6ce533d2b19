"""One traced call, as plain data that a worker can return and the journal can keep."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices
from ..evaluation.calls import Data
from ..matrices import Matrix, dense
from ..problem.model import Function
from .chain import ChainRule
from .graph import Graph
from .lender import Lender
from .recording import as_data, as_text, record
from .tape import Tape, Untraceable


@dataclass(frozen=True)
class TracedCall:
    """Calls a function with a traced x; with `choices`, along the pieces of an earlier call."""

    function: Function
    choices: list[Indices] | None = None
    anchors: dict[Any, Any] = field(default_factory=dict)
    exact: bool = False
    anchor: Array | None = None  # where that call was made, if it met declared Jacobians
    objects: bool = True
    lender: Lender | None = None

    def __call__(self, x: Array) -> Data:
        """Return the outputs, the switches and, if free, the structure; or else a reason."""
        if self.anchor is not None and not self.anchors:
            # That call was only replayed from a journal.
            replace(self, choices=None, exact=False, anchor=None)(self.anchor)
        tape = Tape(True, self.choices, self.anchors, self.exact, self.objects)
        outputs = record(self.function, x, tape, self.lender)
        if self.choices is None and self.lender is not None and self.lender.has_learnt:
            return {"again": 1.0, "reason": as_data(tape.hidden or tape.left)}
        if outputs is None:
            return {"reason": as_data(tape.hidden), "objects": float(tape.gave_objects)}
        switches = np.concatenate([outputs[:0], *(m.switches.ravel() for m in tape.maxima)])
        data: Data = {"values": tape.values[outputs], "switches": tape.values[switches]}
        if self.choices is not None:
            return data
        reason = tape.hidden or tape.left or tape.rough
        data |= {"escaped": float(bool(reason)), "reason": as_data(reason), "terms": tape.terms}
        shapes = [(*m.switches.shape, m.compared) for m in tape.maxima]
        data["operations"] = np.array(shapes).reshape(-1, 3)
        if not tape.maxima:
            return data
        data["chosen"] = np.concatenate([m.chosen for m in tape.maxima])
        nodes, excesses = np.append(outputs, switches), [m.excesses for m in tape.maxima]
        try:
            tangents = sparse.csr_array(_jacobian(tape, np.concatenate(excesses), nodes))
        except Untraceable as error:
            return {"reason": as_data(str(error))}
        # A root of an excess has no slope at the kink; the QP then leaves that excess alone.
        data["tangents"], tangents.data = tangents, np.nan_to_num(tangents.data, posinf=0, neginf=0)
        if not (tape.hidden or tape.left or tape.external or tape.tied):
            with suppress(Untraceable):
                data["slopes"] = dense(_jacobian(tape, tape.inputs, nodes))
        return data


def _jacobian(tape: Tape, inputs: Indices, outputs: Indices) -> Matrix:
    with np.errstate(all="ignore"):
        graph = Graph(tape, inputs, outputs)
        return ChainRule(graph).jacobian(graph.partials())


def reason_in(data: Data) -> str:
    """Return what stopped a trace, or was hidden from it."""
    return as_text(data["reason"]) if "reason" in data else "an unknown operation"


class Call:
    """The structure that a free call has shown."""

    def __init__(self, data: Data, anchors: dict[Any, Any]) -> None:
        self.anchors, self.escaped, self.tangents = (
            anchors,
            bool(data["escaped"]),
            data.get("tangents", np.empty(0)),
        )
        self.slopes: Array | None = data.get("slopes")  # in x, if the tape knows them all
        self.anchored = bool(data["terms"])
        self.outputs, self.vector = (
            data["values"].size,
            np.concatenate((data["values"], data["switches"])),
        )
        self.counts, self.widths, self.compared = data["operations"].astype(int).T
        chosen = data.get("chosen", np.empty(0)).astype(int)
        self.choices: list[Indices] = np.split(chosen, np.cumsum(self.counts))[:-1]
