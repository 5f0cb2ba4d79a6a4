"""Paragraphs and tables, as text and as HTML."""

import base64
import html
import os
import textwrap
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any, Self

import numpy as np

from skicp._data.sample import Array, Column

_WIDTH = 80


Table = list[tuple[str, ...]]
Block = str | Table


class Headline(str):
    """The line that opens a summary."""


class Alert(str):
    """A warning."""


class Code(str):
    """Lines to copy, which are not wrapped."""


class Heading(str):
    """All that follows is detail."""


# Text keeps the page's colour and fills are translucent, so light and dark themes both work.
_BOX = "margin:0.5em 0;padding:0.5em 0.8em;border-left:4px solid {0};background:{0}26"
_STYLES: dict[type, str] = {
    Headline: _BOX.format("#2b8cd6") + ";font-size:1.15em;font-weight:600",
    Alert: _BOX.format("#e69f00"),
}
_CELL = "text-align:left;padding:0.2em 0.8em;border-bottom:1px solid #8884"
_IMAGE = (
    '<img alt="The main result as a chart" style="max-width:100%" src="data:image/png;base64,{}">'
)
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
</head>
<body style="font-family:system-ui,sans-serif;line-height:1.45;margin:2em auto;max-width:50em">
{body}
</body>
</html>
"""


class Summary(str):
    """Text that a notebook shows as HTML, and that can be written to a file."""

    _blocks: Sequence[Block] = ()
    _draw: Callable[[], bytes | None] | None = None

    @classmethod
    def of(cls, blocks: Sequence[Block]) -> Self:
        summary = cls("\n\n".join(map(_as_text, blocks)))
        summary._blocks = blocks
        return summary

    def with_picture(self, draw: Callable[[], bytes | None]) -> Self:
        """Keep what draws the main picture as a PNG, should a file be written."""
        self._draw = draw
        return self

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write one file that stands alone, with the main picture if matplotlib is installed.

        Parameters
        ----------
        path : str or path
            The file, which is replaced if it exists.
        """
        picture = self._draw() if self._draw else None
        image = _IMAGE.format(base64.b64encode(picture).decode()) if picture else ""
        title = html.escape(self.partition("\n")[0])
        page = _PAGE.format(title=title, body=self._as_html(image))
        Path(path).write_text(page, encoding="utf-8")

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._as_html()

    def _as_html(self, image: str = "") -> str:
        parts = [
            image + _as_html(b) if isinstance(b, Heading) else _as_html(b) for b in self._blocks
        ]
        body = "\n".join(parts)
        body += "</details>" * sum(isinstance(block, Heading) for block in self._blocks)
        # These classes keep MathJax from reading a pair of "$" in a label as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:50em">\n{body}\n</div>'


def one_line(opening: str, labels: Sequence[Any], end: str = ".") -> Headline:
    """List as many labels as fit on one line."""
    lines = (f"{opening}{listed(labels, most)}{end}" for most in range(len(labels), 0, -1))
    counted = f"{opening}{len(labels):,}, listed below{end}"
    return Headline(next((line for line in lines if len(line) <= _WIDTH), counted))


def _as_text(block: Block) -> str:
    if isinstance(block, Heading):
        return f"{block}\n{'=' * len(block)}"
    if isinstance(block, Code):
        return textwrap.indent(block, "    ")
    if isinstance(block, str):
        return textwrap.fill(block, _WIDTH, break_on_hyphens=False)
    widths = [max(map(len, column)) for column in zip(*block, strict=True)]
    while sum(widths) + 2 * (len(widths) - 1) > _WIDTH:
        widths[widths.index(max(widths))] -= 1
    lines = []
    for row in [block[0], tuple("-" * width for width in widths), *block[1:]]:
        cells = [textwrap.wrap(cell, width) for cell, width in zip(row, widths, strict=True)]
        lines += [
            "  ".join(map(str.ljust, line, widths)) for line in zip_longest(*cells, fillvalue="")
        ]
    return "\n".join(line.rstrip() for line in lines)


def _as_html(block: Block) -> str:
    if isinstance(block, Heading):
        title = f'<summary style="cursor:pointer;font-weight:600">{html.escape(block)}</summary>'
        return f'<details open style="margin-top:1em;font-size:0.9em;opacity:0.85">{title}'
    if isinstance(block, Code):
        return f'<pre style="margin:0.6em 1.5em;overflow-x:auto">{html.escape(block)}</pre>'
    if isinstance(block, str):
        style = _STYLES.get(type(block), "margin:0.6em 0")
        return f'<p style="{style}">{html.escape(block)}</p>'

    def row(cells: Sequence[str], tag: str) -> str:
        inner = (f'<{tag} style="{_CELL}">{html.escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(row(cells, "td") for cells in block[1:])
    table = f"<table><thead>{row(block[0], 'th')}</thead><tbody>{body}</tbody></table>"
    return f'<div style="margin:0.8em 0;overflow-x:auto">{table}</div>'


def braces(labels: Iterable[Any]) -> str:
    return "{" + ", ".join(map(str, labels)) + "}"


def listed(labels: Sequence[Any], most: int = 10) -> str:
    more = f" and {len(labels) - most:,} more" if len(labels) > most else ""
    return ", ".join(map(str, labels[:most])) + more


def rest_row(count: int, width: int) -> Table:
    """Return the last row of a table that leaves out `count` rows, if it leaves out any."""
    return [(f"and {count:,} more", *[""] * (width - 1))] if count > 0 else []


def show_times(time: Column, rows: Array) -> list[str]:
    values = time.take(rows).on_the_clock().decoded()
    if time.kind == "date":
        is_long = np.ptp(time.values) > 30 * 86400
        return np.datetime_as_string(values, unit="D" if is_long else "s").tolist()
    return [f"{value:.10g}" if time.kind == "number" else str(value) for value in values]


def short_table(header: tuple[str, ...], rows: Sequence[tuple[str, ...]], most: int) -> list[Table]:
    """Return a table of the first rows, or no table if there are none."""
    return [[header, *rows[:most], *rest_row(len(rows) - most, len(header))]] if rows else []
