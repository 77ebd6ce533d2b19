"""The arrays and scalars that a function is called with, so that it writes a tape.

A traced array holds only the numbers of its nodes. NumPy's own indexing then gives views that
alias as the user expects, and any function that merely moves entries can be applied to the numbers.
"""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin as Operators

from ..arrays import Array, Indices
from .callers import caller, entry_point, instruction, module_of
from .operations import KINDS
from .tape import LINEAR, ONE, ZERO, Tape, Untraceable

# Filled by `dispatch`: what a ufunc, and any other function of NumPy, does to traced arguments.
HANDLERS: dict[str, Callable[..., Any]] = {}
NUMBERS = frozenset((float, int, np.float64, np.int64))
TIMES, OVER, SQUARE = KINDS[np.multiply], KINDS[np.divide], KINDS[np.square]
IN_PLACE = ("sort", "partition", "put", "resize", "itemset")


def _arithmetic(name: str, by_node: Any, by_number: Any) -> Callable[[Any, Any], Any]:
    """Make an operator of scalars, which Python loops call too often to go through NumPy.

    Each rule returns the arguments of `Tape.scalar`, or None to leave the case to NumPy.
    """
    general = getattr(Operators, name)

    def operator(self: Any, other: Any) -> Any:
        tape, kind, made = self.tape, type(other), None
        if kind is Traced and by_node and other.tape is tape:
            made = by_node(self.value, other.value, self.nodes, other.nodes)
        elif kind in NUMBERS and other not in tape.stored:
            made = by_number(self.value, other, self.nodes)
        return general(self, other) if made is None else Traced(tape, tape.scalar(*made), made[0])

    return operator


class TracedValue(Operators):
    """What scalars and arrays share."""

    tape: Tape
    nodes: Any
    value: Any
    signed: Any = None  # the nodes of which these are the absolute values, and these at the time

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return HANDLERS["ufunc"](self.tape, ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return HANDLERS["function"](self.tape, function, args, dict(kwargs))

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(np.asarray(self.nodes), name)
        if name in ("T", "real", "flat"):
            moved: Any = {"T": np.transpose, "real": np.real, "flat": np.ravel}[name]
            return moved(self)
        if name == "dtype":  # NumPy would convert a scalar that had one, as in the mean of a list
            raise AttributeError(name)
        if name in ("reshape", "transpose", "flatten", "copy", "swapaxes"):
            method = getattr(np.asarray(self.nodes), name)
            return lambda *args, **kwargs: on(self.tape, method(*args, **kwargs))
        function = getattr(np, name, None)
        of_objects = isinstance(function, np.ufunc)  # NumPy looks for these on an object's type
        if name.startswith("_") or not (of_objects or hasattr(np.ndarray, name)):
            raise AttributeError(name)
        if function is None or name in IN_PLACE:
            raise Untraceable(f"the method {name}")
        return lambda *args, **kwargs: function(self, *args, **kwargs)

    def __float__(self) -> float:
        if instruction(caller()).startswith("STORE_"):
            self.tape.store(self.nodes, "assignment into a plain array")
        else:
            self.tape.note("hidden", "conversion to float")
        return float(self.value.item())

    def __int__(self) -> int:
        self.tape.note("hidden", "int()")
        return int(self.value.item())

    def __round__(self, digits: int | None = None) -> Any:
        self.tape.note("hidden", "round()")
        return round(self.value, digits)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __format__(self, form: str) -> str:
        return format(self.value, form)

    def __repr__(self) -> str:
        return repr(self.value)

    def __copy__(self) -> Any:
        return on(self.tape, np.array(self.nodes))

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def __reduce__(self) -> Any:
        self.tape.note("hidden", "pickling")
        return np.array, (self.value,)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        """Convert, as for an array."""
        if np.dtype(dtype) == float:
            return self.__copy__()
        self.tape.note("hidden", f"conversion to {np.dtype(dtype)}")
        return self.value.astype(dtype, *args, **kwargs)

    def item(self, *index: Any) -> Any:
        """Return an entry, still traced."""
        return on(self.tape, np.asarray(self.nodes).item(*index))


class Traced(TracedValue):
    """A scalar. It is no sequence and no array, so NumPy keeps a list of them as objects."""

    def __init__(self, tape: Tape, node: int, value: Any) -> None:
        self.tape, self.nodes, self.value = tape, node, value

    def __hash__(self) -> int:
        return hash(self.value)

    def __neg__(self) -> Any:
        return self * -1.0

    __add__ = __iadd__ = __radd__ = _arithmetic(
        "__add__",
        lambda a, b, i, j: (a + b, LINEAR, i, 1.0, j, 1.0),
        lambda a, c, i: (a + c, LINEAR, i, 1.0, ONE, c),
    )
    __sub__ = __isub__ = _arithmetic(
        "__sub__",
        lambda a, b, i, j: (a - b, LINEAR, i, 1.0, j, -1.0),
        lambda a, c, i: (a - c, LINEAR, i, 1.0, ONE, -c),
    )
    __rsub__ = _arithmetic("__rsub__", None, lambda a, c, i: (c - a, LINEAR, i, -1.0, ONE, c))
    __mul__ = __imul__ = __rmul__ = _arithmetic(
        "__mul__",
        lambda a, b, i, j: (a * b, TIMES, i, 1.0, j, 1.0),
        lambda a, c, i: (a * c, LINEAR, i, c, ZERO, 0.0),
    )
    __truediv__ = __itruediv__ = _arithmetic(
        "__truediv__",
        lambda a, b, i, j: (a / b, OVER, i, 1.0, j, 1.0),
        lambda a, c, i: (a / c, LINEAR, i, 1 / c, ZERO, 0.0) if c else None,
    )
    __pow__ = __ipow__ = _arithmetic(
        "__pow__", None, lambda a, c, i: (a * a, SQUARE, i, 1.0, ZERO, 0.0) if c == 2 else None
    )


numbers.Real.register(Traced)  # for `numpy.isscalar`


class TracedArray(TracedValue):
    """An array."""

    dtype = np.dtype(float)

    def __init__(self, tape: Tape, nodes: Indices) -> None:
        self.tape, self.nodes = tape, nodes

    @property
    def value(self) -> Array:
        """A copy of the values."""
        return self.tape.values[self.nodes]

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, key: Any) -> Any:
        return on(self.tape, self.nodes[key])

    def __setitem__(self, key: Any, new: Any) -> None:
        self.nodes[key] = nodes_of(self.tape, new)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        frame, tape = caller(), self.tape
        module = module_of(frame)
        if module.startswith("scipy.sparse") and "linalg" not in module and dtype is None:
            return np.empty((), object)  # then a sparse product leaves the work to `__rmatmul__`
        if (library := module.partition(".")[0]) in ("scipy", "pandas"):
            tape.note("hidden", f"{library}'s {entry_point()}")
        elif instruction(frame).startswith("STORE_") and dtype != np.dtype(object):
            tape.store(self.nodes, "assignment into a plain array")
        elif tape.objects and (dtype is None or np.dtype(dtype) == object):
            tape.gave_objects = True
            return self.as_objects()
        else:
            tape.note("hidden", "conversion to a plain array")
        return np.asarray(self.value, dtype)

    def as_objects(self) -> Any:
        """Return an array of traced scalars."""
        objects, tape, nodes = np.empty(self.nodes.size, object), self.tape, self.nodes.ravel()
        tape.afford(4 * nodes.size)
        scalars = map(Traced, [tape] * nodes.size, nodes.tolist(), tape.values[nodes])
        objects[:] = np.fromiter(scalars, object, nodes.size)
        return objects.reshape(self.nodes.shape)

    def tolist(self) -> list[Any]:
        """Return nested lists of traced scalars."""
        return self.as_objects().tolist()

    def fill(self, new: Any) -> None:
        """Set every entry."""
        self[...] = new


