"""The pictures of the factors: chosen slabs, chosen fibers and weights. None needs the data."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Size, grid, matplotlib, panel, panels, stacked
from dcur.drawing.leeway import MOST_SHADED
from dcur.drawing.thinning import Thinned, thin
from dcur.drawing.ticks import LabelAxis, fitted, label_at, quantity, short, verbatim
from dcur.drawing.views import View
from dcur.drawing.words import dimension_name
from dcur.engine import chunks
from dcur.errors import check_count
from dcur.linalg.matrices import Array, Indices, dense, is_sparse
from dcur.models.cur.plots.fiber_map import FiberMap
from dcur.models.cur.plots.inputs import PlotInputs

COLOURS = 10  # in matplotlib's usual cycle, so this many curves can be told apart
_LONGEST_LEGEND = 2 * COLOURS  # a longer one would be taller than its panel
_LEGEND_LETTERS = 19  # in a line, so that the legend leaves the curves their room
_MOST_SLAB_LINES = 32  # more vertical lines would grey the whole panel
_CURVES: Size = (7.5, 3.6)  # a panel of curves with its legend

_MAP_SLABS = 12  # how many chosen slabs are read for the background of a map

_OVERVIEW_SLABS = 8
_OVERVIEW_STRIPS = 4  # slabs that each take a whole row
_LONG_CURVE = 500  # points; longer curves hide each other, so an overview has only a few
_FEW_CURVES = 3
_HEADING_HEIGHT = 0.4  # inches
_LEAST_OVERVIEW_WIDTH = 10  # inches, for a map beside curves
_OVERVIEW_CURVES_HEIGHT = 3.4  # inches
LEEWAY_HEIGHT = 0.8  # inches more, for the lanes and the legend of stand-ins
_WIDTH_PER_NAMES = 3.3  # the figure over its map, before the layout
_MAP_AND_CURVES_WIDTHS = (1, 1.3)  # the curves need more, for their legend

Style = Mapping[str, Any]


class FactorPlots:
    """The drawing behind the methods of `Plots` that have the same names.

    The inputs must be of one variable, except for `weights`, which all variables share.
    """

    def __init__(self, inputs: PlotInputs) -> None:
        matplotlib()  # a missing extra is the first thing to report
        self.frame = inputs.product.frame
        self.axis = inputs.product.axis
        self.inputs = inputs
        self._words = inputs.words
        self._label_axis = LabelAxis(self.frame, self.axis)

    def overview(self, view: View, figsize: Size | None, style: Style) -> Array:
        """Draw what was chosen, under its error: the fibers or the weights, and then some slabs."""
        which = self.inputs.leading_slabs(_OVERVIEW_SLABS if view.wrap > 1 else _OVERVIEW_STRIPS)
        wrap = _even_rows(len(which), view.wrap)
        slabs = self.inputs.shown_slabs(view, which)
        has_fibers = self.inputs.fibers is not None
        map_needs_a_row = has_fibers and view.wrap == 1

        slab_width, slab_height = view.size
        across = (
            [self._label_axis] if view.window.is_image else [self._label_axis, *view.label_axes]
        )
        overhang = max(own.overhang_below for own in across)
        curves_height = max(_OVERVIEW_CURVES_HEIGHT + overhang, slab_height)
        if self.inputs.allowed_rise is not None:
            curves_height += LEEWAY_HEIGHT
        upper_height = curves_height + (slab_height + _HEADING_HEIGHT) * map_needs_a_row
        lower_height = slab_height * math.ceil(len(which) / wrap) + _HEADING_HEIGHT
        width = max(slab_width * wrap, _LEAST_OVERVIEW_WIDTH)
        if has_fibers and not map_needs_a_row:
            width = max(width, _WIDTH_PER_NAMES * max(own.room_for_names for own in across))
        upper, lower = stacked(width, [upper_height, lower_height], figsize)
        upper.figure.suptitle(fitted(self.headline(), width), fontweight="bold")

        slab_axes = grid(lower, len(which), wrap)
        self._draw_slabs(slab_axes, view, slabs, which, {"robust": True, **style})
        _label_outer(slab_axes, wrap, shares_scale=self.inputs.shows_anomalies)
        lower.suptitle(self._slabs_heading(len(which)))
        most = self._overview_curves
        if not has_fibers:
            return np.array([*slab_axes, self.weights(most, upper.add_subplot(), None, {})])
        if map_needs_a_row:
            map_ax, curves_ax = upper.subplots(2, height_ratios=[slab_height, curves_height])
        else:
            map_ax, curves_ax = upper.subplots(1, 2, width_ratios=_MAP_AND_CURVES_WIDTHS)
        FiberMap(self.inputs, view, slabs).draw(map_ax, most, {})
        self.fibers(most, curves_ax, None, {})
        return np.array([*slab_axes, map_ax, curves_ax])

    def curves(self, ax: Any) -> Any:
        """Draw where the chosen slabs lie, on an overview's fibers or else on its weights."""
        draw = self.weights if self.inputs.fibers is None else self.fibers
        return draw(self._overview_curves, ax, None, {})

    @property
    def _overview_curves(self) -> int:
        return COLOURS if self._label_axis.length <= _LONG_CURVE else _FEW_CURVES

    def slabs(
        self, view: View, most: int, wrap: int | None, ax: Any, figsize: Size | None, style: Style
    ) -> Array:
        """Draw the first ``most`` chosen slabs, ``wrap`` to a row or as many as fit."""
        which = self.inputs.leading_slabs(check_count("most", most))
        wrap = _even_rows(len(which), view.wrap) if wrap is None else check_count("col_wrap", wrap)
        slabs = self.inputs.shown_slabs(view, which)
        axes = panels(ax, figsize, len(which), wrap, view.size)
        self._draw_slabs(axes, view, slabs, which, style)
        if ax is None:
            axes[0].figure.suptitle(self._slabs_heading(len(which)))
        return axes

    def fiber_map(self, view: View, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw the `FiberMap` on a panel of its own."""
        most = check_count("most", most)
        slabs = self.inputs.shown_slabs(view, self.inputs.leading_slabs(_MAP_SLABS))
        ax = panel(ax, figsize, view.lone_size)
        FiberMap(self.inputs, view, slabs).draw(ax, most, style)
        return ax

    def fibers(self, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw the first ``most`` rows of R."""
        inputs = self.inputs
        fibers = inputs.require_fibers()
        which = fibers.leading(check_count("most", most))
        R = inputs.shown_rows(which)
        if inputs.shows_anomalies:
            R = np.where(np.isnan(inputs.product.weights[0]), np.nan, dense(R))
        curves = thin(chunks.to_coo(R) if is_sparse(R) else R, [1], {})
        axes = inputs.naming_axes
        heading = ", ".join(self._name_of(axis) for axis in axes)
        names = numbered(fibers.ranks()[which], fibers.names(self.frame, axes, which))
        ax = panel(ax, figsize, _CURVES)
        self._draw_curves(ax, curves, heading, names, style, marks.MUTED)
        marks.label_curve_axes(ax, self._label_axis, quantity(self.frame, inputs.quantity_word))
        self._mark_slabs(ax, self._words.fibers.share(len(which), len(fibers), "chosen"))
        return ax

    def weights(self, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw the first ``most`` rows of X, or of U·R."""
        chosen = self.inputs.slabs
        which = self.inputs.leading_slabs(check_count("most", most))
        curves = thin(self.inputs.product.weights[which], [1], {})
        labels = [label_at(self.frame, self.axis, position) for position in chosen[which]]
        names = numbered(np.arange(len(which)), labels)
        ax = panel(ax, figsize, _CURVES)
        self._draw_curves(ax, curves, self._name_of(self.axis), names, style)
        is_complex = curves.values.dtype.kind == "c"
        marks.label_curve_axes(
            ax, self._label_axis, "weight (magnitude)" if is_complex else "weight"
        )
        shown = self._words.slabs.share(len(which), len(chosen), "chosen")
        self._mark_slabs(ax, f"weights of {shown}")
        return ax

    def headline(self) -> str:
        """Say how much was chosen, out of how much, and the error of the data or of a target."""
        inputs = self.inputs
        slabs = self._words.slabs
        count = len(inputs.slabs)
        if inputs.fibers is None:
            line = f"{count:,} of {slabs.counted(self.frame.shape[self.axis])}"
        else:
            line = f"{slabs.counted(count)} and {self._words.fibers.counted(len(inputs.fibers))}"
        if inputs.target is not None:
            return f"{line}: an error of {percent(inputs.target.errors[-1])} in the target"
        if inputs.error is None:
            return line
        is_centred = inputs.product.standardizer.along_slabs.mean is not None
        line += f": an error of {percent(inputs.error)} of the "
        line += "anomalies" if is_centred else "data"
        if not inputs.is_whole:
            line += ", over all variables"
        if inputs.svd_error is not None:
            line += f" (best possible: {percent(inputs.svd_error)})"
        return line

    def _slabs_heading(self, shown: int) -> str:
        share = self._words.slabs.share(shown, len(self.inputs.slabs), "chosen")
        return verbatim(f"{share}, the most important first" if shown > 1 else share)

    def _name_of(self, axis: int) -> str:
        return short(dimension_name(self.frame, self.frame.dims[axis]))

    def _draw_slabs(
        self, axes: Array, view: View, slabs: Thinned, which: Indices, style: Style
    ) -> None:
        """Draw one slab on each panel, under its label in the data. Anomalies share one scale."""
        layers = view.layers(slabs)[np.searchsorted(slabs.positions[self.axis], which)]
        if self.inputs.shows_anomalies:
            view = view.as_anomalies(self.inputs.quantity_word)
            style = view.colour_scale(layers, style)
        labels = [view.where(position) for position in self.inputs.slabs[which]]
        titles = numbered(np.arange(len(which)), labels)
        for ax, values, title in zip(axes, layers, titles, strict=True):
            view.draw(ax, slabs, values, title, style)

    def _draw_curves(
        self,
        ax: Any,
        curves: Thinned,
        heading: str,
        names: list[str],
        style: Style,
        lanes: str | None = None,
    ) -> None:
        """Draw the rows of a (curves, slabs) matrix, with a legend.

        ``lanes`` is the colour of the slabs' leeway, unless the curves are those of the slabs.
        """
        label_axis = self._label_axis
        has_line_style = "ls" in style or "linestyle" in style
        if (
            label_axis.is_categorical
            and label_axis.length <= marks.FEW_POINTS
            and not has_line_style
        ):
            # Categories have no trend, but the eye needs a line to follow one curve among several.
            style = {"linestyle": ":", **style}
        positions = curves.positions[1]
        lines = [marks.curve(ax, label_axis, positions, row, **style) for row in curves.along(0, 1)]
        entries = list(zip(lines, names, strict=True)) if len(lines) <= _LONGEST_LEGEND else []
        title = heading if entries else None
        if leeway := self.inputs.leeway("slabs"):
            patch = leeway.along(ax, label_axis, MOST_SHADED if lanes else len(lines), lanes)
            entries.append((patch, textwrap.fill(patch.get_label(), _LEGEND_LETTERS)))
        if entries:
            marks.legend(ax, entries, title)

    def _mark_slabs(self, ax: Any, heading: str) -> None:
        """Draw a grey line at each chosen slab, number the first ones, and set the title."""
        chosen = self.inputs.slabs
        if len(chosen) > _MOST_SLAB_LINES:
            marks.title(ax, heading)
            return
        places = self._label_axis.places(chosen[self.inputs.leading_slabs(len(chosen))])
        behind = {"color": "0.75", "linewidth": 0.8, "zorder": 0}
        ax.vlines(places, 0, 1, transform=ax.get_xaxis_transform(), **behind)
        marks.title(ax, f"{heading}; grey: the chosen {self._words.slabs.many}")
        marks.number_lines(ax, places[:COLOURS])


def numbered(ranks: Indices, names: list[str]) -> list[str]:
    """Put before each name its row in the fit's table, counted from 1."""
    return [f"{rank + 1}: {name}" for rank, name in zip(ranks, names, strict=True)]


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def _even_rows(count: int, most: int) -> int:
    """Return how many panels to put in a row, at ``most``, so that the last row is nearly full."""
    return math.ceil(count / math.ceil(count / most))


def _label_outer(axes: Array, wrap: int, shares_scale: bool) -> None:
    """Keep the names of like panels' axes, and a shared colour bar, only at the grid's edges."""
    for number, ax in enumerate(axes):
        if shares_scale and (number + 1) % wrap and number + 1 < len(axes):
            for colour_bar in ax.child_axes:
                colour_bar.set_visible(False)
        if number + wrap < len(axes):
            ax.set_xlabel("")
        if number % wrap:
            ax.set_ylabel("")
