import pytest

from tests.problems import DIRECT_SEARCHES, GRADIENT_METHODS, METHODS


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request):
    return request.param


@pytest.fixture(params=GRADIENT_METHODS, ids=lambda method: method.__name__)
def gradient_method(request):
    return request.param


@pytest.fixture(params=DIRECT_SEARCHES, ids=lambda method: method.__name__)
def direct_search(request):
    return request.param
