"""The three ways to lay values out on a panel: along a curve, on a grid, and at places on a map.

Each takes the ``positions`` that were read along the shown axes, and values of that shape.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.colours import colour_scale, with_missing
from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.places import Places, true_aspect
from dcur.drawing.ticks import LabelAxis, fitted, with_units
from dcur.drawing.window import Window
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices

Style = Mapping[str, Any]
Index = Mapping[Hashable, Indices]

SHARED_RANGE = "shared_range"  # in a style: the extremes of all panels on one colour scale

_CURVE_PANEL: Size = (4.0, 2.2)  # four to a row
# A curve ignores these options, so that one call suits slabs of any order.
_FOR_IMAGES = {"cmap", "vmin", "vmax", "norm", "center", "robust", "add_colorbar", "yincrease"}
# And a map of places ignores these, since its slabs are curves if they have no coordinates.
_FOR_CURVES = {"color", "c", "linestyle", "ls", "marker", "markersize", "ms", "drawstyle"}

_DOTS_SHARE = 0.55  # of a panel's area, what the dots of many stations cover together
_DOT_AREAS = (3, 45)  # square points: the least and the most for one dot
_SQUARE_POINTS = 72**2  # in a square inch
_DOT_MARGIN = 0.05  # of the map's extent, so that no dot is cut off
_HALO = 3.5  # times a dot's area, for the tint around it


@dataclass(frozen=True)
class Curve:
    """Values along one dimension."""

    along: LabelAxis

    @property
    def size(self) -> Size:
        width, height = _CURVE_PANEL
        width = max(width, self.along.room_for_names / marks.IMAGE_SHARE)
        return width, height + self.along.overhang_below

    def draw(
        self, ax: Any, positions: Sequence[Indices], values: Array, name: str, style: Style
    ) -> None:
        style = {key: value for key, value in style.items() if key not in _FOR_IMAGES}
        marks.curve(ax, self.along, positions[0], values, **style)
        marks.label_curve_axes(ax, self.along, name)

    def locate(self, index: Index) -> tuple[Array, Array]:
        x = self.along.places(index[self.along.dim])
        return x, np.zeros(len(x))

    def shade(self, ax: Any, positions: Sequence[Indices], flags: Array, colour: Any) -> None:
        x, order = self.along.cells(positions[0])
        # One row of cells, as high as the panel.
        _tint(ax, x, np.array([0, 1]), flags[None, order], colour, ax.get_xaxis_transform())


@dataclass(frozen=True)
class Grid:
    """Values over two dimensions. If it is a map, a unit down is ``aspect`` units across."""

    down: LabelAxis
    across: LabelAxis
    aspect: float | None = None

    @property
    def size(self) -> Size:
        down, across = self.down, self.across
        shape = across.length / down.length
        if self.aspect is not None:
            shape = across.extent / (self.aspect * down.extent)
        width, height = marks.image_size(shape)
        return width + down.overhang, height + across.overhang_below

    def draw(
        self, ax: Any, positions: Sequence[Indices], values: Array, name: str, style: Style
    ) -> Any:
        """Draw the image, and return its colour bar if it has one."""
        style = colour_scale(values, style)
        down, across = self.down, self.across
        # Coordinates rise upwards, as in xarray. Plain rows run downwards, as in a photograph.
        upwards = style.pop("yincrease", down.has_scale)
        with_bar = style.pop("add_colorbar", True)
        shared = style.pop(SHARED_RANGE, ())
        style["cmap"] = with_missing(style.get("cmap"))

        x, y, ordered = self._cells(positions, values)
        mesh = ax.pcolormesh(x, y, np.ma.masked_invalid(ordered), **{"rasterized": True} | style)
        ax.set(xlim=sorted(x[[0, -1]]), ylim=sorted(y[[0, -1]], reverse=not upwards))
        width, height = marks.inches(ax)
        across.mark(ax.xaxis, marks.IMAGE_SHARE * width)
        down.mark(ax.yaxis, height)
        is_photograph = not (down.is_labelled or across.is_labelled)
        if self.aspect is not None:
            marks.keep_aspect(ax, self.aspect)
        elif is_photograph and marks.is_compact(down.length / across.length):
            ax.set_aspect("equal")
        return marks.colour_bar(ax, mesh, name, shared) if with_bar else None

    def locate(self, index: Index) -> tuple[Array, Array]:
        return self.across.places(index[self.across.dim]), self.down.places(index[self.down.dim])

    def shade(self, ax: Any, positions: Sequence[Indices], flags: Array, colour: Any) -> None:
        _tint(ax, *self._cells(positions, flags), colour, ax.transData)

    def _cells(self, positions: Sequence[Indices], values: Array) -> tuple[Array, Array, Array]:
        """Return the edges of the cells across and down, and the values in their order."""
        y, rows = self.down.cells(positions[0])
        x, columns = self.across.cells(positions[1])
        return x, y, values[np.ix_(rows, columns)]


@dataclass(frozen=True)
class Scattered:
    """Values at `Places`, and at their positions: dots for stations, a surface for a mesh."""

    places: Places

    @property
    def size(self) -> Size:
        x, y = self.places.points
        return marks.image_size((np.ptp(x) or 1) / (self.places.aspect * (np.ptp(y) or 1)))

    def draw(
        self, ax: Any, positions: Sequence[Indices], values: Array, name: str, style: Style
    ) -> Any:
        """Draw the map, and return its colour bar if it has one."""
        places = self.places
        values = places.flat(values)
        style = {key: value for key, value in style.items() if key not in _FOR_CURVES}
        style = colour_scale(values, style)
        upwards = style.pop("yincrease", True)
        with_bar = style.pop("add_colorbar", True)
        shared = style.pop(SHARED_RANGE, ())
        if (surface := places.surface) is None:
            drawn = self._dots(ax, values, style)
        else:
            image = np.ma.masked_invalid(surface.interpolated(values))
            edges = surface.x_edges, surface.y_edges
            drawn = ax.pcolormesh(*edges, image, **{"rasterized": True} | style)
            if (is_missing := np.isnan(values)).any():
                missing = with_missing(drawn.cmap).get_bad()
                _tint(ax, *edges, surface.flagged(is_missing), missing, ax.transData)
            if len(strays := surface.strays):
                x, y = (own[strays] for own in places.points)
                scale = {"cmap": drawn.cmap, "norm": drawn.norm}
                ax.scatter(x, y, _DOT_AREAS[0], values[strays], linewidths=0, **scale)

        ax.yaxis.set_inverted(not upwards)
        width, height = marks.inches(ax)
        ax.set_xlabel(fitted(with_units(places.x.name, places.x.attrs), width))
        ax.set_ylabel(fitted(with_units(places.y.name, places.y.attrs), height))
        marks.keep_aspect(ax, places.aspect)
        return marks.colour_bar(ax, drawn, name, shared) if with_bar else None

    def locate(self, index: Index) -> tuple[Array, Array]:
        return self.places.at(index)

    def shade(self, ax: Any, positions: Sequence[Indices], flags: Array, colour: Any) -> None:
        flags = self.places.flat(flags)
        if (surface := self.places.surface) is None:
            x, y = (own[flags] for own in self.places.points)
            ax.scatter(x, y, _HALO * self._dot_area(ax), color=colour, linewidths=0, zorder=0.9)
        else:
            edges = surface.x_edges, surface.y_edges
            _tint(ax, *edges, surface.flagged(flags), colour, ax.transData)

    def _dots(self, ax: Any, values: Array, style: Style) -> Any:
        """Draw a dot in the colour of each value, and a cross for a missing one."""
        x, y = self.places.points
        area = self._dot_area(ax)
        # The rim shows a dot whose colour is that of the paper.
        rim = {"edgecolor": "0.35", "linewidth": 0.3}
        style = matplotlib("cbook").normalize_kwargs(style, matplotlib("collections").Collection)
        dots = ax.scatter(x, y, c=values, **{"s": area, **rim, **style})
        if (missing := np.isnan(values)).any():
            ax.scatter(x[missing], y[missing], area / 2, marks.MUTED, marker="x", linewidths=0.7)
        ax.margins(_DOT_MARGIN)
        return dots

    def _dot_area(self, ax: Any) -> float:
        panel_area = _SQUARE_POINTS * min(marks.inches(ax)) ** 2
        return float(np.clip(_DOTS_SHARE * panel_area / len(self.places.points[0]), *_DOT_AREAS))


Layout = Curve | Grid | Scattered


def layout_of(frame: Frame, window: Window) -> Layout:
    """Return the layout for what a window shows."""
    if window.places is not None:
        return Scattered(window.places)
    if not window.is_image:
        return Curve(LabelAxis(frame, window.shown[0]))
    y, x = window.grid or (None, None)
    down = LabelAxis(frame, window.shown[0], y)
    across = LabelAxis(frame, window.shown[1], x)
    is_map = y is not None and down.has_scale and across.has_scale
    return Grid(down, across, true_aspect(frame.coords[y]) if is_map else None)


def _tint(ax: Any, x: Array, y: Array, flags: Array, colour: Any, transform: Any) -> None:
    """Colour the flagged cells between these edges, and leave the panel's limits as they are."""
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    cmap = matplotlib("colors").ListedColormap([colour])
    cells = np.ma.masked_equal(flags.astype(int), 0)
    ax.pcolormesh(x, y, cells, cmap=cmap, rasterized=True, transform=transform)
    ax.set(**limits)
