"""Generators are tested by membership: every direction of a cone is a non-negative sum of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from scipy_extra_methods.subproblems import cones


def assert_generate(directions, normals, equalities, rng):
    """Check on the projections of random vectors, which include the cone's edges and faces."""
    faces = np.vstack([normals, equalities, -equalities])
    inside = directions[(directions @ faces.T <= 1e-9).all(axis=1)]
    for vector in rng.normal(size=(30, directions.shape[1])):
        member = vector - nnls(faces.T, vector)[0] @ faces if len(faces) else vector
        assert (nnls(inside.T, member)[1] if len(inside) else np.linalg.norm(member)) < 1e-7


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(("faces", "equalities"), [(0, 0), (3, 0), (2, 2), (7, 0), (6, 1)])
@pytest.mark.parametrize("minimal", [False, True])
def test_every_set_of_nearest_faces_is_generated(seed, faces, equalities, minimal):
    rng = np.random.default_rng(seed)
    normals, flat = rng.normal(size=(faces, 5)) - [0, 0, 0, 0, 2], rng.normal(size=(equalities, 5))
    directions, whole = cones.pattern(normals, np.arange(float(faces)), flat, rng, minimal)
    assert whole
    assert_allclose(directions @ flat.T, 0, atol=1e-12)
    for count in range(faces + 1):
        assert_generate(directions, normals[:count], flat, rng)


@pytest.mark.parametrize("seed", range(8))
def test_repeated_opposite_and_dependent_faces(seed):
    rng = np.random.default_rng(seed)
    normals = rng.integers(-1, 2, size=(5, 5)).astype(float)
    normals = np.vstack([normals, 2 * normals[0], -normals[1], normals[2] + normals[3]])
    directions, _ = cones.pattern(normals, np.zeros(8), np.empty((0, 5)), rng, False)
    assert_generate(directions, normals, np.empty((0, 5)), rng)


def test_the_apex_of_a_pyramid_has_its_four_edges():
    normals, rng = (
        np.array([[1.0, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]),
        np.random.default_rng(0),
    )
    directions, _ = cones.pattern(normals, np.zeros(4), np.empty((0, 3)), rng, True)
    edges = {tuple(cones.on_lattice(direction)) for direction in directions}
    assert edges == {(x, y, -1) for x in (1, -1) for y in (1, -1)}


def test_r_bounds_need_n_plus_r_plus_one_directions():
    directions, _ = cones.pattern(np.eye(7)[:2], np.zeros(2), np.empty((0, 7)), None, True)
    assert len(directions) == 7 + 2 + 1


def test_too_many_edges_are_sampled_afresh_each_time():
    n, rng = 10, np.random.default_rng(0)  # the cone over a cube has 2**9 edges
    normals = np.hstack([np.vstack([np.eye(n - 1), -np.eye(n - 1)]), np.ones((2 * n - 2, 1))])
    build = lambda: cones.pattern(normals, np.zeros(len(normals)), np.empty((0, n)), rng, False)
    (first, whole), (second, _) = build(), build()
    assert not whole
    assert n < len(first) <= cones.RAYS_PER_VARIABLE * n
    assert (first @ normals.T <= 1e-9).all()
    assert {row.round(6).tobytes() for row in first} != {row.round(6).tobytes() for row in second}


@pytest.mark.parametrize("seed", range(4))
def test_theorem_3_1_every_subset_of_independent_normals_is_generated(seed):
    rng, none = np.random.default_rng(seed), np.empty((0, 5))
    normals = rng.normal(size=(3, 5))
    directions, _ = cones.pattern(normals, np.zeros(3), none, rng, True)
    assert len(directions) == 2 * 3 + 3
    for subset in np.ndindex(2, 2, 2):
        assert_generate(directions, normals[np.array(subset, bool)], none, rng)
