"""Finding a sparse Hessian from products with it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from scipy_extra_methods.derivatives.coloured import ColouredHessian
from tests.problems import Recorded

N = 900


def scattered(seed, dense_rows=0):
    rng, half = np.random.default_rng(seed), np.zeros((N, N))
    half[rng.integers(N, size=2 * N), rng.integers(N, size=2 * N)] = rng.normal(size=2 * N)
    half[rng.integers(N, size=dense_rows)] = rng.normal(size=(dense_rows, N))
    return half + half.T


@pytest.mark.parametrize("dense_rows", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_matrix_is_exact_and_takes_few_products(seed, dense_rows):
    matrix, coloured = scattered(seed, dense_rows), ColouredHessian(N)
    product, steps = Recorded(matrix.dot), np.random.default_rng(seed).choice([-1e-3, 2.0], N)
    assert_allclose(coloured(product, steps).toarray(), matrix, atol=1e-12)
    first = len(product.points)
    coloured(product, steps)
    assert first < N / 4
    assert len(product.points) - first < 30


def test_entries_that_were_zero_at_first_are_found():
    coloured, later = ColouredHessian(N), scattered(0) + scattered(1)
    coloured(scattered(0).dot, np.ones(N))
    assert_allclose(coloured(later.dot, np.ones(N)).toarray(), later, atol=1e-12)


def test_a_dense_matrix_is_given_up_at_once():
    product = Recorded(lambda move: move + move.sum())
    assert ColouredHessian(N)(product, np.ones(N)) is None
    assert len(product.points) == 3
