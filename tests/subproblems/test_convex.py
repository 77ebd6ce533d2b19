import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from scipy_extra_methods.subproblems.convex import convexified


@pytest.mark.parametrize("seed", range(6))
def test_the_newton_step_along_the_active_rows_is_kept(seed):
    rng = np.random.default_rng(seed)
    normals, root, side = rng.normal(size=(2, 5)), rng.normal(size=(5, 5)), rng.normal(size=7)
    hessian = root @ root.T + np.eye(5) - 30 * normals.T @ normals
    assert np.linalg.eigvalsh(hessian)[0] < 0
    convex = convexified(hessian, normals, 1e-6)
    assert np.linalg.eigvalsh(convex)[0] > 0
    step = lambda h: np.linalg.solve(np.block([[h, normals.T], [normals, np.zeros((2, 2))]]), side)
    assert_allclose(step(convex)[:5], step(hessian)[:5], atol=1e-8)


def test_negative_curvature_along_the_rows_is_reflected():
    normals = np.array([[1.0, 1, 0]])
    along = null_space(normals)
    assert_allclose(
        along.T @ convexified(-2 * np.eye(3), normals, 1e-6) @ along, 2 * np.eye(2), atol=1e-12
    )
