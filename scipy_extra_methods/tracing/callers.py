"""What the user's code is doing at the moment that a traced value is asked for something."""

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from types import FrameType, TracebackType
from typing import NamedTuple

import numpy as np

OURS = ("scipy_extra_methods", "numpy")
LIBRARIES = (*OURS, "scipy", "pandas")
INSTALLED = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(np.__path__[0]),
    "<frozen",
)


class Site(NamedTuple):
    """The innermost frame of the user's code, and that of the library function which it called."""

    user: FrameType | None
    line: int
    entry: FrameType | None
    callers: tuple[FrameType, ...] = ()  # the frames around `user`, back to the traced function

    def __str__(self) -> str:
        if self.user is None:
            return "its return"
        return f"{os.path.basename(self.user.f_code.co_filename)}, line {self.line}"


def caller() -> FrameType:
    """Return the innermost frame that is neither ours nor NumPy's."""
    frame = sys._getframe(1)
    while frame.f_back is not None and package_of(frame) in OURS:
        frame = frame.f_back
    return frame


def module_of(frame: FrameType) -> str:
    """Return the name of the module whose code a frame runs."""
    return str(frame.f_globals.get("__name__", ""))


def package_of(frame: FrameType) -> str:
    """Return the name of its top-level package."""
    return module_of(frame).partition(".")[0]


def site(raised: TracebackType | None = None) -> Site:
    """Return where the traced call is, or where it raised.

    An installed package is a library, unless the traced function itself belongs to it.
    """
    # This frame must not be in its own list: that cycle would keep the traced values alive.
    stack = traceback.walk_tb(raised) if raised else reversed([*_traced_stack(sys._getframe(1))])
    frames = [(frame, line) for frame, line in stack if package_of(frame) not in OURS]
    home = next((package_of(f) for f, _ in frames if package_of(f) not in LIBRARIES), None)
    entry = None
    for k, (frame, line) in reversed([*enumerate(frames)]):
        installed = frame.f_code.co_filename.startswith(INSTALLED)
        if package_of(frame) == home or not (installed or package_of(frame) in LIBRARIES):
            return Site(frame, line, entry, tuple(outer for outer, _ in frames[:k]))
        entry = frame
    return Site(None, 0, entry)


def _traced_stack(innermost: FrameType) -> Iterator[tuple[FrameType, int]]:
    for frame, line in traceback.walk_stack(innermost):
        if module_of(frame) == f"{__package__}.recording":
            return
        yield frame, line
