"""Models from the fields that bug reports come from: energy, finance, control and statistics."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RegularGridInterpolator
from scipy.optimize import LinearConstraint, NonlinearConstraint

from .registry import case

GEV = 85.873011259
WHOLE = {"type": "eq", "fun": lambda w: np.sum(w) - 1}


def tariff(n):
    hour = np.arange(n) * 24 / n
    return (
        120
        + 45 * np.sin((hour - 13) * np.pi / 12)
        + 30 * np.sin((hour - 5) * np.pi / 6)
        + 4 * np.cos(7 * hour)
    )


@case(fun=-63.959995497)
def battery_in_seconds(n=96):
    """Seconds of charging in each quarter hour, from zeros; 2n + 1 dicts made in a loop."""
    # A linear programme; the value is HiGHS's.
    price, rate = tariff(n), 1 / 10800
    rows = [{"type": "eq", "fun": lambda s: rate * s.sum()}]
    for k in range(1, n + 1):
        rows.append({"type": "ineq", "fun": lambda s, k=k: 1 + rate * s[:k].sum()})
        rows.append({"type": "ineq", "fun": lambda s, k=k: -rate * s[:k].sum()})
    return dict(
        fun=lambda s: rate * (price @ s), x0=np.zeros(n), bounds=[(-900, 900)] * n, constraints=rows
    )


@case(fun=-900.0, smooth=False)
def reservoir_with_if():
    """Only negative flows count, by an ``if``; the start drains the store below its floor."""

    # Three hours, 100 above the floor, 800 an hour either way: pump 800, then release 900. Other
    # sign patterns have local minima (-100, -800), but descent from this start keeps the pattern
    # (+, -, -).
    def released(flow):
        return sum(q for q in flow if q < 0)

    rows = []
    for k in (1, 2, 3):
        rows.append({"type": "ineq", "fun": lambda q, k: 100 + sum(q[:k]), "args": (k,)})
        rows.append({"type": "ineq", "fun": lambda q, k: 2100 - sum(q[:k]), "args": (k,)})
    return dict(
        fun=released, x0=[100.0, -150.0, -150.0], bounds=[(-800, 800)] * 3, constraints=rows
    )


REACH = np.array([0.31, 0.12, 0.55, 0.08, 0.2, 0.015])
HALF = np.array([4e5, 9e4, 2.2e6, 3e4, 1.5e6, 8e5])


@case(fun=-0.89223205385, linear=True)
def budget_saturating():
    """Millions shared among six tanh curves whose sum is about one."""
    # Concave: equal marginal returns, with the multiplier found by bisection.
    return dict(
        fun=lambda x: -REACH @ np.tanh(x / HALF),
        x0=np.full(6, 5e5),
        bounds=[(0, 3e6)] * 6,
        constraints=LinearConstraint(np.ones(6), 3e6, 3e6),
    )


@case(fun=-623512.75178)
def budget_steep_at_zero(power=0.6, x0=(3e6, 0, 0, 0, 0, 0)):
    """Hill curves with an exponent below one; today's plan spends nothing on five channels."""
    # Concave with infinite slopes at zero, so all six get money: equal marginal returns, by
    # bisection.
    return dict(
        fun=lambda x: -1e6 * REACH @ (x**power / (x**power + HALF**power)),
        x0=np.array(x0, float),
        bounds=[(0, 3e6)] * 6,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 3e6},
    )


def car(state, u):
    return np.array([u[0] * np.cos(state[2]), u[0] * np.sin(state[2]), u[0] / 3 * np.tan(u[1])])


@case(fun=0.002927185473, atol=1e-7)
def lane_change_collocation(n=10, speed=10.0):
    """A car moves 4 m sideways over 100 m; trapezoidal collocation, the states start at zero."""
    # Ipopt from the straight line and from perturbed starts agrees.
    h = 10 / (n - 1)

    def cost(z):
        u, s = z[: 2 * n].reshape(2, n), z[2 * n :].reshape(3, n)
        running = 0.1 * s[2] ** 2 + (u[0] - 10) ** 2 + u[1] ** 2
        return h * np.sum(running[1:] + running[:-1]) / 2 + 1000 * np.sum(
            (s[:, -1] - [100, 2, 0]) ** 2
        )

    def defects(z):
        u, s = z[: 2 * n].reshape(2, n), z[2 * n :].reshape(3, n)
        rate = car(s, u)
        return np.r_[
            s[:, 0] - [0, -2, 0], (np.diff(s) - h * (rate[:, 1:] + rate[:, :-1]) / 2).ravel()
        ]

    inputs = LinearConstraint(
        np.eye(2 * n, 5 * n), np.repeat([8, -0.1], n), np.repeat([12, 0.1], n)
    )
    x0 = np.r_[np.full(n, speed), np.zeros(4 * n)]
    return dict(fun=cost, x0=x0, constraints=[inputs, NonlinearConstraint(defects, 0, 0)])


