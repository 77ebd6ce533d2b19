"""One traced call, as plain data that a worker can return and the journal can keep."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, Indices, as_floats
from ..evaluation.calls import Data
from ..problem.model import Function
from . import kinks as _rules  # noqa: F401  (registers them)
from .tape import Tape
from .terms import Declared
from .traced import TracedArray, lifted, plain


@dataclass(frozen=True)
class TracedCall:
    """Calls a function with a traced x; with `choices`, along the pieces of an earlier call."""

    function: Function
    choices: list[Indices] | None = None
    anchors: dict[Any, Any] = field(default_factory=dict)
    exact: bool = False
    anchor: Array | None = None  # where that call was made, if it met declared Jacobians

    def __call__(self, x: Array) -> Data:
        """Return the outputs, the switches and, if free, the structure; {} on failure."""
        if self.anchor is not None and not self.anchors:
            TracedCall(self.function, None, self.anchors)(
                self.anchor
            )  # that call was only replayed
        tape = Tape(self.choices, self.anchors, self.exact)
        try:
            traced = TracedArray(tape, x[:, None].copy() if self.function.vectorized else x.copy())
            with np.errstate(all="ignore"):  # a piece may be undefined where it is not taken
                result = lifted(self.function.fun(traced, *self.function.args))
            values = as_floats(plain(result), self.function.name).ravel()
        except Declared as error:
            raise error.args[0] from None
        except Exception:  # the tracing is to blame, or a piece is undefined where it is not taken
            return {}
        finally:
            tape.closed = True
        data: Data = {
            "values": values,
            "switches": np.concatenate([np.empty(0), *(m.switches.ravel() for m in tape.maxima)]),
        }
        if self.choices is None:
            data["escaped"], data["terms"] = float(tape.escaped), tape.terms
            data["operations"] = np.array(
                [(*m.switches.shape, m.compared) for m in tape.maxima]
            ).reshape(-1, 3)
        if self.choices is None and tape.maxima:
            parts = [
                (values.size, getattr(result, "tangent", None)),
                *((m.switches.size, m.tangent) for m in tape.maxima),
            ]
            blocks = [
                sparse.csr_array((size, tape.count)) if t is None else t[:, : tape.count]
                for size, t in parts
            ]
            data["tangents"] = sparse.csr_array(sparse.vstack(blocks))
            data["chosen"] = np.concatenate([m.chosen for m in tape.maxima])
        return data


class Call:
    """The structure that a free call has shown."""

    def __init__(self, data: Data, anchors: dict[Any, Any]) -> None:
        self.anchors, self.escaped, self.tangents = (
            anchors,
            bool(data["escaped"]),
            data.get("tangents", np.empty(0)),
        )
        self.anchored = bool(data["terms"])
        self.outputs, self.vector = (
            data["values"].size,
            np.concatenate((data["values"], data["switches"])),
        )
        self.counts, self.widths, self.compared = data["operations"].astype(int).T
        chosen = data.get("chosen", np.empty(0)).astype(int)
        self.choices: list[Indices] = np.split(chosen, np.cumsum(self.counts))[:-1]
