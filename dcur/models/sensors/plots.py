"""Pictures of sensors: where they stand, on the map of the uncertainty, and what each one gains."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.colours import greys
from dcur.drawing.figure import Picture, Size, panel, panels
from dcur.drawing.leeway import MOST_SHADED, Leeway, allowed_rise
from dcur.drawing.ticks import whole_numbers
from dcur.drawing.views import View, views_by_variable
from dcur.drawing.window import Indexers
from dcur.drawing.words import Noun, Words
from dcur.engine import lazy
from dcur.linalg.matrices import Array, Indices
from dcur.models.names import place_names
from dcur.models.sensors.regression import Regression

_MOST_NUMBERED = 12  # more numbers would hide the map
_LONGEST_NAMES = 100  # letters of all names together, for the same reason
_LEAST_PANEL: Size = (5.4, 2.6)
_LEAST_HEIGHT_BESIDE = 3.8  # inches, of panels that stand side by side
_WIDE = 8.0  # inches; wider panels go one under another
_HEADROOM = 1.2  # above the largest error, for the legend
_COLOURS = "YlGnBu"  # pale where the sensors are, so that they stand out
_SENSOR = Noun.of("sensor")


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
        alternatives: bool | float = False,
        **style: Any,
    ) -> Array:
        """Draw the sensors on each variable's uncertainty, and the error by their number.

        Return the Axes of the maps, and last that of the error.
        """
        views = self._views(x, y, sel, isel)
        leeway = None
        if (share := allowed_rise(alternatives)) is not None:
            errors = self._regression.errors
            order = np.arange(len(errors))
            leeway = self._regression.alternatives.leeway("fibers", order, errors[-1], share)
            leeway = replace(leeway, noun=_SENSOR)
        width, height = np.max([_LEAST_PANEL, *(view.lone_size for view in views.values())], axis=0)
        if width > _WIDE:
            axes = panels(ax, figsize, len(views) + 1, 1, (width, height))
        else:
            wrap = 3 if len(views) == 2 else 2
            size = (width, max(height, _LEAST_HEIGHT_BESIDE))
            axes = panels(ax, figsize, len(views) + 1, wrap, size)
        for own, (name, view) in zip(axes, views.items(), strict=False):
            self._draw_map(name, view, own, style, leeway and leeway.of_variable(self._frame, name))
        self._draw_errors(axes[-1])
        return axes

    def _for_report(self) -> Iterator[Picture]:
        for name, view in self._views().items():
            place = Words.of(view.frame, view.axis).fibers.one
            caption = (
                f"The standard error of a prediction at each {place}. The "
                "most important sensors are numbered as in the table."
            )
            draw = partial(self._draw_map, name, view, None, {"robust": True})
            yield Picture("Sensors and uncertainty", caption, draw).of_variable(self._frame, name)
        caption = "What the first few sensors would achieve alone, relative to the anomalies."
        yield Picture("Error by number of sensors", caption, partial(self._draw_errors, None))

    def _views(self, *window: Any) -> dict[Hashable, View]:
        return views_by_variable(self._frame, self._regression.picks.dim, *window)

    def _draw_map(
        self,
        name: Hashable,
        view: View,
        ax: Any,
        style: Mapping[str, Any],
        leeway: Leeway | None = None,
    ) -> Any:
        """Draw one variable's uncertainty, and on it the sensors that measure that variable."""
        regression = self._regression
        ax = panel(ax, None, view.lone_size)
        number = list(self._frame.variables).index(name)
        count = len(regression.errors)
        errors = regression.standard_errors(np.ones(count, bool))[number]
        view = view.showing("standard error")
        usual: dict[str, Any] = {"color": marks.MUTED}
        if view.window.is_image:
            cmap = greys() if leeway else _COLOURS  # the colours are then the sensors' own
            usual = {"cmap": cmap} if "norm" in style else {"cmap": cmap, "vmin": 0}
        elif view.label_axes[0].is_categorical and "units" not in view.frame.attrs:
            # A table's columns may be in any units, and the largest would flatten the rest.
            variances = lazy.take_slabs(regression.maps[number], np.array([count]), view.axis)
            errors = errors / np.sqrt(np.where(variances > 0, variances, np.inf))
            view = view.showing("standard error / standard deviation", has_units=False)

        split = self._frame.split_fibers(regression.picks.positions("fibers"))
        own = [(ranks, index) for variable, ranks, index in split if variable == name]
        n_own = sum(len(ranks) for ranks, _ in own)
        places = Words.of(view.frame, view.axis).fibers
        heading = f"{places.counted(n_own, 'chosen')}, and the uncertainty"
        heading = self._frame.qualified(name, "{variable}: {plain}", heading)
        if where := view.where():
            heading += f" at {where}"
        view.draw_field(ax, errors, heading, {**usual, **style})
        for ranks, index in own:
            dots: dict[str, Any] = {}
            if leeway:
                marks.legend_below(ax, [leeway.on_fibers(ax, view)])
                colours = [f"C{n}" if n < MOST_SHADED else "white" for n in range(n_own)]
                dots = {"color": colours, "edgecolors": "black"}
            view.mark(ax, index, _names(view, ranks, index), **dots)
        return ax

    def _draw_errors(self, ax: Any) -> Any:
        """Draw the training error of the first 1, 2, ... sensors, and the held-out error of all."""
        ax = panel(ax, None)
        errors = self._regression.errors
        slabs = Words.of(self._frame, self._regression.picks.axis).slabs.many
        marker = "o" if len(errors) <= marks.FEW_POINTS else None
        counts = np.arange(1, len(errors) + 1)
        ax.plot(counts, errors, marker=marker, markersize=3, label=f"fitted {slabs}")
        held_out = self._regression.held_out_error
        ax.plot(len(errors), held_out, "D", color=marks.ACCENT, label=f"held-out {slabs}")
        top = _HEADROOM * ax.dataLim.ymax or None
        ax.set(xlabel="number of sensors", ylabel="relative error", ylim=(0, top))
        whole_numbers(ax.xaxis)
        ax.legend(frameon=False, fontsize="small")
        marks.title(ax, "the error by number of sensors")
        return ax


def _names(view: View, ranks: Indices, index: Mapping[Hashable, Indices]) -> list[str]:
    """Number the first sensors from 1, and on a map add their names where those have room.

    ``ranks`` ascend from 0 in the order of importance.
    """
    numbers = [str(rank + 1) for rank in ranks[ranks < _MOST_NUMBERED]]
    # Along a curve, the axis already has the labels.
    names = place_names(view.frame, index) if view.window.places else None
    if names is None or sum(map(len, names[: len(numbers)])) > _LONGEST_NAMES:
        return numbers
    return [f"{number}: {name}" for number, name in zip(numbers, names, strict=False)]
