"""Pictures of representatives: the slabs, their weights, and which slabs each stands for."""

import math
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import CURVE, Picture, Size, figure, grid, matplotlib, panel, stacked
from dcur.drawing.thinning import CURVE_POINTS, even_positions
from dcur.drawing.ticks import LabelAxis, label_at, share, short, verbatim
from dcur.drawing.views import View, refuse_named_slab, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.linalg.matrices import Array, Indices
from dcur.models.representatives.clustering import Clustering

_MOST_IMAGES = 12  # of one variable; the heaviest are shown
_IMAGES_IN_A_ROW = 4
_MOST_NAMED = 16  # more labels would not fit along an axis
_CURVES: Size = (9.0, 3.0)


class RepresentativePlots:
    """Pictures of `dcur.apps.Representatives`. The arguments are those of `dcur.plot.Plots`.

    A representative has the same colour in every panel.
    """

    def __init__(self, clustering: Clustering) -> None:
        self._clustering = clustering
        self._frame = clustering.picks.frame

    def __call__(
        self,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Array:
        """Draw each variable's representatives, and under them their weights and the assignment.

        Return the Axes in that order.
        """
        views = {
            name: self._view(name, x, y, sel, isel) for name in variables_with_slabs(self._frame)
        }
        sizes = [*map(self._size_of_slabs, views.values()), (2 * CURVE[0], CURVE[1])]
        widths, heights = zip(*sizes, strict=True)
        *for_slabs, for_clusters = stacked(max(widths), heights, figsize)
        axes = [
            self._draw_slabs(name, view, part, style)
            for part, (name, view) in zip(for_slabs, views.items(), strict=True)
        ]
        left, right = grid(for_clusters, 2, 2)
        return np.hstack([*axes, self._draw_weights(left), self._draw_assignment(right)])

    def _for_report(self) -> Iterator[Picture]:
        dim = short(self._clustering.picks.dim)
        for name in variables_with_slabs(self._frame):
            draw = partial(self._draw_slabs, name, self._view(name), None, {"robust": True})
            picture = Picture("Representatives", f"Each is the data at one {dim}.", draw)
            yield picture.of_variable(self._frame, name)
        caption = "How much each counts in a model that is run on the representatives alone."
        yield Picture("Weights", caption, partial(self._draw_weights, None))
        caption = "Each slab, in the row of its representative. Rings mark the representatives."
        yield Picture("Assignment", caption, partial(self._draw_assignment, None))

    def _view(self, name: Hashable, *window: Any) -> View:
        frame = self._frame.variables[name]
        return refuse_named_slab(
            View.of(frame, frame.dims.index(self._clustering.picks.dim), *window)
        )

    def _shown(self, view: View) -> Indices:
        """Return the ascending numbers of the representatives that are drawn."""
        most = _MOST_IMAGES if view.window.is_image else None
        return np.sort(self._clustering.heaviest_first[:most])

    def _size_of_slabs(self, view: View) -> Size:
        if not view.window.is_image:
            return _CURVES
        count = len(self._shown(view))
        columns = min(count, view.wrap, _IMAGES_IN_A_ROW)
        return columns * view.size[0], math.ceil(count / columns) * view.size[1]

    def _draw_slabs(self, name: Hashable, view: View, part: Any, style: Mapping[str, Any]) -> Array:
        """Draw one variable's representatives on a ``part`` of a figure, or on a new figure.

        Images get a panel each and share a colour scale. Curves share one panel.
        """
        clustering = self._clustering
        part = figure(self._size_of_slabs(view)) if part is None else part
        numbers = self._shown(view)
        slabs = view.read(self._frame.variable_of(clustering.slabs, name).data, numbers)
        layers = view.layers(slabs)
        if view.window.is_image:
            axes = grid(part, len(numbers), min(view.wrap, _IMAGES_IN_A_ROW))
            shared = marks.colour_scale(layers, style)
            for ax, number, layer in zip(axes, numbers, layers, strict=True):
                where = view.where(clustering.positions[number])
                view.draw(ax, slabs, layer, f"{where} (×{clustering.counts[number]:,})", shared)
            return axes
        axes = grid(part, 1, 1)
        heading = share(len(numbers), len(clustering.positions), "representatives")
        if where := view.where():
            heading += f" at {where}"
        for number, layer in zip(numbers, layers, strict=True):
            view.draw(axes[0], slabs, layer, heading, {"color": f"C{number}", **style})
        return axes

    def _draw_weights(self, ax: Any) -> Any:
        """Draw a bar for each representative."""
        ax = panel(ax, None)
        weights = self._clustering.weights
        numbers = np.arange(len(weights))
        ax.barh(numbers, weights, color=[f"C{number}" for number in numbers])
        ax.set_xlabel("weight")
        self._name_rows(ax)
        marks.title(ax, "the weight of each representative")
        return ax

    def _draw_assignment(self, ax: Any) -> Any:
        """Draw a dot for each slab, in the row of its representative."""
        ax = panel(ax, None)
        clustering = self._clustering
        label_axis = LabelAxis(self._frame, clustering.picks.axis)
        present = np.flatnonzero(clustering.members >= 0)
        slabs = present[even_positions(len(present), CURVE_POINTS)]
        members = clustering.members[slabs]
        numbers = np.arange(len(clustering.positions))
        colours = matplotlib("colors").to_rgba_array([f"C{number}" for number in numbers])
        ax.scatter(label_axis.places(slabs), members, 10, colours[members])
        ax.scatter(label_axis.places(clustering.positions), numbers, 70, "none", edgecolors="black")
        label_axis.mark(ax.xaxis, marks.inches(ax)[0])
        self._name_rows(ax)
        marks.title(ax, "the slabs that each stands for")
        return ax

    def _name_rows(self, ax: Any) -> None:
        """Label the vertical axis, which has a row for each representative, the first on top."""
        positions = self._clustering.positions
        named = even_positions(len(positions), _MOST_NAMED)
        axis = self._clustering.picks.axis
        ax.set_yticks(named, [verbatim(label_at(self._frame, axis, at)) for at in positions[named]])
        ax.set(ylabel="representative", ylim=(len(positions) - 0.5, -0.5))