@case(fun=0.0029770560797, atol=3e-4, smooth=False)
def lane_change_shooting(n=3, **tolerances):
    """The same manoeuvre by shooting, with solve_ivp at its default tolerances."""
    # The value is that of the exact flow (least squares at rtol 1e-11); atol covers the integrator,
    # whose error gives values from 0.00288 to 0.00304 there.
    knots = np.linspace(0, 10, n)

    def cost(z):
        u = z.reshape(2, n)
        drive = lambda t, s: car(s, (np.interp(t, knots, u[0]), np.interp(t, knots, u[1])))
        s = solve_ivp(drive, (0, 10), [0, -2, 0], t_eval=knots, **tolerances).y
        running = 0.1 * s[2] ** 2 + (u[0] - 10) ** 2 + u[1] ** 2
        return 5 / (n - 1) * np.sum(running[1:] + running[:-1]) + 1000 * np.sum(
            (s[:, -1] - [100, 2, 0]) ** 2
        )

    return dict(fun=cost, x0=np.repeat([10.0, 0.0], n), bounds=[(8, 12)] * n + [(-0.1, 0.1)] * n)


def returns(days, assets, seed=3):
    rng = np.random.RandomState(seed)
    market = 0.008 * rng.standard_t(5, (days, 1))
    own = rng.uniform(0.005, 0.015, assets) * rng.standard_normal((days, assets))
    return 6e-4 + market * rng.uniform(0.2, 1.3, assets) + own


@case(fun=0.017369594182, atol=1e-6, smooth=False, linear=True)
def cvar_by_sorting(assets=8, seed=3):
    """The mean of the 25 worst of 500 daily returns."""
    # Convex; the value is HiGHS's on the Rockafellar-Uryasev programme.
    table = returns(500, assets, seed)
    return dict(
        fun=lambda w: -np.sort(table @ w)[:25].mean(),
        x0=np.full(assets, 1 / assets),
        bounds=[(0, 1)] * assets,
        constraints=LinearConstraint(np.ones(assets), 1, 1),
    )


@case(fun=-0.038546476769)
def tracking_error_from_benchmark(assets=22, limit=0.04, seed=3):
    """The best return within 4% of an index.

    The start is the index, where the norm has its kink.
    """
    # No bound is active: mu.b + limit * sqrt(a' C^-1 a), a = mu less its C^-1-weighted mean.
    table = returns(500, assets, seed)
    mu, cov, index = 250 * table.mean(0), 250 * np.cov(table.T), np.full(assets, 1 / assets)
    near = {"type": "ineq", "fun": lambda w: limit - np.sqrt((w - index) @ cov @ (w - index))}
    return dict(
        fun=lambda w: -mu @ w, x0=index.copy(), bounds=[(-1, 1)] * assets, constraints=[WHOLE, near]
    )


@case(expect="infeasible")
def target_risk_too_low():
    """The budget row is given twice, and no portfolio reaches the volatility of 5%."""
    # The least volatility without bounds is 1 / sqrt(1' C^-1 1) = 0.097.
    table = returns(500, 12)
    mu, cov = 250 * table.mean(0), 250 * np.cov(table.T)
    risk = {"type": "eq", "fun": lambda w: 0.05**2 - w @ cov @ w}
    return dict(
        fun=lambda w: -mu @ w,
        x0=np.full(12, 1 / 12),
        bounds=[(0, 0.5)] * 12,
        constraints=[WHOLE, risk, WHOLE],
    )


PEAK, BEND = np.array([91.0, 99.0, 90.0, 98.0, 110.0]), np.array([0.023, 0.01, 0.025, 0.011, 0.016])
RATING = np.array([103.0, 102.0, 105.0, 100.0, 126.0])


@case(fun=-47066.387568, linear=True)
def turbines_on_curves():
    """Five hydro units share 470 MW; parabolic efficiency curves weighted by the ratings."""
    # No bound is active: 18^2 / sum(1 / (rating * bend)) - 88 * sum(rating).
    return dict(
        fun=lambda p: -RATING @ (88 - BEND * (p - PEAK) ** 2),
        x0=[80, 80, 80, 80, 90],
        bounds=list(zip([80, 80, 80, 80, 90], RATING, strict=True)),
        constraints=LinearConstraint(np.ones(5), 470, 470),
    )


