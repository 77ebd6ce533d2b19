"""Exact derivatives of a plain function, from its tape, for as long as that agrees with it.

The values that a run uses always come from the user's function. The tape is replayed wherever a
derivative is wanted, and must give those same values to rounding.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Array, clipped
from ..evaluation.calls import Call, Data
from ..evaluation.evaluator import Evaluator
from ..matrices import Matrix, is_finite, rows_of
from ..problem.model import Function, Model
from ..status import Status, Stop
from ..tracing.chain import ChainRule
from ..tracing.graph import Graph
from ..tracing.lender import Lender
from ..tracing.recording import as_data, as_text, record
from ..tracing.tape import Tape, Untraceable

# Tapes are written this far from the point, relatively. There no two values are equal by chance,
# and agreement at both points checks a directional derivative.
BESIDE_START = 1e-7
MOST_DIFFERENCED = 10**7  # entries of a Jacobian that is differenced at one point
AGREEMENT = 100.0  # times the bound on the rounding error
MOST_ATTEMPTS = 5  # at one tape, each with what the one before showed to be needed
MOST_ROUGH = 2  # points at which a call-out has no slopes, and the whole function is differenced
# Entries of one array operation for each variable. A tape costs a hundred calls of such code.
WORTHWHILE = 10**5
DISAGREES = (
    "its values differ from its tape's, as with randomness, a state between calls, or a test of "
    "the argument's type"
)


class Finding(NamedTuple):
    """What tracing has shown of a function."""

    opaque: str = ""  # why it cannot be followed
    kinked: bool = False
    branched: bool = False
    has_hessian: bool = False
    pieces: bool = False  # those of its kinks can be followed
    tangled: bool = False  # many kinks are nested or concave, as safeguards of smooth code are
    calls: str = ""  # the library functions that are differenced


class TapeFailed(Stop):
    """A function that was followed has turned out to be opaque."""

    def __init__(self, k: int, reason: str) -> None:
        super().__init__(Status.NO_PROGRESS)
        self.k, self.reason = k, reason


class Taped:
    """The tape of function k. With `stays`, the function is called only where the run has been."""

    def __init__(
        self, evaluator: Evaluator, model: Model, k: int, stays: bool, costly: bool
    ) -> None:
        # A call-out is made several times for each slope, where no limit counts it.
        self._attempts, self._rough = 1 if costly else MOST_ATTEMPTS, 0
        self._evaluator, self._model, self._k, self._stays = evaluator, model, k, stays
        self._function = model.functions[k]
        self._graph: Graph | None = None
        self._lender = Lender(self._function.fun)
        self._at, self._left, self._branched = b"", "", False

    def survey(self, x: Array) -> Finding:
        """Trace the function beside a point, where no other call has left a cached result."""
        share = 1 - (self._k + 1) / (2 * len(self._model.functions) + 1)
        data = self._write("tape", x if self._stays else aside(self._model, x, share), True)
        kinked, branched, has_hessian = map(bool, data["found"])
        calls = as_text(data.get("calls", np.empty(0)))  # older journals have none
        return Finding(as_text(data["reason"]), kinked, branched, has_hessian, calls=calls)

    def doubt(self, points: list[Array]) -> str:
        """Compare the tape with the function at evaluated points; return any objection."""

        def work(x: Array) -> Data:
            try:
                with np.errstate(all="ignore"):
                    for point in points:
                        self._move(point, patient=self._graph is None)
            except TapeFailed as failure:
                return {"reason": as_data(failure.reason)}
            return {"reason": as_data("")}

        call = Call(f"check of the tape of {self._function.name}", work)
        return as_text(self._evaluator.gateway.one(call, points[0])["reason"])

    def function(self, has_hessian: bool) -> Function:
        """Return the user's function with these derivatives, where it has none of its own."""
        function = replace(self._function, jac=_Local(self._jacobian), sparsity=None)
        given = callable(function.hess) or function.hessp is not None
        return (
            function if given or not has_hessian else replace(function, hess=_Local(self._hessian))
        )

    def _jacobian(self, x: Array, *args: Any) -> Matrix:
        with np.errstate(all="ignore"):
            if (graph := self._move(x, patient=True)) is None:  # NaN has this point differenced
                return np.full((self._size, x.size), np.nan)
            self._at, matrix = x.tobytes(), self._chain.jacobian(graph.partials())
        self._rough += bool(graph.calls) and not is_finite(matrix)
        if self._rough > MOST_ROUGH:
            raise TapeFailed(self._k, f"{graph.calls[0].name} has a kink, noise or a plateau")
        return matrix if self._size == matrix.shape[0] else rows_of(matrix, np.arange(self._size))

    def _hessian(self, x: Array, *weights: Any) -> Matrix:
        if x.tobytes() != self._at:
            self._jacobian(x)
        if x.tobytes() != self._at:
            return sparse.csr_array((x.size, x.size))
        with np.errstate(all="ignore"):
            return self._chain.hessian(weights[0] if self._k else np.ones(1))

    def _move(self, x: Array, patient: bool) -> Graph | None:
        """Replay the tape at x, and write it again if a branch has turned.

        If `patient`, a disagreement is blamed once on a branch that has no guard. None means
        that x lies on the edge of a branch, where no tape holds on both sides.
        """
        places = [x] if self._stays else [aside(self._model, x), x]
        while True:
            if (graph := self._graph) is not None:
                self._at, outputs = b"", graph.evaluate(x)
                larger, smaller = outputs[self._size :].reshape(2, -1)
                if not np.count_nonzero(larger < smaller):
                    if self._agrees(graph, x, outputs[: self._size]):
                        return graph
                    if (
                        np.count_nonzero(larger == smaller)
                        and self._size * x.size <= MOST_DIFFERENCED
                    ):
                        return None
                    if not (patient and self._branched):
                        break
                    patient = False
            if not places:  # a guard is within rounding of turning
                assert graph is not None
                if self._agrees(graph, x, outputs[: self._size]):
                    return graph
                break
            data = self._write("new tape", places.pop(0), False)
            if self._graph is None:
                raise TapeFailed(self._k, as_text(data["reason"]))
        raise TapeFailed(self._k, self._left or DISAGREES)

    def _agrees(self, graph: Graph, x: Array, outputs: Array) -> bool:
        cache = self._evaluator.cache
        if (known := cache.outputs.get(x.tobytes())) is None:
            return True
        if (values := known[cache.slices[self._k]]).size != outputs.size:
            return False
        errors = np.where(np.isfinite(values), np.abs(outputs - values), 0.0)
        if (errors <= 1e-14 * np.abs(values)).all():
            return True
        allowed = AGREEMENT * graph.rounding()[: outputs.size]
        return not (np.isnan(errors) | (errors > allowed)).any()

    def _write(self, name: str, x: Array, replay: bool) -> Data:
        """Trace the function, and again while that shows more stand-ins to lend."""
        for attempt in range(self._attempts):
            label = f"{name} of {self._function.name}" + f", attempt {attempt + 1}" * bool(attempt)
            data = self._evaluator.gateway.one(Call(label, self._trace, (self._k,)), x, replay)
            if not data.get("again"):
                break
            x = x if self._stays else aside(self._model, x, 0.1)  # past any cache
        return data

    def _trace(self, x: Array) -> Data:
        tape, self._graph, found = Tape(worthwhile=WORTHWHILE * x.size), None, np.zeros(3)
        outputs = record(self._function, x, tape, self._lender)
        reason, calls = tape.hidden or tape.external, ""
        if outputs is not None and not reason:
            sides = [np.hstack([outputs[:0], *side]) for side in zip(*tape.guards, strict=True)]
            sides = [side[sides[0] != sides[1]] for side in sides]  # a node always ties with itself
            try:
                with np.errstate(all="ignore"):
                    graph = Graph(tape, tape.inputs, np.concatenate([outputs, *sides]))
                    self._chain, self._graph = ChainRule(graph), graph
                graph.lower, graph.upper = self._model.lower, self._model.upper
                calls = ", ".join(dict.fromkeys(call.name for call in graph.calls))
                self._size, self._left, self._branched = outputs.size, tape.left, tape.branched
                found[:] = tape.kinked, bool(tape.guards), self._chain.has_hessian
            except Untraceable as error:
                reason = str(error)
        data = {"reason": as_data(reason), "found": found, "calls": as_data(calls)}
        return data | {"again": np.array(float(tape.may_improve))}


class _Local:
    """A derivative that stays behind when its function is sent to a worker, which needs none."""

    def __init__(self, method: Any) -> None:
        self._method = method

    def __call__(self, *arguments: Any) -> Any:
        return self._method(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Local, (None,)


def aside(model: Model, x: Array, share: float = 1.0) -> Array:
    """Return a point very near x, within the bounds, at which every free variable has moved."""
    shares = 0.5 + 0.5 * (np.arange(1, x.size + 1) ** 1.5 * 0.5**0.5 % 1)
    lengths = shares * np.minimum(
        BESIDE_START * np.where(x == 0, 1.0, np.abs(x)), (model.upper - model.lower) / 2
    )
    sides = np.where(model.upper - x >= x - model.lower, 1.0, -1.0)
    return clipped(x + share * sides * lengths, model.lower, model.upper) + 0.0
