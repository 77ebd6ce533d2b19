"""Paragraphs and tables that show as text in a terminal and as HTML in a notebook."""

import html
import textwrap
from collections.abc import Sequence

Table = Sequence[Sequence[str]]  # the first row is the heading


class Document:
    """A report. Everything in it is text, and stays text in HTML."""

    def __init__(self, blocks: Sequence[str | Table]) -> None:
        self._blocks = [block for block in blocks if block]

    def __repr__(self) -> str:
        return "\n\n".join(
            textwrap.fill(b, 88) if isinstance(b, str) else _aligned(b) for b in self._blocks
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(b)}</p>" if isinstance(b, str) else _tabled(b) for b in self._blocks
        )


def _aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def _tabled(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return (
        "<table>"
        + row(table[0], "th")
        + "".join(row(cells, "td") for cells in table[1:])
        + "</table>"
    )
