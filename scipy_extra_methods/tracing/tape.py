"""The record of one call of a function: a node for each number that it computes.

A node is a constant, a linear combination of earlier nodes, or an operation on one or two of them.
Nodes are numbered in the order of their making, and a traced array is an array of such numbers.

Every kink is written as a maximum of pieces. A call chooses one piece of each, and is smooth for
as long as the choices are kept. The *switch* of a piece is its value less the chosen one's, and
the *excess* of a maximum is its largest switch: zero here, and positive beyond the kink.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from .callers import Site, caller, site
from .obstacles import Obstacle

ZERO, ONE = 0, 1  # the first two nodes
CONSTANT, LINEAR, CALL = 0, 1, 127  # kinds of node; the others are in `operations.OPERATIONS`
MOST_ENTRIES = 10**7  # nodes and edges together: about a gigabyte while the tape is compiled
SCALAR_COST = 10  # entries, for the Python objects behind one scalar operation
MOST_COMPARISONS = 300  # among kinks; each costs a call of the function at every iterate


class Untraceable(Exception):
    """The function does something that cannot be followed."""


class Block(NamedTuple):
    """The edges into consecutive nodes. An operation's arguments are its edges, in order."""

    rows: Indices
    columns: Indices
    weights: Array


class CallOut(NamedTuple):
    """A call of a function that has no rule."""

    name: str
    function: Callable[[Array], Array]  # from the inputs' values to the outputs'
    inputs: Indices
    outputs: Indices
    sources: Indices | None  # the inputs that each output has edges to; None if they go to x


@dataclass
class Maxima:
    """The maxima of one operation, each over the same number of pieces."""

    chosen: Indices
    switches: Indices  # nodes, with a row for each maximum
    excesses: Indices  # nodes of value zero, which are added to the pieces chosen
    compared: bool  # it is a comparison, whose result Python's control flow has used


