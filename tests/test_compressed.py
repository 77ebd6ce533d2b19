"""The quick operations on CSR matrices give what dense arithmetic gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from scipy_extra_methods import compressed, matrices


def scattered(rng, *shape):
    return rng.normal(size=shape) * (rng.random(shape) < rng.choice([0, 0.2, 0.6]))


@pytest.mark.parametrize("seed", range(20))
def test_selections_and_joins(seed):
    rng = np.random.default_rng(seed)
    whole, other = scattered(rng, 7, 5), scattered(rng, rng.integers(3), 5)
    thin, rows, chosen = compressed.compressed(whole), rng.integers(7, size=9), rng.random(5) < 0.6
    chosen[0] = True
    first, rest = matrices.first_and_rest(thin)
    pairs = [
        (compressed.some_rows(thin, rows), whole[rows]),
        (compressed.some_columns(thin, chosen), whole[:, chosen]),
        (compressed.joined([thin, compressed.compressed(other), thin]), np.r_[whole, other, whole]),
        (compressed.transposed(thin), whole.T),
        (matrices.absolute(thin), np.abs(whole)),
        (rest, whole[1:]),
    ]
    for found, expected in pairs:
        found.check_format(full_check=True)
        assert_array_equal(found.toarray(), expected)
    assert_array_equal(first, whole[0])
    assert_array_equal(matrices.largest_in_rows(abs(thin)), np.abs(whole).max(axis=1))


def test_a_symmetric_sum_keeps_its_pattern_while_entries_come_and_go():
    rng, add, sizes = np.random.default_rng(0), compressed.SymmetricSum(8), []
    for _ in range(10):
        top, side, half = scattered(rng, 5, 5), scattered(rng, 3, 5), np.zeros((8, 8))
        half[:5, :5], half[5:, :5] = top, side
        total = add([*map(compressed.compressed, (top, side))], [0, 5])
        assert_allclose(total.toarray(), half + half.T)
        sizes.append(total.nnz)
    assert sizes == sorted(sizes)


def test_the_users_matrix_is_left_alone_and_its_repeated_entries_are_added():
    given = sparse.csr_array(([1.0, 2.0, 3.0], [400, 7, 400], [0, 3] + [3] * 499), (500, 500))
    matrix = matrices.as_matrix(given, "jac")
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([7, 400], [2, 4])
    assert given.indices.tolist() == [400, 7, 400]
