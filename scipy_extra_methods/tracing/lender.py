"""Learning, from where values have left a tape, what to lend to the next traced call."""

import functools
import inspect
import sys
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any

from .callers import LIBRARIES, Site, package_of
from .callouts import call_out
from .library import rule_for
from .loans import Loan
from .standins import loans_to
from .tape import Tape, Untraceable, current


class Lender:
    """The modules that get stand-ins, and the library functions that become nodes."""

    def __init__(self, function: Any) -> None:
        self.fills = False  # new plain arrays are made traced, since the function fills some
        self._namespaces: dict[int, dict[str, Any]] = {}
        self._calls: dict[tuple[int, str], Loan] = {}
        while isinstance(function, functools.partial):
            function = function.func
        for holder in (function, type(function).__call__):
            self._add(getattr(holder, "__globals__", None))

    def loans(self) -> list[Loan]:
        """Return all that a traced call is to find."""
        lent = [loan for names in self._namespaces.values() for loan in loans_to(names)]
        return lent + list(self._calls.values())

    def learn(self, tape: Tape) -> bool:
        """Take note of a tape's escapes; tell whether another call could get further."""
        before = len(self._namespaces), len(self._calls), self.fills
        self.fills |= bool(tape.left)
        for user, _, entry in tape.escapes.values():
            if user is not None and entry is None:
                self._add(user.f_globals)
            elif user is not None and entry is not None:
                for owner, name, function in _holders(user, entry):
                    stand_in = _as_node(function, f"{package_of(entry)}'s {name}")
                    self._calls.setdefault((id(owner), name), Loan(owner, name, stand_in))
        return before != (len(self._namespaces), len(self._calls), self.fills)

    def _add(self, namespace: dict[str, Any] | None) -> None:
        if namespace and str(namespace.get("__name__")).partition(".")[0] not in LIBRARIES:
            self._namespaces[id(namespace)] = namespace


def called_at(where: Site) -> str:
    """Name the library function at a site as the user wrote it, or return nothing."""
    if where.user is None or where.entry is None:
        return ""
    names = (name for _, name, _ in _holders(where.user, where.entry))
    return f"{package_of(where.entry)}'s {next(names, where.entry.f_code.co_name)}"


def _holders(user: FrameType, entry: FrameType) -> Iterator[tuple[Any, str, Any]]:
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
                yield owner, name, item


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
