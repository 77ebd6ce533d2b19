"""Problems with known solutions, and a recorder of calls, for the tests to share."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import scipy_extra_methods as package

GRADIENT_METHODS = [
    package.sqp,
    package.feasible_directions,
    package.quasidifferentiable,
    package.interior_point,
]
DIRECT_SEARCHES = [package.pattern_search, package.filter_frames]
METHODS = [*GRADIENT_METHODS, *DIRECT_SEARCHES, package.auto]

DISC_SOLUTION = [0.6, 0.8]
HS71_SOLUTION = [1.0, 4.74299963, 3.82114998, 1.37940829]


class Recorded:
    """A function that keeps the points at which it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)


def distance(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


def square(x):
    return x @ x


def disc(**changes):
    """The point of the unit disc nearest to (3, 4)."""
    limit = NonlinearConstraint(square, -np.inf, 1)
    return dict(fun=distance, x0=[0.5, -0.25], constraints=[limit]) | changes


def hs71(**changes):
    """Hock and Schittkowski's problem 71: bounds, an inequality and an equality."""
    return (
        dict(
            fun=lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            x0=[1.0, 5.0, 5.0, 1.0],
            bounds=[(1, 5)] * 4,
            constraints=[
                NonlinearConstraint(np.prod, 25, np.inf),
                NonlinearConstraint(square, 40, 40),
            ],
        )
        | changes
    )


def simplex(**changes):
    """The mixture nearest to (0.9, 0.5, -0.4), which is (0.7, 0.3, 0)."""
    return (
        dict(
            fun=lambda x: square(x - [0.9, 0.5, -0.4]),
            x0=[0.2, 0.3, 0.5],
            bounds=[(0, 1)] * 3,
            constraints=[LinearConstraint(np.ones(3), 1, 1)],
        )
        | changes
    )


def powell(**changes):
    """Powell's example (4.1), on which full steps raise the merit function."""
    return (
        dict(
            fun=lambda x: -x[0] + 10 * (x @ x - 1),
            x0=[0.8, 0.6],
            jac=lambda x: 20 * x - [1, 0],
            constraints=NonlinearConstraint(square, 1, 1, jac=lambda x: 2 * x),
        )
        | changes
    )
