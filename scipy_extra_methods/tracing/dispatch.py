"""What NumPy's functions do when an argument is traced.

A function has a rule of its own, or only moves entries about. Any other is run on arrays of traced
scalars, which most of NumPy's Python code accepts. What is left is applied as an unknown function.
"""

import inspect
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import EPS
from . import algebra, elementwise, kinks
from .callouts import call_out
from .obstacles import TO_ARRAY
from .shadows import can_shadow
from .tables import is_table, labelled, labelled_product
from .tape import ONE, ZERO, Tape, Untraceable
from .traced import (
    HANDLERS,
    Traced,
    TracedArray,
    TracedValue,
    is_traced,
    lifted,
    nodes_of,
    on,
    plain,
)

RULES = algebra.RULES | kinks.RULES
# These only move the entries of their first argument about, and fill in zeros, which is node 0.
MOVING = {
    *(np.reshape, np.ravel, np.transpose, np.moveaxis, np.swapaxes, np.squeeze, np.expand_dims),
    *(np.broadcast_to, np.copy, np.take, np.take_along_axis, np.tile, np.repeat, np.roll),
    *(np.flip, np.flipud, np.fliplr, np.delete, np.diag, np.diagonal, np.triu, np.tril),
    *(np.split, np.array_split, np.hsplit, np.vsplit, np.real),
}
JOINING = {np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack}
MOVING_ALL = {np.atleast_1d, np.atleast_2d, np.broadcast_arrays, np.meshgrid}  # of any arguments
# These read values, and return none.
READING = {np.shape, np.ndim, np.size, np.result_type, np.iscomplexobj, np.isrealobj}
TESTING = {np.allclose, np.isclose, np.array_equal, np.any, np.all, np.nonzero, np.count_nonzero}
JUMPING: set[Any] = {
    np.round,
    np.around,
    np.fix,
    np.searchsorted,
    np.digitize,
    np.unique,
}
JUMPING |= {np.floor, np.ceil, np.rint, np.trunc, np.remainder, np.fmod, np.floor_divide}
JUMPING |= {np.heaviside, np.copysign}
FILLED = {np.zeros_like: ZERO, np.empty_like: ZERO, np.ones_like: ONE}
PLAIN_TYPES = (np.ndarray, list, tuple, range, float, int, bool)


def ufunc_of(tape: Tape, ufunc: Any, method: str, inputs: Any, kwargs: dict[str, Any]) -> Any:
    """Trace a call of a ufunc, or of one of its methods."""
    out = kwargs.pop("out", (None,))[0]
    if method == "at" and ufunc in (np.add, np.subtract):
        total = algebra.add_at(tape, inputs[0], inputs[1], inputs[2], 1 if ufunc is np.add else -1)
        _written(tape, total, inputs[0])
        return None
    if method == "at":
        raise Untraceable(f"{ufunc.__name__}.at")
    if method == "__call__" and out is None and any(map(is_table, inputs)):
        return _with_table(tape, ufunc, inputs, kwargs)
    if isinstance(out, TracedArray) and (mirror := out.mirror()):
        stale = mirror[0] != tape.values[mirror[1]]  # it was written to under another name
        mirror[1][stale] = tape.constants(mirror[0][stale])
    inputs, mask = [lifted(tape, item) for item in inputs], kwargs.pop("where", True)
    if method == "outer":
        method, inputs[0] = (
            "__call__",
            np.reshape(inputs[0], np.shape(inputs[0]) + (1,) * np.ndim(inputs[1])),
        )
    if mask is not True and (method != "__call__" or out is None):
        raise Untraceable(f"{ufunc.__name__} with where=")
    result = _result(tape, ufunc, method, inputs, kwargs)
    return _written(tape, result if mask is True else np.where(mask, result, out), out)


def _with_table(tape: Tape, ufunc: Any, inputs: Any, kwargs: dict[str, Any]) -> Any:
    """Trace a ufunc of one table and of values without labels, and label its result."""
    table = next(filter(is_table, inputs))
    arrays = [item.to_numpy() if item is table else item for item in inputs]
    result = ufunc_of(tape, ufunc, "__call__", arrays, kwargs)
    result = result.as_objects() if isinstance(result, TracedArray) else result
    if ufunc is np.matmul:
        return labelled_product(result, table, table is inputs[0])
    return labelled(result, table)


