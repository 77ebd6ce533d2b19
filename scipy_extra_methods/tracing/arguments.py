"""Finding the traced values among a call's arguments, also inside callbacks and objects."""

import copy
import functools
import operator
from collections.abc import Callable
from contextlib import suppress
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from .tables import is_table

CALL_NESTING = 7  # the pair of args and kwargs, the args, a method, its object, its fields, ...


def mapped(
    item: Any, swap: Callable[[Any], Any], depth: int = CALL_NESTING, lazy: bool = False
) -> Any:
    """Return an item in which `swap` has replaced parts.

    Only what holds such a part is copied or, if `lazy`, made a `Template`.
    """
    if (new := swap(item)) is not item or not depth or (apart := _apart(item)) is None:
        return new
    parts, rebuild = apart
    changed = [mapped(part, swap, depth - 1, lazy) for part in parts]
    if all(map(operator.is_, parts, changed)):
        return item
    return Template(changed, rebuild) if lazy else rebuild(changed)


class Template(NamedTuple):
    """A container with holes somewhere inside, which can be filled without a search."""

    parts: list[Any]
    rebuild: Callable[[list[Any]], Any]

    def filled(self, fill: Callable[[Any], Any]) -> Any:
        """Return a like container; `fill` gets each part that is no template."""
        return self.rebuild(
            [p.filled(fill) if type(p) is Template else fill(p) for p in self.parts]
        )


def _apart(item: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """Return the parts of an item, and the function that makes a like one of other parts."""
    if isinstance(item, list | tuple):
        make = getattr(item, "_make", type(item))
        return (list(item), make) if type(item) in (list, tuple) or make is not type(item) else None
    if isinstance(item, dict):
        return list(item.values()), functools.partial(_with_fields, item, list(item), False)
    if isinstance(item, FunctionType):
        with suppress(ValueError):  # a cell is still empty
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            parts = [item.__defaults__, item.__kwdefaults__, *cells]
            return parts, functools.partial(_with_cells, item)
        return None
    if isinstance(item, MethodType):
        return [item.__func__, item.__self__], lambda parts: MethodType(*parts)
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords], lambda p: type(item)(p[0], *p[1], **p[2])
    if isinstance(item, type | ModuleType) or is_table(item) or not hasattr(item, "__dict__"):
        return None
    return list(vars(item).values()), functools.partial(_with_fields, item, list(vars(item)), True)


def _with_fields(item: Any, names: list[Any], attributes: bool, parts: list[Any]) -> Any:
    new = copy.copy(item)
    (vars(new) if attributes else new).update(zip(names, parts, strict=True))
    return new


def _with_cells(function: FunctionType, parts: list[Any]) -> FunctionType:
    """Copy a function. It shares each cell that is unchanged, so `nonlocal` still works."""
    cells = tuple(
        cell if cell.cell_contents is part else CellType(part)
        for cell, part in zip(function.__closure__ or (), parts[2:], strict=True)
    )
    new = FunctionType(function.__code__, function.__globals__, function.__name__, parts[0], cells)
    new.__kwdefaults__ = parts[1]
    return new
