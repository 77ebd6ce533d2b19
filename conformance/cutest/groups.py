"""A quick evaluator of S2MPJ's group partially separable functions.

S2MPJ looks every element up by ``eval`` and slices a sparse matrix for every group, at each call.
This does that once for a problem. The sums are taken in the same order, so the values agree.
"""

from typing import Any, NamedTuple

import numpy as np


class Group(NamedTuple):
    """``outer(linear @ x + constant + sum(weight * element(x[variables]))) / scale``."""

    index: int
    linear: np.ndarray | None
    constant: float
    elements: list[tuple[Any, int, np.ndarray, float]]  # function, index, variables and weight
    outer: Any
    scale: float


def evaluate(problem: Any, objective: bool, indices: Any, x: np.ndarray, order: int) -> Any:
    """Stand in for ``evalgrsum``: the values, and derivatives up to ``order - 1``."""
    known = vars(problem).setdefault("quick_groups", {})
    if objective not in known:
        known[objective] = [_group(problem, int(index), len(x)) for index in indices]
    terms = [_term(problem, group, x, order) for group in known[objective]]
    if objective:
        if hasattr(problem, "H"):
            product = problem.H.dot(x)
            terms.insert(0, (0.5 * x.T.dot(product).item(), product[:, 0], problem.H.toarray()))
        parts = [_total([term[k] for term in terms]) for k in range(order)]
    else:
        parts = [np.array([term[k] for term in terms]) for k in range(order)]
        parts[2:] = map(list, parts[2:])
    return parts[0] if order == 1 else tuple(parts)


def _total(terms: list[Any]) -> Any:
    total = terms[0]
    for term in terms[1:]:  # `sum` compensates for rounding from Python 3.12 on
        total = total + term
    return total


def _group(problem: Any, index: int, n: int) -> Group:
    def entry(name: str, default: Any) -> Any:
        table = getattr(problem, name, ())
        return default if index >= len(table) or table[index] is None else table[index]

    linear = None
    if hasattr(problem, "A") and index < problem.A.shape[0]:
        linear = np.zeros((1, n))
        linear[:, : problem.A.shape[1]] = problem.A[index, :].toarray()
    members = entry("grelt", ())
    elements = [
        (getattr(problem, problem.elftype[k]), k, np.array(list(problem.elvar[k])), weight)
        for k, weight in zip(members, entry("grelw", [1.0] * len(members)), strict=False)
    ]
    kind, scale = entry("grftype", "TRIVIAL"), _number(entry("gscale", 1.0))
    outer = None if kind == "TRIVIAL" else getattr(problem, kind)
    constant = -_number(entry("gconst", 0.0))
    return Group(index, linear, constant, elements, outer, scale if abs(scale) > 1e-15 else 1.0)


def _term(problem: Any, group: Group, x: np.ndarray, order: int) -> tuple[Any, ...]:
    value = group.constant + (0.0 if group.linear is None else group.linear.dot(x).item())
    if order == 1:
        for element, k, variables, weight in group.elements:
            value = value + weight * element(problem, 1, x[variables], k)
        if group.outer is not None:
            value = group.outer(problem, 1, value, group.index)
        return (_number(value) / group.scale,)
    gradient = np.zeros(len(x)) if group.linear is None else group.linear[0].copy()
    hessian = np.zeros((len(x), len(x)) if order > 2 else 0)
    for element, k, variables, weight in group.elements:
        parts = element(problem, order, x[variables], k)
        value = value + weight * parts[0]
        np.add.at(gradient, variables, weight * np.ravel(parts[1]))
        if order > 2:
            np.add.at(hessian, (variables[:, None], variables), weight * parts[2])
    if group.outer is not None:
        value, slope, *curvature = map(_number, group.outer(problem, order, value, group.index))
        if order > 2:
            hessian = curvature[0] * np.outer(gradient, gradient) + slope * hessian
        gradient = slope * gradient
    return _number(value) / group.scale, gradient / group.scale, hessian / group.scale


def _number(value: Any) -> float:
    return value if isinstance(value, float) else np.float64(np.asarray(value).item())
