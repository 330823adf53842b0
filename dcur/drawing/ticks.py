"""The data's labels as text in a figure, and as places along an axis."""

import re
import textwrap
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dcur.drawing.figure import matplotlib
from dcur.drawing.words import dimension_name
from dcur.labels.frame import Frame, text
from dcur.labels.geographic import is_geographic
from dcur.linalg.matrices import Array, Indices

_LONGEST = 40  # characters of a label; a longer one would crowd out the picture
_MOST_COORDINATES = 6  # in a title, for the same reason
_LETTERS_PER_INCH = 11  # in matplotlib's usual font
_SHORTEST_LINE = 19  # characters, so that a date with its time stays whole
_FLOAT32_ROUNDED_BELOW = 1e3  # larger labels, such as map coordinates, need all their digits
_NEGLIGIBLE_STEP = 1e-4  # a label within this share of a step from zero is zero but for rounding
_DEGREE_DECIMALS = 2  # about a kilometre; a finer grid gets more
_DAY = pd.Timedelta(days=1)

# Labels that are not monotonic make a scale if nearly all differ, and they do not wrap around.
_LEAST_DISTINCT_SHARE = 0.9
_WRAP_GAP = 3  # times the median gap: the hole that wrapped longitudes leave when sorted

# Numbers in text, as in a CSV's header, are a scale if most steps are like the one before.
_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)(\.\d*)?([eE][-+]?\d+)?")  # 007 is a name
_LIKE_STEP = 2  # the greatest ratio of two like steps
_LEAST_LIKE_SHARE = 0.8  # sorted identifiers have about a third
_FEWEST_NUMBERS = 4

# The room for tick labels is estimated, since nothing can be measured before the layout.
_SAMPLED_TICKS = 32  # how many labels are looked at to find the widest
_NUMBER_LETTERS = 4  # the width of a usual number, for which every panel has room
_OVERHANG_PER_LETTER = 0.075  # inches
_LEVEL_TICK_PER_LETTER = 0.11  # inches along the axis
_TICK_PADDING = 2  # letters between level labels
_STACKED_TICK = 0.3  # inches along the axis, for a tilted label or one on a vertical axis
_LONGEST_LEVEL = 10  # letters; longer labels are tilted
_LONGEST_LEVEL_CATEGORY = 3  # less, since a category without a tick cannot be inferred
_MOST_NAMED = 16  # categories for which a panel is widened, so that each has its name
_TILT = 35  # degrees
_TILTED_HEIGHT = 0.6  # of a label's length: about the sine of the tilt
_DATES_PER_INCH = 1.5
_FEWEST_DATES = 3
_MOST_DATES_IF_SHORT = 7  # leaves matplotlib a range of counts in which to find a round interval

_ANOMALY = re.compile("[ _]?anomal(y|ies)$", re.IGNORECASE)
_UNITS = ("units", "unit")
_DEGREES = {"degrees_north": "°N", "degrees_east": "°E"}
_TEX = str.maketrans({sign: f"\\symbol{{{ord(sign)}}}" for sign in "\\{}$&#^_%~"})


def verbatim(words: str) -> str:
    """Escape text so that matplotlib shows it as it is, and never as a formula."""
    settings = matplotlib().rcParams
    if settings["text.usetex"]:
        return words.translate(_TEX)
    return words.replace("$", r"\$") if settings["text.parse_math"] else words


def fitted(words: str, inches: float) -> str:
    """Return `verbatim` text, broken into even lines of at most about this length."""
    width = max(_SHORTEST_LINE, int(_LETTERS_PER_INCH * inches))
    lines = textwrap.wrap(words, width)
    # The narrowest block of as many lines leaves no lone word on the last.
    least = max([_SHORTEST_LINE, *map(len, words.split())])
    for narrower in range(least, width if len(lines) > 1 else 0):
        if len(even := textwrap.wrap(words, narrower)) == len(lines):
            return verbatim("\n".join(even))
    return verbatim("\n".join(lines))


