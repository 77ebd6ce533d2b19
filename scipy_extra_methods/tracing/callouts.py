"""A call of a function that has no rule, as nodes of a tape that are differenced on replay."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .arguments import mapped
from .replayed import differenced
from .tables import is_table, labelled
from .tape import CALL, LINEAR, CallOut, Tape, Untraceable, tracing
from .traced import is_traced, nodes_of, on

MOST_DIFFERENCES = 20_000  # arguments of one call that come from kinks


class _Slot(NamedTuple):
    """Where a traced argument was."""

    places: Indices  # among the call's inputs
    labels: Any  # a table


def call_out(tape: Tape, name: str, function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call a function on plain values, and trace its results; NotImplemented if none is traced."""
    inputs, slots = list[int](), list[Indices]()

    def slot(item: Any) -> Any:
        if isinstance(item, list | tuple) or not is_traced(item):
            return item
        nodes = np.asarray(nodes_of(tape, item))
        slots.append(len(inputs) + np.arange(nodes.size).reshape(nodes.shape))
        inputs.extend(nodes.ravel().tolist())
        return _Slot(slots[-1], labelled(slots[-1], item) if is_table(item) else None)

    template, nodes = mapped((args, kwargs), slot, lazy=True), np.array(inputs, int)
    if not slots:
        return NotImplemented
    with tracing(None):
        result = _called(function, template, tape.values[nodes])
        parts = _numbers(result)
        if not (moving := tape.is_moving(nodes)).any() or (tape.hidden and not tape.follows_kinks):
            return result
        if not parts:
            tape.note("hidden", name)
            return result
        replay = _replay(function, template, [part.shape for part in parts])
        here = np.concatenate([part.ravel() for part in parts])
        if tape.follows_kinks:
            outputs = _of_excesses(tape, replay, nodes, here)
        else:
            slots = [places for places in slots if moving[places].any()]
            sources = _entrywise(replay, tape.values[nodes], here, slots, parts)
            if sources is None:
                sources = np.broadcast_to(moving.nonzero()[0], (here.size, int(moving.sum())))
            outputs = _recorded(tape, name, replay, nodes, sources, here)
    tape.branched = True  # by any flag or count in the result
    return _traced(tape, result, iter(np.split(outputs, np.cumsum([p.size for p in parts]))))


def _of_excesses(tape: Tape, replay: Any, inputs: Indices, values: Array) -> Indices:
    """Add the outputs, with their slopes in those inputs that earlier maxima may have fed.

    A tape that follows kinks is not replayed, so the slopes in x come from whole calls. The steps
    go upwards, since an excess is never negative.
    """
    first = tape.maxima[0].excesses.min(initial=tape.size) if tape.maxima else tape.size
    fed = np.flatnonzero(inputs > first)
    if tape.choices is not None or not fed.size:
        return tape.unexplained(values)
    if fed.size > MOST_DIFFERENCES:
        raise Untraceable("an unknown function of many kinked values")
    sources = np.broadcast_to(fed, (values.size, fed.size))
    slopes = differenced(replay, tape.values[inputs], values, sources, np.ones(inputs.size))
    rows, places = np.nan_to_num(slopes, False, posinf=0, neginf=0).nonzero()
    tape.external = True
    return tape.block(values, LINEAR, rows, inputs[fed[places]], slopes[rows, places])


def _recorded(
    tape: Tape, name: str, replay: Any, inputs: Indices, sources: Indices, values: Array
) -> Indices:
    """Add the outputs. Where differences in x are fewer than in the inputs, their edges go to x."""
    in_x = sources.shape[1] > tape.inputs.size
    tape.afford(values.size * min(sources.shape[1], tape.inputs.size))
    if in_x:  # one node with no slopes keeps the inputs alive, and before the outputs
        hub = tape.block(0.0, CALL, 0 * inputs, inputs, np.ones(inputs.size))
        edges = np.tile(np.append(tape.inputs, hub), (values.size, 1))
    else:
        edges = inputs[sources]
    rows = np.arange(values.size).repeat(edges.shape[1])
    outputs = tape.block(values, CALL, rows, edges.ravel(), np.ones(edges.size))
    tape.calls.append(CallOut(name, replay, inputs, outputs, None if in_x else sources))
    return outputs


def _called(function: Any, template: Any, values: Array) -> Any:
    def filled(item: Any) -> Any:
        if type(item) is not _Slot:
            return item
        part = values[item.places]
        return part if item.labels is None else labelled(part, item.labels)

    args, kwargs = template.filled(filled)
    return function(*args, **kwargs)


def _replay(function: Any, template: Any, shapes: list[Any]) -> Callable[[Array], Array]:
    """Return the map from the inputs to the outputs; those that it fails to give are NaN."""

    def replay(values: Array) -> Array:
        try:
            parts = _numbers(_called(function, template, values))
        except Exception:  # these arguments are ours, so the user's function has not failed
            parts = []
        if len(parts) != len(shapes):
            parts = [np.full(shape, np.nan) for shape in shapes]
        pairs = zip(parts, shapes, strict=True)
        return np.concatenate(
            [(p if p.shape == s else np.full(s, np.nan)).ravel() for p, s in pairs]
        )

    return replay


def _entrywise(
    replay: Any, at: Array, here: Array, slots: list[Indices], parts: list[Array]
) -> Indices | None:
    """Return the entry of each argument that each output depends on, if they are broadcast.

    Any two entries differ in a bit of their numbers, so moving those of each bit in turn shows
    every other dependence.
    """
    try:
        (result,) = parts
        sources = np.column_stack([np.broadcast_to(s, result.shape).ravel() for s in slots])
    except ValueError:
        return None
    moves = 1e-4 * np.abs(at) + 1e-7
    for places, source in zip(slots, sources.T, strict=True):
        for bit in range((places.size - 1).bit_length()):
            for side in (0, 1):
                moved = np.zeros(at.size, bool)
                moved[places.ravel()] = (np.arange(places.size) >> bit & 1) == side
                same = np.isclose(replay(at + moves * moved), here, 1e-14, 0, equal_nan=True)
                if not same[~moved[source]].all():
                    return None
    return sources


def _is_real(item: Any) -> bool:
    if is_table(item):
        return bool(item.to_numpy().dtype == float)
    return isinstance(item, float) or (type(item) is np.ndarray and item.dtype == float)


def _in_result(result: Any, swap: Callable[[Any], Any]) -> Any:
    """Swap the real numbers of a result, or of the tuple or record that it is."""
    if not (_is_real(result) or isinstance(result, tuple | list | dict)):
        return result
    return mapped(result, lambda item: swap(item) if _is_real(item) else item, 1)


def _numbers(result: Any) -> list[Array]:
    parts = list[Array]()

    def note(item: Any) -> Any:
        parts.append(np.array(item))
        return item

    _in_result(result, note)
    return parts


def _traced(tape: Tape, result: Any, outputs: Any) -> Any:
    def swap(item: Any) -> Any:
        value = on(tape, next(outputs).reshape(np.shape(item)))
        if not is_table(item):
            return value
        return labelled(np.where(item.isna(), np.nan, value.as_objects()), item)

    return _in_result(result, swap)
