from types import SimpleNamespace

import numpy as np
import pytest

from scipy_extra_methods.methods.merit import L1Merit


def weight_after(values):
    """Follow iterates with these values; only the first has a multiplier."""
    merit = L1Merit(1, monotone=False)
    for k, f in enumerate(values):
        step = SimpleNamespace(multipliers=np.array([10.0 * (k == 0)]), remaining=None, slope=-1.0)
        merit.cover(SimpleNamespace(f=f, violation=np.zeros(1)), step)
    return merit.weights[0]


def test_a_weight_sinks_while_the_iterates_move_on():
    assert weight_after([5, 4, 3, 2, 1]) == pytest.approx(11 / 16)


def test_a_weight_stays_while_the_iterates_cycle():
    assert weight_after([5, 4, 5, 4, 5]) == pytest.approx(11 / 2)


def test_the_weights_cover_a_step_that_raises_the_objective_by_more_than_its_multipliers_say():
    merit, point = L1Merit(1, monotone=False), SimpleNamespace(f=0.0, violation=np.array([2.0]))
    merit.cover(point, SimpleNamespace(multipliers=np.ones(1), remaining=None, slope=5.0))
    assert merit.weights @ point.violation > 5
