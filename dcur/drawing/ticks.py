"""The data's labels as text in a figure, and as places along an axis."""

import textwrap
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dcur.drawing.figure import matplotlib
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices

_LONGEST = 40  # characters
_TEX = str.maketrans({sign: f"\\symbol{{{ord(sign)}}}" for sign in "\\{}$&#^_%~"})


def verbatim(words: str) -> str:
    """Words that matplotlib shows as they are, not as a formula."""
    settings = matplotlib().rcParams
    if settings["text.usetex"]:
        return words.translate(_TEX)
    return words.replace("$", r"\$") if settings["text.parse_math"] else words


def fitted(words: str, inches: float) -> str:
    """Verbatim, in lines no longer than about this."""
    return verbatim("\n".join(textwrap.wrap(words, max(19, int(11 * inches)))))


def short(label: Any) -> str:
    """A label that fits into a figure."""
    if isinstance(label, np.timedelta64):
        label = label.astype("timedelta64[us]").item()
    words = f"{label:.5g}" if isinstance(label, np.float32) and abs(label) < 1e3 else text(label)
    if hasattr(label, "calendar"):
        words = words.removesuffix(" 00:00:00")
    return words if len(words) <= _LONGEST else f"{words[: _LONGEST - 1]}…"


def with_units(name: Hashable | None, attrs: Mapping[Any, Any]) -> str:
    """``long_name [units]``, as xarray words it."""
    name = attrs.get("long_name", attrs.get("standard_name", name))
    words = [] if name is None else [short(name)]
    units = attrs.get("units", attrs.get("unit"))
    return " ".join(words if units is None else [*words, f"[{short(units)}]"])


def quantity(frame: Frame) -> str:
    """What the values are. Complex ones are drawn by their magnitude."""
    name = with_units(frame.name, frame.attrs)
    return f"magnitude of {name or 'value'}" if frame.dtype.kind == "c" else name


def label_at(frame: Frame, axis: int, position: int) -> str:
    label = frame.labels(frame.dims[axis], np.array([position]))[0]
    return f"#{position}" if isinstance(label, str) and not label.strip() else short(label)


def place(frame: Frame, positions: Mapping[int, int]) -> str:
    """``band = 850 [nm], y = 3`` for positions along some axes."""
    words = []
    for axis, position in positions.items():
        dim = frame.dims[axis]
        units = _attrs(frame, dim).get("units")
        label = label_at(frame, axis, position)
        named = len(positions) == 1 and units is not None
        words.append(f"{short(dim)} = {label}{f' [{short(units)}]' if named else ''}")
    return ", ".join(words if len(words) <= 6 else [*words[:5], "…"])


def share(shown: int, count: int, what: str) -> str:
    return f"the {count:,} {what}" if shown == count else f"{shown} of the {count:,} {what}"


def _attrs(frame: Frame, dim: Hashable) -> Mapping[Any, Any]:
    return frame.coords.variables[dim].attrs if dim in frame.coords.variables else {}


def _make_a_scale(values: Array) -> bool:
    """Their order is free, as for the bands of overlapping spectrometers. But not if many repeat,
    nor if they wrap around, as longitudes may: neighbours would stand at opposite ends."""
    if not np.isfinite(values).all():
        return False
    steps, gaps = np.diff(values), np.diff(np.unique(values))
    if (steps > 0).all() or (steps < 0).all():
        return True
    wraps = np.abs(steps).max() == np.ptp(values) and gaps.size and gaps.max() > 3 * np.median(gaps)
    return len(gaps) + 1 >= 0.9 * len(values) and not wraps


class Ruler:
    """One dimension along an axis of a figure.

    Numbers and dates stand at their values, if they make a scale. Any other labels stand at their
    positions, and the ticks name them.
    """

    def __init__(self, frame: Frame, axis: int) -> None:
        self._frame, self._axis, dim = frame, axis, frame.dims[axis]
        self.length = frame.shape[axis]
        self.name = with_units(dim, _attrs(frame, dim))
        self.is_labelled = dim in frame.coords.variables
        labels = frame.coords.variables[dim].values if self.is_labelled else np.zeros(0)
        self._zone = getattr(frame.coords.indexes.get(dim), "tz", None)
        if self._zone is not None:
            labels = frame.coords.indexes[dim].tz_convert(None).to_numpy()
        # Nothing lies between two genes, so no line may join them.
        self.is_categorical = labels.dtype.kind in "USOTb" and not hasattr(labels[0], "calendar")
        self._are_dates = labels.dtype.kind == "M"
        self._values: Array | None = None
        if self.is_labelled and labels.dtype.kind in "iufM":
            values = matplotlib("dates").date2num(labels) if self._are_dates else labels
            if _make_a_scale(values := values.astype(float)):
                self._values = values
        self._are_whole = labels.dtype.kind in "iu"

    @property
    def has_scale(self) -> bool:
        return self._values is not None

    def places(self, positions: Indices) -> Array:
        return positions if self._values is None else self._values[positions]

    def order(self, positions: Indices) -> Indices:
        """What makes these positions run one way along the axis."""
        places = self.places(positions)
        descend = (np.diff(places) < 0).all()
        return np.arange(len(places)) if descend else np.argsort(places, kind="stable")

    @cached_property
    def overhang(self) -> float:
        """The inches that long tick labels need beyond those of numbers."""
        return 0.075 * max(self._widest - 4, 0)

    @cached_property
    def _widest(self) -> int:
        if self.has_scale or not self.is_labelled:
            return 0
        some = np.linspace(0, self.length - 1, 12).astype(int)
        return max(len(self._tick(position)) for position in some)

    def mark(self, axis: Any, inches: float) -> None:
        """Put the name and the ticks on a matplotlib axis of this length."""
        ticker, dates = matplotlib("ticker"), matplotlib("dates")
        axis.set_label_text(fitted(self.name, inches))
        if self.has_scale and self._are_dates:
            locator = dates.AutoDateLocator(
                self._zone, minticks=3, maxticks=max(7, int(1.5 * inches))
            )
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator, self._zone))
        elif self.is_labelled and not self.has_scale:
            self._name_ticks(axis, inches)
        elif self._are_whole or not self.is_labelled:
            axis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))

    def _name_ticks(self, axis: Any, inches: float) -> None:
        ticker, widest = matplotlib("ticker"), self._widest
        across = axis.axis_name == "x"
        tilted = across and (widest > 10 or (self.is_categorical and widest > 3))
        room = inches / (0.11 * (widest + 2) if across and not tilted else 0.3)
        axis.set_major_locator(ticker.MaxNLocator(max(2, int(room)), integer=True, min_n_ticks=1))
        axis.set_major_formatter(ticker.FuncFormatter(self._tick))
        if tilted:
            for label in axis.get_ticklabels():
                label.set(rotation=35, horizontalalignment="right", rotation_mode="anchor")

    def _tick(self, position: float, _: Any = None) -> str:
        if position != int(position) or not 0 <= position < self.length:
            return ""
        return verbatim(label_at(self._frame, self._axis, int(position)))
