"""The kinked problems, written plainly and with declared terms."""

import pytest

from conformance.kinked.forms import solve_declared, solve_plain
from conformance.kinked.problems import PROBLEMS
from scipy_extra_methods import quasidifferentiable


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda problem: problem.name)
def test_both_forms_are_solved(problem):
    verdict, result = solve_plain(problem, quasidifferentiable)
    assert (verdict, result.success) == ("solved", True)
    assert result.fun > problem.best - 1e-6 * max(1, abs(problem.best))
    assert solve_declared(problem)[0] == "solved"
