"""Titles, curves, colour bars and named points on one panel."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcur.drawing.colours import pointed_ends, value_range
from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.ticks import LabelAxis, fitted, verbatim, whole_numbers
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices

ACCENT = "#d62728"  # red, for picks and whatever else is singled out
MUTED = "#7f7f7f"  # grey, for reference lines
FEW_POINTS = 60  # up to this many, the points of a curve can be told apart and get markers
_MANY_POINTS = 1000  # from this many on, a curve of the usual width would be a blot
_LOG_RANGE = 30  # values that differ by more than this factor get a logarithmic axis
_SHORT_LOG_RANGE = 400  # over less, the powers of ten alone would be too few ticks
_HEADROOM = 1.08  # keeps the highest marker inside the panel
_OWN_OPTIONS = ("anomalies", "alternatives")  # which only some pictures have

# A title may overhang its panel a little, and a narrow panel does not break it into scraps.
_TITLE_OVERHANG = 1.2
_LEAST_TITLE_WIDTH = 2.6  # inches

# An image has the area of a square of this side, so that several fit across a page.
_IMAGE_INCHES = 2.1
_IMAGE_MARGINS: Size = (1.4, 0.6)  # for the labels, the colour bar and the title
_MOST_OBLONG = 4  # a longer image would be a sliver, and so its short side is stretched
_STRETCHED_TALL = 2  # height over width of such an image, if it is tall
_STRETCHED_WIDE = 7  # width over height, if it is wide
_STRIP: Size = (9.0, 1.9)  # the panel of the wide one
IMAGE_SHARE = 0.7  # of a panel's width, what the margins leave to the image
_BAR_GAP = 0.1  # inches between an image and its colour bar
_BAR_WIDTH = 0.14  # inches

# The geometry of a name beside a point, in typographic points, for the "small" font.
_POINTS_PER_INCH = 72
_LETTER_WIDTH = 5.5
_LINE_SPACING = 11
_LINE_HEIGHT = 10.5  # under the spacing, so that names on neighbouring lines do not overlap
_NAME_GAP = 9  # between a point and its name
_DOT_WIDTH = 6.0
_BEHIND_NAME = {"facecolor": "white", "alpha": 0.8, "edgecolor": "none", "pad": 0.8}
_MOST_FOR_NUMBERS = 0.2  # of a panel's height
_EDGE_MARGIN = 4  # between the middle of a name and the top or bottom of the panel


def inches(ax: Any) -> Size:
    """Return roughly how large a panel will be, before its figure is laid out."""
    box = ax.get_window_extent()
    dpi = ax.figure.dpi
    return box.width / dpi, box.height / dpi


def check_style(style: Mapping[str, Any]) -> None:
    """Refuse an option of other pictures, which matplotlib would take for one of its own."""
    for option in _OWN_OPTIONS:
        if option in style:
            raise InputError(f"This picture has no option {option!r}. Leave it out.")


def title(ax: Any, words: str) -> None:
    """Set a panel's title, in lines about as wide as the panel."""
    width, _ = inches(ax)
    room = max(_LEAST_TITLE_WIDTH, _TITLE_OVERHANG * width)
    ax.set_title(fitted(words, room), fontsize="medium")


def is_compact(shape: float) -> bool:
    """Tell whether an image of this width over height can be drawn in its true proportions."""
    return 1 / _MOST_OBLONG <= shape <= _MOST_OBLONG


def image_size(shape: float) -> Size:
    """Return the size of a panel, with margins, for an image of this width over height."""
    if shape > _MOST_OBLONG:
        return _STRIP
    stretch = max(shape, 1 / _STRETCHED_TALL) ** 0.5
    beside, below = _IMAGE_MARGINS
    return _IMAGE_INCHES * stretch + beside, _IMAGE_INCHES / stretch + below


def keep_aspect(ax: Any, aspect: float) -> None:
    """Draw a unit of y ``aspect`` times as long as one of x, or say how a side is stretched."""
    shape = np.ptp(ax.get_xlim()) / (aspect * np.ptp(ax.get_ylim()))
    if not is_compact(shape):
        is_wide = shape > 1
        factor = max(1, round(shape / _STRETCHED_WIDE if is_wide else 1 / shape / _STRETCHED_TALL))
        aspect *= factor if is_wide else 1 / factor
        if factor > 1:
            axis = ax.yaxis if is_wide else ax.xaxis
            axis.set_label_text(f"{axis.get_label_text()}\nstretched {factor}×")
    ax.set_aspect(aspect)


