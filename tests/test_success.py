"""Kinds of problem on which the flag `success` or the status could mislead."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize, rosen, rosen_der

from scipy_extra_methods import (
    Status,
    feasible_directions,
    filter_frames,
    pattern_search,
    quasidifferentiable,
    sqp,
)

GRADIENT = [sqp, feasible_directions, quasidifferentiable]
ALL = [*GRADIENT, filter_frames, pattern_search]
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def bowl(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


@pytest.mark.parametrize("method", ALL)
@pytest.mark.parametrize("offset", [1e5, 1e7])
@pytest.mark.parametrize("given", ["nothing", "jac", "x_scale"])
def test_a_large_offset_in_x_does_not_widen_the_tolerances(method, offset, given):
    result = minimize(
        lambda x: rosen(x - offset),
        offset + np.array([-1.2, 1]),
        jac=(lambda x: rosen_der(x - offset)) if given == "jac" else None,
        method=method,
        options={"x_scale": 1 if given == "x_scale" else None},
    )
    assert result.success
    assert_allclose(result.x - offset, 1, atol=1e-3)


@pytest.mark.parametrize("method", ALL)
def test_a_small_disc_in_map_coordinates(method):
    centre = np.array([4e5, 5e6])
    disc = {"type": "ineq", "fun": lambda x: 1 - (x - centre) @ (x - centre)}
    result = minimize(lambda x: (x - centre) @ [3, 4], centre, method=method, constraints=disc)
    assert result.success
    assert_allclose(result.x - centre, [-0.6, -0.8], atol=1e-3)


@pytest.mark.parametrize("method", GRADIENT)
@pytest.mark.parametrize(("form", "quantum"), [("%.6g", 1e-3), ("%.2f", 1e-2), ("%.6f", 1e-6)])
def test_rounded_values_are_not_taken_for_a_flat_function(method, form, quantum):
    for x0 in np.random.default_rng(0).uniform(-2, 2, (12, 2)):
        result = minimize(lambda x: float(form % (100 + bowl(x))), x0, method=method)
        assert bowl(result.x) <= 10 * quantum


@pytest.mark.parametrize("method", GRADIENT)
def test_a_steep_slope_held_by_a_row_hides_no_other_variable(method):
    floor = LinearConstraint([1, 0], 0)
    cost = lambda x: 1e10 * x[0] + (x[1] - 5) ** 2
    result = minimize(cost, [1, 1], method=method, constraints=floor)
    assert result.success
    assert_allclose(result.x, [0, 5], atol=1e-2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("method", [*GRADIENT, filter_frames])
@pytest.mark.parametrize("x0", [[1, 0.2], [0.3, 2], [-2, 1]])
def test_a_squared_equality_gives_no_false_success(method, x0):
    squared = {"type": "eq", "fun": lambda x: (x @ x - 1) ** 2}
    result = minimize(sum, x0, method=method, constraints=squared, options={"maxfev": 1500})
    assert result.maxcv < 1e-6
    assert (
        result.fun < np.sum(x0) / np.linalg.norm(x0) + 0.2
    )  # as low as the nearest feasible point
    solved = result.fun == pytest.approx(-(2**0.5), abs=1e-3)
    assert solved or method is not feasible_directions
    assert solved or result.status in (Status.NO_PROGRESS, Status.EVALUATION_LIMIT)


@pytest.mark.parametrize("method", GRADIENT)
def test_truncation_error_at_zero_is_not_taken_for_a_vast_scale(method):
    ring = minimize(lambda x: x[0], [1, 0], method=method, constraints=DISC | {"type": "eq"})
    saddle = minimize(
        lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2, [0, 0], method=method, constraints=DISC
    )
    for result in (ring, saddle):
        assert result.success
        assert result.fun == pytest.approx(-1)


@pytest.mark.parametrize("method", GRADIENT)
@pytest.mark.parametrize(
    "row",
    [
        LinearConstraint([1, -1], 0, 0),
        {"type": "eq", "fun": lambda x: x[0] ** 2 - x[1]},
        {"type": "eq", "fun": lambda x: x[0] * x[1] - 1},
    ],
)
def test_unbounded_along_an_equality(method, row):
    result = minimize(lambda x: -x[0], [1, 1], method=method, constraints=row)
    assert result.status is Status.UNBOUNDED


@pytest.mark.parametrize("direction", ["l1", "relaxed", "linf", "reqp"])
def test_a_far_half_space_and_a_saddle_start(direction):
    call = dict(method=sqp, options={"direction": direction})
    far = minimize(bowl, [1, 1], constraints=LinearConstraint([1, 0], 1e6), **call)
    saddle = minimize(np.prod, [0, 0], constraints=DISC, **call)
    assert (far.success, saddle.success) == (True, True)
    assert (far.x[0], saddle.fun) == pytest.approx((1e6, -0.5))


def test_a_success_far_out_carries_a_warning():
    far, near = (minimize(lambda x, t=t: (x[0] - t) ** 2, [1], method=sqp) for t in (1e8, 1e2))
    assert (far.success, near.success) == (True, True)
    assert "x[0] has grown to 1e+08" in far.message
    assert "grown" not in near.message


@pytest.mark.parametrize("method", [sqp, quasidifferentiable])
def test_a_subgradient_is_not_called_wrong(method):
    both = lambda x: (abs(x[0] - 1) + 0.1 * x[0] ** 2, np.sign(x - 1) + 0.2 * x)
    result = minimize(both, [0], jac=True, method=method)
    assert result.x == pytest.approx(1)
    assert "correct it" not in result.message


def test_a_function_that_returns_its_gradient_too_is_traced():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(40, 8)), rng.normal(size=40)
    loss = lambda x: np.abs(design @ x - data).sum()
    both = lambda x: (loss(x), np.sign(design @ x - data) @ design)
    joint = minimize(both, np.ones(8), jac=True, method=quasidifferentiable)
    plain = minimize(loss, np.ones(8), method=quasidifferentiable)
    assert joint.success
    assert joint.fun == pytest.approx(plain.fun)
    assert joint.nfev <= (8 + 2) * plain.nfev  # `sign` may have its pieces differenced
