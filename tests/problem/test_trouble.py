"""Noise and wrong derivatives, which every gradient method gets through the problem layer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from tests.problems import DISC_SOLUTION, disc, distance, square


def gradient(x):
    return 2 * (x - [3, 4])


def test_single_precision(gradient_method):
    fun = lambda x: np.cosh(np.float32(x) - np.float32(0.3)).sum()
    result = minimize(fun, [1.0, 2.0, -1.0], method=gradient_method)
    assert result.success
    assert_allclose(result.x, 0.3, atol=2e-3)
    assert 1e-8 < result.noise < 1e-6


def test_noise_is_measured_and_reported(gradient_method):
    rng = np.random.default_rng(1)
    result = minimize(
        method=gradient_method, **disc(fun=lambda x: distance(x) + 1e-5 * rng.normal())
    )
    assert result.success
    assert_allclose(result.x, DISC_SOLUTION, atol=5e-3)
    assert 2e-6 < result.noise < 5e-5


def test_a_smooth_problem_pays_for_no_measurement(gradient_method):
    assert minimize(method=gradient_method, **disc()).noise == 0


@pytest.mark.parametrize("check", [False, True])
def test_a_wrong_gradient_is_named_and_replaced(gradient_method, check):
    problem = disc(jac=lambda x: gradient(x) * [1, -1], options={"check_derivatives": check})
    result = minimize(method=gradient_method, **problem)
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-5)
    assert "In x[1], jac, the gradient of fun, gives" in result.message


def test_a_wrong_jacobian_is_named_by_row_and_variable(gradient_method):
    rows = NonlinearConstraint(
        lambda x: [x[0], square(x)], -np.inf, [9, 1], lambda x: [[1, 0], x * [2, 3]]
    )
    result = minimize(method=gradient_method, **disc(jac=gradient, constraints=[rows]))
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-5)
    assert "In x[1], row 1 of the jac of constraints[0] gives" in result.message


def test_a_wrong_sign_that_holds_a_variable_on_its_bound_is_found(gradient_method):
    call = dict(jac=lambda x: gradient(x) * [1, -1], bounds=[(0, 9)], method=gradient_method)
    assert_allclose(minimize(distance, [1.0, 0.0], **call).x, [3, 4], atol=1e-5)


def test_right_derivatives_are_not_accused(gradient_method):
    result = minimize(
        method=gradient_method, **disc(jac=gradient, options={"check_derivatives": True})
    )
    assert result.message == "Optimization terminated successfully."
