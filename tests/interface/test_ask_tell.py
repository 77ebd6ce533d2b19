"""Runs whose points are evaluated elsewhere."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from scipy_extra_methods import AskTell, filter_frames, sqp

X0, BOX, ROW = [0.1, 0.2, 0.3], [(-2, 2)] * 3, LinearConstraint([1, 1, 1], ub=1.2)
LIMITS = ([-np.inf, 0.05], [1, np.inf])


def cost(x):
    return float(np.cosh(x - [1, 2, 0.5]).sum())


def rows(x):
    return [float(x @ x), float(x[2])]


def solver_for(method=sqp, **options):
    return AskTell(X0, method, BOX, ROW, LIMITS, options)


def tell(solver, points, fun=cost):
    solver.tell(points, [*map(fun, points)], [*map(rows, points)])


def finish(solver, fun=cost):
    """Tell the points in random parts and order; return all that were asked for."""
    rng, told = np.random.default_rng(0), []
    while len(points := solver.ask()):
        part = rng.permutation(points)[: rng.integers(1, len(points) + 1)]
        tell(solver, part, fun)
        told += map(tuple, part)
    return told


def test_values_in_any_order_give_the_point_that_minimize_gives(method):
    options = {"trace": False} if method.__name__ in ("auto", "quasidifferentiable") else {}
    constraints = [ROW, NonlinearConstraint(rows, *LIMITS)]
    expected = minimize(
        cost, X0, method=method, bounds=BOX, constraints=constraints, options=options
    )
    told = finish(solver := solver_for(method))
    assert solver.result.success
    assert_array_equal(solver.result.x, expected.x)
    assert (len(set(told)), solver.ask().shape) == (len(told), (0, 3))


def test_a_batch_is_asked_for_at_once():
    solver, sizes = solver_for(filter_frames, batch_size=4), []
    while len(points := solver.ask()):
        assert solver.result is None
        sizes.append(len(points))
        tell(solver, points)
    assert np.median(sizes) >= 3


def test_nan_marks_a_failed_evaluation():
    finish(whole := solver_for(filter_frames))
    finish(solver := solver_for(filter_frames), lambda x: np.nan if x[0] < 0.09 else cost(x))
    assert_allclose(solver.result.x, whole.result.x, atol=1e-4)


def test_a_new_process_asks_only_for_what_is_still_owed(tmp_path):
    path = tmp_path / "run"
    killed = f"""
import os
from tests.interface.test_ask_tell import *
solver = solver_for(journal={str(path)!r})
while len(points := solver.ask()) < 2:
    tell(solver, points)
tell(solver, points[:1])
print(len(solver.ask()), flush=True)
os._exit(0)
"""
    owed = int(subprocess.run([sys.executable, "-c", killed], capture_output=True).stdout)
    everything = finish(whole := solver_for())
    resumed = solver_for(journal=path)
    assert len(resumed.ask()) == owed
    paid = path.read_text().count('"call":"told"')
    assert len(finish(resumed)) == len(everything) - paid
    assert_array_equal(resumed.result.x, whole.result.x)
    assert_array_equal(solver_for(journal=path).result.x, whole.result.x)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda p, f, c: (p + 1e-9, f, c), "never asked"),
        (lambda p, f, c: (p[:, :2], f, c), "points must have shape"),
        (lambda p, f, c: (p, [*f, 0], c), "values must have shape"),
        (lambda p, f, c: (p, f, np.ones((len(p), 3))), "constraint_values must have shape"),
        (lambda p, f, c: (p, f, None), "needs constraint_values"),
        (lambda p, f, c: ([*p, X0], [*f, -1.0], [*c, c[0]]), "already told"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_lost(spoil, words):
    solver = solver_for()
    tell(solver, first := solver.ask())
    tell(solver, first)  # the same again is no mistake
    points = solver.ask()
    with pytest.raises(ValueError, match=words):
        solver.tell(*spoil(points, [*map(cost, points)], [*map(rows, points)]))
    assert_array_equal(solver.ask(), points)
    finish(solver)
    assert solver.result.success


def test_a_dropped_solver_leaves_no_thread_or_lock(tmp_path):
    before = set(threading.enumerate())
    solver = solver_for(journal=tmp_path / "run")
    with pytest.raises(RuntimeError, match="in use"):
        solver_for(journal=tmp_path / "run")
    del solver
    assert set(threading.enumerate()) <= before
    with solver_for(journal=tmp_path / "run") as solver:
        assert len(solver.ask()) == 1
    with pytest.raises(RuntimeError, match="closed"):
        solver.ask()


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        (dict(method="COBYLA"), TypeError),
        (dict(limits=[1, 2, 3]), ValueError),
        (dict(options={"workers": 4}), ValueError),
        (dict(options={"tol": -1}), ValueError),
    ],
)
def test_bad_arguments_raise_at_once(changes, error):
    with pytest.raises(error):
        AskTell(X0, **changes)
