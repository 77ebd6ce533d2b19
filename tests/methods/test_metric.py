import numpy as np
from numpy.testing import assert_allclose

from scipy_extra_methods.methods.metric import DampedBFGS


def test_an_update_meets_the_secant_equation():
    metric, step, change = DampedBFGS(np.ones(3)), np.array([1.0, 2, 0]), np.array([3.0, 1, 1])
    metric.update(step, change)
    assert_allclose(metric.matrix @ step, change)


def test_the_metric_stays_positive_definite_whatever_the_curvature():
    metric = DampedBFGS(np.ones(4))
    for step, change in np.random.default_rng(0).normal(size=(12, 2, 4)):
        metric.update(step, change)
        assert np.linalg.eigvalsh(metric.matrix)[0] > 0
