"""Substitution in a unit triangular system, which is all that the chain rule needs.

A shallow system is solved a level at a time, by sparse products. In a deep one, such as a Python
loop makes, the levels are many and tiny, and SuperLU does the same in compiled code.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from ..arrays import Array, Indices, Mask
from ..compressed import csr, transposed

NARROW, DEEP = 30, 40  # unknowns in a level, and levels: SuperLU is quicker if both limits hold


class Sweep:
    """The equations ``z[row] += weight * z[column]``, for edges that are sorted by row.

    The unknowns from one of the `cuts` to the next form a level, and depend only on earlier ones.
    """

    def __init__(self, rows: Indices, columns: Indices, cuts: Indices) -> None:
        size = int(cuts[-1])
        starts = rows.searchsorted(np.arange(size + 1))
        self._levels, self._factors = list[tuple[int, int, slice, Any]](), None
        self._deep = cuts.size > DEEP and size < NARROW * cuts.size
        if self._deep:  # I - L by rows, each ending with its one, is its transpose by columns
            self._places = np.arange(rows.size) + rows
            indices = np.arange(size).repeat(np.diff(starts) + 1)
            indices[self._places] = columns
            self._pattern = indices.astype(np.intc), (starts + np.arange(size + 1)).astype(np.intc)
            return
        for first, end in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            if (edges := slice(starts[first], starts[end])).stop > edges.start:
                pointers = starts[first : end + 1] - edges.start
                block = csr(np.empty(edges.stop - edges.start), columns[edges], pointers, first)
                self._levels.append((first, end, edges, block))

    def weigh(self, weights: Array) -> None:
        """Set the edges' weights."""
        for _, _, edges, block in self._levels:
            block.data = weights[edges]
        if self._deep:
            indices, pointers = self._pattern
            entries = np.ones(indices.size)
            entries[self._places] = -weights
            upper = sparse.csc_array(
                (entries, indices, pointers), (pointers.size - 1,) * 2, copy=True
            )
            try:
                self._factors = splu(upper, "NATURAL", 0.0, 1, 1)
            except RuntimeError:  # a weight is not finite
                self._factors = None

    def forward(self, z: Array) -> Array:
        """Solve, from the first unknown to the last. `z` may have columns, and is overwritten."""
        if self._deep:
            return z * np.nan if self._factors is None else self._factors.solve(z, "T")
        for first, end, _, block in self._levels:
            z[first:end] += block @ z[:first]
        return z

    def backward(self, z: Array) -> Array:
        """Solve the transposed system."""
        if self._deep:
            return z * np.nan if self._factors is None else self._factors.solve(z)
        for first, end, _, block in reversed(self._levels):
            z[:first] += transposed(block) @ z[first:end]
        return z


def reached(size: int, tails: Indices, heads: Indices, sources: Indices) -> Mask:
    """Mark the nodes to which a path of edges leads from any of some sources."""
    edges = np.append(tails, np.full(sources.size, size)), np.append(heads, sources)
    graph = sparse.csr_array(
        (np.ones(edges[0].size), tuple(e.astype(np.intc) for e in edges)), (size + 1,) * 2
    )
    marks = np.zeros(size + 1, bool)
    marks[breadth_first_order(graph, size, return_predecessors=False)] = True
    return marks[:size]