@case(fun=-60.0, atol=1e-4, smooth=False, linear=True)
def peak_of_a_table(x0=(2200.0, 12.0)):
    """The top of an engine map, interpolated linearly; the look-up raises outside the table."""
    # The table is a sum of two concave sequences, so its interpolant is concave, and peaks at a
    # node.
    speed, load = np.linspace(2000, 3500, 7), np.linspace(10, 50, 9)
    table = 60 - ((speed[:, None] - 2500) / 180) ** 2 - ((load - 25) / 6) ** 2
    look = RegularGridInterpolator((speed, load), table)
    return dict(fun=lambda x: -look(x), x0=np.array(x0), bounds=[(2000, 3500), (10, 50)])


# CH4, C2H4, C2H2, CO2, CO, O2, H2, H2O, C2H6: atoms of O, H and C, and G / RT near 1000 K.
ATOMS = np.array(
    [[0, 0, 0, 2, 1, 2, 0, 1, 0], [4, 4, 2, 0, 0, 0, 2, 2, 6], [1, 2, 2, 1, 1, 0, 0, 0, 2]], float
)
POTENTIAL = np.array([2.32, 14.22, 20.45, -47.64, -24.14, 0, 0, -23.18, 13.16])


@case(fun=-104.40337974, linear=True)
def gibbs_with_traces(feed=(4, 14, 2), floor=1e-20, scale=1.0, start=0.5):
    """Steam reforming; four of the nine amounts end between 1e-7 and 1e-20."""
    # Convex. The value is b.lambda, with the element potentials from Newton's method on the dual.
    b = np.array(feed, float)
    return dict(
        fun=lambda n: n @ (scale * POTENTIAL + np.log(n / n.sum())),
        x0=np.full(9, start),
        bounds=[(floor, None)] * 9,
        constraints=LinearConstraint(ATOMS, b, b),
    )


@case(fun=-1 / 6)
def circles_in_a_square(side=3, seed=0):
    """Nine equal circles as large as possible, from a shaken grid; 72 dicts made in loops."""
    # The 3 by 3 grid, radius 1/6, is the proven best packing.
    n = side * side
    grid = (np.indices((side, side)).reshape(2, n).T + 0.5) / side
    grid += np.random.RandomState(seed).uniform(-0.1, 0.1, (n, 2)) / side
    rows = []
    for i in range(0, 2 * n, 2):
        for j in range(0, i, 2):
            rows.append(
                {
                    "type": "ineq",
                    "fun": lambda z, i=i, j=j: math.dist(z[i : i + 2], z[j : j + 2]) - 2 * z[-1],
                }
            )
    for i in range(2 * n):
        rows.append({"type": "ineq", "fun": lambda z, i=i: z[i] - z[-1]})
        rows.append({"type": "ineq", "fun": lambda z, i=i: 1 - z[i] - z[-1]})
    return dict(fun=lambda z: -z[-1], x0=np.r_[grid.ravel(), 0.03], constraints=rows)


@case(fun=7850 * (6e4 / 2.5e8 + 1e-8))
def truss_in_si_units(load=1e4, start=1e-2, floor=1e-8):
    """A five-bar steel bracket.

    Stresses come from a stiffness solve and are limited through abs.
    """
    # Statically determinate: the forces are P, P, sqrt(2) P, 0, sqrt(2) P. Every loaded bar is
    # fully stressed and the idle one is at its floor: 7850 * (6 P / 2.5e8 + floor).
    joints = np.array([[0, 0], [1, 0], [2, 0], [1, 1]], float)
    bars = [(0, 1), (1, 2), (0, 3), (1, 3), (2, 3)]
    length, strain = np.zeros(5), np.zeros((5, 8))
    for k, (i, j) in enumerate(bars):
        length[k] = math.dist(joints[i], joints[j])
        strain[k, 2 * j : 2 * j + 2] = (joints[j] - joints[i]) / length[k] ** 2
        strain[k, 2 * i : 2 * i + 2] = -strain[k, 2 * j : 2 * j + 2]
    strain = strain[:, [2, 3, 4, 6, 7]]  # a pin on the left and a roller on the right

    def margin(area):
        stiffness = 2.1e11 * strain.T @ ((area * length)[:, None] * strain)
        return 2.5e8 - np.abs(2.1e11 * strain @ np.linalg.solve(stiffness, [0, 0, 0, 0, -2 * load]))

    return dict(
        fun=lambda area: 7850 * length @ area,
        x0=np.full(5, start),
        bounds=[(floor, None)] * 5,
        constraints={"type": "ineq", "fun": margin},
    )


