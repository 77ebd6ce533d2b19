"""What is particular to the barrier method; the shared tests cover the rest."""

import sys
import tracemalloc
import warnings
from copy import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize
from scipy.sparse.linalg import aslinearoperator

from conformance.scale.families import control, membrane, pendulum
from scipy_extra_methods import Status, interior_point, sqp
from scipy_extra_methods.matrices import dense
from scipy_extra_methods.problem import limits
from tests.problems import HS71_SOLUTION, disc, hs71, square


def test_the_result_and_the_callback_have_the_fields_of_trust_constr():
    call, states = hs71(), []
    call["constraints"].append(LinearConstraint([[1, 2, 0, 0], [0, 0, 1, 1]], [0, -np.inf], 50))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = minimize(method="trust-constr", **call)
    ours = minimize(method=interior_point, callback=lambda x, state: states.append(state), **call)
    assert set(ours) >= set(theirs)
    assert set(states[-1]) >= set(theirs) - {"message", "status", "success", "method"}
    for field in ("jac", "v", "constr"):
        for part, expected in zip(ours[field], theirs[field], strict=True):
            assert_allclose(dense(part), expected, atol=2e-2, err_msg=field)
    assert states[-1].barrier_parameter < 1e-6 * states[0].barrier_parameter


@pytest.mark.parametrize("textbook", [False, True])
def test_the_iterates_keep_off_the_bounds(textbook):
    options = {"history": True, "textbook": textbook}
    result = minimize(method=interior_point, options=options, **hs71())
    assert result.success
    assert_allclose(result.x, HS71_SOLUTION, atol=1e-5)
    assert all(((state.x > 1) & (state.x < 5)).all() for state in result.history[:5])


def test_the_first_barrier_parameter_can_be_set():
    def first(mu):
        seen, options = [], {"initial_barrier_parameter": mu, "textbook": True}
        watch = lambda x, state: seen.append(state.barrier_parameter)
        minimize(method=interior_point, callback=watch, options=options, **disc())
        return seen[0]

    assert first(1e-6) < 1e-3 * first(0.1)


def test_restoration_gets_past_the_example_on_which_line_searches_jam():
    # A. Wächter and L. T. Biegler, Mathematical Programming 88 (2000).
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    bounds = Bounds([-np.inf, 0, 0], np.inf)
    result = minimize(
        lambda x: x[0], [-2.0, 3, 1], method=interior_point, bounds=bounds, constraints=rows
    )
    assert result.success
    assert_allclose(result.x, [1, 0, 0.5], atol=1e-6)


def test_the_inertia_correction_leads_away_from_a_maximum():
    call = dict(jac=lambda x: -2 * x, hess=lambda x: -2 * np.eye(3), bounds=Bounds(-1, 2))
    result = minimize(lambda x: -x @ x, [0.3, 0.4, 0.5], method=interior_point, **call)
    assert_allclose(result.x, 2, atol=1e-7)


def test_an_active_bound_with_a_value_of_zero_is_a_success():
    result = minimize(np.sum, [1.0, 2.0], jac=np.ones_like, bounds=Bounds(0), method=interior_point)
    assert result.success
    assert result.fun < 1e-11


def test_an_unbounded_linear_programme_with_its_hessian_is_told():
    call = dict(
        jac=lambda x: np.array([-1.0, 1]), hess=lambda x: np.zeros((2, 2)), bounds=Bounds(0)
    )
    result = minimize(lambda x: x[1] - x[0], [2.0, 0.3], method=interior_point, **call)
    assert result.status is Status.UNBOUNDED


def test_a_variable_that_costs_nothing_does_not_run_off():
    call = dict(jac=lambda x: [4 * x[0] ** 3, 0], hess=lambda x: np.diag([12 * x[0] ** 2, 0]))
    result = minimize(
        lambda x: x[0] ** 4, [1.0, 1], bounds=Bounds([-9, 0]), method=interior_point, **call
    )
    assert result.success
    assert result.x[1] < 1e6


