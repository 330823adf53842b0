"""The shading of where each pick could move at little cost, on a map or along a curve.

Each pick has its own colour or lane. A minor pick may go almost anywhere, so one shade for all
would hide that the important ones may not.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import matplotlib
from dcur.drawing.layouts import Index
from dcur.drawing.ticks import LabelAxis
from dcur.drawing.views import View
from dcur.drawing.words import Noun
from dcur.errors import check_fraction
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices

MOST_SHADED = 10  # picks, as many as matplotlib's usual cycle has colours
_USUAL_SHARE = 0.02
_OPACITY = 0.5
_LANE_HEIGHT = 0.04  # of the panel
_LANE_FILLED = 0.7  # of a lane's height
# On a finer map the search has seen only a sample of the places, about this many. Each stand-in is
# then drawn as a disc with its share of the map, so that neighbours merge into a region.
_SAMPLED_PLACES = 1024
_PIXELS_PER_RADIUS = 4


def allowed_rise(alternatives: Any) -> float | None:
    """Return the share of the error that a picture's argument ``alternatives`` allows, if any."""
    if alternatives is None or isinstance(alternatives, bool | np.bool_):
        return _USUAL_SHARE if alternatives else None
    return check_fraction("alternatives", alternatives)


@dataclass(frozen=True)
class Leeway:
    """Where each pick could be, if the error may rise by ``share`` of itself.

    ``regions`` has the paired positions of a pick and then of its stand-ins, by its rank from 0 and
    in that order. The n-th of them gets the n-th colour of matplotlib's cycle. Each method that
    draws returns a labelled artist for the legend.
    """

    regions: dict[int, Index]
    share: float
    noun: Noun  # for a pick

    def of_variable(self, frame: Frame, name: Hashable) -> "Leeway":
        """Return the chosen fibers of one of the frame's variables, with their stand-ins in it."""
        regions = {
            rank: index
            for rank, region in self.regions.items()
            for variable, which, index in frame.split_fibers(region)
            if variable == name and 0 in which
        }
        return replace(self, regions=regions)

    def on_fibers(self, ax: Any, view: View, most: int = MOST_SHADED) -> Any:
        """Shade the regions of the first ``most`` fibers, on a panel that the view has drawn."""
        if not view.window.is_image:
            return self.along(ax, view.label_axes[0], most)
        shown = view.window.shown
        places = view.window.places
        lengths = [view.frame.shape[axis] for axis in shown]
        is_coarse = places.surface is None if places else np.prod(lengths) <= _SAMPLED_PLACES
        regions = list(self._leading(most).values())
        dims = [view.frame.dims[axis] for axis in shown]
        cells = [np.ravel_multi_index([own[dim] for dim in dims], lengths) for own in regions]

        # A place that would do for several picks goes to the one with the least choice.
        taken = np.zeros(0, np.intp)
        for n in np.argsort([len(own) for own in cells], kind="stable").tolist():
            is_own = ~np.isin(cells[n], taken)
            taken = np.append(taken, cells[n])
            if is_coarse:
                positions = [view.positions[axis] for axis in shown]
                drawn = np.ravel_multi_index(np.ix_(*positions), lengths)
                tint = matplotlib("colors").to_rgba(f"C{n}", _OPACITY)
                view.layout.shade(ax, positions, np.isin(drawn, cells[n][is_own]), tint)
            else:
                x, y = view.locate(regions[n])
                _draw_discs(ax, x[is_own], y[is_own], f"C{n}", zorder=2 + 1 / (1 + len(taken)))
        return self._entry("C0", most)

    def along(
        self, ax: Any, label_axis: LabelAxis, most: int = MOST_SHADED, colour: str | None = None
    ) -> Any:
        """Add a numbered lane for each pick under the curves, in its own or in one ``colour``."""
        regions = self._leading(most)
        limits = ax.get_xlim()
        _make_room_below(ax, _LANE_HEIGHT * (len(regions) + 1))
        edges, order = label_axis.cells(np.arange(label_axis.length))
        for n, (rank, region) in enumerate(regions.items()):
            middle = _LANE_HEIGHT * (len(regions) - n)
            height = _LANE_FILLED * _LANE_HEIGHT
            ax.broken_barh(
                _runs(edges, order, region[label_axis.dim]),
                (middle - height / 2, height),
                transform=ax.get_xaxis_transform(),
                color=colour or f"C{n}",
                alpha=_OPACITY,
                linewidth=0.6,  # an edge keeps a run in sight that is narrower than a pixel
            )
            at_left = {"transform": ax.transAxes, "horizontalalignment": "right"}
            ax.text(0, middle, f"{rank + 1} ", va="center", fontsize="xx-small", **at_left)
        ax.set_xlim(limits)
        return self._entry(colour or "C0", most)

    def _leading(self, most: int) -> dict[int, Index]:
        return dict(list(self.regions.items())[: min(most, MOST_SHADED)])

    def _entry(self, colour: str, most: int) -> Any:
        count = len(self._leading(most))
        whose = f"each {self.noun.one}"
        if count < len(self.regions):
            whose = f"each of the first {self.noun.counted(count)}"
        words = f"where {whose} could move for under {100 * self.share:g}% more error"
        return matplotlib("patches").Patch(color=colour, alpha=_OPACITY, label=words)


def _make_room_below(ax: Any, share: float) -> None:
    """Extend the vertical axis, so that this share of the panel is free of curves and ticks."""
    low, high = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    ax.set_ylim(high - (high - low) / (1 - share), high)


def _runs(edges: Array, order: Indices, positions: Indices) -> Sequence[tuple[float, float]]:
    """Return the start and the width of each run of neighbouring positions, given their cells."""
    changes = np.diff(np.isin(order, positions), prepend=False, append=False)
    return [(start, end - start) for start, end in edges[changes].reshape(-1, 2)]


def _draw_discs(ax: Any, x: Array, y: Array, colour: str, zorder: float) -> None:
    """Tint the union of discs around some points. They are round on the page."""
    from scipy.spatial import KDTree  # slow to import, and needed only here

    points = np.column_stack([x, y])[np.isfinite(x + y)]
    if not len(points):
        return
    xlim = ax.get_xlim()
    ylim = ax.get_ylim()
    ax.apply_aspect()
    size = np.array(marks.inches(ax))
    radius = np.sqrt(size.prod() / _SAMPLED_PLACES / np.pi)
    step = radius / _PIXELS_PER_RADIUS
    across, up = (np.linspace(0, side, int(side / step) + 2) for side in size)
    pixels = np.stack(np.meshgrid(across, up), axis=-1)
    distances, _ = KDTree(ax.transLimits.transform(points) * size).query(pixels)
    grid = np.interp(across, (0, size[0]), xlim), np.interp(up, (0, size[1]), ylim)
    ax.contourf(*grid, distances, [0, radius], colors=[colour], alpha=_OPACITY, zorder=zorder)
    ax.set(xlim=xlim, ylim=ylim)
