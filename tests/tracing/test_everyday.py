"""Ordinary Python is traced: conversions, filled arrays, tables and library calls."""

import math
import types
from math import exp as imported_exp

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, optimize, special, stats
from scipy.optimize import minimize

from scipy_extra_methods import auto
from scipy_extra_methods.matrices import dense
from scipy_extra_methods.problem.model import Function
from scipy_extra_methods.tracing.chain import ChainRule
from scipy_extra_methods.tracing.graph import Graph
from scipy_extra_methods.tracing.lender import Lender
from scipy_extra_methods.tracing.recording import record
from scipy_extra_methods.tracing.tape import Tape
from tests.tracing.test_tape import differenced

X = np.array([0.7, 1.3, 0.4])
GRID = np.linspace(0.1, 2, 12)
TABLE = pd.DataFrame(2 + np.cos(np.arange(36.0)).reshape(12, 3), columns=list("abc"))
SPLINE = interpolate.CubicSpline(GRID, np.sin(GRID))
helpers = types.ModuleType("helpers")
exec("import math\ndef wave(a): return float(math.sin(a))", vars(helpers))


def filled(x):
    matrix, side = np.eye(3), np.zeros(3)
    for k in range(3):
        matrix[k, k - 1] += x[k] ** 2
        side[k] = math.log(x[k], 2)
    return np.linalg.solve(matrix, side)


def in_a_column(x):
    table = TABLE.copy()
    table["d"] = table["a"] * x[0] + np.exp(x[1] * table["b"])
    return np.log(table["d"]).mean() + (table["d"] / table["c"]).std()


class Tank:
    def rate(self, _, level):
        return [-self.leak * math.sqrt(level[0]), level[0] - level[1]]

    def final(self, x):
        self.leak = x[0]
        return integrate.odeint(self.rate, x[1:], [0, 1], tfirst=True, rtol=1e-12, atol=1e-12)[-1]


EXACT = {
    "float": lambda x: float(x @ x) * np.float64(x[0]),
    "float as a type": lambda x: np.array(x, dtype=float).astype(float) * isinstance(x[0], float),
    "math": lambda x: math.hypot(*x) + math.atan2(x[0], 2) + math.fsum(v**3 for v in x),
    "imported by name": lambda x: imported_exp(x[1]),
    "another module": lambda x: helpers.wave(x[0] * x[2]),
    "filled arrays": filled,
    "a list into special": lambda x: special.erf(np.array([x[0], 1.0, x[2]])),
    "interp": lambda x: np.interp(x, GRID, GRID**2) + np.interp(GRID[3:6], [0, 1, 2], x),
    "logsumexp": lambda x: special.logsumexp(np.outer(GRID, x), axis=1) + special.softmax(x)[0],
    "products of tables": lambda x: x @ TABLE.cov() @ x + TABLE.dot(x).sum(),
    "labels": lambda x: (pd.Series(x, list("cab")) * TABLE.mean()).to_numpy(),
    "moments": lambda x: (TABLE * x).std() @ (TABLE * x[0]).mean() + (TABLE @ x).var(),
    "a column": in_a_column,
    "float32 data": lambda x: x / np.float32([3, 7, 11]),
    "NaN skipped": lambda x: np.fmax(x, [np.nan, 0, 0]) + np.nan_to_num(x * [1, np.nan, 1]),
    "memory order": lambda x: (2 * np.outer(x, GRID).T).ravel("K"),
}
CALLED = {
    "logpdf": lambda x: stats.gamma.logpdf(GRID, x[0], scale=x[1]) * x[2],
    "frozen": lambda x: stats.norm(x[0], x[1]).cdf(GRID),
    "entropy": lambda x: stats.entropy(x) * x,
    "spline": lambda x: SPLINE(x) * x[0],
    "brentq": lambda x: optimize.brentq(lambda t: t**3 + x[0] * t - x[1], 0, 9, xtol=1e-15) * x,
    "quad": lambda x: integrate.quad(lambda t, a: math.exp(-a * t * t), 0, x[0], (x[1],))[0],
    "cholesky": lambda x: np.linalg.cholesky(np.outer(x, x) + np.eye(3)).ravel(),
    "chained": lambda x: stats.norm.cdf(linalg.expm(np.outer(x, x) / 3)[0]),
    "changes of a table": lambda x: (TABLE @ x).pct_change().std(),
    "a method as callback": Tank().final,
}


def graph_of(function):
    lender = Lender(function)
    for _ in range(4):
        outputs = record(Function("f", function), X, tape := Tape(), lender)
        if not tape.may_improve:
            break
    assert tape.hidden + tape.external + tape.left == ""
    return Graph(tape, tape.inputs, outputs)


@pytest.mark.parametrize("name", EXACT | CALLED)
def test_the_tape_has_the_values_and_slopes_of_the_function(name):
    function, x = (EXACT | CALLED)[name], X + 1e-3
    graph, flat = graph_of(function), lambda x: np.ravel(function(x)).astype(float)
    assert bool(graph.calls) == (name in CALLED)
    assert_allclose(graph.evaluate(x), flat(x), 1e-10)
    slopes = dense(ChainRule(graph).jacobian(graph.partials()))
    assert_allclose(slopes, differenced(flat, x, 1e-3), 1e-5, 1e-7)


def test_an_elementwise_call_is_differenced_in_all_entries_at_once():
    fun = lambda x: stats.t.logpdf(x - 1, 3) @ -np.ones(x.size)
    result = minimize(fun, np.linspace(0, 2, 300), method=auto)
    assert (result.success, result.derivatives) == (True, {"fun": "traced"})
    assert_allclose(result.x, 1, atol=1e-5)
    assert "these calls were differenced: scipy's logpdf" in result.message


def test_a_call_that_rounds_its_result_is_not_taken_for_flat():
    root = lambda x: optimize.bisect(lambda t: t - x[0], -99, 99, xtol=1e-3)
    result = minimize(lambda x: (root(x) - 2) ** 2 + (x[1] - 1) ** 2, [0.3, 0.0], method=auto)
    assert result.structure == {"fun": "opaque"}
    assert not result.success or result.fun < 1e-4


def test_a_cache_that_the_functions_share_is_traced():
    last = {"x": None}

    def model(x):
        if not np.array_equal(x, last["x"]):
            last.update(x=x.copy(), cost=x @ x, gain=x.prod())
        return last

    row = {"type": "ineq", "fun": lambda x: model(x)["gain"] - 1}
    result = minimize(lambda x: model(x)["cost"], X + 1, method=auto, constraints=row)
    assert set(result.derivatives.values()) == {"traced"}
    assert result.fun == pytest.approx(3)