def on(tape: Tape, nodes: Any) -> Any:
    """Return the traced scalar or array of some nodes."""
    if type(nodes) is np.ndarray and nodes.ndim:
        return TracedArray(tape, nodes)
    return Traced(tape, int(nodes), tape.values[nodes])


def nodes_of(tape: Tape, item: Any) -> Any:
    """Return the nodes of anything that NumPy would take for an array of numbers."""
    if isinstance(item, TracedValue):
        if item.tape is tape:
            return item.nodes
        item.tape.note("hidden", "an inner optimisation")
        item = item.value
    if isinstance(item, np.ndarray) and item.dtype == object:
        return np.reshape(nodes_of(tape, item.ravel().tolist()), item.shape)
    if isinstance(item, list | tuple) and is_traced(item):
        return np.array(
            [p.nodes if type(p) is Traced and p.tape is tape else nodes_of(tape, p) for p in item]
        )
    if np.iscomplexobj(item):
        raise Untraceable("a complex number")
    return tape.constants(item)


def is_traced(item: Any) -> bool:
    """Tell whether an item, or anything inside it, is traced."""
    if isinstance(item, np.ndarray):
        return item.dtype == object and any(map(is_traced, item.flat))
    return (
        any(map(is_traced, item))
        if isinstance(item, list | tuple)
        else isinstance(item, TracedValue)
    )


def lifted(tape: Tape, item: Any) -> Any:
    """Return an item as one traced value, if it holds any, or any value that was stored."""
    if isinstance(item, TracedValue) and item.tape is tape:
        return item
    known = (
        tape.stored and isinstance(item, float | np.ndarray) and np.result_type(item) == np.float64
    )
    if is_traced(item) or (known and not tape.stored.keys().isdisjoint(np.ravel(item).tolist())):
        return on(tape, nodes_of(tape, item))
    return item


def plain(item: Any) -> Any:
    """Return an item, or nested sequences of items, without the tracing."""
    if type(item) in (list, tuple):
        return type(item)(map(plain, item))
    if isinstance(item, np.ndarray) and is_traced(item):
        return np.array(plain(item.tolist()), float)
    return item.value if isinstance(item, TracedValue) else item
