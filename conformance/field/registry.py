"""A field case, and the list of them all."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable[[], dict]  # fresh keyword arguments for scipy.optimize.minimize
    expect: str  # "optimum", "infeasible" or "unbounded"
    fun: float | None  # the optimal value
    atol: float  # absolute tolerance on fun
    smooth: bool  # False when noisy or kinked
    linear: bool  # True when it has only bounds and LinearConstraint objects


CASES: list[Case] = []


def case(*, fun=None, atol=None, expect="optimum", smooth=True, linear=False):
    """Register the decorated builder; ``atol`` defaults to 1e-6 relative."""
    if atol is None:
        atol = 0.0 if fun is None else 1e-6 * abs(fun)

    def register(build):
        CASES.append(
            Case(build.__name__.replace("_", "-"), build, expect, fun, atol, smooth, linear)
        )
        return build

    return register
