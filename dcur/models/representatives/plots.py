"""Pictures of representatives: where they lie among all slabs, their weights, and their values."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Picture, Size, figure, grid, matplotlib, stacked
from dcur.drawing.thinning import CURVE_POINTS, even_positions
from dcur.drawing.ticks import LabelAxis, label_at, verbatim
from dcur.drawing.views import View, refuse_named_slab, views_by_variable
from dcur.drawing.window import Indexers
from dcur.drawing.words import Words
from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.times import Times
from dcur.linalg.matrices import Array, Indices
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.durations import Durations
from dcur.models.representatives.period_plots import SERIES_ROW, SeriesPanels, period_noun
from dcur.models.representatives.periods import Periods

_MOST_SLABS = 12  # of one variable; the heaviest are shown
_MOST_STRIPS = 4  # of images that are too wide to stand side by side
_IMAGES_IN_A_ROW = 4
_MOST_NAMED = 16  # more labels would hide the dots
_MOST_NAMED_ROWS = 32  # the panel grows to name so many representatives
_ROW = 0.2  # inches for each named one
_ROW_MARGINS = 0.9  # inches for the title and the axis below
_MOST_CYCLED = 10  # colours in matplotlib's cycle
_TURBO_RANGE = (0.04, 0.96)  # its ends are both nearly black
_CURVES: Size = (9.0, 3.0)
_ASSIGNMENT: Size = (11.0, 3.4)
_ASSIGNMENT_WIDTHS = (4, 1)  # of the slabs and of the weights
_SCORES: Size = (9.0, 4.2)
_RING_AREAS = (15, 8000)  # square points: the least for one, and the most for all together
_LARGEST_MEAN_RING = 150  # square points
_DOTS_AREA = 5000  # square points, shared among the dots of all slabs
_DOT_AREAS = (3, 22)  # the least and the most for one dot


@dataclass(frozen=True)
class _Section:
    """A row of the overview, and a picture of the report. ``draw`` takes a part of a figure."""

    heading: str
    caption: str
    size: Size
    draw: Callable[[Any], Array]

    def alone(self) -> Array:
        return self.draw(figure(self.size))


def _with_dates(frame: Frame, dim: Hashable) -> Frame:
    """Return the frame with dates along ``dim`` in place of the ISO text that a table has."""
    labels = frame.coords.indexes.get(dim)
    times = Times.of(labels) if labels is not None and labels.inferred_type == "string" else None
    if times is None:
        return frame
    return replace(frame, coords=frame.coords.assign_coords({dim: times.clock.rename(dim)}))


class RepresentativePlots:
    """Pictures of `dcur.apps.Representatives`. The arguments are those of `dcur.plot.Plots`.

    A representative has the same colour in every panel. ``durations`` gives the duration curves of
    the fitted data, or for None those that need no read.
    """

    def __init__(
        self,
        clustering: Clustering,
        periods: Periods | None,
        durations: Callable[[Any], Durations | None],
    ) -> None:
        self._clustering = clustering
        self._periods = periods
        self._durations = durations
        self._frame = clustering.picks.frame
        self._dated_frame = _with_dates(self._frame, clustering.picks.dim)
        self._noun = Words.of(self._frame, clustering.picks.axis).slabs
        if periods is not None:
            self._noun = period_noun(periods)

    def __call__(
        self,
        data: Any = None,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Array:
        """Draw the representatives among all slabs, and then their values. Return the Axes.

        Periods are drawn on the record, with duration curves. Those of a lazy record are drawn
        only if it is passed as ``data``. Periods become images if ``x``, ``y``, ``sel``, ``isel``
        or a style is given.
        """
        sections = list(self._sections(data, (x, y, sel, isel), style))
        widths, heights = zip(*(section.size for section in sections), strict=True)
        parts = stacked(max(widths), heights, figsize)
        return np.hstack([own.draw(part) for own, part in zip(sections, parts, strict=True)])

    def _for_report(self, data: Any) -> Iterator[Picture]:
        style = {"robust": True} if self._periods is None else {}
        needs_data = self._periods is not None and self._durations(None) is None
        for section in self._sections(data if needs_data else None, (), style):
            yield Picture(section.heading, section.caption, section.alone)

    def _sections(
        self, data: Any, window: tuple[Any, ...], style: Mapping[str, Any]
    ) -> Iterator[_Section]:
        """Yield the rows of panels, the most important first."""
        if self._periods is None:
            if data is not None:
                raise InputError("Only periods are drawn against the data. Call plot() without it.")
            yield from self._sample_sections()
        else:
            yield self._assignment_section()
            series = SeriesPanels(self._clustering, self._periods, self._durations(data))
            caption = f"The values in falling order, with each {self._noun.one} at its weight."
            if series.durations is None:
                caption += " The record's own curves need the data, which was not at hand."
            yield _Section("Duration curves", caption, SERIES_ROW, series.draw_durations)
            if not style and all(given is None for given in window):
                caption = f"The course of each chosen {self._noun.one}, in its colour above."
                draw = partial(series.draw_courses, colours=self._colours)
                yield _Section(f"The chosen {self._noun.many}", caption, SERIES_ROW, draw)
                return
        views = views_by_variable(self._frame, self._clustering.picks.dim, *window)
        for name, view in views.items():
            refuse_named_slab(view)
            heading = self._frame.qualified(name, "{variable}: {plain}", "Representatives")
            caption = f"Each is one {self._noun.one} of the data."
            draw = partial(self._draw_slabs, name, view, style)
            yield _Section(heading, caption, self._size_of_slabs(view), draw)

    def _sample_sections(self) -> Iterator[_Section]:
        """Yield the picks among all, and their rows too if those are few or run over time."""
        clustering = self._clustering
        if clustering.scores is not None:
            caption = (
                f"The {self._noun.many} in the plane in which they differ most, each in the colour "
                "of its representative. Rings mark those, and grow with their weights."
            )
            yield _Section("The picks among all", caption, _SCORES, self._draw_scores)
        labels = self._dated_frame.labels(clustering.picks.dim, clustering.positions)
        is_dated = labels.dtype.kind == "M" or hasattr(labels[0], "hour")
        if clustering.scores is None or is_dated:
            yield self._assignment_section()

    def _assignment_section(self) -> _Section:
        caption = (
            f"Each {self._noun.one}, in the row of its representative, which has a ring. The "
            "weight is how much that counts in a model that is run on the representatives alone."
        )
        width, least = _ASSIGNMENT
        size = (width, max(least, _ROW_MARGINS + _ROW * len(self._named_rows)))
        return _Section("Assignment and weights", caption, size, self._draw_assignment)

    @property
    def _named_rows(self) -> Indices:
        """The numbers of the representatives whose rows are named: all, or evenly spaced ones."""
        count = len(self._clustering.positions)
        return np.arange(0, count, math.ceil(count / _MOST_NAMED_ROWS))

    @cached_property
    def _colours(self) -> Array:
        """The colour of each representative, as RGBA: shape (k, 4)."""
        count = len(self._clustering.positions)
        if count <= _MOST_CYCLED:
            return matplotlib("colors").to_rgba_array([f"C{number}" for number in range(count)])
        shades = np.linspace(*_TURBO_RANGE, count)
        if self._periods is None and self._clustering.scores is not None:
            # Too many to tell apart, so those that are alike get colours that are alike.
            across, _ = self._clustering.scores.of(self._clustering.positions).T
            shades = shades[np.argsort(np.argsort(across))]
        return matplotlib().colormaps["turbo"](shades)

    def _headline(self) -> str:
        """Return the likes of ``12 of the 366 days``."""
        counts = self._clustering.counts
        return self._noun.share(len(counts), counts.sum())

    def _draw_scores(self, part: Any) -> Array:
        """Draw the slabs by their first two principal components, with rings around the picks."""
        clustering = self._clustering
        assert clustering.scores is not None
        slabs, scores = clustering.scores
        (ax,) = axes = grid(part, 1, 1)
        area = np.clip(_DOTS_AREA / len(slabs), *_DOT_AREAS)
        ax.scatter(*scores.T, area, self._colours[clustering.members[slabs]], linewidths=0)
        weights = clustering.weights
        least, in_all = _RING_AREAS
        mean_area = min(in_all / len(weights), _LARGEST_MEAN_RING)
        areas = least + area + mean_area * weights / (weights.mean() or 1)
        across, up = clustering.scores.of(clustering.positions).T
        ax.scatter(across, up, areas, "none", edgecolors="black", linewidths=0.8)
        ax.set(xlabel="first principal component", ylabel="second principal component")
        if len(weights) <= _MOST_NAMED:
            marks.name_points(ax, across, up, self._names(clustering.positions))
        marks.title(ax, f"{self._headline()}; a larger ring stands for more")
        return axes

    def _draw_assignment(self, part: Any) -> Array:
        """Draw a dot for each slab in the row of its representative, and that one's weight."""
        axes = part.subplots(1, 2, sharey=True, width_ratios=_ASSIGNMENT_WIDTHS)
        ax, for_weights = axes
        clustering = self._clustering
        positions = clustering.positions
        label_axis = LabelAxis(self._dated_frame, clustering.picks.axis)
        present = np.flatnonzero(clustering.members >= 0)
        slabs = present[even_positions(len(present), CURVE_POINTS)]
        members = clustering.members[slabs]
        numbers = np.arange(len(positions))
        ax.scatter(label_axis.places(slabs), members, 12, self._colours[members], linewidths=0)
        ax.scatter(label_axis.places(positions), numbers, 70, "none", edgecolors="black")
        label_axis.mark(ax.xaxis, marks.inches(ax)[0])
        named = self._named_rows
        ax.set_yticks(named, map(verbatim, self._names(positions[named])))
        ax.set_ylim(len(positions) - 0.3, -0.7)
        marks.title(ax, f"{self._headline()}, and those that each stands for")

        for_weights.barh(numbers, clustering.weights, color=self._colours)
        for_weights.set_xlabel("weight")
        marks.title(for_weights, "their weights")
        return axes

    def _names(self, positions: Indices) -> list[str]:
        """Name slabs. Text such as 2020-01 stays, since its date would be longer."""
        axis = self._clustering.picks.axis
        frames = (self._frame, self._dated_frame)
        return [
            min((label_at(frame, axis, at) for frame in frames), key=len)
            for at in positions.tolist()
        ]

    def _shown(self, view: View) -> Indices:
        """Return the numbers of the representatives that are drawn, the heaviest first."""
        is_strip = view.window.is_image and view.wrap == 1
        return self._clustering.heaviest_first[: _MOST_STRIPS if is_strip else _MOST_SLABS]

    def _columns(self, view: View) -> int:
        """Return how many images stand in a row, so that the rows are about equally full."""
        count = len(self._shown(view))
        return math.ceil(count / math.ceil(count / min(view.wrap, _IMAGES_IN_A_ROW)))

    def _size_of_slabs(self, view: View) -> Size:
        if not view.window.is_image:
            width, height = _CURVES
            return width, height + view.label_axes[0].overhang_below
        columns = self._columns(view)
        return columns * view.size[0], math.ceil(len(self._shown(view)) / columns) * view.size[1]

    def _as_compared(self, name: Hashable, view: View) -> tuple[View, Any]:
        """Return one variable's representatives less their mean, and the view that says so.

        Curves stay as they are, and so does sparse data. The columns of a table, which may be in
        any units, are divided by their scale too.
        """
        clustering = self._clustering
        number = list(self._frame.variables).index(name)
        own = clustering.standardizer.variables[number]
        slabs = clustering.tensors[number]
        if own.mean is None or lazy.holds_sparse(slabs):
            return view, slabs
        anomalies = own.centred(slabs, clustering.positions)
        if view.window.is_image:
            return view.as_anomalies(), anomalies
        scale = own.scale
        if scale is None or scale.varies_by_slab or not view.label_axes[0].is_categorical:
            return view, slabs
        return view.showing("anomaly / scale", has_units=False), anomalies / scale.like(anomalies)

    def _draw_slabs(self, name: Hashable, view: View, style: Mapping[str, Any], part: Any) -> Array:
        """Draw one variable's representatives: images on one colour scale, or curves together."""
        clustering = self._clustering
        numbers = self._shown(view)
        view, values = self._as_compared(name, view)
        ascending = np.sort(numbers)
        slabs = view.read(values, ascending)
        layers = view.layers(slabs)[np.searchsorted(ascending, numbers)]
        count = len(clustering.positions)
        heading = self._noun.share(len(numbers), count, "chosen")
        if len(numbers) < count:
            heading += ", the heaviest"
        if view.window.is_image:
            axes = grid(part, len(numbers), self._columns(view))
            if len(numbers) < count:
                part.suptitle(verbatim(heading), fontsize="medium")
            shared = view.colour_scale(layers, style)
            for ax, number, layer in zip(axes, numbers, layers, strict=True):
                where = view.where(clustering.positions[number])
                heading = f"{where}, for {self._noun.counted(clustering.counts[number])}"
                view.draw(ax, slabs, layer, heading, shared)
            return axes
        axes = grid(part, 1, 1)
        if where := view.where():
            heading += f" at {where}"
        for number, layer in zip(numbers, layers, strict=True):
            view.draw(axes[0], slabs, layer, heading, {"color": self._colours[number], **style})
        return axes
