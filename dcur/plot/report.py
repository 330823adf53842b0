"""The report of a model: one HTML page that needs no network and runs no script.

The model supplies the content, through the hooks of `Model` and `Chooser`.
"""

import base64
import html
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from dcur._version import __version__
from dcur.drawing.figure import Picture, offscreen
from dcur.drawing.html import columns_table, escaped, key_value_table
from dcur.drawing.ticks import label_at, share
from dcur.drawing.words import Words
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.models.base import Chooser, Model

# How a report begins, by which one is told from a file that must not be overwritten.
OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="dcur">\n'

# These limits keep the page small, whatever the number of picks and the data's attributes.
_MOST_ROWS = 2000
_LONGEST_ATTRIBUTE = 2000  # characters
_MOST_OPEN_ROWS = 24  # a longer table starts folded, or it would push the pictures out of sight
_DPI = 110  # a little above a screen's, so that text stays sharp
_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00(:00)?")  # as a table spells it
# The browser may load nothing but the embedded pictures and styles.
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


def report_html(model: Model, data: Any = None) -> str:
    """Return the page of a model. With ``data`` it also shows how well the model fits."""
    name = model._headline()
    parts = [
        f'{OPENING}<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{html.escape(name)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escaped(name)}</h1>",
        key_value_table(_summary(model)),
        *_tables(model),
        *map(_section, model._pictures(data)),
        *_omissions(model, data),
        "<h2>Details</h2>",
        *_details(model),
        f"<footer>Written by dcur {__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _own_word(model: Model, word: str) -> str:
    """Return the data's word for "slabs" or "fibers", and any other word as it is."""
    dim = getattr(model, "dim", None)
    if word not in ("slabs", "fibers") or dim not in model.dims:
        return word
    if word == "slabs" and (noun := getattr(model, "_slab_noun", None)):
        return noun.many
    return getattr(Words.of(model._frame, model.dims.index(dim)), word).many


def _summary(model: Model) -> Iterator[tuple[str, Any]]:
    """Yield the lines of the repr, with a mere count of the picks that a table lists."""
    tables = model._tables() if isinstance(model, Chooser) else {}
    for key, line in model._describe().items():
        if key == "rules":
            line = re.sub(r"\w+(?= kept)", lambda side: _own_word(model, side[0]), line)
        yield _own_word(model, key), f"{len(tables[key]):,} chosen" if key in tables else line


def _tables(model: Model) -> Iterator[str]:
    """Yield the section that lists the picks, if the model has any."""
    if not isinstance(model, Chooser):
        return
    yield "<h2>The picks</h2>"
    yield f"<p>{escaped(model._table_caption)}</p>"
    for side, table in model._tables().items():
        yield _numbered_table(_own_word(model, side), table.dropna(axis=1, how="all"), model._frame)


def _numbered_table(side: str, table: pd.DataFrame, frame: Frame) -> str:
    """Return the first rows of one side's table of picks, numbered from 1."""
    shown = table.head(_MOST_ROWS)
    numbers = range(1, len(shown) + 1)
    columns = [_cells(column, frame) for _, column in shown.items()]
    content = columns_table(["no.", *table.columns], zip(numbers, *columns, strict=True))
    heading = share(len(shown), len(table), side)
    return _folded(heading, content, is_open=len(table) <= _MOST_OPEN_ROWS)


def _cells(column: pd.Series, frame: Frame) -> Iterable[Any]:
    """Return a column's values: errors to four digits, floats and dates as in the pictures."""
    index = frame.coords.indexes.get(column.name) if column.name in frame.dims else None
    if index is not None and index.dtype.kind in "fM" and index.is_unique:
        axis = frame.dims.index(column.name)
        return ["–" if at < 0 else label_at(frame, axis, at) for at in index.get_indexer(column)]
    if index is not None and all(isinstance(at, str) and _MIDNIGHT.fullmatch(at) for at in index):
        return _dash_if_missing(column.str.replace(_MIDNIGHT, r"\1", regex=True))
    if "error" in str(column.name) and column.dtype == float:
        return [f"{value:.4g}" for value in column]
    return _dash_if_missing(column.to_numpy())


def _dash_if_missing(values: Iterable[Any]) -> list[Any]:
    return ["–" if np.isscalar(pd.isna(value)) and pd.isna(value) else value for value in values]


def _omissions(model: Model, data: Any) -> Iterator[str]:
    """Yield the model's note on the pictures that are left out, if there are any."""
    if note := model._omissions(data):
        yield f"<p>{escaped(note)}</p>"


def _section(picture: Picture) -> str:
    """Return a picture under its heading, embedded as a PNG, or the reason why it is missing."""
    alt = html.escape(picture.heading)
    try:
        source = f"data:image/png;base64,{base64.b64encode(_png(picture)).decode()}"
        content = f'<p>{escaped(picture.caption)}</p>\n<img alt="{alt}" src="{source}">'
    except InputError as error:
        # One impossible picture, such as the leverage scores of zeros, must not cost the page.
        content = f"<p>Not drawn. {escaped(error)}</p>"
    return f"<h2>{escaped(picture.heading)}</h2>\n{content}"


def _png(picture: Picture) -> bytes:
    """Draw a picture without a window, and return its whole figure as a PNG."""
    png = io.BytesIO()
    with offscreen(), warnings.catch_warnings():
        # A label in a script that the font lacks is still legible in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = np.ravel(picture.draw())[0].figure
        figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return png.getvalue()


def _positions(model: Chooser) -> Iterator[str]:
    """Yield tables of the picks' positions, with those that pair up side by side."""
    indices = model.indices
    selected = model.selected
    for dims in model._paired_dims():
        names = []
        columns: list[Iterable[Any]] = []
        for dim in dims:
            names.append(f"position along {text(dim)}")
            # A fiber has no position along a dimension that its variable lacks.
            columns.append([at if at >= 0 else None for at in indices[dim][:_MOST_ROWS]])
            if dim in model._frame.coords.variables:
                names.append(text(dim))
                columns.append(selected[dim][:_MOST_ROWS])
        count = len(indices[dims[0]])
        listed = f"{count:,}" if count <= _MOST_ROWS else f"The first {_MOST_ROWS:,} of {count:,}"
        heading = f"{listed} chosen along {', '.join(map(text, dims))}"
        yield _folded(
            heading, columns_table(names, zip(*map(_dash_if_missing, columns), strict=True))
        )


def _details(model: Model) -> Iterator[str]:
    """Yield the folded tables of positions, attributes and provenance."""
    if isinstance(model, Chooser):
        yield from _positions(model)
    if attrs := model._frame.attrs:
        abridged = ((name, _abridged(value)) for name, value in attrs.items())
        yield _folded("Attributes of the data", key_value_table(abridged), is_open=True)
    yield _folded("Provenance", key_value_table(model.provenance.items()))


def _abridged(value: Any) -> str:
    """Return an attribute's value on one line, cut off if it is very long."""
    words = " ".join(str(value).split())
    return words if len(words) <= _LONGEST_ATTRIBUTE else f"{words[:_LONGEST_ATTRIBUTE]}…"


def _folded(heading: str, content: str, is_open: bool = False) -> str:
    """Return HTML ``content`` under a heading that opens and closes it."""
    tag = "<details open>" if is_open else "<details>"
    return f"{tag}<summary>{escaped(heading)}</summary>{content}</details>"
