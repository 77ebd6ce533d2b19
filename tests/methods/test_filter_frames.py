"""The claims of Dennis, Price and Coope's paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import filter_frames
from scipy_extra_methods.methods import filter_frames as module
from scipy_extra_methods.methods.filter_frames.frames import Basis, bent_frame
from tests.problems import DISC_SOLUTION, HS71_SOLUTION, disc, hs71, square

CIRCLE = NonlinearConstraint(square, -np.inf, 9)  # of section 4, with the centre (3, 0)


def bending(size):
    """Return how far the tangential directions are bent, in frame sizes."""
    basis = Basis(np.array([[0.0, 1], [0, -1]]), np.array([-1.0, 0]), np.zeros((1, 2)))
    rows_at = lambda moves: ((moves + np.array([3, 0])) ** 2).sum(axis=1, keepdims=True) - 9
    moves = bent_frame(basis, size, 0.0, rows_at, lambda c: np.maximum(c[:, 0], 0))
    assert (rows_at(moves) <= 0).all()  # (14)
    return -moves[:, 0].min() / size


def test_bending_vanishes_as_the_frame_shrinks():
    bends = [bending(size) for size in (1, 1e-2, 1e-4, 1e-6)]
    assert bends == sorted(bends, reverse=True)
    assert 0 < bends[-1] < 1e-3


def test_unbent_frames_stall_on_the_circle(monkeypatch):
    options = {"textbook": True, "maxfev": 500}
    solve = lambda: minimize(
        lambda x: -x[0] - 0.3 * x[1],
        [3.0, 0.0],
        method=filter_frames,
        constraints=CIRCLE,
        options=options,
    )
    assert solve().fun == pytest.approx(-3 * 1.09**0.5, abs=1e-5)
    monkeypatch.setattr(module, "bent_frame", lambda basis, size, *_: size * basis.directions)
    assert_allclose(solve().x, [3, 0], atol=1e-2)


@pytest.mark.parametrize("x0", [[0.5, -0.25], [-4.0, 7.0]], ids=["feasible", "infeasible"])
def test_the_paper_alone_converges(x0):
    result = minimize(method=filter_frames, options={"textbook": True}, **disc(x0=x0))
    assert result.success
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-3)


def test_the_paper_alone_takes_equalities_and_bounds():
    result = minimize(method=filter_frames, options={"textbook": True}, **hs71())
    assert result.success
    assert_allclose(result.x, HS71_SOLUTION, atol=1e-2)


def test_the_result_holds_the_filter():
    table = minimize(method=filter_frames, options={"history": True}, **disc(x0=[3.0, 3.0])).filter
    assert len(table["x"]) > 2
    assert (np.diff(table["fun"]) < 0).all()
    assert (np.diff(table["maxcv"]) > 0).all()


def test_an_equality_written_as_two_inequalities():
    pair = [NonlinearConstraint(square, -np.inf, 1), NonlinearConstraint(square, 1, np.inf)]
    result = minimize(method=filter_frames, **disc(constraints=pair))
    assert result.success
    assert_allclose(result.x, DISC_SOLUTION, atol=1e-5)
