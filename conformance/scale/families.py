"""Seeded families of large problems. Each returns keyword arguments for `minimize`."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from conformance.cutest.collection import Entry
from conformance.cutest.modes import MODES, Posed


def sharpe(n):
    """The largest Sharpe ratio under a factor model, with caps on assets and ten sectors."""
    rng = np.random.default_rng(0)
    loadings = 0.05 * rng.normal(size=(n, 10)) + 0.1 * np.eye(10)[0]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, n))
    mean, sectors = rng.uniform(0.0, 0.15, n), 1.0 * (np.arange(n) % 10 == np.arange(10)[:, None])

    def jac(w):
        risk = covariance @ w
        return (risk * (mean @ w) / (w @ risk) - mean) / np.sqrt(w @ risk)

    return dict(
        fun=lambda w: -mean @ w / np.sqrt(w @ covariance @ w),
        x0=np.full(n, 1 / n),
        jac=jac,
        bounds=Bounds(0, 3 / n),
        constraints=[
            LinearConstraint(np.ones((1, n)), 1, 1),
            LinearConstraint(sectors, -np.inf, 0.12),
        ],
    )


def balls(n):
    """A smooth convex objective inside n / 2 balls, with a dense Jacobian."""
    rng = np.random.default_rng(0)
    centres, target, weights = (
        rng.normal(size=(n // 2, n)),
        2 * rng.normal(size=n),
        rng.uniform(1, 10, n),
    )
    inside = NonlinearConstraint(
        lambda x: x @ x - 2 * centres @ x, -np.inf, 0.1 * n, lambda x: 2 * (x - centres)
    )
    return dict(
        fun=lambda x: weights @ np.sqrt(1 + (x - target) ** 2),
        x0=np.zeros(n),
        jac=lambda x: weights * (x - target) / np.sqrt(1 + (x - target) ** 2),
        constraints=[inside],
    )


def grid(m, seed=0):
    """The polynomial p of 20 coefficients nearest to a target, with p**2 + p / 2 <= 1 on a grid."""
    basis = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, m), 19)
    target = np.random.default_rng(seed).normal(size=20)
    rows = NonlinearConstraint(
        lambda x: (basis @ x) * (basis @ x + 0.5),
        -np.inf,
        1,
        lambda x: (2 * basis @ x + 0.5)[:, None] * basis,
    )
    return dict(
        fun=lambda x: (x - target) @ (x - target),
        x0=np.zeros(20),
        jac=lambda x: 2 * (x - target),
        constraints=[rows],
    )


def control(n, hessians=True, jacobian=True):
    """Track a wave with y' = u - y**3 and |u| <= 1, by implicit Euler steps; x is (y, u)."""
    k = n // 2
    h, identity = 5 / k, sparse.eye(k, format="csr")
    wave, change = 1.2 * np.sin(2 * h * np.arange(1, k + 1)), identity - sparse.eye(k, k=-1)
    weights, target = h * np.repeat([1.0, 0.01], k), np.append(wave, np.zeros(k))
    jac = lambda x: sparse.hstack([change + sparse.diags(3 * h * x[:k] ** 2), -h * identity], "csr")
    given = dict(jac=jac) if jacobian else dict(finite_diff_jac_sparsity=jac(np.ones(n)))
    if hessians:
        given["hess"] = lambda x, v: sparse.diags(np.append(6 * h * x[:k] * v, np.zeros(k)))
    limit = np.repeat([np.inf, 1.0], k)
    return dict(
        fun=lambda x: weights @ (x - target) ** 2 / 2,
        x0=np.zeros(n),
        jac=lambda x: weights * (x - target),
        hess=(lambda x: sparse.diags(weights)) if hessians else None,
        bounds=Bounds(-limit, limit),
        constraints=[
            NonlinearConstraint(lambda x: change @ x[:k] + h * (x[:k] ** 3 - x[k:]), 0, 0, **given)
        ],
    )


def pendulum(n):
    """Swing a pendulum up with least effort; x is (angle, speed, torque). It is not convex."""
    k = n // 3
    h, identity = 6 / k, sparse.eye(k, format="csr")
    change, zeros = identity - sparse.eye(k, k=-1), np.zeros(k)
    weights, upper = h * np.repeat([0.0, 0.01, 1.0], k), np.repeat([np.inf, np.inf, 1.0], k)
    lower, end = -upper, [k - 1, 2 * k - 1]
    lower[end] = upper[end] = np.pi, 0

    def motion(x):
        angle, speed, torque = x.reshape(3, k)
        return np.append(change @ angle - h * speed, change @ speed + h * (np.sin(angle) - torque))

    def jac(x):
        pull = sparse.diags(h * np.cos(x[:k]))
        return sparse.bmat([[change, -h * identity, None], [pull, change, -h * identity]], "csr")

    hess = lambda x, v: sparse.diags(np.concatenate((-h * np.sin(x[:k]) * v[k:], zeros, zeros)))
    return dict(
        fun=lambda x: weights @ x**2 / 2,
        x0=np.concatenate((np.linspace(0, np.pi, k), zeros, zeros)),
        jac=lambda x: weights * x,
        hess=lambda x: sparse.diags(weights),
        bounds=Bounds(lower, upper),
        constraints=[NonlinearConstraint(motion, 0, 0, jac, hess)],
    )


def membrane(n):
    """A loaded membrane on a square grid, with an obstacle above it and a limit on its volume."""
    k = round(n**0.5)
    h, second = 1 / (k + 1), sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (k, k))
    stiffness, edge = sparse.kronsum(second, second, "csr"), h * np.arange(1, k + 1)
    edge = np.minimum(edge, 1 - edge)
    return dict(
        fun=lambda x: x @ (stiffness @ x) / 2 - 10 * h**2 * x.sum(),
        x0=np.zeros(k * k),
        jac=lambda x: stiffness @ x - 10 * h**2,
        hess=lambda x: stiffness,
        bounds=Bounds(0, np.minimum.outer(edge, edge).ravel()),
        constraints=[LinearConstraint(sparse.csr_matrix(np.full((1, k * k), h**2)), -np.inf, 0.14)],
    )


def l1_fit(m):
    """A linear fit of 20 coefficients in the 1-norm, in plain NumPy."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(m, 20))
    data = design @ np.arange(20.0) + rng.standard_t(2, m)
    return dict(fun=lambda x: np.abs(design @ x - data).sum(), x0=np.zeros(20), constraints=[])


def black_box(n):
    """A smooth coupled objective, without derivatives, in a ball and a half-space."""
    target = np.random.default_rng(0).normal(size=n)
    return dict(
        fun=lambda x: np.sqrt(1 + (x - target) ** 2).sum() + np.diff(x) @ np.diff(x) / 4,
        x0=np.zeros(n),
        constraints=[
            NonlinearConstraint(lambda x: x @ x, -np.inf, n / 8),
            LinearConstraint(np.ones((1, n)), 1, np.inf),
        ],
    )


def cutest(name):
    """A larger instance of a CUTEst problem, such as ``SVANBERG_100_100``."""
    return Posed(Entry(name, 0, 0.0, frozenset()).load(), MODES["gradients"]).arguments()
