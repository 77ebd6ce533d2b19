from types import SimpleNamespace

import numpy as np
import pytest

from scipy_extra_methods.methods.merit import L1Merit


def weight_after(values):
    """Follow iterates with these values; only the first has a multiplier."""
    merit = L1Merit(1, monotone=False)
    for k, f in enumerate(values):
        step = SimpleNamespace(multipliers=np.array([10.0 * (k == 0)]), remaining=None)
        merit.cover(SimpleNamespace(f=f), step)
    return merit.weights[0]


def test_a_weight_sinks_while_the_iterates_move_on():
    assert weight_after([5, 4, 3, 2, 1]) == pytest.approx(11 / 16)


def test_a_weight_stays_while_the_iterates_cycle():
    assert weight_after([5, 4, 5, 4, 5]) == pytest.approx(11 / 2)
