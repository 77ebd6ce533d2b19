"""Learning, from where values have left a tape, what to lend to the next traced call."""

import functools
import inspect
import math
import sys
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .callers import LIBRARIES, Site, package_of
from .callouts import call_out
from .library import rule_for
from .loans import Loan, Place
from .shadows import Shadow, can_shadow, is_shared, places_seen_by
from .standins import loans_to, loans_within_modules
from .tape import Tape, Untraceable, current

MOST_ATTEMPTS = 5  # at one tape, each with what the one before showed to be needed


class Lender:
    """What a function is lent: stand-ins, library calls that become nodes, and shadows.

    Its own module gets stand-ins from the first. Each escape then adds the least that may help: the
    stand-ins to the module where it happened, and traced new arrays; failing that, shadows.
    """

    def __init__(self, function: Any, habits: tuple[bool, list[str]] | None = None) -> None:
        self.fills = False  # new plain arrays are made traced, since the function fills some
        self.has_learnt = False  # from the last call, so that another could get further
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._calls: dict[tuple[int, str], Loan] = {}
        self._arrays: dict[tuple[int, str], Place] | None = None  # that get shadows
        self._local_imports = False  # NumPy or `math` is held by some other name than a global
        while isinstance(function, functools.partial):
            function = function.func
        self._function = function
        for holder in (function, type(function).__call__):
            self._add(getattr(holder, "__globals__", None))
        if habits is not None:
            self.fills = habits[0]
            for name in habits[1]:
                self._add(getattr(sys.modules.get(name), "__dict__", None))

    def habits(self) -> tuple[bool, list[str]]:
        """Return what a like function will need too, as plain data."""
        return self.fills, [str(names.get("__name__")) for names in self._namespaces.values()]

    def loans(self, tape: Tape, args: tuple[Any, ...]) -> tuple[list[Loan], tuple[Any, ...]]:
        """Return all that a traced call is to find, and its extra arguments."""
        tape.fills, shadows = self.fills, dict[int, Shadow]()
        lent = [loan for names in self._namespaces.values() for loan in loans_to(names)]
        lent += self._calls.values()
        lent += loans_within_modules(self._namespaces) if self._local_imports else ()
        if self._arrays is None or is_shared(self._namespaces):
            return lent, args

        def shadow(item: Any) -> Any:
            if can_shadow(item) and id(item) not in shadows:
                shadows[id(item)] = Shadow(tape, item)
            return shadows.get(id(item), item)

        places = (place for place in self._arrays.values() if can_shadow(place.held()))
        return lent + [Loan(p, shadow(p.held())) for p in places], tuple(map(shadow, args))

    def learn(self, tape: Tape) -> None:
        """Take note of a tape's escapes."""
        before = self._extent()
        for user, _, entry, callers in tape.escapes.values():
            if user is None:
                continue
            self._local_imports |= any(
                item is np or item is math for item in user.f_locals.values()
            )
            if entry is not None:
                for place, function in _holders(user, entry):
                    stand_in = _as_node(function, _named(entry, place.name))
                    self._calls.setdefault(place.key, Loan(place, stand_in))
            elif id(user.f_globals) not in self._namespaces:
                self._add(user.f_globals)
                self.fills = True
            elif tape.left and tape.fills:
                places = places_seen_by(self._function, [*callers, user])
                self._arrays = (self._arrays or {}) | {place.key: place for place in places}
            elif tape.left:
                self.fills = True
        self.has_learnt = before != self._extent()

    def _extent(self) -> tuple[Any, ...]:
        arrays = None if self._arrays is None else len(self._arrays)
        return len(self._namespaces), len(self._calls), self.fills, self._local_imports, arrays

    def _add(self, namespace: dict[str, Any] | None) -> None:
        if namespace and str(namespace.get("__name__")).partition(".")[0] not in LIBRARIES:
            self._namespaces[id(namespace)] = namespace


def called_at(where: Site) -> str:
    """Name the library function at a site as the user wrote it, or return nothing."""
    if where.user is None or where.entry is None:
        return ""
    names = (place.name for place, _ in _holders(where.user, where.entry))
    return _named(where.entry, next(names, where.entry.f_code.co_name))


def _named(entry: FrameType, name: str) -> str:
    """Name a library function; a constructor, an operator or a callable object by its class."""
    if name.startswith("__") and "self" in entry.f_locals:
        name = type(entry.f_locals["self"]).__name__
    return f"{package_of(entry)}'s {name}"


def _holders(user: FrameType, entry: FrameType) -> Iterator[tuple[Place, Any]]:
    """Yield each class or namespace through which the user's code may have reached a function."""
    code, names = entry.f_code, user.f_code.co_names
    arguments = inspect.getargvalues(entry)
    first = [arguments.locals.get(name) for name in arguments.args[:1]]
    first += arguments.locals.get(arguments.varargs or "", ())[:1]
    owners: list[Any] = list(type(first[0]).__mro__) if first else []
    modules = [*map(sys.modules.get, names), *user.f_locals.values()]
    spaces = [user.f_globals, *(vars(m) for m in modules if isinstance(m, ModuleType))]
    for space in spaces:  # the list grows, as in scipy.stats.mstats
        inner = (vars(m) for m in map(space.get, names) if isinstance(m, ModuleType))
        spaces += [new for new in inner if not any(new is old for old in spaces)]
    for owner in (*owners, *spaces):
        space = owner if isinstance(owner, dict) else vars(owner)
        for name in dict.fromkeys((*names, code.co_name, "__call__")):
            if type(item := space.get(name)) is FunctionType and item.__code__ is code:
                yield Place(owner, name), item


def _as_node(function: Any, name: str) -> Any:
    rule = rule_for(function)

    @functools.wraps(function)
    def stand_in(*args: Any, **kwargs: Any) -> Any:
        if tape := current():
            try:
                result = rule(tape, *args, **kwargs) if rule else NotImplemented
                if result is NotImplemented:
                    result = call_out(tape, name, function, args, kwargs)
                if result is not NotImplemented:
                    return result
            except Untraceable as error:
                tape.abandon(str(error))
        return function(*args, **kwargs)

    return stand_in
