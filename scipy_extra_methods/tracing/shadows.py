"""Traced stand-ins for the arrays that a function finds already made, and fills or copies.

A shadow is lent in the place of such an array. Whatever is written to it reaches the array as plain
numbers, so that stays the same object with the same views.
"""

import sys
import threading
import traceback
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from types import FrameType, FunctionType
from typing import Any

import numpy as np

from ..arrays import Array
from .loans import Place
from .tape import Tape
from .traced import TracedArray

LARGEST = 10**5  # entries of an array that gets a shadow


def _or_original(name: str) -> Callable[..., Any]:
    def method(self: Any, *args: Any) -> Any:
        if self.tape.is_live:
            return getattr(TracedArray, name)(self, *args)
        return (
            getattr(self.original, *args)
            if name == "__getattr__"
            else getattr(self.original, name)(*args)
        )

    return method


class Shadow(TracedArray):
    """A traced array that mirrors a plain one, and acts as that one in other threads."""

    __getattr__, __copy__ = _or_original("__getattr__"), _or_original("__copy__")
    __getitem__, __setitem__ = _or_original("__getitem__"), _or_original("__setitem__")

    def __init__(self, tape: Tape, original: Array) -> None:
        super().__init__(tape, tape.constants(original))
        self.follow(original)


def can_shadow(item: Any) -> bool:
    """Tell whether an item is an array of floats, of a size that is worth a shadow."""
    return type(item) is np.ndarray and item.dtype == float and item.ndim > 0 < item.size <= LARGEST


def places_seen_by(function: Any, frames: list[FrameType]) -> Iterator[Place]:
    """Yield the globals, attributes, keys and cells by which some frames can reach an array."""
    reached = [function]
    for frame in frames:
        code = frame.f_code
        names = [*code.co_names, *(key for key in code.co_consts if type(key) is str)]
        spaces, seen = [frame.f_globals, *map(_fields, frame.f_locals.values())], set[int]()
        reached += frame.f_locals.values()
        for space in spaces:  # the list grows, as in self.model.weights
            for name in () if id(space) in seen else [name for name in names if name in space]:
                if can_shadow(item := space[name]):
                    yield Place(space, name)
                reached.append(item)
                spaces.append(_fields(item))
            seen.add(id(space))
    running = {frame.f_code for frame in frames}
    for item in reached:
        if type(item) is FunctionType and item.__code__ in running:
            for cell in item.__closure__ or ():
                with suppress(ValueError):  # it is still empty
                    if can_shadow(cell.cell_contents):
                        yield Place(cell, "")


def is_shared(namespaces: Container[int]) -> bool:
    """Tell whether another thread is running the code of one of some modules."""
    others = (f for key, f in sys._current_frames().items() if key != threading.get_ident())
    return any(
        id(f.f_globals) in namespaces for top in others for f, _ in traceback.walk_stack(top)
    )


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, dict):
        return item
    with suppress(AttributeError):
        if type(fields := object.__getattribute__(item, "__dict__")) is dict:
            return fields
    return {}
