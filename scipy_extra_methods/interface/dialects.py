"""The results of scipy's methods: their fields, and their numbers for why a run ended."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.optimize import OptimizeResult

from ..status import Status


class Dialect(NamedTuple):
    """How one of scipy's methods reports a run."""

    statuses: dict[Status, int]
    otherwise: int  # the status of any other failure
    missing: tuple[str, ...] = ()  # fields that a direct search has no value for
    counts_evaluations: bool = False  # in the option `maxiter`


LIMITS = (Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT)
CONVERGED, TARGET, CALLBACK = Status.CONVERGED, Status.TARGET_REACHED, Status.CALLBACK
_PRIMA = Dialect({CONVERGED: 0, TARGET: 1, CALLBACK: 30, **dict.fromkeys(LIMITS, 3)}, 7, (), True)
_POWELL = Dialect(  # COBYLA before scipy 1.16
    {
        CONVERGED: 1,
        TARGET: 1,
        Status.INFEASIBLE: 4,
        Status.NOT_FINITE: 5,
        **dict.fromkeys(LIMITS, 2),
    },
    3,
    counts_evaluations=True,
)
DIALECTS = {
    "slsqp": Dialect(
        {CONVERGED: 0, TARGET: 0, Status.INFEASIBLE: 4, CALLBACK: 99, **dict.fromkeys(LIMITS, 9)},
        8,
        ("jac",),
    ),
    "cobyla": _PRIMA if tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 16) else _POWELL,
    "cobyqa": Dialect(
        {
            CONVERGED: 0,
            TARGET: 1,
            CALLBACK: 3,
            **dict.fromkeys(LIMITS, 5),
            Status.ITERATION_LIMIT: 6,
        },
        -2,
    ),
    "trust-constr": Dialect(
        {CONVERGED: 1, TARGET: 1, CALLBACK: 3, **dict.fromkeys(LIMITS, 0)},
        4,
        ("grad", "lagrangian_grad"),
    ),
}


def translated(result: OptimizeResult, name: str) -> OptimizeResult:
    """Give a result the status of one of scipy's methods, and NaN for any field that it lacks."""
    dialect, ending = DIALECTS[name], Status(result.status)
    result.update(status=dialect.statuses.get(ending, dialect.otherwise), ending=ending)
    for field in dialect.missing:
        result.setdefault(field, np.full(result.x.size, np.nan))
    if name == "slsqp" and "details" in result:
        result.setdefault("multipliers", np.full(result.details.c.size, np.nan))
    elif name == "trust-constr":
        parts = [np.full(part.size, np.nan) for part in result.get("constr", ())]
        absent = {"optimality": np.nan, "v": parts, "jac": [], "tr_radius": np.inf}
        result.update(absent | {"constr_penalty": 0.0, "cg_niter": 0, "cg_stop_cond": 0} | result)
    return result
