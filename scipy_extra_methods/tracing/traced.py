"""The arrays and scalars that a function is called with, so that it writes a tape.

A traced array holds only the numbers of its nodes. NumPy's own indexing then gives views that
alias as the user expects, and any function that merely moves entries can be applied to the numbers.
"""

import numbers
from collections.abc import Callable, Iterator
from threading import get_ident
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin as Operators

from ..arrays import Array, Indices
from .arguments import mapped
from .callers import caller, module_of
from .obstacles import TO_ARRAY, TO_FLOAT
from .operations import KINDS
from .tables import is_table, labelled
from .tape import CONSTANT, LINEAR, ONE, ZERO, Tape, Untraceable, current

# Filled by `dispatch`: what a ufunc, and any other function of NumPy, does to traced arguments.
HANDLERS: dict[str, Callable[..., Any]] = {}
NUMBERS = frozenset((float, int, np.float64, np.int64))
TIMES, OVER, SQUARE = KINDS[np.multiply], KINDS[np.divide], KINDS[np.square]
REFLECTED = {np.add: "__radd__", np.subtract: "__rsub__", np.multiply: "__rmul__"}
IN_PLACE = ("partition", "put", "resize", "itemset")


def _arithmetic(name: str, by_node: Any, by_number: Any) -> Callable[[Any, Any], Any]:
    """Make an operator of scalars, which Python loops call too often to go through NumPy.

    Each rule returns the arguments of `Tape.scalar`, or None to leave the case to NumPy.
    """
    general = getattr(Operators, name)

    def operator(self: Any, other: Any) -> Any:
        tape, kind, made = self.tape, type(other), None
        if tape.thread != get_ident():
            return general(self, other)
        if kind in NUMBERS and other != other:  # a missing value stays one that pandas knows
            return getattr(self.value, name)(other)
        if kind is Traced and by_node and other.tape is tape:
            made = by_node(self.value, other.value, self.nodes, other.nodes)
        elif kind in NUMBERS:
            made = by_number(self.value, other, self.nodes)
        return general(self, other) if made is None else Traced(tape, tape.scalar(*made), made[0])

    return operator


class TracedValue(Operators):
    """What scalars and arrays share."""

    tape: Tape
    nodes: Any
    value: Any
    signed: Any = None  # the nodes of which these are the absolute values, and these at the time

    __pandas_priority__ = 5000  # above a DataFrame's, whose arithmetic then defers to ours

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        plainly = getattr(ufunc, method), inputs, kwargs
        return self._followed(plainly, "ufunc", ufunc, method, inputs, dict(kwargs))

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._followed((function, args, kwargs), "function", function, args, dict(kwargs))

    def _followed(self, plainly: tuple[Any, ...], handler: str, *arguments: Any) -> Any:
        """Trace an operation; where that cannot be done, give its plain result."""
        self._keep_to_one_thread()
        if tape := (self.tape if self.tape.is_live else current()):
            try:
                result = HANDLERS[handler](tape, *arguments)
                return _as_matrix(result) if np.matrix in map(type, plainly[1]) else result
            except Untraceable as error:
                tape.abandon(str(error))
        return _on_values(*plainly)

    def _keep_to_one_thread(self) -> None:
        if self.tape.thread is not None and not self.tape.is_live:
            self.tape.abandon("a second thread")

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(np.asarray(self.nodes), name)
        if name in ("T", "real", "flat"):
            moved: Any = {"T": np.transpose, "real": np.real, "flat": np.ravel}[name]
            return moved(self)
        if name == "dtype":  # NumPy would convert a scalar that had one, as in the mean of a list
            raise AttributeError(name)
        if name == "flatten":
            return lambda *args, **kwargs: np.ravel(self, *args, **kwargs).copy()
        if name == "sort":
            return lambda *args, **kwargs: self.fill(np.sort(self, *args, **kwargs))
        if name in ("reshape", "transpose", "copy", "swapaxes"):
            method = getattr(np.asarray(self.nodes), name)
            return lambda *args, **kwargs: on(self.tape, method(*args, **kwargs))
        function = getattr(np, name, None)
        of_objects = isinstance(function, np.ufunc)  # NumPy looks for these on an object's type
        if name.startswith("_") or not (of_objects or hasattr(np.ndarray, name)):
            raise AttributeError(name)
        if function is None or name in IN_PLACE:
            self.tape.abandon(f"the method {name}")
            if not callable(member := getattr(self.value, name)):
                return member
            return lambda *args, **kwargs: _on_values(
                getattr(np.ndarray, name), (self, *args), kwargs
            )
        return lambda *args, **kwargs: function(self, *args, **kwargs)

    def __float__(self) -> float:
        self._escapes("left", TO_FLOAT)
        return float(self.value.item())

    def __int__(self) -> int:
        self._escapes("hidden", "int()")
        return int(self.value.item())

    def __round__(self, digits: int | None = None) -> Any:
        self._escapes("hidden", "round()")
        return round(self.value, digits)

    def _escapes(self, kind: str, operation: str) -> None:
        if np.any(self.tape.is_moving(self.nodes)):
            self.tape.note(kind, operation)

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
        self._escapes("hidden", f"conversion to {np.dtype(dtype)}")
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

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """Take the short way if a NumPy scalar on the left has passed on its arithmetic."""
        short = method == "__call__" and not kwargs and type(inputs[0]) in NUMBERS
        if short and ufunc in REFLECTED and self.tape.is_live:
            return getattr(self, REFLECTED[ufunc])(inputs[0])
        return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)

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
    original: Array | None = None  # the plain array that this one stands for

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
        tape, mirror = self.tape, self.mirror()
        before = mirror and mirror[1].copy()
        self.nodes[key] = nodes_of(tape, new)
        if mirror:
            changed = mirror[1] != before
            mirror[0][changed] = tape.values[mirror[1][changed]]

    def follow(self, original: Array) -> None:
        """Stand for a plain array, which gets the values of every later write."""
        self.original, self.tape.mirrors[id(self.nodes)] = original, (original, self.nodes)

    def mirror(self) -> tuple[Array, Indices] | None:
        """Return the plain array that must follow every write to this one, and all its nodes."""
        return self.tape.mirrors.get(id(self.nodes if self.nodes.base is None else self.nodes.base))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        module, tape = module_of(caller()), self.tape
        if module.startswith("scipy.sparse") and "linalg" not in module and dtype is None:
            return np.empty((), object)  # then a sparse product leaves the work to `__rmatmul__`
        self._keep_to_one_thread()
        if not (tape.is_live and (tape.is_moving(self.nodes).any() or not tape.fills)):
            return np.asarray(self.value if self.original is None else self.original, dtype)
        of_objects = dtype is None or np.dtype(dtype) == object
        if tape.objects and of_objects and module.partition(".")[0] != "scipy":
            tape.gave_objects = True
            return self.as_objects()
        tape.note("left", TO_ARRAY)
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
    if type(item) in NUMBERS:
        return tape.scalar(item, CONSTANT, ZERO, 0.0, ZERO, 0.0)
    if isinstance(item, TracedValue):
        if item.tape is tape:
            return item.nodes
        item.tape.note("hidden", "an inner optimisation")
        item = item.value
    item = item.to_numpy() if is_table(item) else item
    if isinstance(item, np.ndarray) and item.dtype == object:
        return np.reshape(nodes_of(tape, list(item.flat)), item.shape)
    if isinstance(item, list | tuple) and is_traced(item):
        return np.array(
            [p.nodes if type(p) is Traced and p.tape is tape else nodes_of(tape, p) for p in item]
        )
    if np.iscomplexobj(item):
        raise Untraceable("a complex number")
    return tape.constants(item)


