"""The claims of Powell's paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from scipy_extra_methods import sqp
from tests.problems import HS71_SOLUTION, hs71, powell


def errors(**options):
    result = minimize(method=sqp, options={"history": True, "tol": 1e-10, **options}, **powell())
    return [np.abs(state.x - [1, 0]).max() for state in result.history]


@pytest.mark.parametrize("textbook", [False, True])
def test_example_4_1_has_eight_decimals_within_eight_iterations(textbook):
    assert errors(textbook=textbook)[:9][-1] < 5e-9


def test_the_paper_alone_solves_a_general_problem():
    result = minimize(method=sqp, options={"textbook": True}, **hs71())
    assert result.success
    assert_allclose(result.x, HS71_SOLUTION, atol=1e-5)
