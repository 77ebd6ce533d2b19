"""A battery is scheduled a day ahead against prices, in a Python loop: 48 variables."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

HOURS = 24


def problem(state, k):
    hours = k + np.arange(HOURS)
    price = 1 + 0.5 * np.sin(hours * np.pi / 12) + 0.1 * np.cos(hours)

    def cost(plan):
        power, level = plan[:HOURS], plan[HOURS:]
        return price @ power + 0.2 * power @ power + 0.01 * np.sum((level - 3) ** 2)

    def balance(plan):
        before, rows = state[0], []
        for power, level in zip(plan[:HOURS], plan[HOURS:], strict=True):
            rows.append(level - 0.99 * before - power + 0.05 * power**2)
            before = level
        return np.array(rows)

    bounds = Bounds(np.repeat([-1.0, 0.5], HOURS), np.repeat([1.0, 6], HOURS))
    return dict(fun=cost, bounds=bounds, constraints=[NonlinearConstraint(balance, 0, 0)])


def first_state():
    return np.array([3.0])


def first_plan():
    return np.repeat([0.0, 3.0], HOURS)


def advance(state, plan):
    return plan[HOURS : HOURS + 1]


def shifted(plan):
    return np.roll(plan.reshape(2, -1), -1, axis=1).ravel()
