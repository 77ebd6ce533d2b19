"""Tracing a model's functions, so that `auto` knows them and has their derivatives."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array, clipped
from ..derivatives.taped import Finding, Taped, aside
from ..evaluation.calls import Call
from ..evaluation.evaluator import Evaluator
from ..problem.model import Function, Model
from ..problem.rows import Guard, Rows
from ..problem.semi_infinite import CellMaxima
from ..tracing.calls import TracedCall
from ..tracing.leaks import together
from ..tracing.terms import Term
from . import choice

MOST_AWKWARD = 10  # nested or concave kinks; the choices among their pieces grow exponentially
UNTRACED = "it was not traced"


@dataclass
class Survey:
    """What is known of each function before a method is chosen."""

    model: Model
    rows: Rows
    findings: dict[int, Finding]  # of the functions without a `jac`
    tapes: dict[int, Taped]
    seconds: float = 0.0  # of one evaluation

    @property
    def opaque(self) -> dict[int, str]:
        """The functions that must be differenced, with the reasons."""
        return {k: found.opaque for k, found in self.findings.items() if found.opaque}

    def with_derivatives(self) -> Model:
        """Return the model with the tapes' derivatives in the place of missing ones."""
        functions = (
            self.tapes[k].function(self.findings[k].has_hessian)
            if k in self.tapes and k not in self.opaque
            else function
            for k, function in enumerate(self.model.functions)
        )
        objective = next(functions)
        constraints = (
            c if c.is_linear else replace(c, body=next(functions)) for c in self.model.constraints
        )
        return replace(self.model, objective=objective, constraints=tuple(constraints))


def begun(model: Model, evaluator: Evaluator) -> Survey:
    """Call the constraints at the start, and know nothing yet."""
    rows = evaluator.begin(_start(model))
    unseen = [k for k, function in enumerate(model.functions) if function.jac is None]
    return Survey(model, rows, dict.fromkeys(unseen, Finding(UNTRACED)), {})


def trace(survey: Survey, evaluator: Evaluator, enabled: bool, black_box: bool) -> None:
    """Evaluate the start, trace the functions that have no `jac`, and check their tapes.

    A `black_box` is traced only once, so its library calls do not become nodes.
    """
    model, guard, x = survey.model, Guard.of_marked(survey.rows), _start(survey.model)
    beside, began = aside(model, x), time.perf_counter()
    outputs = evaluator.outputs([x], evaluator.everything, guard)[0]
    # The time goes through the journal, so that a resumed run chooses as the first one did.
    elapsed = Call("seconds", lambda _: {"seconds": np.array([time.perf_counter() - began])})
    survey.seconds = evaluator.gateway.one(elapsed, x)["seconds"].item()
    with together():
        _write_tapes(
            survey,
            evaluator,
            enabled,
            bool(np.isnan(outputs[0])),
            black_box or survey.seconds > choice.COSTLY,
        )
    for k, taped in survey.tapes.items():
        if not (found := survey.findings[k]).opaque:
            survey.findings[k] = found = found._replace(opaque=taped.doubt([beside, x]))
        if found.kinked and not found.opaque and guard is None:
            survey.findings[k] = found._replace(**_of_kinks(evaluator, k, beside))


def _write_tapes(
    survey: Survey, evaluator: Evaluator, enabled: bool, barred: bool, costly: bool
) -> None:
    model, guard, x = survey.model, Guard.of_marked(survey.rows), _start(survey.model)
    beside = aside(model, x)
    for k in survey.findings:
        stays = guard is not None and not k
        if known := _without_tracing(model.functions[k], enabled):
            survey.findings[k] = known
        elif not (stays and barred):
            # The plain call comes first: a traced one would mislead the test of the order of calls.
            evaluator.outputs([beside], evaluator.everything, guard)
            survey.tapes[k] = Taped(evaluator, model, k, stays, costly)
            survey.findings[k] = survey.tapes[k].survey(x)


def _of_kinks(evaluator: Evaluator, k: int, x: Array) -> dict[str, Any]:
    """Tell whether the pieces of a function's kinks can be followed, and how they combine."""
    function = evaluator.functions[k]
    data = evaluator.gateway.one(Call(f"kinks of {function.name}", TracedCall(function), (k,)), x)
    if "tangents" not in data or data["escaped"]:
        return {}
    effects, count = sparse.coo_array(data["tangents"]), data["values"].size
    awkward = (effects.data < 0) if k == 0 else np.zeros(effects.nnz, bool)
    awkward |= (effects.row >= count) & (effects.data != 0)
    return {"pieces": True, "tangled": np.unique(effects.col[awkward]).size > MOST_AWKWARD}


def _without_tracing(function: Function, enabled: bool) -> Finding | None:
    if isinstance(function.fun, Term):
        return Finding("its kinks are declared", kinked=True, pieces=True)
    if isinstance(function.fun, CellMaxima):
        return Finding("it is semi-infinite")
    return None if enabled else Finding("tracing is off")


def _start(model: Model) -> Array:
    return clipped(model.x0, model.lower, model.upper) + 0.0
