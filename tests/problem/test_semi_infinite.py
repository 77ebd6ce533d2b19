"""Constraints for every t of an interval, on problems with known answers."""

import math

import numpy as np
import pytest
from numpy.polynomial import chebyshev, polynomial
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from scipy_extra_methods import SemiInfiniteConstraint, explain, feasible_directions, sqp

both = pytest.mark.parametrize("solver", [sqp, feasible_directions], ids=lambda m: m.__name__)


def within_last(error, interval, **more):
    """Return the constraints that keep |error(x, t)| below the last variable."""
    sides = [lambda x, t, s=s: s * error(x[:-1], t) - x[-1] for s in (1, -1)]
    return [SemiInfiniteConstraint(side, -np.inf, 0, interval, **more) for side in sides]


@both
def test_chebyshev_approximation(solver):
    error = lambda c, t: t**5 - polynomial.polyval(t, c)  # least as T_5 / 16
    result = minimize(
        lambda x: x[-1], np.ones(6), method=solver, constraints=within_last(error, (-1, 1))
    )
    assert result.success
    assert_allclose(result.x, [0, -5 / 16, 0, 5 / 4, 0, 1 / 16], atol=1e-6)
    assert_allclose(np.abs(chebyshev.chebval(result.worst_t, np.eye(6)[5])), 1, atol=1e-6)


@both
def test_a_filter_with_the_least_stopband_ripple_is_dolphs(solver):
    order, edge = 6, 0.8
    gain = lambda h, w: np.cos(np.outer(w, np.arange(order + 1))) @ h
    rows = [*within_last(gain, (edge, np.pi)), {"type": "eq", "fun": lambda x: x[:-1].sum() - 1}]
    result = minimize(lambda x: x[-1], np.full(order + 2, 0.2), method=solver, constraints=rows)
    assert result.success
    assert result.fun == pytest.approx(
        1 / math.cosh(2 * order * math.acosh(1 / math.cos(edge / 2))), rel=1e-6
    )


def test_a_peak_that_the_first_grid_misses(method):
    floor = lambda t: t / 10 + np.exp(-(((t - 0.33398) / 1e-4) ** 2))
    above = SemiInfiniteConstraint(lambda x, t: x[0] - floor(t), 0, np.inf, (0, 1))
    assert floor(np.linspace(0, 1, 257)).max() < 0.11
    result = minimize(lambda x: x[0], [3.0], method=method, constraints=above)
    assert result.success
    assert result.fun == pytest.approx(1.033398, abs=1e-6)
    assert result.worst_t[0] == pytest.approx(0.33398, abs=1e-6)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x, t: x[0] * math.cos(t) + x[1] * math.sin(t), None),
        (lambda x, t: x @ [np.cos(t), np.sin(t)], lambda x, t: [math.cos(t), math.sin(t)]),
        (lambda x, t: x @ [np.cos(t), np.sin(t)], lambda x, t: np.c_[np.cos(t), np.sin(t)]),
    ],
)
def test_scalar_and_array_functions_with_two_limits(fun, jac):
    disc = SemiInfiniteConstraint(fun, -1, 1, (0, math.pi), jac, cells=4)
    result = minimize(lambda x: x @ [3, 4], [0.1, 0.2], method=sqp, constraints=disc)
    assert_allclose(result.x, [-0.6, -0.8], atol=1e-5)
    assert result.worst_t[0] == pytest.approx(math.atan2(4, 3), abs=1e-4)


def test_a_conflict_names_the_part_of_the_interval():
    tight = SemiInfiniteConstraint(lambda x, t: x[0] - t, -0.1, 0.1, (0, 1), cells=2)
    assert (
        "constraints for t in [0.5, 1]"
        in minimize(np.sum, [0.0], method=sqp, constraints=tight).message
    )


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"interval": (0, np.inf)}, "interval"),
        ({"lb": 2}, "lb"),
        ({"cells": 0}, "cells"),
        ({"fun": lambda x, t: x}, "for each t"),
    ],
)
def test_bad_input_is_named(changes, named):
    fields = dict(fun=lambda x, t: x[0] * t, lb=0, ub=1, interval=(0, 1)) | changes
    with pytest.raises(ValueError, match=named):
        minimize(np.sum, [0.0, 1.0], method=sqp, constraints=SemiInfiniteConstraint(**fields))


def test_explain_shows_the_limit_as_it_was_written():
    above = SemiInfiniteConstraint(lambda x, t: x[0] + np.sin(t), 2, np.inf, (0, 6))
    report = " ".join(str(explain(minimize(sum, [5.0], method=sqp, constraints=above))).split())
    assert "constraints near t = 4.78 2 >= 2 active 1 " in report
    assert "constraints is tightest at t = 4.712" in report