@dataclass(eq=False)
class Tape:
    """One call. With `choices` it follows those of an earlier call, whatever the values say."""

    follows_kinks: bool = False  # it records `maxima`; else each is an operation like any other
    choices: list[Indices] | None = None
    anchors: dict[Any, Any] = field(default_factory=dict)  # declared terms' values and Jacobians
    exact: bool = False  # declared terms are called, though they have Jacobians
    objects: bool = True  # NumPy may turn a traced array into one of objects
    worthwhile: float = np.inf  # entries of array operations, beyond which differences cost less

    def __post_init__(self) -> None:
        self.values, self.kinds = np.zeros(1024), np.zeros(1024, np.int8)
        self.values[ONE], self.size, self._entries = 1.0, 2, 0
        self.inputs: Indices = np.empty(0, int)
        self.blocks: list[Block] = []
        self.scalars: list[tuple[int, int, float, int, float]] = []  # a node and its two edges
        self.guards: list[tuple[Any, Any]] = []  # the first nodes are no smaller than the second
        self.maxima: list[Maxima] = []
        self.calls: list[CallOut] = []
        self.thread: int | None = threading.get_ident()  # that may write; None once it is closed
        self.fills = False  # new arrays of plain numbers are traced, for the function to fill
        self.escapes: dict[Any, Site] = {}  # where values have left, for each piece of code
        # Plain arrays that were updated in place, by the identity of the nodes that mirror them.
        self.mirrors: dict[int, tuple[Array, Indices]] = {}
        self.comparisons = self.terms = 0  # the latter are declared ones with Jacobians
        self.kinked = self.branched = self.tied = self.gave_objects = False
        self.in_library = 0  # comparisons are made by a NumPy function, and so are no kinks
        # The first operation of each of three kinds, while the frames of its site are held.
        self.obstacles: dict[str, Obstacle] = {}
        self.hidden = ""  # it makes the tape useless
        self.left = ""  # it took a value off the tape, which matters only if the value is used
        self.rough = ""  # a guard stands for a kink or a jump that is not among the maxima
        self.external = False  # a function was applied whose slopes in x are not on the tape

    @property
    def is_live(self) -> bool:
        """Whether this thread may write to the tape."""
        return self.thread == threading.get_ident()

    def note(self, kind: str, operation: str, where: Site | None = None) -> None:
        """Set one of those three, unless it is set."""
        if kind != "rough" and self.thread is not None:
            key = kind if where else caller().f_code
            if key not in self.escapes:
                where = self.escapes[key] = where or site()
        if not getattr(self, kind):
            obstacle = Obstacle(operation, where or site())
            setattr(self, kind, str(obstacle))
            if self.thread is not None:
                self.obstacles[kind] = obstacle

    def abandon(self, operation: str) -> None:
        """Close the tape. The call goes on with plain values, for an exception could harm it."""
        self.thread = None
        self.note("hidden", operation)

    def is_moving(self, nodes: Indices) -> Mask:
        """Mark the nodes that are no constants."""
        return (self.kinds[nodes] != CONSTANT) | ((nodes > ONE) & (nodes <= ONE + self.inputs.size))

    def constants(self, values: Any) -> Indices:
        """Return nodes for plain numbers."""
        return self._made(np.asarray(values, float), CONSTANT)

    def scalar(self, value: float, kind: int, a: int, u: float, b: int, v: float) -> int:
        """Add one node: ``u * a + v * b``, or an operation on a and b."""
        node = self.size
        if node == self.values.size:
            self._grow(1)
        self.values[node], self.kinds[node], self.size = value, kind, node + 1
        self.scalars.append((node, a, u, b, v))
        return node

    def block(self, values: Any, kind: int, rows: Any, columns: Any, weights: Any) -> Indices:
        """Add nodes, with edges to them; `rows` counts from the first of them."""
        self.afford(np.size(columns))
        if np.size(columns) > self.worthwhile:
            raise Untraceable("arrays so long that differences cost less than a tape")
        self.blocks.append(Block(self.size + rows, columns, weights))
        return self._made(np.asarray(values), kind)

    def termwise(self, values: Any, kind: int, *terms: tuple[Any, Any]) -> Indices:
        """Add nodes that each have an edge for each term; nodes and weights broadcast."""
        shape = (*np.shape(values), len(terms))
        columns, weights = np.empty(shape, int), np.empty(shape)
        for k, (nodes, weight) in enumerate(terms):
            columns[..., k], weights[..., k] = nodes, weight
        rows = np.arange(np.size(values)).repeat(len(terms))
        return self.block(values, kind, rows, columns.ravel(), weights.ravel())

    def unexplained(self, values: Any) -> Indices:
        """Add nodes that depend on x in a way that the tape does not show."""
        self.external = True
        return self._made(np.asarray(values), LINEAR)

    def guard(self, larger: Any, smaller: Any) -> None:
        """Note that the tape holds only while some nodes stay no smaller than others."""
        if type(larger) is not int or type(smaller) is not int:
            larger, smaller = (
                np.array(side).ravel() for side in np.broadcast_arrays(larger, smaller)
            )
        self.guards.append((larger, smaller))
        self.branched = True

    def choose(self, natural: Indices) -> Indices:
        """Return the choices for the next maxima."""
        if self.choices is None:
            return natural
        if (k := len(self.maxima)) >= len(self.choices) or self.choices[k].size != natural.size:
            raise Untraceable("another sequence of kinks")
        return self.choices[k]

    def record(self, maxima: Maxima) -> None:
        """Add an operation's maxima."""
        self.maxima.append(maxima)
        self.comparisons += maxima.compared
        if self.comparisons > MOST_COMPARISONS:
            raise Untraceable(f"more than {MOST_COMPARISONS} comparisons")

    def edges(self) -> Block:
        """Return all the edges in the order of their rows, without those of weight zero."""
        table = np.array(self.scalars, float).reshape(-1, 5)
        nodes = table[:, [0, 1, 3]].astype(int)
        scalars = Block(nodes[:, 0].repeat(2), nodes[:, 1:].ravel(), table[:, [2, 4]].ravel())
        rows, columns, weights = map(np.concatenate, zip(scalars, *self.blocks, strict=True))
        kept = weights.nonzero()[0]
        kept = kept[np.argsort(rows[kept], kind="stable")]
        return Block(rows[kept], columns[kept], weights[kept])

    def append(self, other: "Tape") -> Indices:
        """Add the nodes of another tape of the same inputs; return their numbers here."""
        shared, numbers = 2 + self.inputs.size, np.arange(other.size)
        numbers[shared:] = self._made(other.values[shared : other.size], CONSTANT)
        self.kinds[numbers[shared:]] = other.kinds[shared : other.size]
        rows, columns, weights = other.edges()
        self.blocks.append(Block(numbers[rows], numbers[columns], weights))
        self.calls += (
            call._replace(inputs=numbers[call.inputs], outputs=numbers[call.outputs])
            for call in other.calls
        )
        return numbers

    def afford(self, entries: int) -> None:
        """Raise if the tape would grow too large."""
        self._entries += entries
        if self._entries + self.size + SCALAR_COST * len(self.scalars) > MOST_ENTRIES:
            raise Untraceable(f"a tape of more than {MOST_ENTRIES:,} entries")

    def _made(self, values: Array, kind: int) -> Indices:
        first, end = self.size, self.size + values.size
        if end > self.values.size:
            self._grow(values.size)
        self.values[first:end], self.kinds[first:end], self.size = values.ravel(), kind, end
        nodes = np.empty_like(values, int)  # in NumPy's layout, which decides what is a view
        nodes[...] = np.arange(first, end).reshape(values.shape)
        return nodes

    def _grow(self, count: int) -> None:
        try:
            self.afford(count)
        except Untraceable as error:
            self.abandon(str(error))
        more = max(count, self.size // 2)
        self.values = np.concatenate((self.values, np.zeros(more)))
        self.kinds = np.concatenate((self.kinds, np.zeros(more, np.int8)))


_local = threading.local()


def current() -> Tape | None:
    """Return the tape that this thread is writing."""
    tape = getattr(_local, "tape", None)
    return tape if tape is not None and tape.thread is not None else None


@contextmanager
def tracing(tape: Tape | None) -> Iterator[None]:
    """Make a tape, or none, the current one."""
    before, _local.tape = getattr(_local, "tape", None), tape
    try:
        yield
    finally:
        _local.tape = before
