"""Slabs as images, or as curves where they have one dimension."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from dcur.drawing import marks
from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.thinning import Thinned, thin
from dcur.drawing.ticks import LabelAxis, place, quantity
from dcur.drawing.window import Indexers, Window
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.variables import LONE
from dcur.linalg.matrices import Array

_PAGE_WIDTH = 16.0  # inches; a wider figure would be shrunk until its labels cannot be read
_CURVE_PANEL: Size = (4.0, 2.2)  # four to a row
# A curve ignores these options, so that one call suits slabs of any order.
_FOR_IMAGES = {"cmap", "vmin", "vmax", "norm", "robust", "add_colorbar", "yincrease"}


@dataclass(frozen=True)
class View:
    """The way to draw one variable's slabs along ``axis``, of which ``window`` shows a part."""

    frame: Frame
    axis: int
    window: Window

    @staticmethod
    def of(
        frame: Frame,
        axis: int,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
    ) -> "View":
        """Return the view that a picture's arguments ask for."""
        matplotlib()  # a missing extra is the first thing to report
        return View(frame, axis, Window.of(frame, axis, x, y, sel, isel))

    @cached_property
    def label_axes(self) -> list[LabelAxis]:
        """The layout of each shown dimension: down and across an image, or along a curve."""
        return [LabelAxis(self.frame, axis) for axis in self.window.shown]

    @property
    def size(self) -> Size:
        """The size of a panel for one slab."""
        if self.window.is_image:
            return marks.image_size(*self.label_axes)
        width, height = _CURVE_PANEL
        return width, height + self.label_axes[0].overhang_below

    @property
    def wrap(self) -> int:
        """The number of panels that fit side by side."""
        width, _ = self.size
        return max(1, int(_PAGE_WIDTH / width))

    def read(self, array: Any, slabs: Any) -> Thinned:
        """Read the shown part of an array, subsampled, at one or more positions along `axis`."""
        return thin(array, self.window.shown, {**self.window.fixed, self.axis: slabs})

    def where(self, slab: int | None = None) -> str:
        """Return as text the coordinates that the window fixes, after that of a ``slab``."""
        fixed = {a: at for a, at in self.window.fixed.items() if self.frame.shape[a] > 1}
        return place(self.frame, fixed if slab is None else {self.axis: slab, **fixed})

    def layers(self, slabs: Thinned) -> Array:
        """Return what was `read` with shape (slabs, down, across), or (slabs, points)."""
        return slabs.along(self.axis, *self.window.shown)

    def draw(
        self, ax: Any, like: Thinned, values: Array, heading: str, style: Mapping[str, Any]
    ) -> None:
        """Draw one of the `layers`, whose ``values`` stand at the positions of ``like``."""
        positions = [like.positions[axis] for axis in self.window.shown]
        if self.window.is_image:
            marks.image(ax, self.label_axes, positions, values, quantity(self.frame), style)
        else:
            style = {key: value for key, value in style.items() if key not in _FOR_IMAGES}
            marks.curve(ax, self.label_axes[0], positions[0], values, **style)
            marks.label_curve_axes(ax, self.label_axes[0], quantity(self.frame))
        marks.title(ax, heading)


def refuse_named_slab(view: View) -> View:
    """Return the view for a picture of the chosen slabs, or refuse one that names a slab."""
    if view.window.slab is not None:
        raise InputError(
            f"This picture is of the chosen slabs. Leave {view.frame.dims[view.axis]!r} out of "
            "sel and isel, or use compare."
        )
    return view


def variables_with_slabs(frame: Frame, ax: Any = None) -> list[Hashable]:
    """Return the names of the variables to draw, and refuse the caller's Axes for several.

    Among several, a variable that is a single series is left out: its slabs are single numbers.
    """
    if len(frame.variables) == 1:
        return list(frame.variables)
    if ax is not None:
        raise InputError("Given Axes hold one variable. Name it, as in fit.plot[name].slabs.")
    return [name for name, own in frame.variables.items() if LONE not in own.dims]
