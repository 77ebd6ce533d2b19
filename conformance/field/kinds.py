"""Models for each way in which a stopping test can be misled. All optima have closed forms."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, brentq
from scipy.special import expit, logsumexp

from .registry import case

# Sizes that the start misstates


@case(fun=1.0, linear=True)
def pulse_at_a_timestamp():
    """The time, width and height of a pulse, with time in seconds since 1970."""
    # The data are the model's own, so the misfit is zero.
    t = 1.7e9 + np.linspace(-60, 60, 41)

    def pulse(p):
        return p[2] * np.exp(-(((t - p[0]) / p[1]) ** 2))

    data = pulse([1.7e9 + 7, 20, 3])
    return dict(
        fun=lambda p: 1 + np.sum((pulse(p) - data) ** 2),
        x0=[1.7e9, 15, 2],
        bounds=[(None, None), (1, 100), (0, 10)],
    )


@case(fun=1.0, linear=True)
def growth_rate_from_almost_zero():
    """A population's size and growth rate; the rate starts at 1e-9 to avoid a division by zero."""
    # The data are the model's own, so the misfit is zero.
    t = np.linspace(0, 5, 12)

    def harvest(p):
        return p[0] * np.expm1(p[1] * t) / p[1]

    data = harvest([2.0, 0.3])
    return dict(fun=lambda p: 1 + np.sum((harvest(p) - data) ** 2), x0=[1.0, 1e-9])


CURRENT, LENGTH = np.array([2e-3, 5e-3, 1e-3, 8e-3]), np.array([0.1, 0.04, 0.25, 0.02])


@case(fun=1.7e-8 * (CURRENT @ LENGTH) ** 2 / 1e-6)
def copper_traces_in_square_metres():
    """The least copper that loses a microwatt; the sections start at 1 and end near 1e-8."""
    # By Cauchy and Schwarz, each section is in proportion to its current.
    loss = {"type": "ineq", "fun": lambda a: 1e-6 - 1.7e-8 * np.sum(CURRENT**2 * LENGTH / a)}
    return dict(
        fun=lambda a: LENGTH @ a, x0=np.ones(4), bounds=[(1e-12, None)] * 4, constraints=loss
    )


# A kink at the optimum

TOWNS = 1e3 * np.array([[12.0, 40.0], [55.0, 8.0], [70.0, 66.0], [3.0, 90.0]])
LORRIES = np.array([9.0, 2.0, 3.0, 1.0])


@case(fun=LORRIES @ np.linalg.norm(TOWNS - TOWNS[0], axis=1), smooth=False, linear=True)
def depot_in_the_largest_town():
    """Weber's problem, in metres."""
    # One town outweighs all the others together, so the depot stands in it.
    return dict(fun=lambda x: LORRIES @ np.linalg.norm(TOWNS - x, axis=1), x0=TOWNS.mean(0))


@case(fun=0.25, smooth=False, linear=True)
def minimax_parabola():
    """The parabola with the least worst error from t**3."""
    # The grid holds the four extrema of Chebyshev's polynomial, so the error is a quarter.
    t = np.linspace(-1, 1, 21)
    return dict(fun=lambda p: np.abs(np.polyval(p, t) - t**3).max(), x0=[0.3, 0.1, 0.2])


WORK = np.array([4e9, 9e9, 2e9, 6e9, 1e9, 3e9])


@case(fun=WORK.sum() / 3e12, smooth=False, linear=True)
def slowest_of_six_jobs():
    """Six jobs share 3e12 operations a second; the last one ends after milliseconds."""
    # All end together.
    return dict(
        fun=lambda rate: np.max(WORK / rate),
        x0=np.full(6, 5e11),
        bounds=[(1e9, 3e12)] * 6,
        constraints=LinearConstraint(np.ones(6), ub=3e12),
    )


SIGNAL = np.array([3.0, -0.4, 0.1, -2.0, 0.7, 1.5, -0.9, 0.0])


@case(
    fun=np.sum(np.where(abs(SIGNAL) > 1, abs(SIGNAL) - 0.5, SIGNAL**2 / 2)),
    smooth=False,
    linear=True,
)
def lasso_with_five_zeros():
    """Denoising with a penalty on the absolute values."""
    # Soft thresholding; the value is Huber's function of the signal.
    return dict(fun=lambda x: np.sum((x - SIGNAL) ** 2) / 2 + np.abs(x).sum(), x0=np.ones(8))


