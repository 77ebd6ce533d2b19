"""Estimates may steer a run, but only evidence ends it."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import feasible_directions, quasidifferentiable, sqp

pytestmark = pytest.mark.parametrize(
    "method", [sqp, feasible_directions, quasidifferentiable], ids=lambda method: method.__name__
)


def cornered(x):
    """Convex, and least at (1, 2), where it is 0.5."""
    return np.abs(x - [1, 2]).sum() + 0.1 * x @ x


def test_a_ripple_does_not_excuse_a_point_on_a_kink(method):
    rippled = lambda x: cornered(x) + 5e-4 * np.sin(1e9 * x[0] + 2.3e9 * x[1])
    starts = np.random.default_rng(0).uniform(-3, 3, (8, 2))
    results = [minimize(rippled, x0, method=method) for x0 in starts]
    values = [cornered(result.x) for result in results if result.success]
    assert values
    assert max(values) < 0.55


@pytest.mark.parametrize("x0", [[1.5, -0.015], [0.045, 1.7], [0.022, 1.5], [-0.006, -1.8]])
def test_noise_and_a_start_near_zero_do_not_hide_a_slope(method, x0):
    rippled = lambda x: cornered(x) + 5e-4 * np.sin(1e9 * x[0] + 2.3e9 * x[1])
    result = minimize(rippled, x0, method=method)
    assert cornered(result.x) < 0.55 or not result.success


@pytest.mark.parametrize("x0", [[0, 0], [0.1, 0.1], [3, -2]])
def test_given_noise_is_kept_and_hides_no_larger_decrease(method, x0):
    result = minimize(cornered, x0, method=method, options={"noise": 1e-3})
    assert result.noise >= 1e-3
    assert result.success
    assert result.fun < 0.5 + 1e-2


def test_a_warm_start_leaves_what_has_become_a_maximum(method):
    well = lambda x, a: 1 + a * x @ x + (x @ x) ** 2
    first = minimize(well, [1.0], (1.0,), method)
    second = minimize(well, first.x, (-1.0,), method, options={"warm_start": first})
    assert second.success
    assert second.fun == pytest.approx(0.75)


def test_a_warm_start_leaves_what_has_become_a_saddle(method):
    rayleigh = lambda x, a: x**2 @ [a, 2, 3]
    problem = dict(method=method, constraints=NonlinearConstraint(lambda x: x @ x, 1, 1))
    first = minimize(rayleigh, [1.0, 2, 3], (1.0,), **problem)
    second = minimize(rayleigh, first.x, (2.1,), options={"warm_start": first}, **problem)
    assert second.success
    assert second.fun == pytest.approx(2)


@pytest.mark.parametrize("gap", [10, 25, 60])
def test_a_gradient_that_is_infinite_at_a_bound_is_not_blamed(method, gap):
    energy = np.array([1.0, 2.0, gap])
    result = minimize(
        lambda p: p @ (energy + np.log(p)),
        np.ones(3),
        jac=lambda p: energy + np.log(p) + 1,
        bounds=[(1e-20, None)] * 3,
        method=method,
    )
    assert "differences give" not in result.message
    assert result.success
    assert result.fun == pytest.approx(-np.exp(-energy - 1).sum())
