"""A result as one HTML page that needs no network and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from dcur._version import __version__
from dcur.drawing import figure as canvas
from dcur.drawing.figure import Picture
from dcur.drawing.html import columns_table, escaped, facts_table
from dcur.drawing.ticks import share
from dcur.errors import InputError
from dcur.labels.frame import text
from dcur.models.base import Chooser, Model

# How a report begins, by which one is told from a file that must not be overwritten.
OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="dcur">\n'

_MOST_ROWS = 2000
_LONGEST_ATTRIBUTE = 2000
_DPI = 110
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2127; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .3rem; border-bottom: 1px solid #d5d9de; }
p { margin: .3rem 0 .8rem; color: #4a525c; }
img { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .1em 1.5em .1em 0; }
details { margin: .4rem 0; overflow-x: auto; }
summary { cursor: pointer; }
footer { margin-top: 2.5rem; color: #4a525c; font-size: .85rem; }
"""


def report_html(result: Model, data: Any = None) -> str:
    """The page. With ``data`` it also shows how well the result fits."""
    name = result._headline()
    parts = [
        f'{OPENING}<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{html.escape(name)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escaped(name)}</h1>",
        facts_table(result._describe().items()),
        *_tables(result),
        *map(_section, result._pictures(data)),
        *_omissions(result, data),
        "<h2>Details</h2>",
        *_details(result),
        f"<footer>Written by dcur {__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _tables(result: Model) -> Iterator[str]:
    if not isinstance(result, Chooser):
        return
    yield "<h2>The picks</h2>"
    yield f"<p>{escaped(result._table_caption)}</p>"
    for side, table in result._tables().items():
        table = table.dropna(axis=1, how="all")
        shown = table.head(_MOST_ROWS)
        columns = [
            [f"{value:.4g}" for value in column]
            if "error" in str(name) and column.dtype == float
            else column.to_numpy()
            for name, column in shown.items()
        ]
        rows = zip(range(1, len(shown) + 1), *columns, strict=True)
        heading = share(len(shown), len(table), side)
        yield _folded(heading, columns_table(["rank", *table.columns], rows), len(table) <= 24)


def _omissions(result: Model, data: Any) -> Iterator[str]:
    if note := result._omissions(data):
        yield f"<p>{escaped(note)}</p>"


def _section(picture: Picture) -> str:
    alt = html.escape(picture.heading)
    try:
        source = f"data:image/png;base64,{base64.b64encode(_png(picture)).decode()}"
        content = f'<p>{escaped(picture.caption)}</p>\n<img alt="{alt}" src="{source}">'
    except InputError as error:
        # Such as leverage scores of zeros: no reason to lose the rest of the page.
        content = f"<p>Not drawn. {escaped(error)}</p>"
    return f"<h2>{escaped(picture.heading)}</h2>\n{content}"


def _png(picture: Picture) -> bytes:
    png = io.BytesIO()
    with canvas.offscreen(), warnings.catch_warnings():
        # A label in a script that the font lacks is still legible in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = np.ravel(picture.draw())[0].figure
        figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return png.getvalue()


def _positions(result: Chooser) -> Iterator[str]:
    """Yield tables of the picks' positions, with those that pair up side by side."""
    indices = result.indices
    selected = result.selected
    for dims in result._paired_dims():
        names = []
        columns = []
        for dim in dims:
            names.append(f"position along {text(dim)}")
            columns.append(indices[dim][:_MOST_ROWS])
            if dim in result._frame.coords.variables:
                names.append(text(dim))
                columns.append(selected[dim][:_MOST_ROWS])
        count = len(indices[dims[0]])
        listed = f"{count:,}" if count <= _MOST_ROWS else f"The first {_MOST_ROWS:,} of {count:,}"
        heading = f"{listed} chosen along {', '.join(map(text, dims))}"
        yield _folded(heading, columns_table(names, zip(*columns, strict=True)))


def _details(result: Model) -> Iterator[str]:
    if isinstance(result, Chooser):
        yield from _positions(result)
    if attrs := result._frame.attrs:
        facts = ((name, _abridged(value)) for name, value in attrs.items())
        yield _folded("Attributes of the data", facts_table(facts), is_open=True)
    yield _folded("Provenance", facts_table(result.provenance.items()))


def _abridged(value: Any) -> str:
    words = " ".join(str(value).split())
    return words if len(words) <= _LONGEST_ATTRIBUTE else f"{words[:_LONGEST_ATTRIBUTE]}…"


def _folded(heading: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{escaped(heading)}</summary>{content}</details>"
