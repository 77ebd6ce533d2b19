"""The claims of Kiwiel's paper, and the bounds on the work of `quasidifferentiable`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import Status, quasidifferentiable, sqp
from tests.problems import hs71, square


def example(anticipation):
    options = {"textbook": True, "anticipation": anticipation, "history": True, "maxiter": 6}
    limit = NonlinearConstraint(lambda x: -abs(x[0]), -np.inf, 0)
    result = minimize(
        lambda x: x[0], [1.0], method=quasidifferentiable, constraints=limit, options=options
    )
    assert not result.success
    return [state.x[0] for state in result.history]


def test_without_anticipation_the_example_of_section_2_jams():
    assert_allclose(example(0), 0.5 ** np.arange(7), rtol=1e-6)


def test_with_anticipation_it_jumps_over_the_kink():
    iterates = example(1)
    assert_allclose(iterates[:3], [1, 0.5, -0.5], rtol=1e-6)
    assert (np.diff(iterates[2:]) < -0.4).all()


def test_the_paper_alone_solves_a_minimax_problem_from_an_infeasible_start():
    limit = {"type": "ineq", "fun": lambda x: 1 - np.abs(x).sum()}
    call = dict(method=quasidifferentiable, constraints=limit, options={"textbook": True})
    assert_allclose(minimize(lambda x: np.max(3 - x), [2.0, -3.0], **call).x, 0.5, atol=1e-5)


def test_a_kinked_equality():
    gross = {"type": "eq", "fun": lambda x: np.abs(x).sum() - 3}
    result = minimize(
        lambda x: square(x - [0.5, -0.1, 0.3]),
        [3.0, 0, 0],
        method=quasidifferentiable,
        constraints=gross,
    )
    assert result.success
    assert_allclose(result.x, [1.2, -0.8, 1.0], atol=1e-6)


def test_a_concave_kink_inside_a_maximum():
    fun = lambda x: np.maximum(x[0] ** 2 - 2, 1 - np.abs(x[0]))
    result = minimize(fun, [0.0], method=quasidifferentiable)
    assert result.success
    assert abs(result.x[0]) == pytest.approx((13**0.5 - 1) / 2)


@pytest.mark.parametrize(("n", "status"), [(5, Status.CONVERGED), (9, Status.NO_PROGRESS)])
def test_success_is_claimed_only_if_every_choice_was_examined(n, status):
    fun = lambda x: np.abs(2 * x).sum() - np.abs(x).sum()
    result = minimize(fun, np.zeros(n), method=quasidifferentiable)
    assert (result.status, result.fun) == (status, 0)
    assert result.nqp <= 70


def test_on_a_smooth_problem_it_is_sqp():
    ours, smooth = (minimize(method=method, **hs71()) for method in (quasidifferentiable, sqp))
    assert_allclose(ours.x, smooth.x, rtol=1e-14)
    assert ours.nfev == smooth.nfev + 1
    assert set(ours.structure.values()) == {"smooth"}


def test_thousands_of_absolute_values():
    data = np.random.default_rng(0).normal(size=(2001, 2))
    result = minimize(lambda x: np.abs(data - x).sum(), [3.0, 3.0], method=quasidifferentiable)
    assert result.success
    assert_allclose(result.x, np.median(data, axis=0), atol=1e-6)


def test_thousands_of_hinges_in_a_constraint():
    losses = np.linspace(0, 1, 2000)
    shortfall = {"type": "ineq", "fun": lambda x: 0.02 - np.maximum(losses - x[0], 0).mean()}
    result = minimize(lambda x: x[0], [1.0], method=quasidifferentiable, constraints=shortfall)
    assert result.success
    assert shortfall["fun"](result.x) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: np.sort(np.abs(x - [1, 2, 3]))[-2:].sum() + abs(x.sum() - 4), [0, 0, 0], 4 / 3),
        (lambda x: 1e7 * abs(x[0] - x[1]) + abs(x.sum() - 10), [1, 1], 0),
        (lambda x: abs(x[0] - 1) + 1e-8 * abs(x[1] - 1e8), [0, 0], 0),
    ],
    ids=["partly hidden", "steep walls", "mixed units"],
)
def test_a_slope_beside_a_kink_is_not_overlooked(fun, x0, least):
    assert minimize(fun, x0, method=quasidifferentiable).fun == pytest.approx(least, abs=1e-5)
