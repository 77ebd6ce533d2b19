"""Applying a function whose derivatives are not known.

Its slopes in x then come from differences of the whole call. Only what it does to the excesses of
earlier maxima is recorded, by differences of the function itself.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from .tape import LINEAR, Tape, Untraceable
from .traced import TracedValue, on, plain

CALL_STEP = 1e-5  # relative
MOST_DIFFERENCES = 20_000


def apply(tape: Tape, name: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Apply any smooth function to arguments of which some are traced."""

    def call(leaf: TracedValue | None = None, moved: Any = None) -> Any:
        def swap(item: Any) -> Any:
            if type(item) in (list, tuple):
                return type(item)(map(swap, item))
            return moved if leaf is not None and item is leaf else plain(item)

        return function(*swap(args), **{key: swap(item) for key, item in kwargs.items()})

    value = call()
    if not (type(value) in (float, np.float64, np.ndarray) and np.result_type(value) == np.float64):
        tape.note("hidden", name)
        return value
    tape.note("external", name)
    columns, slopes = [np.empty(0, int)], [np.empty((np.size(value), 0))]
    if tape.maxima and tape.choices is None:
        for leaf in {id(leaf): leaf for leaf in _leaves((args, tuple(kwargs.values())))}.values():
            if np.max(leaf.nodes, initial=0) > tape.maxima[0].excesses.min(initial=tape.size):
                columns.append(np.ravel(leaf.nodes))
                slopes.append(_jacobian(call, leaf))
    rows, places = (matrix := np.hstack(slopes)).nonzero()
    edges = rows, np.concatenate(columns)[places], matrix[rows, places]
    return on(tape, tape.block(value, LINEAR, *edges))


def _leaves(item: Any) -> Iterator[TracedValue]:
    if isinstance(item, TracedValue):
        yield item
    elif isinstance(item, list | tuple):
        for part in item:
            yield from _leaves(part)


def _jacobian(call: Callable[[TracedValue, Any], Any], leaf: TracedValue) -> Array:
    """Return the Jacobian in one argument, an entry at a time."""
    if (value := np.array(leaf.value)).size > MOST_DIFFERENCES:
        raise Untraceable("an unknown function of many kinked values")
    steps = CALL_STEP * np.maximum(np.abs(value), 1e-3 * np.abs(value).max(initial=0.0) or 1e-3)
    columns = []
    for j, step in enumerate(np.ravel(steps)):

        def moved(entry: float, j: int = j) -> Array:
            changed = value.copy()
            changed.flat[j] = entry
            return np.ravel(call(leaf, changed))

        columns.append(_slope(moved, value.flat[j], step))
    return np.transpose(columns)


def _slope(function: Callable[[float], Array], at: float, step: float) -> Array:
    """Difference upwards, since an excess is never negative.

    At a kink the value may be all but zero and so give no scale: a step that is lost in the
    rounding of the result is lengthened.
    """
    here, longest = function(at), CALL_STEP * max(abs(at), 1)
    while (np.abs((one := function(at + step)) - here) <= 1e-3 * CALL_STEP * np.abs(here)).all():
        if step >= longest:
            break
        step = min(max(1e3 * step, 1e-12 * longest), longest)
    slope = (4 * one - function(at + 2 * step) - 3 * here) / (2 * step)
    return np.nan_to_num(slope, posinf=0, neginf=0)
