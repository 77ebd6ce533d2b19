"""Turning the traced values that a function has kept back into plain numbers."""

import gc
import sys
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import CellType, MemberDescriptorType
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin as Operators

from .tape import Tape
from .traced import TracedValue

MOST_REPLACED = 200  # the search for their holders takes time in proportion
NESTING = 3  # tuples within tuples
UNTRACKED = frozenset((np.ndarray, dict, tuple))


class Spent(Operators):
    """A traced value after its call, where it could not be replaced. It acts as its value."""

    value: Any

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        if "out" in kwargs:
            outs = tuple(map(_value, kwargs.pop("out")))
            kwargs |= {"out": outs} if np.ndim(outs[0]) else {}
        return getattr(ufunc, method)(*map(_value, inputs), **kwargs)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.value, dtype) if copy else np.asarray(self.value, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.value, name)

    def __reduce__(self) -> Any:
        return self.value.__reduce__()


class SpentArray(Spent):
    """The same, with the methods of a sequence."""


def _delegate(kind: type, names: str) -> None:
    def method(name: str) -> Any:
        return lambda self, *args: getattr(self.value, name)(*args)

    for name in names.split():
        setattr(kind, f"__{name}__", method(f"__{name}__"))


_delegate(Spent, "float int round bool hash format repr str")
_delegate(SpentArray, "len iter getitem setitem")


_local = threading.local()


@contextmanager
def together() -> Iterator[None]:
    """Release the tapes of several traced calls at the end, by one search of the heap."""
    before, pending = getattr(_local, "pending", None), weakref.WeakSet[Tape]()
    _local.pending = pending
    try:
        yield
    finally:
        _local.pending = before
        if pending:
            _release(list(pending))


def release(tape: Tape) -> None:
    """Replace the values that still refer to a tape, in whatever holds them."""
    if (pending := getattr(_local, "pending", None)) is None:
        _release([tape])
    else:
        pending.add(tape)


def _release(tapes: list[Tape]) -> None:
    pairs = [(item, _spent(item)) for item in _survivors(tapes)][:MOST_REPLACED]
    _replace(pairs, [], NESTING)
    left = [weakref.ref(item) for item, _ in pairs]
    del pairs
    if any(reference() is not None for reference in left):
        _replace_arrays()


def _spent(item: Any) -> Any:
    """Cut a traced value off from its tape, and return the plain one."""
    value = item.value if (original := vars(item).get("original")) is None else original
    item.__class__ = SpentArray if np.ndim(value) else Spent
    vars(item).clear()
    item.value = value
    return value


def _survivors(tapes: list[Tape]) -> list[Any]:
    holders = gc.get_referrers(*tapes)
    fields = [item for item in holders if type(item) is dict and "nodes" in item]
    holders += gc.get_referrers(*fields[:MOST_REPLACED]) if fields else []
    return [item for item in holders if isinstance(item, TracedValue)]


def _replace_arrays() -> None:
    """Replace arrays of spent scalars. The collector tracks no array, nor what holds only those."""
    found, untracked, arrays = gc.get_objects(), list[Any](), dict[int, Any]()
    if pandas := sys.modules.get("pandas"):
        for table in [item for item in found if type(item) is pandas.DataFrame]:
            for k in np.flatnonzero(table.dtypes == np.dtype(object)):
                if any(isinstance(item, Spent) for item in table.iloc[:, k]):
                    table.isetitem(k, table.iloc[:, k].map(_value).infer_objects())
    for _ in range(NESTING):
        found = [item for item in gc.get_referents(*found) if type(item) in UNTRACKED]
        arrays |= {id(a): a for a in found if type(a) is np.ndarray and a.dtype.kind == "O"}
        found = [item for item in found if type(item) is not np.ndarray and not gc.is_tracked(item)]
        untracked += found
    spent = [a for a in arrays.values() if any(isinstance(item, Spent) for item in a.flat)]
    with suppress(TypeError, ValueError):  # they hold other things too
        _replace([(a, a.astype(float)) for a in spent[:MOST_REPLACED]], untracked, NESTING)


def _replace(pairs: list[tuple[Any, Any]], untracked: list[Any], depth: int) -> None:
    """Put the second of each pair wherever the first is held."""
    new, tuples = {id(old): value for old, value in pairs}, []
    ours = {id(pair) for pair in pairs}
    for holder in gc.get_referrers(*(old for old, _ in pairs)) + untracked if pairs else ():
        if isinstance(holder, list | deque):
            for k in [k for k, item in enumerate(holder) if id(item) in new]:
                holder[k] = new[id(holder[k])]
        elif type(holder) is tuple or (isinstance(holder, tuple) and hasattr(holder, "_make")):
            if id(holder) not in ours and not new.keys().isdisjoint(map(id, holder)):
                make = getattr(holder, "_make", tuple)
                tuples.append((holder, make(new.get(id(item), item) for item in holder)))
        elif type(holder) is CellType:
            holder.cell_contents = new[id(holder.cell_contents)]
        else:
            for slot in _slots(type(holder)):
                with suppress(AttributeError):  # it is empty, or read-only
                    if id(item := slot.__get__(holder)) in new:
                        slot.__set__(holder, new[id(item)])
            with suppress(TypeError):
                fields = holder if isinstance(holder, dict) else vars(holder)
                for key in [key for key, item in list(fields.items()) if id(item) in new]:
                    fields[key] = new[id(fields[key])]
    if depth:
        _replace(tuples[:MOST_REPLACED], untracked, depth - 1)


def _slots(kind: type) -> list[Any]:
    members = (m for base in kind.__mro__ if "__slots__" in vars(base) for m in vars(base).values())
    return [member for member in members if type(member) is MemberDescriptorType]


def _value(item: Any) -> Any:
    return item.value if isinstance(item, Spent) else item