def second_derivatives(form):
    call = pendulum(900)
    hess, (rows,) = call.pop("hess"), call["constraints"]
    call["constraints"] = [other := copy(rows)]
    if form == "operators":
        other.hess = lambda x, v: aslinearoperator(rows.hess(x, v))
        return call | dict(hess=lambda x: aslinearoperator(hess(x)))
    if form == "hessp":
        return call | dict(hessp=lambda x, p: hess(x) @ p)
    other.hess = "2-point" if form == "schemes" else None
    return call | {"schemes": dict(hess="2-point"), "objective": dict(hess=hess), "none": {}}[form]


@pytest.mark.parametrize("form", ["operators", "hessp", "schemes", "objective", "none"])
def test_every_form_of_second_derivatives_takes_newtons_steps(form):
    exact = minimize(method=interior_point, **pendulum(900))
    result = minimize(method=interior_point, **second_derivatives(form))
    assert result.success
    assert result.fun == pytest.approx(exact.fun, rel=1e-7)
    assert result.nit <= exact.nit + 5


def test_products_with_a_large_sparse_hessian_are_used():
    call = membrane(2500)
    stiffness = call.pop("hess")(None)
    result = minimize(method=interior_point, hessp=lambda x, p: stiffness @ p, **call)
    assert result.success
    assert result.nhev >= result.nit
    assert result.nfev < 100  # differences of gradients would take more just to find the pattern


def test_a_large_dense_hessian_gives_way_to_the_limited_memory_metric():
    target = np.linspace(-1, 1, 3000)
    result = minimize(
        lambda x: square(x - target) + x.sum() ** 2 / 3000,
        np.ones(3000),
        jac=lambda x: 2 * (x - target) + x.sum() / 1500,
        hessp=lambda x, p: 2 * p + p.sum() / 1500,
        method=interior_point,
    )
    assert result.success
    assert_allclose(result.x, target, atol=1e-6)


@pytest.mark.parametrize("given", [{}, {"hessians": False}, {"jacobian": False}])
def test_sparse_input_makes_no_square_array(given):
    n, problem = 6000, control(6000, **given)
    tracemalloc.start()
    result = minimize(method=interior_point, options={"maxiter": 15}, **problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.fun < 0.5
    assert peak < 8 * n**2 / 3  # most of it is the cache of the points that colouring evaluates
    assert sparse.issparse(result.jac[0])


@pytest.mark.parametrize("method", [interior_point, sqp], ids=lambda method: method.__name__)
def test_the_default_install_gives_the_same_answer(monkeypatch, method):
    usual = minimize(method=method, **control(2000))
    monkeypatch.setitem(sys.modules, "qdldl", None)
    plain = minimize(method=method, **control(2000))
    assert plain.success
    assert plain.fun == pytest.approx(usual.fun, rel=1e-8)


def test_a_dense_problem_beyond_the_memory_is_refused_before_the_objective(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: (2**28, "the machine has"))
    rows = NonlinearConstraint(np.sin, -1, 0)
    with pytest.raises(MemoryError, match="sparse"):
        minimize(pytest.fail, np.ones(5000), method=interior_point, constraints=rows)


def test_a_warm_start_saves_most_iterations():
    cold = minimize(method=interior_point, **membrane(400))
    warm = minimize(method=interior_point, options={"warm_start": cold}, **membrane(400))
    assert warm.success
    assert warm.nit <= cold.nit / 2


def test_a_start_whose_linearisation_conflicts_with_the_bounds_does_not_jam():
    """Wächter and Biegler's example, on which exact Newton steps end at an infeasible point."""
    rows = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0)
    bounds = [(None, None), (0, None), (0, None)]
    result = minimize(
        lambda x: x[0], [-2.0, 3, 1], method=interior_point, bounds=bounds, constraints=rows
    )
    assert (result.success, result.fun) == (True, pytest.approx(1))
