"""HTML tables for reprs and reports. Everything that comes from the data is escaped."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dcur.labels.frame import text

# The styles are inline, since a notebook's output has no style sheet of its own.
_CELL = "text-align:left;vertical-align:top;padding:.2em 1em .2em 0;overflow-wrap:anywhere"
_HEAD = f"{_CELL};white-space:nowrap"


def escaped(value: Any) -> str:
    """Return a value as HTML that shows it as plain text."""
    # Notebooks hand what stands between dollar signs to MathJax, unless an element parts them.
    return html.escape(text(value)).replace("$", "<span>$</span>")


def key_value_table(facts: Iterable[tuple[Any, Any]]) -> str:
    """Return a table with one row for each pair of a name and a value."""
    rows = []
    for name, value in facts:
        head = f'<th style="{_HEAD}">{escaped(name)}</th>'
        cell = f'<td style="{_CELL}">{escaped(value)}</td>'
        rows.append(f"<tr>{head}{cell}</tr>")
    return f"<table>{''.join(rows)}</table>"


def columns_table(names: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table of these rows, under a header of column names."""
    head = "".join(f"<th>{escaped(name)}</th>" for name in names)
    lines = [head]
    for row in rows:
        lines.append("".join(f"<td>{escaped(cell)}</td>" for cell in row))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{body}</table>"


def repr_html(headline: str, lines: Mapping[str, str]) -> str:
    """Return a notebook's repr, which says the same as the text repr."""
    heading = f"<strong>{escaped(headline)}</strong>"
    table = key_value_table(lines.items())
    return f'<div class="dcur tex2jax_ignore mathjax_ignore">{heading}{table}</div>'
