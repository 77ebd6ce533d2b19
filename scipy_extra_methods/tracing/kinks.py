"""NumPy's functions with kinks, each written as a maximum."""

from functools import partial
from typing import Any

import numpy as np

from .traced import RULES, Traced, apply, maximum, plain, rearranged


def largest(values: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """Trace `numpy.max`."""
    shape, ndim = np.max(plain(values), axis, keepdims=keepdims).shape, values.ndim
    axes = list(range(ndim)) if axis is None else np.atleast_1d(axis).tolist()
    # The largest absolute value is one maximum, and not a maximum of many.
    sides = [values] if values.signed is None else [values.signed, -values.signed]

    def by_rows(arrays: Any) -> Any:
        rows = [np.moveaxis(array, axes, range(ndim - len(axes), ndim)) for array in arrays]
        return np.hstack([row.reshape(int(np.prod(shape)), -1) for row in rows])

    return maximum(rearranged(by_rows, sides)).reshape(shape)


def smallest(values: Any, axis: Any = None, keepdims: bool = False) -> Any:
    """Trace `numpy.min`."""
    return -largest(-values, axis, keepdims)


def larger(first: Any, second: Any) -> Any:
    """Trace `numpy.maximum`."""
    if not (isinstance(first, Traced) or isinstance(second, Traced)):
        return np.maximum(first, second)
    pairs = rearranged(
        lambda sides: np.stack(np.broadcast_arrays(*sides), axis=-1), [first, second]
    )
    return maximum(pairs.reshape(-1, 2)).reshape(pairs.shape[:-1])


def smaller(first: Any, second: Any) -> Any:
    """Trace `numpy.minimum`."""
    return -larger(np.negative(first), np.negative(second))


def absolute(values: Any) -> Any:
    """Trace `numpy.abs`."""
    result = larger(values, -values)
    result.signed = values.copy()
    return result


def clip(values: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    """Trace `numpy.clip`."""
    low, high = named.get("min", a_min), named.get("max", a_max)
    values = values if low is None else larger(values, low)
    return values if high is None else smaller(values, high)


def norm(values: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    """Trace `numpy.linalg.norm`."""
    if ord not in (1, np.inf, -np.inf, -1):
        return apply(np.linalg.norm, values, ord, axis, keepdims)
    if values.ndim == 2 and axis is None:
        sums = absolute(values).sum(axis=int(abs(ord) > 1), keepdims=keepdims)
        return (largest if ord > 0 else smallest)(sums, None, keepdims)
    if ord == 1:
        return (
            absolute(values).sum()
            if axis is None and not keepdims
            else absolute(values).sum(axis, keepdims=keepdims)
        )
    return (largest if ord > 0 else smallest)(absolute(values), axis, keepdims)


for rule, functions in (
    (absolute, (np.absolute, np.fabs)),
    (larger, (np.maximum, np.fmax)),
    (smaller, (np.minimum, np.fmin)),
    (largest, (np.max, np.amax)),
    (smallest, (np.min, np.amin)),
):
    RULES.update(dict.fromkeys(functions, rule))
RULES[np.maximum, "reduce"] = partial(largest, axis=0)
RULES[np.minimum, "reduce"] = partial(smallest, axis=0)
RULES[np.ptp] = lambda values, axis=None: largest(values, axis) - smallest(values, axis)
RULES[np.clip], RULES[np.linalg.norm] = clip, norm
