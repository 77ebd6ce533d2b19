"""Calling a function with a traced x."""

import sys
import textwrap

import numpy as np

from ..arrays import Array, Indices
from ..problem.model import Function
from . import dispatch  # noqa: F401  (installs the handlers)
from .callers import place_of
from .leaks import release
from .tape import Tape, Untraceable
from .terms import Declared
from .traced import TracedArray, nodes_of


def record(function: Function, x: Array, tape: Tape) -> Indices | None:
    """Write a call onto a tape; return the outputs' nodes, or None with the reason in `hidden`."""
    references, outputs = sys.getrefcount(tape), None
    tape.inputs = tape.constants(x)
    try:
        outputs = _outputs(function, tape)
    except Declared as error:
        raise error.args[0] from None
    except Exception as error:  # the tracing is to blame, or a piece that is not taken is undefined
        what = textwrap.shorten(str(error), 120, placeholder=" ...")
        what = what if isinstance(error, Untraceable) else f"{type(error).__name__} ({what})"
        tape.hidden = tape.hidden or f"{what} at {place_of(error.__traceback__)}"
    finally:
        if sys.getrefcount(tape) > references:  # the function has kept traced values
            release(tape)
    return outputs


def _outputs(function: Function, tape: Tape) -> Indices:
    x = TracedArray(tape, np.array(tape.inputs[:, None] if function.vectorized else tape.inputs))
    with np.errstate(all="ignore"):
        return np.ravel(nodes_of(tape, function.fun(x, *function.args)))


def as_data(text: str) -> Array:
    """Return a text as numbers, which a worker can return and the journal can keep."""
    return np.frombuffer(text.encode(), np.uint8).astype(float)


def as_text(data: Array) -> str:
    """Undo `as_data`."""
    return np.asarray(data).astype(np.uint8).tobytes().decode()