def short(label: Any) -> str:
    """Return a label as text that is short enough for a figure."""
    if isinstance(label, np.timedelta64):
        label = label.astype("timedelta64[us]").item()
    if isinstance(label, np.float32) and abs(label) < _FLOAT32_ROUNDED_BELOW:
        words = f"{label:.5g}"
    else:
        words = text(label)
    if isinstance(label, np.datetime64):
        words = words if np.isnat(label) else words.replace("T", " ")
    if hasattr(label, "calendar"):
        words = words.removesuffix(" 00:00:00")
    return words if len(words) <= _LONGEST else f"{words[: _LONGEST - 1]}…"


def with_units(name: Hashable | None, attrs: Mapping[Any, Any]) -> str:
    """Return ``long_name [units]`` from a name and its attributes, as xarray words it."""
    name = attrs.get("long_name", attrs.get("standard_name", name))
    words = [] if name is None else [short(name)]
    if "long_name" not in attrs and "standard_name" in attrs:
        words = [words[0].replace("_", " ")]
    units = attrs.get("units", attrs.get("unit"))
    if units is not None:
        words.append(f"[{_DEGREES.get(str(units), short(units))}]")
    return " ".join(words)


def quantity(frame: Frame, kind: str = "") -> str:
    """Return the axis label for the data's values, or for a ``kind`` of them such as "anomaly".

    Complex ones are drawn by their magnitude.
    """
    units = with_units(None, {key: frame.attrs.get(key) for key in _UNITS if key in frame.attrs})
    name = with_units(frame.name, frame.attrs).removesuffix(units).strip()
    if _ANOMALY.search(kind):
        name = _ANOMALY.sub("", name)  # the data may be called so already
    name = " ".join(filter(None, [name, kind, units])) or "value"
    return f"magnitude of {name}" if frame.dtype.kind == "c" else name


def label_at(frame: Frame, axis: int, position: int) -> str:
    """Return the `short` label at a position along an axis, or ``#position`` if it is blank.

    What does not tell it from its neighbours is left out: an hour, or the rounding of a zero.
    """
    beside = [at for at in (position - 1, position + 1) if 0 <= at < frame.shape[axis]]
    dim = frame.dims[axis]
    label, *neighbours = frame.labels(dim, np.array([position, *beside]))
    if isinstance(label, str) and not label.strip():
        return f"#{position}"
    is_date = isinstance(label, np.datetime64) or hasattr(label, "hour")
    if neighbours and (is_date or isinstance(label, np.floating)):
        step = min(abs(label - other) for other in neighbours)
        if is_date and pd.Timedelta(step) >= _DAY:
            return short(label).partition(" ")[0]
        if not is_date and abs(label) < _NEGLIGIBLE_STEP * step:
            return "0"
        if not is_date and 0 < step < np.inf and is_geographic(dim, _attrs(frame, dim)):
            return f"{round(float(label), max(_DEGREE_DECIMALS, 1 - int(np.log10(step)))):.10g}"
    return short(label)


def place(frame: Frame, positions: Mapping[int, int]) -> str:
    """Return text such as ``y = 3, x = 5`` for a position along each of some axes.

    A single coordinate also gets its units, as in ``band = 850 [nm]``.
    """
    words = []
    for axis, position in positions.items():
        dim = frame.dims[axis]
        units = _attrs(frame, dim).get("units")
        coordinate = f"{short(dimension_name(frame, dim))} = {label_at(frame, axis, position)}"
        if len(positions) == 1 and units is not None:
            coordinate += f" [{short(units)}]"
        words.append(coordinate)
    if len(words) > _MOST_COORDINATES:
        words = [*words[: _MOST_COORDINATES - 1], "…"]
    return ", ".join(words)


def share(shown: int, count: int, what: str) -> str:
    """Return text such as ``12 of the 40 slabs``, or ``the 40 slabs`` if all are shown."""
    return f"the {count:,} {what}" if shown == count else f"{shown} of the {count:,} {what}"


