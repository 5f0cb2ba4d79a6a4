"""Paragraphs and tables, as text and as HTML."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from skicp._data import Array, Column

_WIDTH = 80


Table = list[tuple[str, ...]]


class Summary(str):
    """Text that a notebook shows as HTML."""

    _blocks: Sequence[str | Table] = ()

    @classmethod
    def of(cls, blocks: Sequence[str | Table]) -> Self:
        summary = cls("\n\n".join(map(_as_text, blocks)))
        summary._blocks = blocks
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # These classes keep MathJax from reading a pair of "$" in a label as a formula.
        body = "\n".join(map(_as_html, self._blocks))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def _as_text(block: str | Table) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, _WIDTH, break_long_words=False, break_on_hyphens=False)
    widths = [max(map(len, column)) for column in zip(*block, strict=True)]
    rows = [block[0], tuple("-" * width for width in widths), *block[1:]]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _as_html(block: Any) -> str:
    if isinstance(block, str):
        return f"<p>{html.escape(block)}</p>"

    def row(cells: Sequence[str], tag: str) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(row(cells, "td") for cells in block[1:])
    return f"<table><thead>{row(block[0], 'th')}</thead><tbody>{body}</tbody></table>"


def braces(labels: Iterable[Any]) -> str:
    return "{" + ", ".join(map(str, labels)) + "}"


def listed(labels: Sequence[Any], most: int = 10) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more


def rest_row(count: int, width: int) -> Table:
    """Return the last row of a table that leaves out `count` rows, if it leaves out any."""
    return [(f"and {count:,} more", *[""] * (width - 1))] if count > 0 else []


def show_times(time: Column, rows: Array) -> list[str]:
    values = time.take(rows).decoded()
    if time.kind == "date":
        is_long = np.ptp(time.values) > 30 * 86400
        return np.datetime_as_string(values, unit="D" if is_long else "s").tolist()
    return [f"{value:.10g}" if time.kind == "number" else str(value) for value in values]
