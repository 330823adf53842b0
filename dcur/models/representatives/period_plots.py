"""Pictures of representative periods: their duration curves and their course, series by series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Size, grid, matplotlib
from dcur.drawing.ticks import fitted, label_at, quantity, short
from dcur.drawing.words import Noun
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.durations import (
    SHARES,
    Durations,
    duration_curve,
    leading_series,
    read_series,
)
from dcur.models.representatives.periods import STEP, Periods

SERIES_ROW: Size = (11.0, 2.7)  # a panel for each series
_HOUR = 3600  # seconds
_DAY = 24 * _HOUR
_NAMED_LENGTHS: dict[float, str] = {_DAY: "day", 7 * _DAY: "week"}
_MOST_IN_HOURS = 3 * _DAY  # longer periods are told in days
_RECORD = {"color": "0.72", "linewidth": 4}


def period_noun(periods: Periods) -> Noun:
    """Return what the periods are called."""
    return Noun.of(_NAMED_LENGTHS.get(periods.clock.length if periods.clock else 0, "period"))


@dataclass(frozen=True)
class SeriesPanels:
    """Rows of panels for the series that vary most. The record's ``durations`` may be unknown."""

    clustering: Clustering
    periods: Periods
    durations: Durations | None

    def draw_durations(self, part: Any) -> Array:
        """Draw each series' duration curve on the periods, and that of the record behind it."""
        axes = self._row(part)
        weights = self.clustering.weights
        step_weights = weights.repeat(self.periods.length)
        chosen = period_noun(self.periods).counted(len(weights), "weighted")
        for number, (ax, values) in enumerate(zip(axes, self._values, strict=True)):
            if self.durations is not None:
                ax.plot(100 * SHARES, self.durations.curves[number], label="record", **_RECORD)
            curve = duration_curve(values.ravel(), step_weights)
            ax.plot(100 * SHARES, curve, color="black", linewidth=1.1, label=chosen)
            ax.set(xlabel="time at or above this value [%]", xlim=(-1, 101))
        count = sum(own.size for own in self.clustering.tensors) // self._values[0].size
        if len(axes) < count:
            heading = f"{len(axes)} of the {count:,} series, those that vary most"
            part.suptitle(heading, fontsize="medium")
        axes[0].legend(frameon=False, fontsize="small")
        return axes

    def draw_courses(self, part: Any, colours: Array) -> Array:
        """Draw each series through each period, in that one's colour."""
        axes = self._row(part)
        times, name = self._times()
        for ax, values in zip(axes, self._values, strict=True):
            for course, colour in zip(values, colours, strict=True):
                ax.plot(times, course, color=colour, linewidth=1.1)
            ax.set_xlabel(name)
            ticks = matplotlib("ticker").MaxNLocator(7, integer=True, steps=[1, 2, 3, 6, 10])
            ax.xaxis.set_major_locator(ticks)
        return axes

    @cached_property
    def _series(self) -> Indices:
        if self.durations is not None:
            return self.durations.series
        return leading_series(self.clustering.slabs, [self.periods.dim, STEP])

    @cached_property
    def _values(self) -> Array:
        """The s series in the k periods: shape (s, k, steps)."""
        return read_series(self.clustering.slabs, [self.periods.dim, STEP], self._series)

    def _row(self, part: Any) -> Array:
        """Add a panel for each series to a ``part`` of a figure, with its name and its units."""
        frames = list(self.clustering.picks.frame.variables.values())
        axes = grid(part, len(self._series), len(self._series))
        for ax, (variable, position) in zip(axes, self._series, strict=True):
            frame = frames[variable]
            ax.set_ylabel(fitted(quantity(frame), marks.inches(ax)[1]))
            marks.title(ax, self._name(frame, position))
        return axes

    def _name(self, frame: Frame, position: int) -> str:
        """Name a series by its labels, after its variable unless that is the only one."""
        axes = [axis for axis, dim in enumerate(frame.dims) if dim not in (self.periods.dim, STEP)]
        index = np.unravel_index(position, [frame.shape[axis] for axis in axes])
        words = []
        for axis, at in zip(axes, index, strict=True):
            label = label_at(frame, axis, int(at))
            is_name = len(axes) == 1 and label[0].isalpha()
            words.append(label if is_name else f"{short(frame.dims[axis])} {label}")
        if not words:
            return "the series" if frame.name is None else short(frame.name)
        where = ", ".join(words)
        return self.clustering.picks.frame.qualified(frame.name, "{variable}: {plain}", where)

    def _times(self) -> tuple[Array, str]:
        """Return where a period's steps lie in it, and the name of that axis."""
        clock = self.periods.clock
        if clock is None:
            return np.arange(self.periods.length), "step of the period"
        unit, seconds = ("hours", _HOUR) if clock.length <= _MOST_IN_HOURS else ("days", _DAY)
        times = np.array(clock.slots) * clock.length / clock.n_slots / seconds
        return times, f"{unit} into the {period_noun(self.periods).one}"
