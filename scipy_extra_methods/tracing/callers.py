"""What the user's code is doing at the moment that a traced value is asked for something."""

import dis
import os
import sys
from types import FrameType, TracebackType

OURS = ("scipy_extra_methods", "numpy")
LIBRARIES = (*OURS, "scipy", "pandas")


def caller(skipped: tuple[str, ...] = OURS) -> FrameType:
    """Return the innermost frame that belongs to none of some packages."""
    frame = sys._getframe(1)
    while frame.f_back is not None and module_of(frame).partition(".")[0] in skipped:
        frame = frame.f_back
    return frame


def module_of(frame: FrameType) -> str:
    """Return the name of the module whose code a frame runs."""
    return str(frame.f_globals.get("__name__", ""))


def instruction(frame: FrameType) -> str:
    """Return the name of the bytecode that a frame is executing."""
    return dis.opname[frame.f_code.co_code[frame.f_lasti]]


def entry_point() -> str:
    """Return the name of the library's function that the user's code has called."""
    frame, user = sys._getframe(1), caller(LIBRARIES)
    while frame.f_back not in (user, None):
        frame = frame.f_back
    return frame.f_code.co_name


def place() -> str:
    """Return the file and line of the user's code that is running."""
    frame = caller(LIBRARIES)
    return _named(frame, frame.f_lineno)


def place_of(traceback: TracebackType | None) -> str:
    """Return the last file and line of the user's code in a traceback."""
    found = "its return"
    while traceback is not None:
        if module_of(traceback.tb_frame).partition(".")[0] not in LIBRARIES:
            found = _named(traceback.tb_frame, traceback.tb_lineno)
        traceback = traceback.tb_next
    return found


def _named(frame: FrameType, line: int) -> str:
    return f"{os.path.basename(frame.f_code.co_filename)}, line {line}"
