"""Pictures of the decompositions along every dimension."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcur.drawing import figure, marks
from dcur.drawing.figure import Picture, Size
from dcur.drawing.places import map_names
from dcur.drawing.reconstruction import Reconstruction, ReconstructionPlots
from dcur.drawing.thinning import even_positions, thin
from dcur.drawing.ticks import LabelAxis, quantity, short, verbatim, whole_numbers
from dcur.drawing.views import View
from dcur.drawing.window import Indexers
from dcur.drawing.words import Noun, Words
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.passes.entries.fibers import FiberSet

_PANEL: Size = (6.0, 3.2)
_PANELS_PER_ROW = 2
_MOST_CURVES = 6  # in one panel; more could not be told apart
_MOST_TICKS = 12  # that name the bonds of a train
_LONGEST_LEVEL_TICKS = 60  # characters in all; longer names are tilted


@dataclass(frozen=True)
class ChoicePanels:
    """The panels that show what a model chose. Each of the ``painters`` draws on one Axes."""

    heading: str
    caption: str
    painters: Sequence[Callable[[Any], None]]

    def draw(self, ax: Any = None, figsize: Size | None = None, spare: int = 0) -> Array:
        """Draw the panels, and return their Axes followed by ``spare`` empty ones."""
        axes = figure.panels(ax, figsize, len(self.painters) + spare, _PANELS_PER_ROW, _PANEL)
        for paint, panel in zip(self.painters, axes, strict=False):
            paint(panel)
        return axes

    def picture(self) -> Picture:
        """Return the panels as a section of a report."""
        return Picture(self.heading, self.caption, self.draw)


class TensorPlots(ReconstructionPlots):
    """Pictures of a `TuckerCUR`, a `HierarchicalCUR` or a `TensorTrain`.

    ``along`` gives the reconstruction as slabs along an axis.
    """

    def __init__(
        self, frame: Frame, along: Callable[[int], Reconstruction], choice: ChoicePanels
    ) -> None:
        super().__init__(frame, {frame.name: along(len(frame.dims) - 1)})
        self._along = along
        self._choice = choice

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
        """Draw the chosen fibers or a train's ranks, then one rebuilt slab, and return the Axes.

        ``x``, ``y``, ``sel``, ``isel`` and the style are for the slab, which lies along the last
        dimension. Without the first four, it is a map if the data has any.
        """
        (reconstruction,) = self._reconstructions.values()
        if all(given is None for given in (x, y, sel, isel)):
            reconstruction = self._along(slab_axis(self._frame))
        view = View.of(self._frame, reconstruction.axis, x, y, sel, isel)
        axes = self._choice.draw(ax, figsize, spare=1)
        reconstruction.draw(view, axes[-1], None, style)
        return axes


def slab_axis(frame: Frame) -> int:
    """Return the axis along which pictures take a slab: the last that leaves a map whole."""
    on_map = {dim for pair in map_names(frame) for name in pair for dim in frame.coords[name].dims}
    others = [axis for axis, dim in enumerate(frame.dims) if dim not in on_map]
    return others[-1] if others else len(frame.dims) - 1


def fiber_panels(frame: Frame, factors: Sequence[FiberSet]) -> ChoicePanels:
    """Return a panel for each dimension, with a few of the chosen fibers along it as curves."""
    painters = [partial(_draw_fibers, frame, axis, own) for axis, own in enumerate(factors)]
    caption = "Actual fibers of the data, along each dimension in turn."
    return ChoicePanels("Chosen fibers", caption, painters)


def rank_panels(frame: Frame, ranks: Sequence[int]) -> ChoicePanels:
    """Return one panel, with a bar for each rank of a train."""
    caption = "How many terms it takes to join the dimensions on one side to those on the other."
    return ChoicePanels("Ranks", caption, [partial(_draw_ranks, frame, ranks)])


def _draw_fibers(frame: Frame, axis: int, factor: FiberSet, ax: Any) -> None:
    label_axis = LabelAxis(frame, axis)
    count = len(factor.values)
    noun = Noun.of("profile")
    if len(frame.dims) == 2:
        noun = Words.of(frame, axis).fibers
        view = View.of(frame, 1 - axis)
        if view.window.places is not None:  # stations or a mesh, whose order means nothing
            view.draw_field(ax, factor.values[0], noun.share(1, count, "chosen"), {})
            return
    shown = thin(factor.values, [1], {0: even_positions(count, _MOST_CURVES)})
    for values in shown.along(0, 1):
        marks.curve(ax, label_axis, shown.positions[1], values)
    marks.label_curve_axes(ax, label_axis, quantity(frame))
    marks.title(ax, noun.share(len(shown.values), count, "chosen"))


def _draw_ranks(frame: Frame, ranks: Sequence[int], ax: Any) -> None:
    ax.bar(np.arange(len(ranks)), ranks)
    named = range(0, len(ranks), -(-len(ranks) // _MOST_TICKS))
    names = [verbatim(f"{short(frame.dims[at])} – {short(frame.dims[at + 1])}") for at in named]
    is_tilted = sum(map(len, names)) > _LONGEST_LEVEL_TICKS
    tilt = {"rotation": 35, "horizontalalignment": "right"} if is_tilted else {}
    ax.set_xticks(named, names, **tilt)
    whole_numbers(ax.yaxis)
    ax.set(xlabel="between the dimensions", ylabel="rank")
    marks.title(ax, "the ranks of the train")
