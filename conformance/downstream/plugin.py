"""A pytest plugin that runs every test under `substitute`, and writes down the outcomes.

SUBSTITUTE names our methods for SLSQP and COBYLA, or is empty. OUTCOMES is the file to write.
"""

import json
import os
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import scipy_extra_methods as package

OUTCOMES = {}


@pytest.fixture(autouse=True)
def substituted():
    methods = [getattr(package, name) for name in os.environ["SUBSTITUTE"].split()]
    np.random.seed(0)  # noqa: NPY002  (these tests draw from the global generator)
    with package.substitute(SLSQP=methods[0], COBYLA=methods[1]) if methods else nullcontext():
        yield


def pytest_runtest_logreport(report):
    if report.when == "call":
        OUTCOMES[report.nodeid] = report.passed


def pytest_sessionfinish():
    Path(os.environ["OUTCOMES"]).write_text(json.dumps(OUTCOMES), encoding="utf-8")
