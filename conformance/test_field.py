"""The field cases: a method is right where it should be, and never falsely successful."""

import pytest

from conformance.field.cases import CASES
from conformance.field.judge import run
from tests.problems import METHODS


def must_be_right(method, case):
    if method.__name__ == "pattern_search":
        return case.smooth and case.linear
    return case.smooth or case.name == "sampling-noise" or method.__name__ == "quasidifferentiable"


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_field_case(method, case):
    verdict, detail = run(case, method)
    assert verdict in (["ok"] if must_be_right(method, case) else ["ok", "failed"]), detail