def whole_numbers(axis: Any) -> None:
    """Put the ticks of a matplotlib axis at round whole numbers."""
    locator = matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _attrs(frame: Frame, dim: Hashable) -> Mapping[Any, Any]:
    return frame.coords.variables[dim].attrs if dim in frame.coords.variables else {}


def _make_a_scale(values: Array) -> bool:
    """Tell whether numeric labels can be drawn at their values.

    They may come in any order, as the bands of overlapping spectrometers do. But few may repeat,
    and they must not wrap around like longitudes, or neighbours would stand at opposite ends.
    """
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values)
    if (steps > 0).all() or (steps < 0).all():
        return True
    distinct = np.unique(values)
    if len(distinct) < _LEAST_DISTINCT_SHARE * len(values):
        return False
    gaps = np.diff(distinct)
    jumps_between_ends = np.abs(steps).max() == np.ptp(values)
    has_hole = gaps.max() > _WRAP_GAP * np.median(gaps)
    return not (jumps_between_ends and has_hole)


def _as_numbers(labels: Array) -> Array:
    """Return text labels as numbers if they measure something, and otherwise as they are."""
    if labels.dtype.kind not in "UOT" or len(labels) < _FEWEST_NUMBERS:
        return labels
    if not all(isinstance(label, str) and _NUMBER.fullmatch(label.strip()) for label in labels):
        return labels
    values = np.array([float(label) for label in labels])
    merely_count = np.array_equal(values, np.arange(len(values)))  # as default names do
    if merely_count or not _make_a_scale(values) or not (steps := np.diff(values)).all():
        return labels
    ratios = steps[1:] / steps[:-1]
    if np.mean((ratios >= 1 / _LIKE_STEP) & (ratios <= _LIKE_STEP)) < _LEAST_LIKE_SHARE:
        return labels
    return values


