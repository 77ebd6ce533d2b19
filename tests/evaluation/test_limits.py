"""`maxfev`, `maxtime`, the count of calls, and the user's exceptions, on every path."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize, rosen, rosen_der

from conformance.scale.families import control
from scipy_extra_methods import SemiInfiniteConstraint, Status, quasidifferentiable, sqp
from tests.problems import METHODS, disc, distance, square

TICK = 1.0


class Clock:
    """Stands in for the clocks, and advances only while the user's code runs."""

    def __init__(self, monkeypatch):
        self.now, self.starts = 0.0, []
        for name in ("perf_counter", "time"):
            monkeypatch.setattr(time, name, lambda: self.now)

    def timed(self, function):
        def call(*args):
            self.starts.append(self.now)
            value = function(*args)
            self.now += TICK
            return value

        return call


def random_run(rng, count, timed=lambda function: function):
    """Draw a method, a way of giving derivatives, and options; `count` hears of each value."""
    n, method = rng.integers(2, 6), METHODS[rng.integers(len(METHODS))]
    form = rng.choice(["plain", "jac", "pair", "hess", "pair and hess", "vectorized", "kinked"])
    value = (lambda x: np.abs(x - 0.3).sum()) if form == "kinked" else rosen

    def fun(x):
        count(x.shape[1] if form == "vectorized" else 1)
        return (value(x), rosen_der(x)) if "pair" in form else value(x)

    call = dict(fun=timed(fun), x0=rng.uniform(-0.4, 0.4, n), method=method)
    call["jac"] = True if "pair" in form else timed(rosen_der) if form in ("jac", "hess") else None
    call["hess"] = rng.choice(["2-point", "3-point"]).item() if "hess" in form else None
    if rng.random() < 0.7:
        keep = rng.random() < 0.3
        call["constraints"] = NonlinearConstraint(
            lambda x: (x * x).sum(0), -1, 1, keep_feasible=keep
        )
    options = dict(vectorized=form == "vectorized", textbook=rng.random() < 0.2)
    options["workers"] = (lambda f, items: [*map(f, items)]) if rng.random() < 0.4 else None
    return call, options


@pytest.mark.parametrize("seed", range(120))
def test_maxfev_holds_and_nfev_is_the_true_count(seed):
    rng, calls = np.random.default_rng(seed), []
    call, options = random_run(rng, calls.append)
    maxfev = int(rng.integers(1, 60))
    result = minimize(options=options | {"maxfev": maxfev}, **call)
    assert result.nfev == sum(calls) <= maxfev


@pytest.mark.parametrize("seed", range(120))
def test_nothing_is_started_after_maxtime(monkeypatch, seed):
    rng, calls, clock = np.random.default_rng(seed), [], Clock(monkeypatch)
    call, options = random_run(rng, calls.append, clock.timed)
    maxtime = rng.integers(1, 30) + 0.5
    result = minimize(options=options | {"maxtime": maxtime}, **call)
    assert result.nfev == sum(calls)
    assert max(clock.starts) <= maxtime + TICK  # a test of the order is one evaluation
    assert result.status is Status.TIME_LIMIT or clock.now <= maxtime + 2 * TICK


def test_threads_start_nothing_after_maxtime(monkeypatch, method):
    clock = Clock(monkeypatch)
    with ThreadPoolExecutor(1) as pool:
        options = {"workers": pool.map, "maxtime": 5.5}
        result = minimize(clock.timed(rosen), np.full(20, 0.5), method=method, options=options)
    assert (result.status, result.nfev, max(clock.starts)) == (Status.TIME_LIMIT, 6, 5)


def test_a_long_subproblem_is_left_at_maxtime(monkeypatch):
    clock, problem = Clock(monkeypatch), control(2000)
    problem["jac"] = clock.timed(problem["jac"])
    result = minimize(method=sqp, options={"maxtime": 0.5}, **problem)
    assert (result.status, result.nqp) == (Status.TIME_LIMIT, 0)


def raising(error, function, after):
    calls = iter(range(after))

    def call(*args):
        if next(calls, None) is None:
            raise error
        return function(*args)

    return call


@pytest.mark.parametrize("after", [0, 1, 2, 6])
@pytest.mark.parametrize("place", ["fun", "constraint", "semi-infinite", "threads"])
@pytest.mark.parametrize("kind", [StopIteration, KeyError, ArithmeticError])
def test_an_exception_arrives_as_itself(method, kind, place, after):
    error, problem = kind("the mesh"), disc()
    if place == "constraint":
        problem["constraints"] = NonlinearConstraint(raising(error, square, after), 0, 1)
    elif place == "semi-infinite":
        band = raising(error, lambda x, t: x[0] * t + x[1], after)
        problem["constraints"] = SemiInfiniteConstraint(band, -9, 1, (0, 1))
    else:
        problem["fun"] = raising(error, distance, after)
    with ThreadPoolExecutor(2) as pool, pytest.raises(kind) as caught:
        minimize(
            method=method, options={"workers": pool.map} if place == "threads" else {}, **problem
        )
    assert caught.value is error


def test_stop_iteration_from_a_derivative_arrives_as_itself(gradient_method):
    error = StopIteration()
    with pytest.raises(StopIteration) as caught:
        minimize(rosen, [0, 0], method=gradient_method, jac=raising(error, rosen_der, 2))
    assert caught.value is error


class MeshError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{code}: {text}")
        self.code, self.retry = code, lambda: None


class Renamed(OSError):
    def __init__(self, name):
        super().__init__(2, f"{name} is missing")


def fails_in_a_worker(x, kind, arguments):
    if x[1]:
        raise kind(*arguments)
    return 1.0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:os.fork:RuntimeWarning")
@pytest.mark.parametrize("joblib", [True, False])
@pytest.mark.parametrize(
    ("kind", "arguments"), [(MeshError, (3, "mesh")), (Renamed, ("a.dat",)), (StopIteration, (4,))]
)
def test_an_exception_crosses_from_a_process_unchanged(monkeypatch, joblib, kind, arguments):
    if not joblib:
        monkeypatch.setitem(sys.modules, "joblib.externals", None)
    with pytest.raises(kind) as caught:
        minimize(fails_in_a_worker, [0.0, 0, 0], (kind, arguments), sqp, options={"workers": 2})
    expected = kind(*arguments)
    assert (str(caught.value), caught.value.args) == (str(expected), expected.args)
    assert getattr(caught.value, "code", None) == getattr(expected, "code", None)
    assert "fails_in_a_worker" in str(caught.value.__cause__)


def test_jac_true_needs_a_pair():
    with pytest.raises(TypeError, match="a value and a gradient"):
        minimize(rosen, [0, 0], method=quasidifferentiable, jac=True)
