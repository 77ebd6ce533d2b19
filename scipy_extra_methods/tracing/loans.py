"""Lending stand-ins to modules and classes, for the length of a traced call."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

ABSENT = object()  # the value of a name that its owner does not have, such as a builtin's


class Loan(NamedTuple):
    """A stand-in for one name of a module's namespace or of a class."""

    owner: dict[str, Any] | type
    name: str
    stand_in: Any

    def held(self) -> Any:
        """Return what the name is bound to now."""
        names = self.owner if isinstance(self.owner, dict) else vars(self.owner)
        return names.get(self.name, ABSENT)

    def bind(self, value: Any) -> None:
        """Bind the name."""
        if not isinstance(self.owner, dict):
            setattr(self.owner, self.name, value)
        elif value is ABSENT:
            del self.owner[self.name]
        else:
            self.owner[self.name] = value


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
                if (key := (id(loan.owner), loan.name)) not in _accounts:
                    _accounts[key] = _Account(loan, loan.held())
                _accounts[key].borrowers += 1
                taken.append(key)
                loan.bind(_accounts[key].loan.stand_in)
        yield
    finally:
        with _lock:
            for key in taken:
                account = _accounts[key]
                account.borrowers -= 1
                if not account.borrowers:
                    del _accounts[key]
                    if account.loan.held() is account.loan.stand_in:
                        account.loan.bind(account.original)
