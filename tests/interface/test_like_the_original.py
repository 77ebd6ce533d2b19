"""Generated calls give a caller the same to see inside `substitute` as with scipy's own method."""

import contextlib
import io
import warnings

import numpy as np
import pytest
import scipy
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    fmin_slsqp,
    minimize,
    rosen,
)
from scipy.sparse.linalg import LinearOperator

from scipy_extra_methods import auto, filter_frames, interior_point, sqp, substitute

pytestmark = pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.17.0", reason="older callbacks and fields differ"
)
LEAST = 0.0913496  # of twice Rosenbrock's function on the unit disc
OURS = {
    "SLSQP": [sqp, auto, filter_frames],
    "trust-constr": [interior_point, sqp, filter_frames],
    "COBYLA": [filter_frames, sqp],
    "COBYQA": [filter_frames, sqp],
}
OPTIONS = {
    "SLSQP": dict(
        ftol=1e-9, eps=1e-7, disp="yes", iprint=2, maxiter=200.0, finite_diff_rel_step=None, gtol=1,
    ),
    "trust-constr": dict(
        gtol=1e-7, xtol=1e-9, barrier_tol=1e-9, verbose=1, maxiter=500, initial_tr_radius=2.0,
        initial_constr_penalty=2.0, initial_barrier_parameter=0.2, initial_barrier_tolerance=0.2,
    ),
    "COBYLA": dict(rhobeg=0.5, tol=1e-6, catol=1e-6, disp=1, maxiter=900, f_target=-9, ftol=1),
    "COBYQA": dict(
        initial_tr_radius=0.5, final_tr_radius=1e-6, feasibility_tol=1e-7, scale=True, disp=True,
        maxiter=300, maxfev=900, f_target=-9,
    ),
}  # fmt: skip


def unfinished(*_):
    raise NotImplementedError


def generated(name, seed):
    """Return the keywords of a call, and the list in which its callback notes what it gets."""
    rng, seen = np.random.default_rng(seed), []
    pick = lambda items: items[rng.integers(len(items))]
    forms = [
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (1.0,)},
        [
            NonlinearConstraint(lambda x: [x @ x, x[0]], -np.inf, [1, np.inf]),
            LinearConstraint([1, 0], -5),
        ],
        NonlinearConstraint(
            lambda x: x @ x, 1, 1, jac=(lambda x: [2 * x]) if name[0] != "C" else unfinished
        ),
        NonlinearConstraint(lambda x: x @ x, -1, 0.1 + 0.9, keep_feasible=name[0] == "C"),
    ]
    if name == "trust-constr":
        forms.append(
            NonlinearConstraint(lambda x: x @ x, 0, 1, lambda x: sparse.csr_array([2 * x]))
        )
    answer, ending = pick([None, True, "stop"]), pick(["converge", "converge", "limit"])

    def note(*got):
        seen.append([type(item).__name__ for item in got])
        if answer == "stop" and len(seen) == 2:
            raise StopIteration
        return answer is True and len(seen) == 2

    options = {key: value for key, value in OPTIONS[name].items() if rng.random() < 0.4}
    if ending == "limit":
        options |= {"maxiter": 5 if name == "COBYLA" else 2}
    callback = pick([None, note, lambda intermediate_result: note(intermediate_result)])
    call = dict(
        fun=lambda x, k: k * rosen(x),
        x0=pick([[-0.3, 0.4], np.array([2, 1]) if name[0] == "C" else (0, 0.5)]),
        args=pick([2.0, (2.0,)]),
        bounds=pick([None, [(-3, 3)] * 2, Bounds(-3, 3)]),
        constraints=pick(forms),
        callback=callback if ending == "converge" else None,
        hess=None if name == "trust-constr" else pick([None, None, unfinished]),
        options=options,
    )
    return call, seen


def observed(name, seed):
    call, seen = generated(name, seed)
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(io.StringIO()) as out,
    ):
        warnings.simplefilter("always")
        result = minimize(method=name, **call)
    kinds = {
        w.category
        for w in caught
        if w.filename == __file__ and str(w.message)[:6] in ("Unknow", "Method")
    }
    return result, seen, kinds, bool(out.getvalue())


def form(value):
    if isinstance(value, list):
        return [*map(form, value)]
    return sparse.issparse(value), np.shape(value)


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("name", OURS)
def test_a_caller_sees_the_same(name, seed):
    theirs, their_calls, their_warnings, they_print = observed(name, seed)
    with substitute(**{name.replace("-", "_"): OURS[name][seed % len(OURS[name])]}):
        ours, our_calls, our_warnings, we_print = observed(name, seed)
    assert {key: form(ours[key]) for key in theirs if key != "cg_stop_cond"} == {
        key: form(value) for key, value in theirs.items() if key != "cg_stop_cond"
    }
    converged = ours.ending.succeeded
    assert ours.status == theirs.status or (converged and theirs.success)
    assert (our_calls[:2], our_warnings, we_print) == (their_calls[:2], their_warnings, they_print)
    if converged:  # a value below the least one is at an infeasible point
        assert ours.fun <= max(theirs.fun, LEAST) + 1e-3
    else:
        assert len(our_calls) == len(their_calls)
    if name == "COBYQA" and converged and our_calls:
        assert len(our_calls) == ours.nfev


def test_cobyqas_scaled_radii_are_shares_of_the_box():
    fun = lambda x: (1e6 * x[0] - 1) ** 2 + (1e6 * x[1] - 2.5) ** 2
    options = {"scale": True, "final_tr_radius": 1e-4, "initial_tr_radius": 0.5}
    with substitute(COBYQA=filter_frames):
        result = minimize(fun, [2e-6, 0], method="COBYQA", bounds=[(0, 1e-5)] * 2, options=options)
    assert 1e6 * result.x == pytest.approx([1, 2.5], abs=1e-2)


def test_a_row_without_limits_has_its_gradient():
    rows = NonlinearConstraint(lambda x: [x @ x, 3 * x[0]], -np.inf, [1, np.inf])
    with substitute(trust_constr=interior_point):
        result = minimize(rosen, [0.1, 0.1], method="trust-constr", constraints=rows)
    assert result.jac[0][1] == pytest.approx([3, 0], abs=1e-5)


def test_fmin_slsqp_flattens_its_start():
    with substitute(SLSQP=sqp):
        assert fmin_slsqp(rosen, np.zeros((2, 1)), iprint=0) == pytest.approx([1, 1], abs=1e-3)


def test_a_warning_of_a_method_that_is_not_replaced_points_at_the_caller():
    with substitute(SLSQP=sqp), pytest.warns(UserWarning, match="misspelt") as caught:
        minimize(rosen, [0.0, 0.0], method="BFGS", options={"misspelt": 1})
    assert caught[0].filename == __file__


def test_an_operator_may_fill_one_buffer():
    matrix, buffer = np.array([[2.0, 1], [1, 3]]), np.empty(2)
    operator = LinearOperator((2, 2), lambda p: np.matmul(matrix, p, out=buffer), dtype=float)
    call = dict(jac=lambda x: matrix @ x - 1, hess=lambda x: operator, method=sqp)
    result = minimize(lambda x: x @ matrix @ x / 2 - x.sum(), [1.0, 1.0], **call)
    assert (result.nit <= 2, result.x) == (True, pytest.approx([0.4, 0.2]))
