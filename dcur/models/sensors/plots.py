"""Pictures of sensors: where they stand, on the map of the uncertainty, and what each one gains."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.drawing import marks
from dcur.drawing.figure import CURVE, Picture, Size, matplotlib, panel, panels
from dcur.drawing.ticks import quantity
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.labels import georeference
from dcur.labels.frame import text
from dcur.labels.geographic import in_degrees, is_latitude
from dcur.linalg.matrices import Array
from dcur.models.names import place_names
from dcur.models.sensors.regression import Regression

_MOST_NUMBERED = 12  # more numbers would hide the map
_MAP_ENLARGEMENT = 1.4  # over a panel among many, so that the numbers have room
_WIDE = 8.0  # inches; wider panels go one under another
_SCATTER = (6.4, 5.2)  # inches, for a map of stations or nodes
_DOTS_AREA = 40_000  # square points, shared among the dots of all places
_DOT_AREAS = (2, 70)  # the least and the most for one dot
_ROBUST_PERCENTILES = (2, 98)
_LEAST_COSINE = 0.2  # of the latitude, so that a polar map is not stretched without bound


class SensorPlots:
    """Pictures of `dcur.apps.Sensors`. The arguments are those of `dcur.plot.Plots`."""

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        self._frame = regression.picks.frame

    def __call__(
        self,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Array:
        """Draw the sensors on each variable's uncertainty, and the error by their number.

        Return the Axes of the maps, and last that of the error.
        """
        views = {
            name: self._view(name, x, y, sel, isel) for name in variables_with_slabs(self._frame)
        }
        width, height = np.max([CURVE, *map(_map_size, views.values())], axis=0)
        axes = panels(ax, figsize, len(views) + 1, 1 if width > _WIDE else 2, (width, height))
        for own, (name, view) in zip(axes, views.items(), strict=False):
            self._draw_map(name, view, own, style)
        self._draw_errors(axes[-1])
        return axes

    def _for_report(self) -> Iterator[Picture]:
        caption = (
            "The standard error of a prediction at each place. The most important sensors are "
            "numbered as in the table."
        )
        for name in variables_with_slabs(self._frame):
            draw = partial(self._draw_map, name, self._view(name), None, {"robust": True})
            yield Picture("Sensors and uncertainty", caption, draw).of_variable(self._frame, name)
        caption = "What the first few sensors would achieve alone, relative to the anomalies."
        yield Picture("Error by number of sensors", caption, partial(self._draw_errors, None))

    def _view(self, name: Hashable, *window: Any) -> View:
        """Return a view of one variable's slabs, whose values are named as standard errors."""
        frame = self._frame.variables[name]
        units = {key: value for key, value in frame.attrs.items() if key == "units"}
        frame = replace(frame, name="standard error", attrs=units)
        return View.of(frame, frame.dims.index(self._regression.picks.dim), *window)

    def _draw_map(self, name: Hashable, view: View, ax: Any, style: Mapping[str, Any]) -> Any:
        """Draw one variable's uncertainty, and on it the sensors that measure that variable."""
        regression = self._regression
        ax = panel(ax, None, _map_size(view))
        errors = regression.standard_errors(np.ones(len(regression.errors), bool))
        own = errors[list(self._frame.variables).index(name)]
        heading = self._frame.qualified(
            name, "{variable}: {plain}", "the sensors, on the uncertainty"
        )
        if where := view.where():
            heading += f" at {where}"
        if on_map := _scattered(view):
            _draw_places(ax, view, on_map, np.asarray(own).ravel(), style)
            marks.title(ax, heading)
        else:
            shown = view.read(own, 0)
            usual = {"cmap": "viridis"} if view.window.is_image else {"color": marks.MUTED}
            view.draw(ax, shown, view.layers(shown)[0], heading, {**usual, **style})
        for variable, ranks, index in self._frame.split_fibers(
            regression.picks.positions("fibers")
        ):
            if variable == name:
                _mark_sensors(ax, view, ranks, index)
        return ax

    def _draw_errors(self, ax: Any) -> Any:
        """Draw the training error of the first 1, 2, ... sensors, and the held-out error of all."""
        ax = panel(ax, None)
        errors = self._regression.errors
        marker = "o" if len(errors) <= marks.FEW_POINTS else None
        counts = np.arange(1, len(errors) + 1)
        ax.plot(counts, errors, marker=marker, markersize=3, label="on the training slabs")
        held_out = self._regression.held_out_error
        ax.plot(len(errors), held_out, "D", color=marks.ACCENT, label="on held-out slabs")
        ax.set(xlabel="sensors", ylabel="relative error", ylim=(0, None))
        ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))
        ax.legend(frameon=False, fontsize="small")
        marks.title(ax, "the error by number of sensors")
        return ax


