"""The arrays and scalars that a function is called with, to find its kinks."""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..arrays import Array
from . import tangents
from .tape import Maxima, Tape, Untraceable

# Filled by `kinks`: the NumPy functions that are maxima in disguise.
RULES: dict[Any, Callable[..., Any]] = {}
# These only move the entries of their first argument about.
REARRANGING = {
    *(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.reshape, np.ravel),
    *(np.transpose, np.moveaxis, np.squeeze, np.atleast_1d, np.broadcast_to, np.copy, np.take),
}
# These have kinks or jumps that are not followed.
ROUGH = {
    *(np.sort, np.partition, np.median, np.percentile, np.quantile, np.interp, np.round),
    *(np.sign, np.floor, np.ceil, np.rint, np.remainder, np.heaviside, np.nanmax, np.nanmin),
}
COMPARISONS = {np.less: 1, np.less_equal: 1, np.greater: 0, np.greater_equal: 0}  # larger if true


class Traced(NDArrayOperatorsMixin):
    """A scalar. It is no sequence and no array, so NumPy keeps a list of them as objects."""

    def __init__(self, tape: Tape, value: Any, tangent: Any = None) -> None:
        self.tape, self.value, self.tangent = tape, value, tangent
        self.signed: Traced | None = None  # of which this is the absolute value

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        out = kwargs.pop("out", None)
        result = _ufunc(ufunc, method, [lifted(item) for item in inputs], kwargs)
        if out is None or type(out[0]) is Traced:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if self.tape.closed:
            return apply(function, *args, **kwargs)
        if function in RULES:
            return RULES[function](*map(lifted, args), **kwargs)
        if function in REARRANGING:
            return rearranged(lambda data: function(data, *args[1:], **kwargs), args[0])
        self.tape.escaped |= function in ROUGH
        return apply(function, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype"):
            return getattr(self.value, name)
        if name in ("T", "real"):
            return np.transpose(self) if name == "T" else self
        if name in ("reshape", "transpose"):
            return lambda *shape: rearranged(lambda data: getattr(data, name)(*shape), self)
        function = getattr(np, "ravel" if name == "flatten" else name, None)
        if name.startswith("_") or not (
            isinstance(function, np.ufunc) or hasattr(np.ndarray, name)
        ):
            raise AttributeError(name)
        if function is None or name in (
            "sort",
            "partition",
            "put",
            "resize",
        ):  # these work in place
            raise Untraceable
        return lambda *args, **kwargs: function(self, *args, **kwargs)

    def __float__(self) -> float:
        self.tape.escaped = True
        return float(self.value.item())

    def __bool__(self) -> bool:
        return bool(self.value)

    def __hash__(self) -> int:
        return hash(self.value)

    def __format__(self, form: str) -> str:
        return format(self.value, form)

    def __repr__(self) -> str:
        return repr(self.value)

    def __reduce__(self) -> Any:
        self.tape.escaped = True
        return np.array, (self.value,)

    def astype(self, *args: Any, **kwargs: Any) -> Any:
        """Convert, as for an array."""
        return apply(lambda value: value.astype(*args, **kwargs), self)

    def item(self) -> Any:
        """Return the only entry, still traced."""
        return rearranged(lambda data: data.reshape(()), self)


class TracedArray(Traced):
    """An array."""

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return rearranged(operator.itemgetter(key), self)

    def __setitem__(self, key: Any, new: Any) -> None:
        # Views of this array do not learn of the change; the check against a plain call shows it.
        def assigned(pair: Sequence[Any]) -> Array:
            changed = np.array(pair[0])
            changed[key] = pair[1]
            return changed

        result = rearranged(assigned, [self, lifted(new)])
        self.value, self.tangent, self.signed = (
            plain(result),
            getattr(result, "tangent", None),
            None,
        )

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        self.tape.escaped = True
        return np.array(self.value, dtype)

    def tolist(self) -> list[Any]:
        """Return nested lists of traced scalars."""
        return [item.tolist() if isinstance(item, TracedArray) else item for item in self]


def wrapped(tape: Tape, value: Any, tangent: Any = None) -> Any:
    """Return a value as traced, if it is one that a kink could depend on."""
    if tape.closed or not isinstance(value, float | np.ndarray | np.generic):
        return value
    if np.asarray(value).dtype != np.float64:
        tape.escaped = True
        return value
    return (
        TracedArray(tape, value, tangent)
        if np.ndim(value)
        else Traced(tape, np.float64(value), tangent)
    )


def plain(item: Any) -> Any:
    """Return an item, or nested sequences of items, without the tracing."""
    if isinstance(item, list | tuple):
        return type(item)(map(plain, item))
    return item.value if isinstance(item, Traced) else item


def lifted(item: Any) -> Any:
    """Turn a sequence or an object array that holds traced values into one traced array."""
    if isinstance(item, np.ndarray) and item.dtype == object:
        item = item.tolist()
    if not isinstance(item, list | tuple):
        return item
    parts = [lifted(part) for part in item]
    return rearranged(np.array, parts) if any(isinstance(part, Traced) for part in parts) else item


def rearranged(function: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function that only moves the entries of an array, or of a sequence of arrays."""
    single = isinstance(data, Traced)
    parts = [data] if single else [lifted(part) for part in data]
    tape = next(part.tape for part in parts if isinstance(part, Traced))
    value = function(plain(data if single else parts))
    if all(getattr(part, "tangent", None) is None for part in parts):
        return wrapped(tape, value)
    starts = np.cumsum([0, *(np.size(plain(part)) for part in parts)])
    labels = [
        np.arange(a, b).reshape(np.shape(plain(p)))
        for a, b, p in zip(starts, starts[1:], parts, strict=False)
    ]
    sources = np.asarray(function(labels[0] if single else labels))
    terms = [
        (tangents.picking(sources - start, part.value.size), part.tangent)
        for start, part in zip(starts, parts, strict=False)
        if getattr(part, "tangent", None) is not None
    ]
    return wrapped(tape, value, tangents.combined(terms))


def apply(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Apply any smooth function to arguments of which some are traced."""
    leaves = [*_leaves((args, tuple(kwargs.values())))]

    def call(leaf: Traced | None = None, moved: Any = None) -> Any:
        def swap(item: Any) -> Any:
            if isinstance(item, list | tuple):
                return type(item)(map(swap, item))
            return moved if leaf is not None and item is leaf else plain(item)

        return function(*swap(args), **{key: swap(item) for key, item in kwargs.items()})

    value, tape = call(), leaves[0].tape
    kinked = {id(leaf): leaf for leaf in leaves if leaf.tangent is not None}.values()
    if not kinked or function in (np.shape, np.size, np.ndim, np.zeros_like, np.ones_like):
        tape.escaped |= isinstance(value, tuple) and function is not np.shape
        return wrapped(tape, value)
    if function in (np.sum, np.mean) and len(args) == 1 and not kwargs:
        weights = np.full((1, leaves[0].size), 1 / leaves[0].size if function is np.mean else 1.0)
        return wrapped(tape, value, tangents.combined([(weights, leaves[0].tangent)]))
    if (
        function in (np.dot, np.matmul)
        and len(leaves) == 1
        and leaves[0].ndim == 1
        and np.ndim(value) < 2
    ):
        weights = np.asarray(args[0]) if args[1] is leaves[0] else np.transpose(args[1])
        if weights.ndim == np.ndim(value) + 1:
            return wrapped(
                tape, value, tangents.combined([(np.atleast_2d(weights), leaves[0].tangent)])
            )
    terms = [
        (tangents.general(partial(call, leaf), np.array(leaf.value)), leaf.tangent)
        for leaf in kinked
    ]
    return wrapped(tape, value, tangents.combined(terms))


def maximum(pieces: Traced, outcome: int | None = None) -> Any:
    """Record the maxima of the rows of a matrix. Return them, or for a comparison the choice."""
    tape, values = pieces.tape, pieces.value
    count, width = values.shape
    chosen = tape.choose(values.argmax(axis=1) if outcome is None else np.array([outcome]))
    taken = np.arange(count) * width + chosen
    top, first, tangent = values.ravel()[taken], tape.count, None
    if pieces.tangent is not None:
        difference = tangents.picking(np.arange(values.size), values.size) - tangents.picking(
            np.repeat(taken, width), values.size
        )
        tangent = tangents.combined([(difference, pieces.tangent)])
    tape.record(Maxima(chosen, values - top[:, None], tangent, outcome is not None))
    if outcome is not None:
        return int(chosen[0])
    if tape.choices is not None:
        return wrapped(tape, top)
    own = tangents.picking(np.arange(count), count), tangents.of_excess(first, count)
    return wrapped(
        tape, top, tangents.combined([(tangents.picking(taken, values.size), pieces.tangent), own])
    )


def _leaves(item: Any) -> Iterator[Traced]:
    if isinstance(item, Traced):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _leaves(part)


def _ufunc(ufunc: Any, method: str, inputs: list[Any], kwargs: dict[str, Any]) -> Any:
    tape, values = next(_leaves(inputs)).tape, [plain(item) for item in inputs]
    if tape.closed:
        return getattr(ufunc, method)(*values, **kwargs)
    if (rule := RULES.get(ufunc if method == "__call__" else (ufunc, method))) is not None:
        return rule(*inputs, **kwargs)
    tape.escaped |= ufunc in ROUGH or ufunc in RULES
    if method != "__call__" or kwargs or ufunc.signature:
        return apply(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **kwargs)
    value = ufunc(*values)
    if ufunc in COMPARISONS and np.size(value) == 1:
        pair = rearranged(lambda sides: np.array([[np.ravel(side)[0] for side in sides]]), inputs)
        larger = COMPARISONS[ufunc]
        return np.full_like(value, maximum(pair, larger if value else 1 - larger) == larger)[()]
    if np.asarray(value).dtype == bool and ufunc not in COMPARISONS:
        return value
    kinked = [
        k
        for k, item in enumerate(inputs)
        if getattr(item, "tangent", None) is not None and ufunc not in COMPARISONS
    ]
    return wrapped(
        tape,
        value,
        tangents.combined(
            [(tangents.elementwise(ufunc, values, k), inputs[k].tangent) for k in kinked]
        ),
    )
