"""A result in HTML. Everything that comes from the data is escaped. Nothing is computed."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dcur.labels.frame import text

_CELL = "text-align:left;vertical-align:top;padding:.2em 1em .2em 0;overflow-wrap:anywhere"
_HEAD = f"{_CELL};white-space:nowrap"


def escaped(value: Any) -> str:
    # Notebooks hand what stands between dollar signs to MathJax, unless an element parts them.
    return html.escape(text(value)).replace("$", "<span>$</span>")


def facts_table(facts: Iterable[tuple[Any, Any]]) -> str:
    rows = (
        f'<tr><th style="{_HEAD}">{escaped(name)}</th><td style="{_CELL}">{escaped(fact)}</td></tr>'
        for name, fact in facts
    )
    return f"<table>{''.join(rows)}</table>"


def columns_table(names: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    head = "".join(f"<th>{escaped(name)}</th>" for name in names)
    body = ("".join(f"<td>{escaped(cell)}</td>" for cell in row) for row in rows)
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in body)}</table>"


def summary_html(headline: str, lines: Mapping[str, str]) -> str:
    """Return a notebook's repr, which says the same as the text repr."""
    heading = f"<strong>{escaped(headline)}</strong>"
    table = facts_table(lines.items())
    return f'<div class="dcur tex2jax_ignore mathjax_ignore">{heading}{table}</div>'