class LabelAxis:
    """The layout of one dimension of the data along an axis of a figure.

    Numbers and dates stand at their values, if they make a scale. Any other labels stand at their
    positions, and the ticks name them. A *position* is an index into the dimension, and a *place*
    is a coordinate in the figure. ``by`` names a numeric coordinate to stand for the labels.
    """

    def __init__(self, frame: Frame, axis: int, by: Hashable | None = None) -> None:
        self.dim = frame.dims[axis]
        dim = self.dim if by is None else by
        self._frame = frame
        self._axis = axis
        self.length = frame.shape[axis]
        self.name = with_units(dimension_name(frame, dim), _attrs(frame, dim))
        self.is_labelled = dim in frame.coords.variables
        labels = frame.coords.variables[dim].values if self.is_labelled else np.zeros(0)
        self._zone = getattr(frame.coords.indexes.get(dim), "tz", None)
        if self._zone is not None:
            labels = frame.coords.indexes[dim].tz_convert(None).to_numpy()
        labels = _as_numbers(labels)
        # Nothing lies between two genes, so no line may join them.
        self.is_categorical = labels.dtype.kind in "USOTb" and not hasattr(labels[0], "calendar")
        self._are_dates = labels.dtype.kind == "M"
        self._values: Array | None = None
        if self.is_labelled and labels.dtype.kind in "iufM":
            values = matplotlib("dates").date2num(labels) if self._are_dates else labels
            values = values.astype(float)
            if _make_a_scale(values):
                self._values = values
        self._are_whole = labels.dtype.kind in "iu"

    @property
    def has_scale(self) -> bool:
        """Whether the labels stand at their values, and not at their positions."""
        return self._values is not None

    def places(self, positions: Indices) -> Array:
        """Return the coordinates in the figure of some positions."""
        return positions if self._values is None else self._values[positions]

    def order(self, positions: Indices) -> Indices:
        """Return the permutation that makes these positions run one way along the axis."""
        places = self.places(positions)
        descend = (np.diff(places) < 0).all()
        return np.arange(len(places)) if descend else np.argsort(places, kind="stable")

    def cells(self, positions: Indices) -> tuple[Array, Indices]:
        """Return the n + 1 edges of the cells around n positions, and the `order` of those."""
        order = self.order(positions)
        centres = self.places(positions)[order]
        if len(centres) == 1:
            return centres[0] + np.array([-0.5, 0.5]), order
        middles = (centres[1:] + centres[:-1]) / 2
        first = 2 * centres[0] - middles[0]
        last = 2 * centres[-1] - middles[-1]
        return np.concatenate([[first], middles, [last]]), order

    @property
    def extent(self) -> float:
        """The length of the axis, in the figure's coordinates."""
        return float(np.ptp(self.cells(np.arange(self.length))[0]))

    @cached_property
    def overhang(self) -> float:
        """The inches that long tick labels need beyond those of numbers."""
        return _OVERHANG_PER_LETTER * max(self._widest - _NUMBER_LETTERS, 0)

    @property
    def overhang_below(self) -> float:
        """The `overhang` on a horizontal axis, where long labels are tilted."""
        return _TILTED_HEIGHT * self.overhang

    @property
    def room_for_names(self) -> float:
        """The inches that it takes to name each of a few categories; 0 for other labels."""
        are_few = self.is_categorical and self.length <= _MOST_NAMED
        return _STACKED_TICK * (self.length + 1) if are_few else 0.0

    @cached_property
    def _widest(self) -> int:
        """The number of letters in the longest of a sample of named ticks."""
        if self.has_scale or not self.is_labelled:
            return 0
        some = np.linspace(0, self.length - 1, min(self.length, _SAMPLED_TICKS)).astype(int)
        return max(len(self._tick(position)) for position in some)

    def mark(self, axis: Any, inches: float) -> None:
        """Put the name and the ticks on a matplotlib axis of this length."""
        axis.set_label_text(fitted(self.name, inches))
        if self.has_scale and self._are_dates:
            self._date_ticks(axis, inches)
        elif self.is_labelled and not self.has_scale:
            self._name_ticks(axis, inches)
        elif self._are_whole or not self.is_labelled:
            whole_numbers(axis)

    def _date_ticks(self, axis: Any, inches: float) -> None:
        """Put ticks at round dates, in the labels' time zone."""
        dates = matplotlib("dates")
        most = max(_MOST_DATES_IF_SHORT, int(_DATES_PER_INCH * inches))
        locator = dates.AutoDateLocator(self._zone, minticks=_FEWEST_DATES, maxticks=most)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, self._zone))

    def _name_ticks(self, axis: Any, inches: float) -> None:
        """Put ticks at as many positions as have room, each with the label there."""
        ticker = matplotlib("ticker")
        is_horizontal = axis.axis_name == "x"
        longest_level = _LONGEST_LEVEL_CATEGORY if self.is_categorical else _LONGEST_LEVEL
        is_tilted = is_horizontal and self._widest > longest_level
        if is_horizontal and not is_tilted:
            spacing = _LEVEL_TICK_PER_LETTER * (self._widest + _TICK_PADDING)
        else:
            spacing = _STACKED_TICK
        most = max(2, int(inches / spacing))
        if most >= self.length:
            most = 2 * self.length  # the margins must not cost every second name
        axis.set_major_locator(ticker.MaxNLocator(most, integer=True, min_n_ticks=1))
        axis.set_major_formatter(ticker.FuncFormatter(self._tick))
        if is_tilted:
            for label in axis.get_ticklabels():
                label.set(rotation=_TILT, horizontalalignment="right", rotation_mode="anchor")

    def _tick(self, position: float, _: Any = None) -> str:
        """Return the text of a tick, which is empty between positions and beyond the ends."""
        if position != int(position) or not 0 <= position < self.length:
            return ""
        return verbatim(label_at(self._frame, self._axis, int(position)))