YIELD, PRICE = np.array([40.0, 15.0, 90.0]), np.array([3.0, 1.0, 7.0])


@case(fun=PRICE @ (600 / YIELD) ** 2, smooth=False)
def scarcest_nutrient():
    """The cheapest fertiliser for a crop that the scarcest nutrient limits."""
    # Each nutrient is just enough.
    crop = {"type": "ineq", "fun": lambda x: np.min(YIELD * np.sqrt(x)) - 600}
    return dict(
        fun=lambda x: PRICE @ x, x0=np.full(3, 2e3), bounds=[(1, None)] * 3, constraints=crop
    )


# Roughness from an inner solver


@case(fun=1.0, atol=1e-4, smooth=False, linear=True)
def drug_levels_by_integration():
    """Rates of absorption and clearance, with solve_ivp at its default tolerances."""
    # The data are Bateman's exact solution; atol covers the integrator's error.
    t = np.linspace(0.5, 12, 12)
    data = 1.2 / (1.2 - 0.25) * (np.exp(-0.25 * t) - np.exp(-1.2 * t))

    def misfit(k):
        def flow(_, y):
            return -k[0] * y[0], k[0] * y[0] - k[1] * y[1]

        return 1 + 10 * np.sum((solve_ivp(flow, (0, 12), [1, 0], t_eval=t).y[1] - data) ** 2)

    return dict(fun=misfit, x0=[2.0, 0.1], bounds=[(0.5, 5), (0.01, 0.5)])


@case(fun=1.0, atol=1e-4, smooth=False, linear=True)
def orbit_by_a_loose_root():
    """Eccentricity and mean motion, with Kepler's equation solved to three decimals."""
    # The times come from exact anomalies; atol covers the root finder's error.
    anomalies = np.linspace(0.4, 5.5, 8)
    times = (anomalies - 0.3 * np.sin(anomalies)) / 0.8

    def misfit(p):
        def kepler(e, t):
            return e - p[0] * np.sin(e) - p[1] * t

        roots = [brentq(kepler, -2, 20, (t,), xtol=1e-3) for t in times]
        return 1 + np.sum((roots - anomalies) ** 2)

    return dict(fun=misfit, x0=[0.1, 1.0], bounds=[(0, 0.9), (0.1, 2)])


# Gradients that are infinite at a bound

ENERGY = np.array([0.0, 2.0, 9.0, 17.0, 31.0]) + 5


@case(fun=-logsumexp(-ENERGY), linear=True)
def boltzmann_weights():
    """The least free energy, with an exact gradient; two weights end below 1e-7."""
    # Gibbs' variational principle.
    return dict(
        fun=lambda p: p @ (ENERGY + np.log(p)),
        jac=lambda p: ENERGY + np.log(p) + 1,
        x0=np.full(5, 0.2),
        bounds=[(1e-30, 1)] * 5,
        constraints=LinearConstraint(np.ones(5), 1, 1),
    )


FERTILITY = np.array([5.0, 0.02, 3.0, 0.4])


@case(fun=-np.sqrt(2e4 * FERTILITY @ FERTILITY), linear=True)
def water_for_dry_fields():
    """Yields grow with the square root of the water, and three fields start with none."""
    # By Cauchy and Schwarz, the water is in proportion to the squared fertility.
    return dict(
        fun=lambda w: -FERTILITY @ np.sqrt(w),
        x0=[0, 2e4, 0, 0],
        bounds=[(0, None)] * 4,
        constraints=LinearConstraint(np.ones(4), ub=2e4),
    )


# A violation that is nearly flat at the start, and no sign of infeasibility


@case(fun=(12 + np.log(9)) ** 2 / (0.3**2 + 0.4**2))
def dose_from_the_flat_tail():
    """The least squared doses that give a response of 90%, from a start where it is 1e-5."""
    # The constraint is the half-plane 0.3 a + 0.4 b >= 12 + log 9.
    response = {"type": "ineq", "fun": lambda d: expit(d @ [0.3, 0.4] - 12) - 0.9}
    return dict(fun=lambda d: d @ d, x0=[1.0, 1.0], bounds=[(0, None)] * 2, constraints=response)
