"""Slabs as images, or as curves where they have one dimension."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcur.drawing import figure as canvas
from dcur.drawing import marks
from dcur.drawing.figure import Size
from dcur.drawing.thinning import Thinned, most_along, spread, thin
from dcur.drawing.ticks import Ruler, place, quantity, share
from dcur.drawing.window import Window
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.models.cur.plots.subjects import Subject, WithFactors, has_model

_PAGE_WIDTH = 16.0  # inches
_FOR_IMAGES = {"cmap", "vmin", "vmax", "norm", "robust", "add_colorbar", "yincrease"}


@dataclass(frozen=True)
class View:
    """Draws slabs along ``axis`` through a window."""

    frame: Frame
    axis: int
    window: Window

    @cached_property
    def rulers(self) -> list[Ruler]:
        return [Ruler(self.frame, axis) for axis in self.window.shown]

    @property
    def size(self) -> Size:
        if self.window.is_image:
            return marks.image_size(*self.rulers)
        return 4.0, 2.2 + 0.6 * self.rulers[0].overhang

    @property
    def wrap(self) -> int:
        """How many panels fit side by side."""
        return max(1, int(_PAGE_WIDTH / self.size[0]))

    def read(self, array: Any, slabs: Any) -> Thinned:
        return thin(array, self.window.shown, {**self.window.fixed, self.axis: slabs})

    def where(self, slab: int | None = None) -> str:
        fixed = {a: at for a, at in self.window.fixed.items() if self.frame.shape[a] > 1}
        return place(self.frame, fixed if slab is None else {self.axis: slab, **fixed})

    def layers(self, slabs: Thinned) -> Array:
        return slabs.along(self.axis, *self.window.shown)

    def draw(
        self, ax: Any, like: Thinned, values: Array, heading: str, style: Mapping[str, Any]
    ) -> None:
        positions = [like.positions[axis] for axis in self.window.shown]
        if self.window.is_image:
            marks.image(ax, self.rulers, positions, values, quantity(self.frame), style)
        else:
            style = {key: value for key, value in style.items() if key not in _FOR_IMAGES}
            marks.curve(ax, self.rulers[0], positions[0], values, **style)
            marks.frame_curves(ax, self.rulers[0], quantity(self.frame))
        marks.title(ax, heading)


def compare(
    result: Subject, view: View, data: Any, ax: Any, figsize: Size | None, style: Mapping[str, Any]
) -> Array:
    """One slab of the data, of the reconstruction and of their difference."""
    slab = _typical_slab(result, view)
    original = view.read(view.frame.conform(data), slab)
    rebuilt = _rebuilt(result, original.positions)
    residual = rebuilt.with_values(original.values - rebuilt.values)
    before, after, missed = (view.layers(part)[0] for part in (original, rebuilt, residual))
    axes = canvas.panels(ax, figsize, 3, 3 if view.wrap >= 3 else 1, view.size)
    shared = marks.colour_scale(before, style) if view.window.is_image else style
    own = {
        key: value for key, value in style.items() if key not in {"cmap", "vmin", "vmax", "norm"}
    }
    view.draw(axes[0], original, before, f"original, {view.where(slab)}", shared)
    view.draw(axes[1], original, after, "reconstruction", shared)
    view.draw(axes[2], original, missed, "residual", own)
    if not view.window.is_image:
        low, high = np.transpose([axes[0].get_ylim(), axes[1].get_ylim()])
        for panel in axes[:2]:
            panel.set_ylim(low.min(), high.max())
    return axes


def reconstruction(result: Subject, view: View, style: Mapping[str, Any]) -> Any:
    """One slab of the reconstruction, which needs no data."""
    slab, shown = _typical_slab(result, view), view.window.shown
    positions = {a: np.array([at]) for a, at in {**view.window.fixed, view.axis: slab}.items()}
    positions |= {axis: spread(result._frame.shape[axis], most_along(shown)) for axis in shown}
    rebuilt = _rebuilt(result, tuple(positions[axis] for axis in sorted(positions)))
    ax = canvas.panel(None, None, (1.3 * view.size[0], 1.3 * view.size[1]))
    view.draw(ax, rebuilt, view.layers(rebuilt)[0], view.where(slab), style)
    return ax


def factors(result: WithFactors, most: int = 6) -> Array:
    """A few of the chosen fibers along each dimension, as curves."""
    frame = result._frame
    axes = canvas.panels(None, None, len(frame.dims), 2, (6, 3))
    for axis, (ax, factor) in enumerate(zip(axes, result._factors, strict=True)):
        ruler, count = Ruler(frame, axis), len(factor.values)
        fibers = thin(factor.values, [1], {0: spread(count, most)})
        for values in fibers.along(0, 1):
            marks.curve(ax, ruler, fibers.positions[1], values)
        marks.frame_curves(ax, ruler, quantity(frame))
        marks.title(ax, share(len(fibers.values), count, "chosen fibers"))
    return axes


def whole_slabs(view: View) -> View:
    if view.window.slab is not None:
        raise InputError(
            f"This picture is of the chosen slabs. Leave {view.frame.dims[view.axis]!r} out of "
            "sel and isel, or use compare."
        )
    return view


def _typical_slab(result: Subject, view: View) -> int:
    """The caller's; else the one nearest the middle that is neither chosen nor missing."""
    if view.window.slab is not None:
        return view.window.slab
    length = result._frame.shape[view.axis]
    distances = np.abs(np.arange(length) - length // 2)
    distances[result.indices.get(result._frame.dims[view.axis], [])] += length
    if (weights := getattr(result, "_weights", None)) is not None:
        distances[np.isnan(weights[0])] += 2 * length
    return int(distances.argmin())


def _rebuilt(result: Subject, positions: tuple[Any, ...]) -> Thinned:
    if has_model(result):
        values = result._model.box(positions)
    else:
        index = np.meshgrid(*positions, indexing="ij")
        values = result._values_at(tuple(along.ravel() for along in index))
    return Thinned(values.reshape([len(along) for along in positions]), positions)
