"""A bicycle follows a wavy road past an obstacle, by multiple shooting: 120 variables."""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

STEPS, DT, WHEELBASE = 20, 0.15, 2.5
Q, R, LIMITS = np.array([1.0, 2.0, 0.5, 0.5]), np.array([0.1, 1.0]), np.array([2.0, 0.45])
OBSTACLE, RADIUS = np.array([30.0, 1.0]), 2.0


def rate(state, control):
    _, _, heading, speed = state
    return np.array(
        [
            speed * np.cos(heading),
            speed * np.sin(heading),
            speed / WHEELBASE * np.tan(control[1]),
            control[0],
        ]
    )


def step(state, control):
    a = rate(state, control)
    b = rate(state + DT / 2 * a, control)
    c = rate(state + DT / 2 * b, control)
    return state + DT / 6 * (a + 2 * b + 2 * c + rate(state + DT * c, control))


def road(k):
    x = 5 * DT * (k + 1 + np.arange(STEPS))
    return np.column_stack(
        [x, 2 * np.sin(x / 12), np.arctan(np.cos(x / 12) / 6), np.full(STEPS, 5.0)]
    )


def split(plan):
    return plan[: 2 * STEPS].reshape(STEPS, 2), plan[2 * STEPS :].reshape(STEPS, 4)


def problem(state, k):
    """Return the keywords of `minimize` at time k. The state and the road are in closures."""
    target = road(k)

    def cost(plan):
        controls, states = split(plan)
        return np.sum(Q * (states - target) ** 2) + np.sum(R * controls**2)

    def clearance(plan):
        return np.sum((split(plan)[1][:, :2] - OBSTACLE) ** 2, axis=1)

    def defects(plan):
        controls, states = split(plan)
        return (states - step(np.vstack([state, states[:-1]]).T, controls.T).T).ravel()

    upper = np.r_[np.tile(LIMITS, STEPS), np.full(4 * STEPS, np.inf)]
    rows = [NonlinearConstraint(clearance, RADIUS**2, np.inf), NonlinearConstraint(defects, 0, 0)]
    return dict(fun=cost, bounds=Bounds(-upper, upper), constraints=rows)


def first_state():
    return np.array([0.0, -1.0, 0.0, 4.0])


def first_plan():
    return np.r_[np.zeros(2 * STEPS), road(0).ravel()]


def advance(state, plan):
    return step(state, plan[:2])


def shifted(plan):
    return np.concatenate([np.vstack([part[1:], part[-1:]]).ravel() for part in split(plan)])
