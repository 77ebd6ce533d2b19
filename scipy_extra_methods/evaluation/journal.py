"""The file that keeps every evaluation. ``docs/journal.md`` describes its format."""

import hashlib
import json
import math
import os
import sys
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import Array
from ..problem.model import Function, Model

FORMAT, VERSION = "scipy_extra_methods journal", 1
OPTIONAL = "other args"  # a header may lack this key
DEEPEST = 6  # containers within containers, among args
SYNC_SECONDS = 1.0  # records reach the system at once, and the disk this soon after the last did

Data = dict[str, Any]  # arrays and sparse matrices, by name


class Journal:
    """Gives back the records that a file holds, and appends new ones. It never removes a byte."""

    def __init__(self, path: str, model: Model) -> None:
        self._path, self._synced = path, -math.inf
        self._known: defaultdict[tuple[str, bytes], deque[Data]] = defaultdict(deque)
        self._file = open(path, "a+b", buffering=0)  # noqa: SIM115  (closed by `close`)
        try:
            self._lock()
            self._read({"format": FORMAT, "version": VERSION, "problem": _description(model)})
        except BaseException:
            self._file.close()
            raise

    def take(self, call: str, x: Array) -> Data | None:
        """Return the earliest record of a call at x that has not been given back yet."""
        waiting = self._known.get((call, x.tobytes()))
        return waiting.popleft() if waiting else None

    def add(self, call: str, x: Array, data: Data) -> None:
        """Append a record."""
        encoded = {name: _encoded(value) for name, value in data.items()}
        self._write(_line({"call": call, "x": _encoded(x), "data": encoded}))

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    def _lock(self) -> None:
        try:
            if sys.platform == "win32":
                import msvcrt

                self._file.seek(0)
                msvcrt.locking(self._file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise RuntimeError(
                f"The journal {self._path} is in use by another run. Give each run its own file."
            ) from None

    def _read(self, header: dict[str, Any]) -> None:
        self._file.seek(0)
        content, first = (
            self._file.read(os.fstat(self._file.fileno()).st_size) or b"",
            _line(header),
        )
        if first.startswith(content):  # new, or cut off within its first line
            self._write(first[len(content) :])
            return
        found, *records = map(_parsed, content.split(b"\n"))
        if found.get("format") != FORMAT:
            raise ValueError(
                f"The journal {self._path} is some other kind of file. Give another path."
            )
        if found.get("version") != VERSION:
            raise ValueError(
                f"The journal {self._path} has version {found.get('version')}. Upgrade "
                "scipy_extra_methods to read it."
            )
        if differing := [
            key
            for key, value in header["problem"].items()
            if found.get("problem", {}).get(key, value if key == OPTIONAL else None) != value
        ]:
            raise ValueError(
                f"The journal {self._path} belongs to another problem: it differs in "
                f"{' and '.join(differing)}. Give another path."
            )
        for record in records:
            if record.keys() >= {"call", "x", "data"}:  # any other line was cut off
                data = {name: _decoded(value) for name, value in record["data"].items()}
                self._known[record["call"], _decoded(record["x"]).tobytes()].append(data)
        if not content.endswith(b"\n"):
            self._write(b"\n")

    def _write(self, text: bytes) -> None:
        try:
            while text:
                text = text[self._file.write(text) :]
            if time.monotonic() > self._synced + SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise OSError(
                error.errno,
                f"The journal {self._path} cannot be written ({error.strerror}). Its earlier "
                "records are intact: make room, and run the same call again.",
            ) from error


def digest(*items: Any) -> str:
    """Return a short hash of numbers, arrays and sparse matrices."""
    hasher = hashlib.sha256()
    for item in items:
        parts = (*item.nonzero(), item.data[item.data != 0]) if sparse.issparse(item) else (item,)
        for part in parts:
            hasher.update(repr(np.shape(part)).encode() + np.asarray(part, "<f8").tobytes())
    return hasher.hexdigest()[:16]


def _description(model: Model) -> dict[str, Any]:
    def numbers(args: tuple[Any, ...]) -> list[Any]:
        arrays = (arg for arg in args if isinstance(arg, int | float | np.ndarray | np.number))
        return [arg for arg in arrays if np.asarray(arg).dtype.kind in "fiub"]

    functions = [
        model.objective,
        *(c.body for c in model.constraints if isinstance(c.body, Function)),
    ]
    bodies = [
        numbers(c.body.args) if isinstance(c.body, Function) else [c.body]
        for c in model.constraints
    ]
    return {
        "x0": digest(model.x0),
        "bounds": digest(model.lower, model.upper),
        "args": digest(*numbers(model.objective.args)),
        "constraints": [
            digest(c.lower, c.upper, *body)
            for c, body in zip(model.constraints, bodies, strict=True)
        ],
        OPTIONAL: digest(*_contents([function.args for function in functions], DEEPEST)),
    }


def _contents(item: Any, depth: int) -> Iterator[Any]:
    """Yield as numbers all the plain data in an item. Other objects may differ between runs."""
    if isinstance(item, str):
        yield list(item.encode(errors="replace"))
    elif isinstance(item, SimpleNamespace) or (is_dataclass(item) and not isinstance(item, type)):
        names = vars(item) if isinstance(item, SimpleNamespace) else [f.name for f in fields(item)]
        yield from _contents({name: getattr(item, name, None) for name in names}, depth)
    elif isinstance(item, Mapping) and depth:
        yield from _contents([item[key] for key in item], depth)
    elif isinstance(item, list | tuple) and depth:
        for part in item:
            yield from _contents(part, depth - 1)
    elif sparse.issparse(item):
        yield sparse.csr_array(item)
    elif isinstance(item, int | float) or hasattr(item, "__array__"):
        with suppress(TypeError, ValueError, RuntimeError):  # as for a tensor on a device
            if (array := np.asarray(item)).dtype.kind in "fiub":
                yield array


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except ValueError:
        return {}
    return record if isinstance(record, dict) else {}


def _encoded(value: Any) -> Any:
    if sparse.issparse(value):
        parts = {name: _encoded(getattr(value, name)) for name in ("data", "indices", "indptr")}
        return {"shape": list(value.shape), **parts}
    array = np.asarray(value)
    items = array.astype(object)
    for index in map(tuple, np.argwhere(~np.isfinite(array))):
        items[index] = str(array[index])
    return items.tolist() if array.size or array.ndim < 2 else {"shape": list(array.shape)}


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return np.array(value, float)
    if "data" not in value:
        return np.empty(value["shape"])
    parts = _decoded(value["data"]), np.array(value["indices"], int), np.array(value["indptr"], int)
    return sparse.csr_array(parts, tuple(value["shape"]))
