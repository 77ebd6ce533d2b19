"""What a journal and the workers survive: exceptions in a batch, kills, and great size."""

import os
import subprocess
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

from scipy_extra_methods import explain, sqp
from tests.problems import Recorded, square

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and sparse files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def records(path):
    return len(path.read_bytes().splitlines()) - 1


@pytest.mark.parametrize("kind", ["executor", "pool", "any map"])
def test_each_evaluation_is_recorded_when_it_finishes(path, kind):
    others_done, finished, on_disk = threading.Event(), [], []

    def fun(x):
        if x[0] != 0.5:  # the first point of the stencil outlasts the others, and then fails
            others_done.wait(20)
            deadline = time.monotonic() + 5
            while records(path) < 10 and time.monotonic() < deadline:
                time.sleep(0.01)
            on_disk.append(records(path))
            raise KeyError("mesh")
        finished.append(x)
        if len(finished) == 10:
            others_done.set()
        return rosen(x)

    with (ThreadPool if kind == "pool" else ThreadPoolExecutor)(2) as pool:
        workers = (lambda f, items: pool.map(f, items)) if kind == "any map" else pool.map
        with pytest.raises(KeyError):
            minimize(
                fun, np.full(10, 0.5), method=sqp, options={"workers": workers, "journal": path}
            )
    assert on_disk == [10]


RUN = """
import multiprocessing, os, sys, time
from scipy.optimize import minimize, rosen
from scipy_extra_methods import sqp

def slow(x):
    with open(sys.argv[1] + ".pids", "a") as file:
        print(os.getpid(), file=file)
    time.sleep(0.05)
    return rosen(x)

def fork_once(x, forked=[]):
    if not forked and sys.argv[2] == "own child":
        forked.append(os.fork())
        if not forked[0]:
            time.sleep(30)
            os._exit(0)

if __name__ == "__main__":
    if sys.argv[2] != "joblib":
        sys.modules["joblib"] = None
    if sys.argv[2] in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(sys.argv[2])
    options = {"journal": sys.argv[1], "workers": 2}
    minimize(slow, [-1.2, 1, 0.5], method=sqp, callback=fork_once, options=options)
"""


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state.strip()) and not state.strip().startswith("Z")


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@posix_only
@pytest.mark.parametrize("kind", ["joblib", "fork", "forkserver", "spawn", "own child"])
def test_a_killed_run_frees_its_journal_at_once_and_its_workers_end(tmp_path, path, kind):
    (script := tmp_path / "run.py").write_text(RUN)
    command = [sys.executable, script, path, kind]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as run:
        try:
            wait_for(lambda: path.exists() and records(path) > 15)
            run.kill()
            run.wait()
            fun = Recorded(rosen)
            resumed = minimize(fun, [-1.2, 1, 0.5], method=sqp, options={"journal": path})
            assert resumed.success
            assert resumed.nfev - len(fun.points) > 15
            pids = set(path.with_suffix(".jsonl.pids").read_text().split())
            assert len(pids) > 1
            wait_for(lambda: not any(map(is_running, pids)), 20)
        finally:
            subprocess.run(["pkill", "-KILL", "-g", str(run.pid)])


def test_a_function_typed_in_gets_advice_if_workers_cannot_import_it():
    program = """
import multiprocessing, sys
sys.modules["joblib"] = None
multiprocessing.set_start_method("spawn")
from scipy.optimize import minimize
from scipy_extra_methods import sqp
def fun(x):
    return x @ x
minimize(fun, [1.0, 2.0], method=sqp, options={"workers": 2})
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].startswith("TypeError: workers=2")
    assert "pip install joblib" in done.stderr


@posix_only
def test_records_beyond_two_gibibytes_are_replayed_in_little_memory(path):
    minimize(square, [1.0, 3.0], method=sqp, options={"journal": path})
    header, *lines = path.read_bytes().splitlines(keepends=True)
    with path.open("wb") as file:
        file.write(header)
        for _ in range(2100):  # holes, which take no room on the disk
            file.seek(2**20, os.SEEK_CUR)
            file.write(b"\n")
        file.writelines(lines)
    tracemalloc.start()
    try:
        assert minimize(pytest.fail, [1.0, 3.0], method=sqp, options={"journal": path}).success
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_journal_goes_on_under_the_warm_start_that_explain_advises(method, path):
    options = {"journal": path}
    first = minimize(rosen, [-1.2, 1], method=method, options=options | {"maxfev": 30})
    assert "warm_start" in str(explain(first))
    options["warm_start"] = first
    assert minimize(rosen, [-1.2, 1], method=method, options=options).success
    assert minimize(pytest.fail, first.x, method=method, options=options).success


def test_maxtime_zero_gives_the_best_point_of_any_run_in_the_journal(method, path):
    first = minimize(rosen, [-1.2, 1], method=sqp, options={"journal": path, "x_scale": 3})
    replayed = minimize(
        pytest.fail, [-1.2, 1], method=method, options={"journal": path, "maxtime": 0}
    )
    assert replayed.fun <= first.fun
