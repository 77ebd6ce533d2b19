"""A file that one run has to itself, and that no child process keeps locked."""

import errno
import io
import os
import sys
import warnings
import weakref

# Windows' locks bar readers from the bytes that they cover, so this one lies far past the end.
LOCKED_BYTE = 2**40
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
# A lock belongs to the open file, which a fork shares with the child. It would outlive a killed
# run, so the child closes its copy. Python's files are closed on exec anyway.
_OPEN: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def open_locked(path: str) -> io.FileIO:
    """Open a file to read and append, or to read if it exists and may not be written.

    Raises `BlockingIOError` if another run has it.
    """
    try:
        file = io.FileIO(path, "a+")
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS) or not os.path.isfile(path):
            raise
        file = io.FileIO(path, "r")
    _OPEN.add(file)
    try:
        _lock(file)
    except OSError as error:
        if error.errno not in NO_LOCKS:
            file.close()
            raise (BlockingIOError() if isinstance(error, PermissionError) else error) from None
        warnings.warn(
            f"The file system of the journal {path} has no locks. See to it that no other run "
            "uses this file at the same time.",
            RuntimeWarning,
            stacklevel=2,
        )
    return file


def flush_to_disk(file: io.FileIO) -> None:
    """Return once the file is on the disk; on macOS `fsync` only hands it to the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(file, fcntl.F_FULLFSYNC)
            return
        except OSError:  # as on a network drive
            pass
    os.fsync(file.fileno())


def _lock(file: io.FileIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)


def _close_inherited() -> None:
    for file in list(_OPEN):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_inherited)
