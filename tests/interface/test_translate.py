"""Every way of writing a problem gives the answer of the plainest way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from scipy_extra_methods import Status, sqp
from tests.problems import DISC_SOLUTION, disc, distance, simplex, square


@pytest.mark.parametrize(
    "x0", [[1, 2], (1, 2), np.uint8([1, 2]), np.float32([1, 2]), pd.Series([1, 2], ["a", "b"])]
)
def test_forms_of_the_start(method, x0):
    plain = minimize(method=method, **disc(x0=np.array([1.0, 2.0])))
    assert_array_equal(minimize(method=method, **disc(x0=x0)).x, plain.x)


@pytest.mark.parametrize(
    "bounds",
    [
        lambda: Bounds(0, 1),
        lambda: [(0, 1)],
        lambda: np.float32([[0, 1]] * 3),
        lambda: zip([0] * 3, np.ones((3, 1)), strict=True),
        lambda: pd.DataFrame({"low": [0] * 3, "high": [1] * 3}),
    ],
)
def test_forms_of_bounds(bounds):
    plain = minimize(method=sqp, **simplex())
    assert_array_equal(minimize(method=sqp, **simplex(bounds=bounds())).x, plain.x)


@pytest.mark.parametrize("none", [None, np.nan, np.inf, 1e20])
def test_forms_of_no_limit(none):
    result = minimize(distance, [0, 0], method=sqp, bounds=[(0, none), (0, 1)])
    assert_allclose(result.x, [3, 1], atol=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda: {"type": "INEQ", "fun": lambda x, r: [r - x @ x], "args": [1], "note": "ignored"},
        lambda: {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
        lambda: {"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": "3-point"},
        lambda: {"type": "ineq", "fun": lambda x: [1 - x @ x, x + 0j]},
        lambda: NonlinearConstraint(square, 0, 1, finite_diff_rel_step=1e-6),
        lambda: (c for c in [NonlinearConstraint(square, 0, 1, jac="cs")]),
        lambda: np.array([NonlinearConstraint(square, [0], [1])], dtype=object),
        lambda: NonlinearConstraint(square, 0, 1, jac=lambda x: sparse.csr_array(2 * x[None])),
        lambda: NonlinearConstraint(lambda x: pd.Series([x @ x, x[0]]), -np.inf, [1, np.inf]),
    ],
)
def test_forms_of_constraints(method, constraints):
    result = minimize(method=method, **disc(constraints=constraints()))
    assert result.success
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-4)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array, pd.DataFrame])
def test_forms_of_a_matrix(method, form):
    result = minimize(
        method=method, **simplex(constraints=LinearConstraint(form([[1, 1, 1]]), 1, 1))
    )
    assert_allclose(result.x, [0.7, 0.3, 0], atol=1e-5)


def test_args_reach_the_objective_and_its_gradient():
    both = lambda x, centre: (square(x - centre), 2 * (x - centre))
    result = minimize(both, [0, 0], args=np.array([3, 4]), jac=True, method=sqp)
    assert_allclose(result.x, [3, 4])


def test_a_vector_objective_is_refused(method):
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize(lambda x: x, [1, 2], method=method)


def test_a_start_that_is_not_finite_fails_without_a_call(method):
    result = minimize(method=method, **disc(x0=[np.nan, 0]))
    assert (result.status, result.nfev) == (Status.NOT_FINITE, 0)


def test_crossed_limits_are_infeasible(method):
    result = minimize(method=method, **disc(constraints=LinearConstraint([1, 1], 2, 1)))
    assert result.status is Status.INFEASIBLE