def _scattered(view: View) -> list[xr.DataArray]:
    """Return the y and x of stations or nodes, if a slab is a list of such."""
    frame = view.frame
    shown = tuple(frame.dims[axis] for axis in view.window.shown)
    on_map = [frame.coords[name] for name in georeference.map_coords(frame.coords) or ()]
    return on_map if len(frame.dims) == 2 and all(c.dims == shown for c in on_map) else []


def _draw_places(
    ax: Any, view: View, on_map: list[xr.DataArray], values: Array, style: Mapping[str, Any]
) -> None:
    """Draw a dot for each station or node, in the colour of its value."""
    y, x = on_map
    area = np.clip(_DOTS_AREA / len(values), *_DOT_AREAS)
    usual = {"cmap": "viridis", "s": area, "linewidths": 0, "rasterized": True}
    style = dict(style)
    if style.pop("robust", False):  # as xarray understands it for an image
        usual["vmin"], usual["vmax"] = np.nanpercentile(values, _ROBUST_PERCENTILES)
    has_colorbar = style.pop("add_colorbar", True)
    dots = ax.scatter(x.values, y.values, c=values, **{**usual, **style})
    if has_colorbar:
        ax.figure.colorbar(dots, ax=ax, label=quantity(view.frame))
    ax.set(xlabel=text(x.name), ylabel=text(y.name))
    if is_latitude(y.name, y.attrs):
        middle = np.deg2rad(float(in_degrees(y.variable).mean()))
        ax.set_aspect(1 / max(np.cos(middle), _LEAST_COSINE), "datalim")


def _map_size(view: View) -> Size:
    if _scattered(view):
        return _SCATTER
    width, height = view.size
    return _MAP_ENLARGEMENT * width, _MAP_ENLARGEMENT * height


def _mark_sensors(ax: Any, view: View, ranks: Array, index: Mapping[Hashable, Array]) -> None:
    """Put a dot at each sensor, whatever its position along dimensions that are not shown.

    ``ranks`` count from 0 in the order of importance. Under a curve, the dots lie on the axis.
    """
    if on_map := _scattered(view):
        down, across = (own.values[index[own.dims[0]]] for own in on_map)
        look = {"facecolors": "none", "edgecolors": marks.ACCENT, "linewidths": 1.6, "s": 110}
    else:
        along = zip(view.label_axes, view.window.shown, strict=True)
        places = [label_axis.places(index[view.frame.dims[axis]]) for label_axis, axis in along]
        across = places[-1]
        down = places[0] if view.window.is_image else np.zeros(len(across))
        look = {"c": marks.ACCENT, "edgecolors": "white", "s": 30}
    ax.scatter(across, down, zorder=3, clip_on=False, **look)
    words = np.array([str(rank + 1) for rank in ranks], object)
    # Along a curve, the axis already has the labels.
    if on_map and (names := place_names(view.frame, index)):
        words += [f": {name}" for name in names]
    named = (ranks < _MOST_NUMBERED) & np.isfinite(across) & np.isfinite(down)
    marks.name_points(ax, across[named], down[named], list(words[named]))