def colour_bar(ax: Any, drawn: Any, name: str, shared: Sequence[float] = ()) -> Any:
    """Put the scale of an image or of dots beside the panel, as high as that is.

    ``shared`` has the extremes of any other panels that the scale stands for.
    """
    _, height = inches(ax)
    transforms = matplotlib("transforms")
    # Across, the bar is placed in inches from the panel's edge, since a map's width is not known.
    from_edge = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(1, 0, ax.transAxes)
    transform = transforms.blended_transform_factory(from_edge, ax.transAxes)
    beside = ax.inset_axes((_BAR_GAP, 0, _BAR_WIDTH, 1), transform=transform)
    values = np.append(np.ma.compressed(drawn.get_array()), shared)
    extend = pointed_ends(values, *drawn.get_clim())
    return ax.figure.colorbar(drawn, cax=beside, label=fitted(name, height), extend=extend)


def curve(ax: Any, label_axis: LabelAxis, positions: Indices, values: Array, **style: Any) -> Any:
    """Draw values at positions as a line, or as points for categories, and return the artist."""
    check_style(style)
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


def label_rank_axes(ax: Any, values: Array, across: str, up: str) -> None:
    """Label finished curves over ranks or modes, on a vertical scale that suits the ``values``."""
    ticker = matplotlib("ticker")
    ax.set(xlabel=across, ylabel=up)
    whole_numbers(ax.xaxis)
    if not 0 < _LOG_RANGE * values.min() < values.max():
        ax.set_ylim(0, _HEADROOM * ax.dataLim.ymax or 1)
        return
    ax.set_yscale("log", nonpositive="mask")
    # Matplotlib's own labels between the powers of ten run into each other on a low panel.
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    low, high = ax.get_ylim()
    if high < _SHORT_LOG_RANGE * low:
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")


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


def number_lines(ax: Any, places: Array) -> None:
    """Number vertical lines from 1 at the top of a panel, lower down where they are close."""
    width, height = inches(ax)
    across = _POINTS_PER_INCH * width * (places - places.min()) / np.ptp(ax.get_xlim())
    taken: list[_TextBox] = []
    for number, (place, x) in enumerate(zip(places, across, strict=True), 1):
        box = _TextBox(x, -_EDGE_MARGIN, _LETTER_WIDTH * (len(str(number)) + 1))
        while any(map(box.overlaps, taken)):
            box = box._replace(y=box.y - _LINE_SPACING)
        taken.append(box)
        where = {"xycoords": ax.get_xaxis_transform(), "textcoords": "offset points"}
        look = {"ha": "center", "va": "top", "fontsize": "small", "bbox": _BEHIND_NAME}
        ax.annotate(str(number), (place, 1), (0, box.y), **where, **look).set_in_layout(False)
    # The numbers get room of their own, since they would hide the peaks.
    depth = _LINE_SPACING - min((box.y for box in taken), default=0)
    _make_room_above(ax, min(depth / (_POINTS_PER_INCH * height), _MOST_FOR_NUMBERS))


def _make_room_above(ax: Any, share: float) -> None:
    """Free this share of a panel above its curves, and leave as much below them as there is."""
    low, high = ax.get_ylim()
    lowest, _ = value_range(np.hstack([high, *(line.get_ydata() for line in ax.lines)]))
    below = (lowest - low) / (high - low)
    if 0 <= below < 1 - share:
        span = (high - lowest) / (1 - below - share)
        ax.set_ylim(lowest - below * span, high + share * span)


def legend_below(ax: Any, handles: Sequence[Any]) -> None:
    """Put a legend of labelled artists under the label of the horizontal axis."""
    transforms = matplotlib("transforms")
    ax.apply_aspect()
    drop = (ax.get_window_extent().y0 - ax.xaxis.get_tightbbox().y0) / ax.figure.dpi
    anchor = ax.transAxes + transforms.ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    room = max(_LEAST_TITLE_WIDTH, inches(ax)[0])
    labels = [fitted(handle.get_label(), room) for handle in handles]
    fits_in_a_row = _LETTER_WIDTH * sum(map(len, labels)) < _POINTS_PER_INCH * room
    ax.legend(
        handles,
        labels,
        loc="upper right",
        borderaxespad=0,
        bbox_to_anchor=(1, 0),
        bbox_transform=anchor,
        ncols=len(handles) if fits_in_a_row else 1,
        fontsize="small",
        frameon=False,
    )


def name_points(ax: Any, x: Array, y: Array, names: Sequence[str]) -> None:
    """Write ``names`` by the first points, where they overlap the fewest other names and points.

    The names are placed greedily, from the top of the panel down.
    """
    is_placed = np.isfinite(x + y)
    x, y = x[is_placed], y[is_placed]
    names = list(itertools.compress(names, is_placed))
    ax.autoscale_view()
    ax.apply_aspect()
    width, height = (_POINTS_PER_INCH * side for side in inches(ax))
    points = ax.transLimits.transform(np.column_stack([x, y])) * (width, height)
    taken = [_TextBox(across, up, _DOT_WIDTH) for across, up in points]
    for n in np.argsort(-points[: len(names), 1], kind="stable"):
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
        bbox=_BEHIND_NAME,
        arrowprops={"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 0},
    )
    annotation.set_in_layout(False)