def _result(tape: Tape, ufunc: Any, method: str, inputs: list[Any], kwargs: dict[str, Any]) -> Any:
    function = ufunc if method == "__call__" else getattr(ufunc, method)
    inputs = [
        item.A if type(item) is np.matrix else item for item in _without_constants(tape, inputs)
    ]
    if not any(isinstance(item, TracedValue) for item in inputs):
        return _fillable(tape, function(*inputs, **kwargs))
    if any(map(sparse.issparse, inputs)):
        of_matrices = ufunc is np.multiply and any(map(sparse.isspmatrix, inputs))
        if ufunc is np.matmul or (of_matrices and all(map(np.ndim, inputs))):
            return algebra.product(*inputs)
        raise Untraceable("a sparse matrix of traced values")
    if foreign := [type(item) for item in inputs if not _is_known(item)]:
        tape.note("hidden", f"arithmetic with {foreign[0].__module__}.{foreign[0].__name__}")
        return function(*map(plain, inputs), **kwargs)
    if method == "__call__" and not kwargs and ufunc in elementwise.RULES:
        return elementwise.RULES[ufunc](tape, *inputs)
    return _by_rule(
        tape, function, ufunc if method == "__call__" else (ufunc, method), inputs, kwargs
    )


def function_of(tape: Tape, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Trace a call of any other function."""
    out = kwargs.pop("out", None)
    if function in READING or function in TESTING:
        tape.branched |= function in TESTING
        return function(*plain(args), **{key: plain(item) for key, item in kwargs.items()})
    if function is np.fill_diagonal and isinstance(args[0], TracedArray) and len(args) == 2:
        nodes = args[0].nodes.copy()
        np.fill_diagonal(nodes, nodes_of(tape, args[1]), **kwargs)
        return args[0].fill(on(tape, nodes))
    if function is np.copyto and len(args) == 2 and not kwargs:
        _written(tape, lifted(tape, args[1]), args[0])
        return None
    moved = _moved(tape, function, args, kwargs) if args else None
    if moved is None:
        if function in RULES:
            args = _without_constants(tape, [lifted(tape, item) for item in args])
            if not (is_traced(args) or is_traced([*kwargs.values()])):
                return _written(tape, _fillable(tape, function(*args, **kwargs)), out)
        return _written(tape, _by_rule(tape, function, function, args, kwargs), out)
    several = isinstance(moved, list | tuple)
    return [on(tape, part) for part in moved] if several else _written(tape, on(tape, moved), out)


def _moved(tape: Tape, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Return the nodes that a function gives if it only moves entries about, or else None."""
    if kwargs.get("dtype") is not None and np.dtype(kwargs["dtype"]) != float:
        return None
    named = {key: item for key, item in kwargs.items() if key != "dtype"}
    if function in (np.array, np.asarray, np.asanyarray) and len(args) == 1:  # with like=x
        return np.array(nodes_of(tape, args[0]))
    if function in (np.zeros, np.empty, np.ones) and len(args) == 1:
        return np.full(args[0], ONE if function is np.ones else ZERO)
    if function in FILLED or function is np.full_like:
        filler = FILLED[function] if function in FILLED else nodes_of(tape, args[1])
        return (
            np.full(named.get("shape") or np.shape(args[0]), filler)
            if len(args) == 1 + (function is np.full_like)
            else None
        )
    if function in MOVING or (function is np.pad and len(args) == 2 and not named):
        return function(np.asarray(nodes_of(tape, args[0])), *args[1:], **named)
    if function in JOINING:
        return function([nodes_of(tape, part) for part in args[0]], *args[1:], **named)
    if function in MOVING_ALL:
        return function(*(nodes_of(tape, part) for part in args), **named)
    if function in (np.append, np.insert) and len(args) > (k := 1 + (function is np.insert)):
        nodes = [nodes_of(tape, item) if j in (0, k) else item for j, item in enumerate(args)]
        return function(*nodes, **named)
    if function is np.where and len(args) == 3:
        mask = args[0] != 0 if isinstance(args[0], TracedValue) else args[0]
        return np.where(mask, nodes_of(tape, args[1]), nodes_of(tape, args[2]))
    return None


def _by_rule(tape: Tape, function: Any, key: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    name, rule = getattr(function, "__name__", "a function"), RULES.get(key)
    kwargs = {key: lifted(tape, item) for key, item in kwargs.items()}
    fits = rule and _takes(rule, len(args), tuple(kwargs))
    if fits and (result := RULES[key](*args, **kwargs)) is not NotImplemented:
        return _as_numpy_gives(tape, function, args, kwargs, result)
    if key in JUMPING or (key in kinks.RULES):
        tape.note("hidden", name)
    elif (
        not isinstance(function, np.ufunc)
        and (result := _on_objects(tape, function, args, kwargs)) is not None
    ):
        return result
    result = call_out(tape, name, function, tuple(args), kwargs)
    if result is NotImplemented:  # the traced values lie deeper than are looked for
        raise Untraceable(name)
    return result


def _as_numpy_gives(tape: Tape, function: Any, args: Any, kwargs: Any, result: Any) -> Any:
    """Take NumPy's entries where huge values or NaN lead a rule's own arithmetic elsewhere."""
    if not isinstance(result, TracedValue) or tape.choices is not None:
        return result
    if all(
        (np.abs(v.value) < 1 / EPS).all() for v in (result, *args) if isinstance(v, TracedValue)
    ):
        return result
    expected = function(*plain(args), **{key: plain(item) for key, item in kwargs.items()})
    if (same := np.isclose(result.value, expected, 1e-12, 0, equal_nan=True)).all():
        return result
    tape.branched = True
    return np.where(same, result, expected)


def _on_objects(tape: Tape, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run a function on arrays of traced scalars; None if it does not take those."""

    def objects(item: Any) -> Any:
        if type(item) in (list, tuple):
            return type(item)(map(objects, item))
        if type(item) is Traced:
            return np.array(item, object)
        return item.as_objects() if isinstance(item, TracedArray) else item

    notes, escapes, obstacles = (tape.hidden, tape.left), tape.escapes, tape.obstacles
    tape.escapes, tape.obstacles, tape.in_library = {}, {}, tape.in_library + 1
    try:
        with suppress(TypeError, AttributeError, ValueError):
            result = function(*objects(args), **{key: objects(v) for key, v in kwargs.items()})
            if result is None:
                raise Untraceable(f"{function.__name__}, which works in place")
            if not tape.escapes and is_traced(result):
                several = type(result) in (list, tuple)
                return [lifted(tape, p) for p in result] if several else lifted(tape, result)
    finally:
        tape.escapes, tape.obstacles, tape.in_library = escapes, obstacles, tape.in_library - 1
        if tape.is_live:
            tape.hidden, tape.left = notes
    return None


def _written(tape: Tape, result: Any, out: Any) -> Any:
    """Put a result where `out=` asks for it; return what the call is to give."""
    if out is None or type(out) is Traced:
        return result
    if isinstance(out, TracedArray) or not isinstance(result, TracedValue):
        out[...] = result
        return out
    if out.dtype == object:
        out[...] = result.as_objects() if isinstance(result, TracedArray) else result
        return out
    out[...] = result.value
    tape.note("left", TO_ARRAY)
    # ``plain += traced`` goes on with a traced array, whose later changes the plain one follows.
    mirror = TracedArray(tape, np.array(np.broadcast_to(result.nodes, out.shape)))
    mirror.follow(out)
    return mirror


def _without_constants(tape: Tape, items: list[Any]) -> list[Any]:
    """Make plain the arrays that are traced only so that they could be filled, and are not."""
    if not tape.fills:
        return items
    return [
        item.value
        if isinstance(item, TracedArray) and not tape.is_moving(item.nodes).any()
        else item
        for item in items
    ]


def _fillable(tape: Tape, result: Any) -> Any:
    return on(tape, tape.constants(result)) if tape.fills and can_shadow(result) else result


def _is_known(item: Any) -> bool:
    if isinstance(item, TracedValue):
        return True
    return (type(item) in PLAIN_TYPES or isinstance(item, np.generic)) and not np.iscomplexobj(item)


@cache
def _takes(rule: Any, count: int, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(rule).bind(*range(count), **dict.fromkeys(names))
    except TypeError:
        return False
    return True


HANDLERS.update(ufunc=ufunc_of, function=function_of)
