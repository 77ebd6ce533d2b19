"""A file that one run has to itself, and that no child process keeps locked."""

import io
import os
import sys
import weakref

# A lock belongs to the open file, which a fork shares with the child. It would outlive a killed
# run, so the child closes its copy. Python's files are closed on exec anyway.
_OPEN: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def open_locked(path: str) -> io.FileIO:
    """Open a file to read and append; raise `BlockingIOError` if another run has it."""
    file = io.FileIO(path, "a+")
    _OPEN.add(file)
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        file.close()
        raise (BlockingIOError() if isinstance(error, PermissionError) else error) from None
    return file


def _close_inherited() -> None:
    for file in list(_OPEN):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
