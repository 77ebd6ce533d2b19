"""The claims of Lewis and Torczon's paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, minimize

from scipy_extra_methods import pattern_search
from tests.problems import DISC_SOLUTION, Recorded, disc, distance

WEDGE = LinearConstraint([[1, 2], [3, -1]], ub=[5, 9])  # the solution is (1.8, 1.6)


def textbook(fun, **options):
    options |= {"textbook": True, "history": True}
    return minimize(fun, [0.0, 0.0], method=pattern_search, constraints=WEDGE, options=options)


@pytest.mark.parametrize("poll", ["first", "best"])
@pytest.mark.parametrize("transform", [np.sqrt, np.arctan, lambda f: 1e-3 * f**3 - 7])
def test_an_increasing_transform_gives_the_same_iterates(poll, transform):
    plain = textbook(distance, poll=poll, tol=1e-4)
    other = textbook(lambda x: transform(distance(x)), poll=poll, tol=1e-4)
    assert plain.success
    assert_allclose(plain.x, [1.8, 1.6], atol=1e-3)
    assert_array_equal([s.x for s in other.history], [s.x for s in plain.history])


def test_the_iterates_lie_on_the_lattice_of_theorem_5_1():
    history = textbook(distance, tol=1e-3).history
    mesh = min(state.step for state in history) / 4  # the generators are integers over 1, 2 or 4
    multiples = np.array([state.x for state in history]) / mesh
    assert len(history) > 5
    assert_array_equal(multiples, multiples.round())


def test_the_strong_exploratory_moves_take_the_best_of_the_poll():
    first, best = (textbook(distance, poll=poll).history[1].x for poll in ("first", "best"))
    assert (first.tolist(), best.tolist()) == ([1, 0], [0, 1])


def test_a_face_is_stepped_onto():
    fun = Recorded(distance)
    result = minimize(fun, [0.0, 0.0], method=pattern_search, constraints=WEDGE)
    assert result.x @ [1, 2] == pytest.approx(5, abs=1e-14)
    assert result.nfev < textbook(distance).nfev / 2


def test_the_augmented_lagrangian_works_without_models_too():
    result = minimize(method=pattern_search, options={"textbook": True}, **disc())
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-3)
