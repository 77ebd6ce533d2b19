"""Random problems with known answers, in disguised units and forms. Each seed gives another."""

import warnings

from scipy.optimize import minimize

import scipy_extra_methods

from .convex import Convex
from .nonconvex import Nonconvex

FAMILIES = {"convex": Convex, "nonconvex": Nonconvex}
DIRECT = ("filter_frames", "pattern_search", "COBYLA", "COBYQA")


def run(family, name, mode, seed, maxtime=None, most=40):
    """Solve one problem by a method of ours or of scipy; return a verdict and a description."""
    problem = FAMILIES[family](seed, min(most, 10) if name in DIRECT else most)
    method = getattr(scipy_extra_methods, name, name)
    options = {} if method is name else {"maxtime": maxtime}
    label = f"seed {seed}: {problem.kind}, n={problem.n}, {' '.join(problem.twists)}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = minimize(method=method, options=options, **problem.arguments(mode))
        except Exception as error:
            return "exception", f"{label}: {error!r}"
        verdict, gap, violation = problem.judge(result)
    return verdict, f"{label}: gap {gap:.1e}, violation {violation:.1e}"
