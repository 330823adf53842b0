"""Images, curves and named points on one panel."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.ticks import LabelAxis, fitted, verbatim
from dcur.linalg.matrices import Array, Indices

ACCENT = "#d62728"  # red, for picks and whatever else is singled out
MUTED = "#7f7f7f"  # grey, for reference lines
FEW_POINTS = 60  # up to this many, the points of a curve can be told apart and get markers
_MANY_POINTS = 1000  # from this many on, a curve of the usual width would be a blot

_ROBUST_PERCENTILES = (2, 98)  # the colour limits for robust=True, as in xarray

# A title may overhang its panel a little, and a narrow panel does not break it into scraps.
_TITLE_OVERHANG = 1.2
_LEAST_TITLE_WIDTH = 2.6  # inches

# An image has the area of a square of this side, so that several fit across a page.
_IMAGE_INCHES = 2.1
_IMAGE_MARGINS: Size = (1.4, 0.6)  # for the labels, the colour bar and the title
_LEAST_ASPECT = 0.4  # width over height; a taller image is squeezed, to spare the page
_STRIP_ASPECT = 3  # an image that is more oblong than this cannot keep square pixels
_STRIP: Size = (9.0, 2.0)  # the panel of such an image, if it is wide
_IMAGE_SHARE = 0.7  # of a panel's width, what the margins leave to the image
_BAR_GAP = 0.1  # inches between an image and its colour bar
_BAR_WIDTH = 0.14  # inches

# The geometry of a name beside a point, in typographic points, for the "small" font.
_POINTS_PER_INCH = 72
_LETTER_WIDTH = 5.5
_LINE_SPACING = 11
_LINE_HEIGHT = 10.5  # under the spacing, so that names on neighbouring lines do not overlap
_NAME_GAP = 9  # between a point and its name
_DOT_WIDTH = 6.0
_EDGE_MARGIN = 4  # between the middle of a name and the top or bottom of the panel


def inches(ax: Any) -> Size:
    """Return roughly how large a panel will be, before its figure is laid out."""
    box = ax.get_window_extent()
    dpi = ax.figure.dpi
    return box.width / dpi, box.height / dpi


def title(ax: Any, words: str) -> None:
    """Set a panel's title, in lines about as wide as the panel."""
    width, _ = inches(ax)
    room = max(_LEAST_TITLE_WIDTH, _TITLE_OVERHANG * width)
    ax.set_title(fitted(words, room), fontsize="medium")


def image_size(down: LabelAxis, across: LabelAxis) -> Size:
    """Return the size of a panel for an image, with room for its labels and its colour bar."""
    aspect = across.length / down.length
    if aspect > _STRIP_ASPECT:
        width, height = _STRIP
    else:
        stretch = max(aspect, _LEAST_ASPECT) ** 0.5
        beside, below = _IMAGE_MARGINS
        width = _IMAGE_INCHES * stretch + beside
        height = _IMAGE_INCHES / stretch + below
    return width + down.overhang, height + across.overhang_below


