"""Lending stand-ins to modules and classes, for the length of a traced call."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import CellType
from typing import Any, NamedTuple

ABSENT = object()  # the value of a name that its owner does not have, such as a builtin's


class Place(NamedTuple):
    """A name in a namespace or a class, or the cell of a closure."""

    owner: dict[str, Any] | type | CellType
    name: str

    @property
    def key(self) -> tuple[int, str]:
        """What tells it from other places."""
        return id(self.owner), self.name

    def held(self) -> Any:
        """Return what is bound there now."""
        if isinstance(self.owner, CellType):
            with suppress(ValueError):
                return self.owner.cell_contents
            return ABSENT
        names = self.owner if isinstance(self.owner, dict) else vars(self.owner)
        return names.get(self.name, ABSENT)

    def bind(self, value: Any) -> None:
        """Bind a value there."""
        if isinstance(self.owner, CellType):
            self.owner.cell_contents = value
        elif not isinstance(self.owner, dict):
            setattr(self.owner, self.name, value)
        elif value is ABSENT:
            del self.owner[self.name]
        else:
            self.owner[self.name] = value


class Loan(NamedTuple):
    """A stand-in for what a place holds."""

    place: Place
    stand_in: Any


@dataclass
class _Account:
    loan: Loan
    original: Any
    borrowers: int = 0  # traced calls, which may nest or run in several threads


_accounts: dict[tuple[int, str], _Account] = {}
_lock = threading.Lock()


@contextmanager
def lent(loans: Iterable[Loan]) -> Iterator[None]:
    """Bind the stand-ins, and restore each name unless the call has bound it anew."""
    taken = []
    try:
        with _lock:
            for loan in loans:
                if (key := loan.place.key) not in _accounts:
                    _accounts[key] = _Account(loan, loan.place.held())
                _accounts[key].borrowers += 1
                taken.append(key)
                loan.place.bind(_accounts[key].loan.stand_in)
        yield
    finally:
        with _lock:
            for key in taken:
                account = _accounts[key]
                account.borrowers -= 1
                if not account.borrowers:
                    del _accounts[key]
                    if account.loan.place.held() is account.loan.stand_in:
                        account.loan.place.bind(account.original)
