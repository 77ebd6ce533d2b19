"""Code that asks for scipy's methods by name."""

import inspect
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.optimize import fmin_cobyla, fmin_slsqp, minimize

from scipy_extra_methods import Status, explain, filter_frames, interior_point, sqp, substitute
from scipy_extra_methods.interface import method as method_module
from tests.problems import DISC_SOLUTION, disc, distance

MARGIN = lambda x, radius=1: radius - x @ x
ROW = {"type": "ineq", "fun": MARGIN}


@pytest.fixture
def reached(monkeypatch):
    """The problems that reached one of our methods."""
    seen, translate = [], method_module.translate
    monkeypatch.setattr(
        method_module, "translate", lambda *call: seen.append(0) or translate(*call)
    )
    return seen


def who(name="SLSQP"):
    return minimize(distance, [0.5, 0], method=name, constraints=ROW).get("method", "scipy")


@pytest.mark.parametrize("name", ["SLSQP", "slsqp", "Slsqp", None])
def test_any_spelling_and_the_default_get_ours_until_the_block_ends(name):
    signature = inspect.signature(minimize)
    with substitute(slsqp=sqp):
        assert (who(name), who("COBYLA"), inspect.signature(minimize)) == (
            "sqp",
            "scipy",
            signature,
        )
        assert "hess_inv" in minimize(distance, [0.5, 0])
    assert who(name) == "scipy"


def test_blocks_nest_and_an_exception_restores_scipy():
    code = minimize.__code__
    with pytest.raises(ZeroDivisionError), substitute(SLSQP=sqp, COBYLA=filter_frames):  # noqa: PT012
        with substitute(SLSQP=interior_point):
            assert (who(), who("COBYLA")) == ("interior_point", "filter_frames")
        assert who() == "sqp"
        minimize(lambda x: 1 / 0, [0.0], method="SLSQP")
    assert (minimize.__code__, who(), vars(minimize)) == (code, "scipy", {})


def test_other_threads_see_the_block():
    with substitute(SLSQP=sqp), ThreadPoolExecutor(1) as pool:
        assert pool.submit(who).result() == "sqp"


def test_importing_changes_nothing():
    code = "from scipy.optimize import minimize as m; c = m.__code__; import scipy_extra_methods"
    subprocess.run([sys.executable, "-c", f"{code}; assert m.__code__ is c"], check=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["SLSQP", "COBYLA", "trust-constr"])
def test_results_have_the_fields_and_the_status_of_the_method_replaced(method, name):
    theirs = minimize(method=name, **disc())
    with substitute(**{name: method}):
        ours = minimize(method=name, **disc())
        cut = minimize(method=name, options={"maxiter": 2 + 3 * (name == "COBYLA")}, **disc())
    assert_allclose(ours.x, DISC_SOLUTION, atol=1e-5)
    assert set(theirs) - set(ours) <= {"barrier_parameter", "barrier_tolerance"}
    assert (ours.status, ours.ending) == (theirs.status, Status.CONVERGED)
    assert name != "SLSQP" or ours.jac.shape == theirs.jac.shape
    assert (cut.success, cut.status == ours.status) == (False, False)
    assert name != "COBYLA" or cut.nfev <= 5
    assert "shadow price" in str(explain(ours))


def test_the_old_front_ends(reached, capsys):
    with substitute(SLSQP=sqp, COBYLA=filter_frames):
        scaled = lambda x, radius: distance(x) / radius
        x, _, _, status, _ = fmin_slsqp(scaled, [0, 0], ieqcons=[MARGIN], args=(4,), full_output=1)
        assert (status, "successfully" in capsys.readouterr().out) == (0, True)
        assert_allclose(x, 2 * np.array(DISC_SOLUTION), atol=1e-6)
        x = fmin_slsqp(distance, [1, 0], f_eqcons=MARGIN, bounds=[(0, 1)] * 2, iprint=0)
        assert_allclose(x, DISC_SOLUTION, atol=1e-6)
        assert_allclose(
            fmin_cobyla(distance, [0, 0], MARGIN, rhoend=1e-7), DISC_SOLUTION, atol=1e-5
        )
    assert (len(reached), capsys.readouterr().out) == (3, "")


def test_the_global_searches(reached):
    with substitute(SLSQP=sqp):
        found = optimize.shgo(distance, [(-1, 1)] * 2, constraints=ROW)
        assert_allclose(found.x, DISC_SOLUTION, atol=1e-5)
        assert reached
        reached.clear()
        found = optimize.basinhopping(distance, [0, 0], 2, minimizer_kwargs={"constraints": ROW})
    assert_allclose(found.x, DISC_SOLUTION, atol=1e-5)
    assert len(reached) == 3


@pytest.mark.parametrize(
    ("methods", "error", "words"),
    [
        (dict(SLSPQ=sqp), ValueError, "cannot replace 'SLSPQ'"),
        (dict(SLSQP="sqp"), TypeError, "one of our methods"),
        (dict(SLSQP=sqp, slsqp=sqp), ValueError, "twice"),
        ({}, ValueError, "needs a method"),
    ],
)
def test_a_wrong_request_is_refused(methods, error, words):
    with pytest.raises(error, match=words), substitute(**methods):
        pass


def test_an_unknown_scipy_is_refused_and_left_alone(monkeypatch):
    monkeypatch.setattr(optimize, "fmin_cobyla", lambda func, x0, novelty: None)
    with pytest.raises(RuntimeError, match="does not know"), substitute(SLSQP=sqp):
        pass
    assert who() == "scipy"