def colour_scale(values: Array, style: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``style`` with the colour limits that it lacks, chosen as xarray does.

    Values on both sides of zero get a diverging colour map that is centred on zero.
    """
    style = dict(style)
    robust = style.pop("robust", False)
    if "norm" in style:
        return style
    low, high = _value_range(values, robust)
    has_limit = "vmin" in style or "vmax" in style
    if low < 0 < high and not has_limit:
        limit = max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} | style
    # A limit from the data must not cross the one that was given.
    low = min(low, style.get("vmax", low))
    high = max(high, style.get("vmin", high))
    return {"vmin": low, "vmax": high} | style


def _value_range(values: Array, robust: bool) -> tuple[float, float]:
    """Return the least and the greatest finite value, without the outliers if ``robust``."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    if robust:
        low, high = np.percentile(finite, _ROBUST_PERCENTILES)
        if low != high:
            return low, high
    return finite.min(), finite.max()


def image(
    ax: Any,
    label_axes: Sequence[LabelAxis],
    positions: Sequence[Indices],
    values: Array,
    name: str,
    style: Mapping[str, Any],
) -> Any:
    """Draw an image, and return its colour bar if it has one.

    ``label_axes`` and ``positions`` each have two items, for the dimensions down and across.
    ``values`` has shape (positions down, positions across), and ``name`` labels the colour bar.
    """
    style = colour_scale(values, style)
    down, across = label_axes
    rows, columns = positions
    # Coordinates rise upwards, as in xarray. Plain rows run downwards, as in a photograph.
    upwards = style.pop("yincrease", down.has_scale)
    with_bar = style.pop("add_colorbar", True)

    row_order = down.order(rows)
    column_order = across.order(columns)
    y = edges(down.places(rows)[row_order])
    x = edges(across.places(columns)[column_order])
    ordered = np.ma.masked_invalid(values[np.ix_(row_order, column_order)])
    mesh = ax.pcolormesh(x, y, ordered, **{"rasterized": True} | style)

    ax.set(xlim=sorted(x[[0, -1]]), ylim=sorted(y[[0, -1]], reverse=not upwards))
    is_photograph = not (down.is_labelled or across.is_labelled)
    if is_photograph and 1 / _STRIP_ASPECT <= down.length / across.length <= _STRIP_ASPECT:
        ax.set_aspect("equal")
    width, height = inches(ax)
    across.mark(ax.xaxis, _IMAGE_SHARE * width)
    down.mark(ax.yaxis, height)
    if not with_bar:
        return None
    beside = ax.inset_axes((1 + _BAR_GAP / width, 0, _BAR_WIDTH / width, 1))
    return ax.figure.colorbar(mesh, cax=beside, label=fitted(name, height))


def edges(centres: Array) -> Array:
    """Return the n + 1 edges of the cells around n centres that run one way."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    first = 2 * centres[0] - middles[0]
    last = 2 * centres[-1] - middles[-1]
    return np.concatenate([[first], middles, [last]])


def curve(ax: Any, label_axis: LabelAxis, positions: Indices, values: Array, **style: Any) -> Any:
    """Draw values at positions as a line, or as points for categories, and return the artist."""
    few = len(positions) <= FEW_POINTS
    usual: dict[str, Any] = {"linewidth": 1.2 if len(positions) < _MANY_POINTS else 0.5}
    if label_axis.is_categorical:
        usual = {"linestyle": "none", "marker": "o", "markersize": 4 if few else 1.5}
    elif few:
        usual |= {"marker": "o", "markersize": 2.5}
    style = matplotlib("cbook").normalize_kwargs(style, matplotlib("lines").Line2D)
    order = label_axis.order(positions)
    (line,) = ax.plot(label_axis.places(positions)[order], values[order], **usual | style)
    return line


def label_curve_axes(ax: Any, label_axis: LabelAxis, name: str) -> None:
    """Label a panel of curves: the dimension across, and the ``name`` of the values upwards."""
    width, height = inches(ax)
    label_axis.mark(ax.xaxis, width)
    ax.set_ylabel(fitted(name, height))


def legend(ax: Any, entries: Sequence[tuple[Any, str]], heading: str | None = None) -> None:
    """Put a legend of (artist, words) pairs beside the panel, where it hides nothing."""
    box = ax.legend(
        [artist for artist, _ in entries],
        ["entry"] * len(entries),
        title=heading and verbatim(heading),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        title_fontsize="small",
        frameon=False,
    )
    # Set afterwards, since matplotlib may drop an entry whose label starts with an underscore.
    for label, (_, words) in zip(box.get_texts(), entries, strict=True):
        label.set_text(verbatim(words))


def name_points(ax: Any, x: Array, y: Array, names: Sequence[str]) -> None:
    """Write each name by its point, where it overlaps the fewest other names and points.

    The names are placed greedily, from the top of the panel down.
    """
    ax.autoscale_view()
    width, height = (_POINTS_PER_INCH * side for side in inches(ax))
    points = ax.transLimits.transform(np.column_stack([x, y])) * (width, height)
    taken = [_TextBox(across, up, _DOT_WIDTH) for across, up in points]
    for n in np.argsort(-points[:, 1], kind="stable"):
        across, up = points[n]
        length = _LETTER_WIDTH * len(names[n])
        offsets = _name_offsets(len(names), prefers_right=across < width / 2)
        boxes = [
            _TextBox(across + side * (_NAME_GAP + length / 2), up + lift, length)
            for side, lift in offsets
        ]
        clashes = [sum(map(box.overlaps, taken)) + box.sticks_out(width, height) for box in boxes]
        best = int(np.argmin(clashes))
        taken.append(boxes[best])
        _write_name(ax, names[n], (x[n], y[n]), offsets[best])


class _TextBox(NamedTuple):
    """The room that a name or a dot takes: one line high, with its centre at (x, y), in points."""

    x: float
    y: float
    width: float

    def overlaps(self, other: "_TextBox") -> bool:
        reach = (self.width + other.width) / 2
        return abs(self.x - other.x) < reach and abs(self.y - other.y) < _LINE_HEIGHT

    def sticks_out(self, width: float, height: float) -> bool:
        """Tell whether the box leaves a panel of this size."""
        fits_across = self.width / 2 < self.x < width - self.width / 2
        return not (fits_across and _EDGE_MARGIN < self.y < height - _EDGE_MARGIN)


class _Offset(NamedTuple):
    """Where a name stands relative to its point."""

    side: int  # 1 for right, -1 for left
    lift: int  # upwards, in points


def _name_offsets(most_lines: int, prefers_right: bool) -> list[_Offset]:
    """Return the offsets to try for a name, the nearest first and below before above."""
    sides = (1, -1) if prefers_right else (-1, 1)
    return [
        _Offset(side, direction * lines * _LINE_SPACING)
        for lines in range(most_lines + 1)
        for direction in (-1, 1)
        for side in sides
    ]


def _write_name(ax: Any, name: str, point: tuple[float, float], offset: _Offset) -> None:
    """Write a name at an offset from a point of the data, with a thin line between them."""
    annotation = ax.annotate(
        verbatim(name),
        point,
        (_NAME_GAP * offset.side, offset.lift),
        textcoords="offset points",
        horizontalalignment="left" if offset.side > 0 else "right",
        verticalalignment="center",
        fontsize="small",
        color="black",
        bbox={"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 0.8},
        arrowprops={"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 0},
    )
    annotation.set_in_layout(False)
