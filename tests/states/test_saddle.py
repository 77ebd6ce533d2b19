"""A stationary point is probed in the directions that the run never took."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods.run.controller import State
from tests.states.common import DISC, GRADIENT, needs


def test_it_is_needed_at_a_saddle_that_no_axis_shows():
    right = lambda result: result.success and result.fun == pytest.approx(-0.5)
    assert needs(State.SADDLE, right, fun=np.prod, x0=[0.0, 0.0], constraints=DISC)


@pytest.mark.parametrize("method", GRADIENT)
def test_a_warm_start_leaves_what_has_become_a_maximum(method):
    well = lambda x, a: 1 + a * x @ x + (x @ x) ** 2
    first = minimize(well, [1.0], (1.0,), method)
    second = minimize(well, first.x, (-1.0,), method, options={"warm_start": first})
    assert second.success
    assert second.fun == pytest.approx(0.75)


@pytest.mark.parametrize("method", GRADIENT)
def test_a_warm_start_leaves_what_has_become_a_saddle(method):
    rayleigh = lambda x, a: x**2 @ [a, 2, 3]
    problem = dict(method=method, constraints=NonlinearConstraint(lambda x: x @ x, 1, 1))
    first = minimize(rayleigh, [1.0, 2, 3], (1.0,), **problem)
    second = minimize(rayleigh, first.x, (2.1,), options={"warm_start": first}, **problem)
    assert second.success
    assert second.fun == pytest.approx(2)