def hand(q):
    angle = np.cumsum(q)
    return np.array([np.cos(angle), np.sin(angle)]) @ [0.3, 0.27, 0.1]


@case(fun=0.0, atol=1e-6, smooth=False, linear=True)
def arm_reaches_a_point(x0=(0.0, 2e-12, 3e-11), pose=(0.4, 0.9, 0.3)):
    """The distance from a hand to a target.

    The start is a straight arm left over as rounding dust.
    """
    # The target is the hand's place at an allowed pose, so the value is zero.
    target = hand(pose)
    return dict(
        fun=lambda q: np.linalg.norm(hand(q) - target),
        x0=np.array(x0),
        bounds=[(-2, 2), (0, 2.5), (0, 1)],
    )


@case(fun=GEV)
def extreme_value_fit(x0=(1.0, 1.0, 0.1), shift=0.0, seed=2):
    """A GEV likelihood for 120 maxima, with one support row; NaN beyond it."""
    # scipy.stats.genextreme.fit, polished by Nelder-Mead.
    u = np.random.RandomState(seed).uniform(size=120)
    data = shift + np.round(1.1 + 0.45 * ((-np.log(u)) ** -0.15 - 1) / 0.15, 2)

    def misfit(p):
        t = 1 + p[2] * (data - p[0]) / p[1]
        return 120 * np.log(p[1]) + (1 + 1 / p[2]) * np.log(t).sum() + np.sum(t ** (-1 / p[2]))

    support = {"type": "ineq", "fun": lambda p: p[1] + p[2] * (data - p[0])}
    return dict(
        fun=misfit,
        x0=np.array(x0),
        bounds=[(None, None), (1e-6, None), (-1, 1)],
        constraints=support,
    )


@case(fun=GEV, atol=1e-3)
def extreme_value_far_from_zero():
    """The same maxima, and the starting location, moved by 1e7."""
    # A shift changes nothing; the data keep nine decimals.
    return extreme_value_fit(x0=(1e7 + 1, 1.0, 0.1), shift=1e7)


@case(fun=GEV, atol=1e-3)
def extreme_value_tiny_shape():
    """The shape starts at 1e-8, as users write for the Gumbel limit, because zero would divide."""
    # The same problem. The slope in the shape is about -48 at the best Gumbel fit, which is no
    # minimum.
    return extreme_value_fit(x0=(1.0, 1.0, 1e-8))


@case(fun=-322.47933942, linear=True)
def gibbs_exact_gradient():
    """Potentials 3.3 times as large, and an exact gradient, which must not be blamed."""
    # Convex; Newton's method on the dual. Complex steps confirm the gradient.
    return dict(gibbs_with_traces(scale=3.3), jac=lambda n: 3.3 * POTENTIAL + np.log(n / n.sum()))


@case(fun=7850 * (30 / 2.5e8 + 1e-8))
def truss_light_load():
    """A load of 10 N, and areas that start at 1 and end near 2e-8."""
    # As for the truss above, with P = 5.
    return truss_in_si_units(load=5, start=1.0)


@case(fun=-619097.34345)
def budget_gradient_at_zero():
    """Hill curves of exponent 0.9, with a gradient that is kept finite at zero by a floor."""

    # Concave: equal marginal returns, by bisection.
    def slope(x):
        return -0.9e6 * REACH * np.maximum(x, 1e-12) ** -0.1 * HALF**0.9 / (x**0.9 + HALF**0.9) ** 2

    return dict(budget_steep_at_zero(0.9, [5e5] * 6), jac=slope)


@case(fun=736.30736537, atol=1e-4, smooth=False, linear=True)
def slight_kink_in_a_likelihood(seed=0):
    """Least squares with a small |residual| term; the optimum zeroes a residual."""
    # Convex; the value is that of its dual, a bounded least-squares problem.
    rng = np.random.RandomState(seed)
    table, y = rng.normal(size=(1000, 4)), rng.normal(size=1000)
    return dict(
        fun=lambda b: 0.5 * np.sum((y - table @ b) ** 2) + 0.3 * np.abs(y - table @ b).sum(),
        x0=np.full(4, 0.1),
    )
