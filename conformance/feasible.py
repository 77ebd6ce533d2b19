"""Count the iterations of each optimality function on convex problems, from infeasible starts.

python -m conformance.feasible
"""

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from scipy_extra_methods import feasible_directions
from scipy_extra_methods.methods.feasible_directions.optimality import OPTIMALITY

ACCURACIES = (1e-2, 1e-4)  # of the value, relative


def _below_zero(rows):
    return NonlinearConstraint(rows, -np.inf, 0)


def _hexagon_rows(z):
    a, b, c, d, e, f, g, h = z
    chords = [
        (c, d),
        (e, f),
        (a, b - 1),
        (a - e, b - f),
        (a - g, b - h),
        (c - e, d - f),
        (c - g, d - h),
        (g, h - 1),
    ]
    return [*(u * u + v * v - 1 for u, v in chords), b * c - a * d, -c, e, f * g - e * h]


# Appendix B of Polak, Trahan and Mayne, after Himmelblau.
HEXAGON = dict(
    fun=lambda z: -(z[0] * z[3] - z[1] * z[2] + z[2] - z[4] + z[4] * z[7] - z[5] * z[6]) / 2,
    x0=[1.0, 0, 1, 1, -1, 1, -1, 0],
    constraints=_below_zero(_hexagon_rows),
)
HEXAGON_SOLUTION = [0.5, 0.4024, 0.3438, 0.9391, -0.3438, 0.9391, -0.5, 0.4024]

# Each: the objective, the rows, an infeasible start and the least value. The last two are
# Hock and Schittkowski's problems 22 and 43.
CONVEX = {
    "disc": (lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, lambda x: x @ x - 1, [-2.0, 3], 16),
    "parabola": (
        lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
        lambda x: [x[0] + x[1] - 2, x[0] ** 2 - x[1]],
        [3.0, -1],
        1,
    ),
    "Rosen-Suzuki": (
        lambda x: [1, 1, 2, 1] @ x**2 + [-5, -5, -21, 7] @ x,
        lambda x: (
            [[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]] @ x**2
            + [[1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]] @ x
            - [8, 10, 5]
        ),
        [3.0, 3, 3, 3],
        -44,
    ),
}


def iterations_to_converge(name, accuracy, **options):
    """Return the iterations to a feasible point of nearly the least value, or None."""
    fun, rows, x0, least = CONVEX[name]
    options |= {"f_target": least + accuracy * abs(least), "ctol": 0, "maxiter": 3000}
    result = minimize(
        fun, x0, method=feasible_directions, constraints=_below_zero(rows), options=options
    )
    return result.nit if result.fun <= options["f_target"] and not result.maxcv else None


if __name__ == "__main__":
    variants = {"default": {}} | {
        name: {"optimality": name, "textbook": True} for name in OPTIMALITY
    }
    print("| Subproblem |", " | ".join(CONVEX), "|\n" + "|---" * (1 + len(CONVEX)) + "|")
    for label, options in variants.items():
        counts = (
            [iterations_to_converge(name, a, **options) or "over 3000" for a in ACCURACIES]
            for name in CONVEX
        )
        print(f"| {label} |", *(f"{coarse} / {fine} |" for coarse, fine in counts))
