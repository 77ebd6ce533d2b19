"""Exact rules for common library functions, which would otherwise be differenced."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from .tables import is_table
from .tape import Tape
from .traced import HANDLERS, is_traced, lifted


def rule_for(function: Any) -> Callable[..., Any] | None:
    """Return a rule, which takes a tape and the arguments and may answer NotImplemented."""
    name = function.__name__
    if str(function.__module__).startswith("pandas"):
        if name in ("mean", "var", "std"):
            return partial(_moment, name)
        return _ufunc if name == "__array_ufunc__" else None
    rules: dict[Any, Any] = {special.logsumexp: _logsumexp, special.softmax: _softmax}
    return rules.get(function)


def _logsumexp(tape: Tape, a: Any, axis: Any = None, *others: Any, **options: Any) -> Any:
    keepdims = options.pop("keepdims", False)
    if others or options or not is_traced(a):
        return NotImplemented
    a = lifted(tape, a)
    # Any shift gives the same function. If this one goes stale, the tape's values show it.
    shift, tape.branched = np.max(a.value, axis, keepdims=True), True
    total = np.log(np.sum(np.exp(a - shift), axis, keepdims=keepdims))
    return total + shift.reshape(total.shape)


def _softmax(tape: Tape, x: Any, axis: Any = None) -> Any:
    total = _logsumexp(tape, x, axis, keepdims=True)
    return total if total is NotImplemented else np.exp(lifted(tape, x) - total)


def _moment(name: str, tape: Tape, table: Any, axis: Any = 0, *others: Any, **options: Any) -> Any:
    """Trace a table's mean, variance or standard deviation, which skip missing values."""
    ddof = {} if name == "mean" else {"ddof": options.pop("ddof", 1)}
    unusual = others or not options.pop("skipna", True) or any(options.values())
    if unusual or not is_table(table) or not is_traced(table) or (table.ndim > 1 and axis is None):
        return NotImplemented

    def reduced(line: Any) -> Any:
        return getattr(np, name)(lifted(tape, line.dropna().tolist()), **ddof)

    if table.ndim == 1:
        return reduced(table)
    table = table.T if axis in (1, "columns") else table
    return table._constructor_sliced([reduced(line) for _, line in table.items()], table.columns)


def _ufunc(tape: Tape, table: Any, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    if method != "__call__" or options or sum(map(is_table, inputs)) > 1 or not is_traced(inputs):
        return NotImplemented
    return HANDLERS["ufunc"](tape, ufunc, method, inputs, {})
