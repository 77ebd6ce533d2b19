"""Wrappers with a model behind them, which rely on the order of the calls."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from scipy_extra_methods import Status, feasible_directions, filter_frames, sqp
from tests.problems import DISC_SOLUTION, Recorded, disc, distance, square

X0 = [0.5, -0.25]


class Wrapper:
    """The disc problem, run in one function and only read in the others."""

    def __init__(self, runs_in, first=X0, pause=0.0):
        self.runs_in, self.pause, self.runs = runs_in, pause, 0
        self.x = None if first is None else np.array(first)

    def at(self, name, x):
        if name == self.runs_in:
            self.x, self.runs = x.copy(), self.runs + 1
            time.sleep(self.pause)
        return self.x

    def fun(self, x):
        return distance(self.at("fun", x))

    def margin(self, x):
        return 1 - square(self.at("margin", x))

    def gradient(self, x):
        assert_array_equal(x, self.x)
        self.cached = x.copy(), -2 * x
        return 2 * (x - [3, 4])

    def normal(self, x):
        assert_array_equal(x, self.cached[0])
        return self.cached[1]

    def own_normal(self, x):
        assert_array_equal(x, self.x)
        return -2 * x

    def problem(self, given="none", **changes):
        normal = {"both": self.normal, "constraint": self.own_normal}.get(given)
        row = {"type": "ineq", "fun": self.margin, "jac": normal}
        jac = self.gradient if given in ("both", "objective") else None
        return dict(fun=self.fun, x0=X0, jac=jac, constraints=[row]) | changes


def assert_solved(result):
    assert result.success, result.message
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-4)


@pytest.mark.parametrize("given", ["none", "both", "objective", "constraint"])
@pytest.mark.parametrize("first", [X0, [7.0, 7.0]], ids=["at x0", "elsewhere"])
@pytest.mark.parametrize("runs_in", ["fun", "margin"])
def test_the_model_may_run_on_either_side(method, runs_in, first, given):
    wrapper = Wrapper(runs_in, first)
    result = minimize(method=method, **wrapper.problem(given))
    assert_solved(result)
    assert_array_equal(wrapper.x, result.x)
    assert wrapper.runs == (result.nfev if runs_in == "fun" else result.constr_nfev[0])


@pytest.mark.parametrize("runs_in", ["fun", "margin"])
def test_the_model_need_not_have_run_before(method, runs_in):
    assert_solved(minimize(method=method, **Wrapper(runs_in, first=None).problem()))


def test_outputs_may_start_as_placeholders(method):
    state = {"margins": np.zeros(0)}
    fun = lambda x: state.update(margins=np.array([1 - square(x), 5 - x[0]])) or distance(x)
    row = {"type": "ineq", "fun": lambda _: state["margins"]}
    assert_solved(minimize(fun, X0, method=method, constraints=row))


def test_a_constraint_may_use_both_x_and_the_state(method):
    wrapper = Wrapper("fun")
    row = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - wrapper.x[1] ** 2}
    assert_solved(minimize(method=method, **wrapper.problem(constraints=row)))


def test_a_reader_that_is_flat_at_first_is_not_trusted(method):
    wrapper = Wrapper("fun", first=[0.01, 0.01])
    rows = lambda x: [9 - x[0], 1 - max(square(wrapper.x), 0.5)]
    problem = wrapper.problem(x0=[0.01, 0.01], constraints={"type": "ineq", "fun": rows})
    assert_solved(minimize(method=method, options={"x_scale": 0.1}, **problem))


def test_linear_rows_may_be_kept_feasible(method):
    wrapper, kept = Wrapper("fun"), LinearConstraint([0, 1], ub=0.6, keep_feasible=True)
    problem = wrapper.problem(fun=(fun := Recorded(wrapper.fun)))
    result = minimize(method=method, **problem | {"constraints": [kept, *problem["constraints"]]})
    assert_allclose(result.x, [0.8, 0.6], atol=1e-4)
    assert max(x[1] for x in fun.points if x.dtype == float) <= 0.6


def test_threads_take_turns_at_a_shared_model(method):
    with ThreadPoolExecutor(4) as pool:
        problem = Wrapper("fun", pause=1e-3).problem()
        assert_solved(minimize(method=method, options={"workers": pool.map}, **problem))


@pytest.mark.parametrize("paid", [1, 2, 4, 7])
@pytest.mark.parametrize("given", ["none", "both"])
def test_a_wrapper_resumes_from_a_journal(method, tmp_path, given, paid):
    options = {"journal": tmp_path / "run.jsonl"}
    whole = minimize(method=method, options=options, **Wrapper("fun").problem(given))
    lines = options["journal"].read_bytes().splitlines(keepends=True)
    options["journal"].write_bytes(b"".join(lines[: 1 + paid]))
    resumed = minimize(method=method, options=options, **Wrapper("fun", [7, 7]).problem(given))
    assert_array_equal(resumed.x, whole.x)


def test_keep_feasible_cannot_serve_a_model_in_the_objective(method):
    wrapper = Wrapper("fun")
    kept = NonlinearConstraint(wrapper.margin, 0, np.inf, keep_feasible=True)
    with pytest.raises(ValueError, match="Drop `keep_feasible`"):
        minimize(method=method, **wrapper.problem(constraints=kept))


def test_feasible_directions_says_that_the_objective_ran_outside():
    result = minimize(method=feasible_directions, **Wrapper("fun").problem())
    assert "called at infeasible points" in result.message


def test_functions_that_read_each_other_are_refused(method):
    state = {"cost": distance(np.array(X0)), "margin": 1 - square(np.array(X0))}
    fun = lambda x: state.update(margin=1 - square(x)) or state["cost"]
    row = {"type": "ineq", "fun": lambda x: state.update(cost=distance(x)) or state["margin"]}
    with pytest.raises(ValueError, match="each read a state that the other leaves"):
        minimize(fun, X0, method=method, constraints=row)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", [sqp, filter_frames])
def test_random_noise_is_not_taken_for_stale_values(method, seed):
    rng = np.random.default_rng(seed)
    kept = NonlinearConstraint(
        lambda x: square(x) + 1e-7 * rng.normal(), 0, 1, keep_feasible=seed % 2
    )
    fun = lambda x: distance(x) + 1e-7 * rng.normal()
    assert_allclose(minimize(fun, X0, method=method, constraints=kept).x, DISC_SOLUTION, atol=1e-2)


def test_an_inner_solver_that_starts_from_its_last_answer_is_no_reader(gradient_method):
    state = np.zeros(2)

    def solve(x):
        while np.abs(state - x).max() > 1e-7:
            state[:] += 0.9 * (x - state)
        state[:] += 0.9 * (x - state)
        return state

    row = NonlinearConstraint(lambda x: square(solve(x)), 0, 1, lambda x: 2 * x)
    problem = disc(
        fun=lambda x: distance(solve(x)), jac=lambda x: 2 * (x - [3, 4]), constraints=row
    )
    assert_allclose(minimize(method=gradient_method, **problem).x, DISC_SOLUTION, atol=1e-4)


def test_a_success_that_the_last_call_refutes_is_withdrawn():
    honest = minimize(
        method=sqp, **disc(constraints=NonlinearConstraint(row := Recorded(square), 0, 1))
    )
    calls = iter(range(len(row.points) - 1))
    drifting = NonlinearConstraint(lambda x: square(x) + 0.1 * (next(calls, None) is None), 0, 1)
    assert honest.success
    assert minimize(method=sqp, **disc(constraints=drifting)).status is Status.NO_PROGRESS


def test_plain_functions_are_seldom_called_twice(method):
    fun, row = Recorded(distance), Recorded(square)
    options = {"trace": False} if method.__name__ in ("quasidifferentiable", "auto") else {}
    minimize(fun, X0, method=method, constraints=NonlinearConstraint(row, 0, 1), options=options)
    repeats = [len(f.points) - len({x.tobytes() for x in f.points}) for f in (fun, row)]
    assert repeats[0] <= 1  # the last call
    assert repeats[1] <= 3  # and one at each of the first two points


@pytest.mark.parametrize("maxfev", [None, 2, 3, 8, 13])
def test_the_last_call_is_at_the_answer_and_only_made_if_needed(method, maxfev):
    fun = Recorded(lambda x: np.cosh(x[0] - 0.3) + np.cosh(x[0] - 2 * x[1]))
    result = minimize(fun, [0.5, 1.0], method=method, options={"maxfev": maxfev})
    assert_array_equal(fun.points[-1], result.x)
    assert result.nfev == len(fun.points) <= (maxfev or np.inf)
    if method is sqp and len(fun.points) > 1:
        assert not np.array_equal(fun.points[-2], result.x)


@pytest.mark.parametrize("hess", ["2-point", "3-point", "exact"])
def test_second_derivatives_are_asked_at_the_point_last_evaluated(gradient_method, hess):
    wrapper = Wrapper("fun")

    def exact(x):
        assert_array_equal(x, wrapper.x)
        return 2 * np.eye(2)

    problem = wrapper.problem("both", hess=exact if hess == "exact" else hess)
    result = minimize(method=gradient_method, **problem)
    assert_solved(result)
    assert result.nfev == wrapper.runs
