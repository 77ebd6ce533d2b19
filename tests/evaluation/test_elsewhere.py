"""Journals and workers on other machines, file systems and platforms, the last by imitation."""

import ctypes
import errno
import io
import os
import pickle
import subprocess
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import minimize, rosen

from scipy_extra_methods import AskTell, Status, auto, explain, filter_frames, pattern_search, sqp
from scipy_extra_methods.evaluation import lock, workers
from scipy_extra_methods.problem import memory

X0 = [-1.2, 1, -1, 0.5]


def counted(method, journal, **options):
    calls = []
    fun = lambda x: calls.append(x) or rosen(x)
    return minimize(fun, X0, method=method, options={"journal": journal, **options}), len(calls)


@pytest.mark.parametrize("method", [sqp, filter_frames, pattern_search])
def test_a_run_that_leaves_the_path_goes_on_from_the_best_point_and_replays(method, tmp_path):
    first, paid = counted(method, journal := tmp_path / "run", x_scale=0.37)
    second, again = counted(method, journal)
    assert (second.success, again <= paid / 2, second.fun <= first.fun + 1e-9) == (True,) * 3
    assert "left the path in its journal" in second.message
    stored, (third, more) = journal.read_bytes(), counted(method, journal)
    assert (more, journal.read_bytes()) == (0, stored)
    assert_array_equal(third.x, second.x)


def test_ask_tell_takes_what_it_once_asked_for_and_goes_on_from_the_best(tmp_path):
    def solver(**options):
        return AskTell(X0, options={"journal": tmp_path / "run", **options})

    with solver(initial_step=0.37) as first:
        told = []
        while len(told) < 60:
            first.tell(points := first.ask(), [*map(rosen, points)])
            told.extend(points)
        owed = first.ask()
    with solver() as second:
        assert np.abs(second.ask()[0] - min(told, key=rosen)).max() < 0.5 * np.ptp(told)
        second.tell(owed, [*map(rosen, owed)])
        with pytest.raises(ValueError, match="never asked for"):
            second.tell([9.0] * 4, 1.0)
        while len(points := second.ask()):
            second.tell(points, [*map(rosen, points)])
        assert "left the path" in second.result.message
    with solver() as third:
        assert_array_equal(third.result.x, second.result.x)


def test_pickling_ask_tell_points_to_its_journal():
    with AskTell(X0) as solver, pytest.raises(TypeError, match="journal"):
        pickle.dumps(solver)


@pytest.mark.parametrize("method", [sqp, auto, filter_frames])
def test_a_read_only_journal_gives_its_result_or_says_what_it_lacks(method, tmp_path, monkeypatch):
    whole, _ = counted(method, tmp_path / "whole")
    counted(method, tmp_path / "part", maxfev=8)

    def opened(path, mode):
        if mode != "r":
            raise PermissionError(errno.EACCES, "Permission denied")
        return io.FileIO(path, mode)

    monkeypatch.setattr(lock, "io", types.SimpleNamespace(FileIO=opened))
    assert_array_equal(counted(method, tmp_path / "whole")[0].x, whole.x)
    with pytest.raises(PermissionError, match="is read-only"):
        minimize(lambda x: 1 / 0, X0, method=method, options={"journal": tmp_path / "part"})


def test_a_journal_that_an_editor_has_saved(tmp_path):
    counted(sqp, journal := tmp_path / "run")
    text = journal.read_text()
    journal.write_bytes(("\n" + text).replace("\n", "\r\n").encode("utf-8-sig"))
    assert counted(sqp, journal)[1] == 0
    for encoding in ("utf-16", "utf-16-le", "utf-16-be"):
        journal.write_bytes(text.encode(encoding))
        with pytest.raises(ValueError, match="saved as UTF-16"):
            counted(sqp, journal)


def test_without_locks_the_run_goes_on_with_one_warning(tmp_path, monkeypatch):
    def refuse(file):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(lock, "_lock", refuse)
    with pytest.warns(RuntimeWarning, match="has no locks") as caught:
        assert counted(sqp, tmp_path / "run")[0].success
    assert len(caught) == 1


def test_on_windows_the_lock_covers_no_byte_of_the_journal(tmp_path, monkeypatch):
    places = []
    locking = lambda fd, mode, count: places.append(os.lseek(fd, 0, os.SEEK_CUR))
    monkeypatch.setitem(sys.modules, "msvcrt", types.SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="win32"))
    assert counted(sqp, journal := tmp_path / "run")[0].success
    assert places[0] > 1e12 > journal.stat().st_size > 0


def test_on_macos_a_flush_reaches_the_disk(tmp_path, monkeypatch):
    fcntl, commands = pytest.importorskip("fcntl"), []
    monkeypatch.setattr(lock, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda file, command: commands.append(command))
    counted(sqp, tmp_path / "run")
    assert set(commands) == {51}


def test_on_windows_the_memory_is_known(monkeypatch):
    def fill(status):
        assert ctypes.cast(status, ctypes.POINTER(ctypes.c_uint32))[0] == ctypes.sizeof(status)
        status[1] = 12345
        return 1

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(memory, "sys", types.SimpleNamespace(platform="win32"))
    assert memory.available_memory() == (12345, "the machine has")


def test_on_windows_a_pool_is_no_larger_than_it_may_be(monkeypatch):
    monkeypatch.setattr(workers, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(workers, "_processes", lambda *_: io.StringIO())
    with workers.workers_for(128, None) as pool:
        assert 1 < pool.width <= 61


def test_a_script_with_a_cached_function_prints_from_its_workers_and_exits(tmp_path):
    pytest.importorskip("joblib")
    script = """
import sys
sys.modules["psutil"] = None
from functools import lru_cache
from scipy.optimize import minimize
from scipy_extra_methods import sqp
@lru_cache(maxsize=1)
def simulate(x):
    return sum((v - 1) ** 2 for v in x)
def cost(x):
    print("called")
    return simulate(tuple(x))
print(minimize(cost, [0.0] * 4, method=sqp, options={"workers": 2}).nfev, file=sys.stderr)
"""
    env = {**os.environ, "PATH": str(tmp_path), "PYTHONUNBUFFERED": ""}
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=60
    )
    assert done.stdout.count("called") == int(done.stderr)


@pytest.mark.parametrize("method", [sqp, filter_frames, auto])
def test_the_result_of_an_interrupt_is_whole(method):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) == 15:
            raise KeyboardInterrupt
        return rosen(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(fun, X0, method=method)
    result = caught.value.result
    assert result.status is Status.INTERRUPTED
    assert "interrupted" in str(explain(result))
    assert minimize(rosen, X0, method=method, options={"warm_start": result}).success
