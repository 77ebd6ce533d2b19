"""A journal serves its own problem, and no other."""

import copy
import datetime
import json
from collections import namedtuple
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from scipy_extra_methods import SemiInfiniteConstraint, sqp
from tests.problems import square

Pair = namedtuple("Pair", "low high")


@dataclass
class Case:
    load: object


def nested(value, depth):
    return [nested(value, depth - 1)] if depth else value


def table(**columns):
    return pd.DataFrame({"y": [1.0, 2.0]} | columns)


def cyclic(value):
    items = [value]
    items.append(items)
    return items


CHANGES = {
    "keys swapped": (dict(a=1.0, b=2.0), dict(b=1.0, a=2.0)),
    "key renamed": ({"lo": 3.0}, {"hi": 3.0}),
    "regrouped": ([[1, 2], [3]], [[1], [2, 3]]),
    "deep": (nested(1, 20), nested(2, 20)),
    "cyclic": (cyclic(1), cyclic(2)),
    "None": ([None, 1], [1, None]),
    "text or number": ("1", 1),
    "large integer": (2**70, 2**70 + 1),
    "complex": (1 + 1j, 1 + 2j),
    "decimal": (Decimal("1.1"), Decimal("1.2")),
    "bytes": (b"a", b"b"),
    "set": ({"a", "b"}, {"a", "c"}),
    "range": (range(3), range(4)),
    "path": (Path("a.csv"), Path("b.csv")),
    "date": (datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)),
    "fields": (Pair(1, 2), namedtuple("Pair", "high low")(1, 2)),
    "dataclass": (Case(["a"]), Case(["b"])),
    "shape": (np.zeros((2, 3)), np.zeros((3, 2))),
    "complex array": (np.array([1 + 1j]), np.array([1 + 2j])),
    "text array": (np.array(["a"]), np.array(["b"])),
    "object array": (np.array([{"a": 1}]), np.array([{"a": 2}])),
    "date array": (np.array(["2020"], "M8[Y]"), np.array(["2021"], "M8[Y]")),
    "records": tuple(np.array([(1.0, y)], [("t", float), ("y", object)]) for y in "ab"),
    "mask": (np.ma.array([1.0, 9], mask=[0, 0]), np.ma.array([1.0, 9], mask=[0, 1])),
    "sparse shape": (sparse.csr_array(np.eye(2)), sparse.csr_array(np.eye(2, 3))),
    "numbers beside text": (table(k=["a", "b"]), table(k=["a", "b"], y=[1.0, 3.0])),
    "text column": (table(k=["a", "b"]), table(k=["a", "c"])),
    "column name": (table(k=[1, 2]), table(j=[1, 2])),
    "index": (table(), table().set_axis([1, 0])),
    "categories": tuple(table(k=pd.Categorical(["a", k])) for k in "bc"),
    "missing": tuple(table(k=pd.array([1, k], "Int64")) for k in (None, 2)),
    "zoned times": tuple(table(k=pd.date_range(y, periods=2, tz="UTC")) for y in ("2020", "2021")),
    "periods": tuple(table(k=pd.period_range(y, periods=2, freq="M")) for y in ("2020", "2021")),
    "series": (pd.Series([1, 2], ["a", "b"]), pd.Series([1, 2], ["b", "a"])),
    "partial": (partial(max, 1), partial(max, 2)),
}


@pytest.fixture
def run(tmp_path):
    def solve(**problem):
        problem = dict(fun=lambda x, *_: square(x - 1), x0=[0.5, 0.5]) | problem
        return minimize(method=sqp, options={"journal": solve.path}, **problem)

    solve.path = tmp_path / "run.jsonl"
    return solve


def assert_refused(run, old, new, named):
    run(**old)
    stored = run.path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem: it differs in {named}"):
        run(**new)
    assert run(**copy.deepcopy(old)).success
    assert run.path.read_bytes() == stored


@pytest.mark.parametrize("name", CHANGES)
def test_changed_args_are_refused_by_name(run, name):
    old, new = (dict(args=(0, value)) for value in CHANGES[name])
    assert_refused(run, old, new, r"args\[1\]\.")


def band(x, t):
    return x[0] * t


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda v: LinearConstraint([1, v], 0, 9), "matrix"),
        (lambda v: LinearConstraint([1, 1], 0, v), "limits"),
        (lambda v: NonlinearConstraint(square, -v, 9), "limits"),
        (lambda v: {"type": "ineq", "fun": lambda x, _: x[0], "args": ({v: 1},)}, "args"),
        (lambda v: SemiInfiniteConstraint(band, -9, v, (0, 1)), "limits"),
        (lambda v: SemiInfiniteConstraint(band, -9, 9, (0, v)), "interval"),
        (lambda v: SemiInfiniteConstraint(band, -9, 9, (0, 1), cells=v), "interval and cells"),
    ],
)
def test_a_changed_constraint_is_refused_by_name(run, make, named):
    old, new = (dict(constraints=make(v)) for v in (1, 2))
    assert_refused(run, old, new, rf"constraints\[0\] \(its {named}")


def test_bounds_and_the_arguments_of_a_partial_are_compared(run):
    old, new = (dict(fun=partial(lambda x, to: square(x - to), to=v)) for v in (1, 2))
    assert_refused(run, old, new, "the arguments bound in fun")
    assert_refused(run, old, old | {"bounds": [(0, 5)]}, "bounds")


def test_an_object_with_changing_state_does_not_bar_a_resume(run):
    class Simulator:
        calls = 0

    def fun(x, simulator):
        simulator.calls += 1
        return square(x - 1)

    simulator = Simulator()
    first = run(fun=fun, args=(simulator,))
    run(fun=fun, args=(simulator,))
    assert simulator.calls == first.nfev


def test_a_header_with_only_the_coarse_digests_is_still_compared(run):
    run(args=([1.0],))
    header, *records = run.path.read_text().splitlines(keepends=True)
    coarse = {key: value for key, value in json.loads(header).items() if key != "data"}
    run.path.write_text("".join([json.dumps(coarse) + "\n", *records]))
    assert_refused(run, dict(args=([1.0],)), dict(args=([2.0],)), "other args")
