"""A result as one HTML page that needs no network and runs no script."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur._version import __version__
from dcur.drawing import figure as canvas
from dcur.drawing import views
from dcur.drawing.html import columns_table, escaped, facts_table, headline
from dcur.drawing.ticks import share
from dcur.drawing.views import View
from dcur.drawing.window import Window
from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import text
from dcur.labels.variables import LONE, DatasetFrame
from dcur.models.cur.plots.plots import Plots
from dcur.models.cur.plots.subjects import (
    Subject,
    WithSlabs,
    has_factors,
    has_fibers,
    has_slabs,
    is_product,
)
from dcur.models.cur.plots.variables import DatasetPlots, one_variable

# How a report begins, by which one is told from a file that must not be overwritten.
OPENING = '<!DOCTYPE html>\n<html lang="en" data-generator="dcur">\n'

_QUICKLY_READ = 2**27  # entries; a report reads larger data no more than it must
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


@dataclass(frozen=True)
class _Picture:
    heading: str
    caption: str
    draw: Callable[[], Any]


def report_html(result: Subject, data: Any = None) -> str:
    """The page. With ``data`` it also shows how well the result fits."""
    name = headline(result)
    parts = [
        f'{OPENING}<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{html.escape(name)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escaped(name)}</h1>",
        facts_table(result._summary().items()),
        *_tables(result),
        *map(_section, _pictures(result, data)),
        *_omissions(result, data),
        "<h2>Details</h2>",
        *_details(result),
        f"<footer>Written by dcur {__version__}.</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(parts)


def _tables(result: Subject) -> Iterator[str]:
    if not has_slabs(result):
        return
    yield "<h2>The picks, the most important first</h2>"
    yield "<p>Each error is that of the picks down to its row.</p>"
    for side in ("slabs", "fibers")[: 1 + has_fibers(result)]:
        table = result.table(side).dropna(axis=1, how="all")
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


def _pictures(result: Subject, data: Any) -> Iterator[_Picture]:
    frame = result._frame
    if isinstance(frame, DatasetFrame):
        # A variable that is one series has no slabs to show.
        for name in (name for name, part in frame.parts.items() if LONE not in part.dims):
            own = None if data is None else frame.variable_of(data, name)
            for picture in _of_one_array(one_variable(result, name), own):
                yield replace(picture, heading=f"{text(name)}: {picture.heading}")
    else:
        yield from _of_one_array(result, data)
    if has_slabs(result) and data is not None:
        yield from _of_the_error(result, data)


def _of_one_array(result: Subject, data: Any) -> Iterator[_Picture]:
    frame = result._frame
    axis = frame.dims.index(getattr(result, "dim", frame.dims[-1]))
    view, robust = View(frame, axis, Window.of(frame, axis)), {"robust": True}
    if has_slabs(result):
        yield from _of_the_choice(result)
    elif has_factors(result):
        caption = "Actual fibers of the data, along each dimension in turn."
        yield _Picture("Chosen fibers", caption, lambda: views.factors(result))
    if data is None:
        caption = "One slab, rebuilt from the result alone."
        yield _Picture(
            "Reconstruction", caption, lambda: views.reconstruction(result, view, robust)
        )
        return
    caption = "One slab of the data, the same slab rebuilt, and the first less the second."
    yield _Picture(
        "Reconstruction", caption, lambda: views.compare(result, view, data, None, None, robust)
    )


def _of_the_error(result: WithSlabs, data: Any) -> Iterator[_Picture]:
    plot = (DatasetPlots if isinstance(result._frame, DatasetFrame) else Plots)(result)
    if _is_small(result, data) or result.provenance["passes"] >= 1:
        caption = "Relative to each slab's own norm. Peaks are what the choice explains least."
        yield _Picture("Error per slab", caption, lambda: plot.error_per_slab(data))
    if _is_small(result, data):
        caption = "What fewer slabs would cost, with the optimal core. Nothing can beat the SVD."
        yield _Picture("Error against rank", caption, lambda: plot.error_by_rank(data))
        caption = "Each slab's and each fiber's share in the best approximation of this rank."
        yield _Picture("Leverage scores", caption, lambda: plot.leverage(data))


def _of_the_choice(result: WithSlabs) -> Iterator[_Picture]:
    plot, dim = Plots(result), text(result.dim)
    caption = f"Each is the data at one {dim}. Every other slab is rebuilt as a blend of them."
    yield _Picture("Chosen slabs", caption, lambda: plot.slabs(robust=True))
    if has_fibers(result):
        caption = "The values at these places decide the blend for each slab."
        yield _Picture("Where the chosen fibers lie", caption, plot.fiber_map)
        caption = f"Each is the data along {dim} at one place. Grey lines mark the chosen slabs."
        yield _Picture("Chosen fibers", caption, plot.fibers)
    else:
        yield _Picture("Weights", "How much of each chosen slab goes into each slab.", plot.weights)


def _is_small(result: Subject, data: Any) -> bool:
    return result._frame.size <= _QUICKLY_READ or lazy.holds_sparse(result._frame.conform(data))


def _omissions(result: Subject, data: Any) -> Iterator[str]:
    if data is None:
        yield "<p>A saved result holds no data to compare with.</p>"
        if has_slabs(result) or not is_product(result):
            yield "<p><code>dcur fit --report</code> adds the pictures of the error.</p>"
    elif has_slabs(result) and not _is_small(result, data):
        yield "<p>Pictures that would read the whole data again are left out. "
        yield "<code>fit.plot</code> draws them in Python.</p>"


def _section(picture: _Picture) -> str:
    alt = html.escape(picture.heading)
    try:
        source = f"data:image/png;base64,{base64.b64encode(_png(picture)).decode()}"
        content = f'<p>{escaped(picture.caption)}</p>\n<img alt="{alt}" src="{source}">'
    except InputError as error:
        # Such as leverage scores of zeros: no reason to lose the rest of the page.
        content = f"<p>Not drawn. {escaped(error)}</p>"
    return f"<h2>{escaped(picture.heading)}</h2>\n{content}"


def _png(picture: _Picture) -> bytes:
    png = io.BytesIO()
    with canvas.offscreen(), warnings.catch_warnings():
        # A label in a script that the font lacks is still legible in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = np.ravel(picture.draw())[0].figure
        figure.savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return png.getvalue()


def _details(result: Subject) -> Iterator[str]:
    indices, selected = result.indices, result.selected
    groups = [[dim] for dim in indices]
    if is_product(result):
        groups = [[result.dim], [dim for dim in indices if dim != result.dim]]
    for dims in (dims for dims in groups if dims and len(indices[dims[0]])):
        names, columns = [], []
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
    if attrs := result._frame.attrs:
        facts = ((name, _abridged(value)) for name, value in attrs.items())
        yield _folded("Attributes of the data", facts_table(facts), is_open=True)
    yield _folded("Provenance", facts_table(result.provenance.items()))


def _abridged(value: Any) -> str:
    words = " ".join(str(value).split())
    return words if len(words) <= _LONGEST_ATTRIBUTE else f"{words[:_LONGEST_ATTRIBUTE]}…"


def _folded(heading: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{escaped(heading)}</summary>{content}</details>"