def is_traced(item: Any) -> bool:
    """Tell whether an item, or anything inside it, is traced."""
    item = item.to_numpy() if is_table(item) else item
    if isinstance(item, np.ndarray):
        return item.dtype == object and any(map(is_traced, item.flat))
    return (
        any(map(is_traced, item))
        if isinstance(item, list | tuple)
        else isinstance(item, TracedValue)
    )


def lifted(tape: Tape, item: Any) -> Any:
    """Return an item as one traced value, if it holds any."""
    if isinstance(item, TracedValue) and item.tape is tape:
        return item
    return on(tape, nodes_of(tape, item)) if is_traced(item) else item


def wide(item: Any) -> Any:
    """Return plain data as float64, as NumPy would make it beside a traced value."""
    return item if isinstance(item, TracedValue) else np.asarray(item, float)[()]


def plain(item: Any) -> Any:
    """Return an item, or nested sequences of items, without the tracing."""
    if type(item) in (list, tuple):
        return type(item)(map(plain, item))
    if is_table(item) and is_traced(item):
        return labelled(plain(item.to_numpy()), item)
    if isinstance(item, np.ndarray) and is_traced(item):
        return np.array(plain(item.tolist()), float)
    return item.value if isinstance(item, TracedValue) else item


def _as_matrix(result: Any) -> Any:
    """Return what was computed from a `numpy.matrix` as one, which holds traced scalars."""
    if isinstance(result, TracedArray) and result.nodes.ndim == 2:
        return result.as_objects().view(np.matrix)
    return result


def _on_values(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a function on plain values, and pass on what it writes into them."""
    arrays = list[tuple[TracedArray, Array]]()

    def value_of(item: Any) -> Any:
        if not isinstance(item, TracedArray):
            return item if isinstance(item, list | tuple | dict) else plain(item)
        if item.original is not None and not item.tape.is_live:
            return item.original
        arrays.append((item, item.value))
        return arrays[-1][1]

    kwargs = {key: item for key, item in kwargs.items() if key != "like"}
    if type(kwargs.get("out", (None,))) is tuple and type(kwargs.get("out", (None,))[0]) is Traced:
        del kwargs["out"]  # ``scalar += ...`` makes a new scalar
    args, kwargs = mapped((args, kwargs), value_of)
    result = function(*args, **kwargs)
    written = [pair for pair in arrays if not np.array_equal(pair[0].value, pair[1], True)]
    for item, value in written:
        item[...] = value
    return next((item for item, value in arrays if value is result), result)
