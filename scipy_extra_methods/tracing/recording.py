"""Calling a function with a traced x."""

import sys
import textwrap

import numpy as np

from ..arrays import Array, Indices
from ..problem.model import Function
from . import dispatch  # noqa: F401  (installs the handlers)
from .callers import site
from .leaks import release
from .lender import Lender, called_at
from .loans import lent
from .tape import Tape, Untraceable, tracing
from .terms import Declared
from .traced import TracedArray, nodes_of


def record(
    function: Function, x: Array, tape: Tape, lender: Lender | None = None
) -> Indices | None:
    """Write a call onto a tape; return the outputs' nodes, or None with the reason in `hidden`."""
    references, outputs, lender = sys.getrefcount(tape), None, lender or Lender(function.fun)
    tape.inputs = tape.constants(x)
    try:
        outputs = _outputs(function, tape, lender)
    except Declared as error:
        raise error.args[0] from None
    except (Exception, SystemExit) as error:  # the tracing is to blame, or a piece is undefined
        what = textwrap.shorten(str(error), 120, placeholder=" ...")
        what = what if isinstance(error, Untraceable) else f"{type(error).__name__} ({what})"
        tape.note("hidden", what, site(error.__traceback__))
    finally:
        outputs, tape.thread = outputs if tape.is_live else None, None
        _close(tape, lender)
        if sys.getrefcount(tape) > references:  # the function has kept traced values
            release(tape)
    return outputs


def _outputs(function: Function, tape: Tape, lender: Lender) -> Indices:
    x = TracedArray(tape, np.array(tape.inputs[:, None] if function.vectorized else tape.inputs))
    loans, args = lender.loans(tape, function.args)
    with lent(loans), tracing(tape), np.errstate(all="ignore"):
        return np.ravel(nodes_of(tape, function.fun(x, *args)))


def _close(tape: Tape, lender: Lender) -> None:
    """Learn from the escapes, and let go of their frames, which hold traced values."""
    lender.learn(tape)
    for kind, obstacle in tape.obstacles.items():
        if name := called_at(obstacle.where):
            setattr(tape, kind, str(obstacle._replace(operation=name)))
    for held in (tape.escapes, tape.obstacles, tape.mirrors):
        held.clear()


def as_data(text: str) -> Array:
    """Return a text as numbers, which a worker can return and the journal can keep."""
    return np.frombuffer(text.encode(), np.uint8).astype(float)


def as_text(data: Array) -> str:
    """Undo `as_data`."""
    return np.asarray(data).astype(np.uint8).tobytes().decode()
