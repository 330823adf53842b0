"""A result in HTML. Everything that comes from the data is escaped. Nothing is computed."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from dcur.labels.frame import text
from dcur.models.cur.plots.subjects import Subject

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


def headline(result: Subject) -> str:
    """``dcur.CUR of radiance (y: 145, x: 145, band: 200)``, not yet escaped."""
    return repr(result).partition("\n")[0][1:-1]


def summary_html(result: Subject) -> str:
    """The notebook's repr: the same facts as the text repr."""
    heading = f"<strong>{escaped(headline(result))}</strong>"
    table = facts_table(result._summary().items())
    return f'<div class="dcur tex2jax_ignore mathjax_ignore">{heading}{table}</div>'
