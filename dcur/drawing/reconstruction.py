"""Pictures of one rebuilt slab, which any approximation can have."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.drawing import figure as canvas
from dcur.drawing import marks
from dcur.drawing.figure import Picture, Size
from dcur.drawing.thinning import Thinned, most_along, spread
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers, Window
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices

_COLOUR_SCALE = {"cmap", "vmin", "vmax", "norm"}
_LONE_PANEL = 1.3  # times the size of a panel among several


@dataclass(frozen=True)
class Reconstruction:
    """One variable's approximation, as a picture needs it.

    ``box`` takes positions along each axis, and gives the values at all their combinations. Slabs
    that were ``chosen`` or are ``missing`` say little about the fit, and are shown only on request.
    """

    frame: Frame
    axis: int
    box: Callable[[Sequence[Indices]], Array]
    chosen: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    missing: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    def draw(self, view: View, ax: Any, figsize: Size | None, style: Mapping[str, Any]) -> Any:
        """Draw one rebuilt slab, which needs no data."""
        slab = self._typical_slab(view)
        shown = view.window.shown
        positions = {a: np.array([at]) for a, at in {**view.window.fixed, view.axis: slab}.items()}
        positions |= {axis: spread(self.frame.shape[axis], most_along(shown)) for axis in shown}
        rebuilt = self._rebuilt(tuple(positions[axis] for axis in sorted(positions)))
        width, height = view.size
        ax = canvas.panel(ax, figsize, (_LONE_PANEL * width, _LONE_PANEL * height))
        view.draw(ax, rebuilt, view.layers(rebuilt)[0], view.where(slab), style)
        return ax

    def compare(
        self, view: View, data: Any, ax: Any, figsize: Size | None, style: Mapping[str, Any]
    ) -> Array:
        """Draw one slab of the data, of the reconstruction and of their difference."""
        slab = self._typical_slab(view)
        original = view.read(self.frame.conform(data), slab)
        rebuilt = self._rebuilt(original.positions)
        residual = rebuilt.with_values(original.values - rebuilt.values)
        before, after, missed = (view.layers(part)[0] for part in (original, rebuilt, residual))
        axes = canvas.panels(ax, figsize, 3, 3 if view.wrap >= 3 else 1, view.size)
        shared = marks.colour_scale(before, style) if view.window.is_image else style
        own = {key: value for key, value in style.items() if key not in _COLOUR_SCALE}
        view.draw(axes[0], original, before, f"original, {view.where(slab)}", shared)
        view.draw(axes[1], original, after, "reconstruction", shared)
        view.draw(axes[2], original, missed, "residual", own)
        if not view.window.is_image:
            low, high = np.transpose([axes[0].get_ylim(), axes[1].get_ylim()])
            for panel in axes[:2]:
                panel.set_ylim(low.min(), high.max())
        return axes

    def picture(self, data: Any) -> Picture:
        """Return a report's picture: with the variable's ``data`` a comparison, else the slab."""
        view = View(self.frame, self.axis, Window.of(self.frame, self.axis))
        style = {"robust": True}
        if data is None:
            caption = "One slab, rebuilt from the result alone."
            return Picture("Reconstruction", caption, lambda: self.draw(view, None, None, style))
        caption = "One slab of the data, the same slab rebuilt, and the first less the second."
        return Picture(
            "Reconstruction", caption, lambda: self.compare(view, data, None, None, style)
        )

    def _typical_slab(self, view: View) -> int:
        """Return the caller's slab, or the one nearest the middle that says something."""
        if view.window.slab is not None:
            return view.window.slab
        length = self.frame.shape[self.axis]
        distances = np.abs(np.arange(length) - length // 2)
        distances[self.chosen] += length
        distances[self.missing] += 2 * length
        return int(distances.argmin())

    def _rebuilt(self, positions: tuple[Any, ...]) -> Thinned:
        values = self.box(positions).reshape([len(along) for along in positions])
        return Thinned(values, positions)


class ReconstructionPlots:
    """Pictures of an approximation. The arguments are those of `dcur.plot.Plots`.

    For a Dataset, each variable is drawn and returned by its name.
    """

    def __init__(self, frame: Frame, reconstructions: Mapping[Hashable, Reconstruction]) -> None:
        self._frame = frame
        self._reconstructions = reconstructions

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
    ) -> Any:
        """Draw one rebuilt slab, which ``sel`` or ``isel`` names; by default one near the middle."""
        drawn = {}
        for name in variables_with_slabs(self._frame, ax):
            own = self._reconstructions[name]
            drawn[name] = own.draw(
                View.of(own.frame, own.axis, x, y, sel, isel), ax, figsize, style
            )
        return self._frame.by_variable(drawn)

    def compare(
        self,
        data: Any,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Any:
        """Draw the original, the reconstruction and the residual of one slab."""
        drawn = {}
        for name in variables_with_slabs(self._frame, ax):
            own = self._reconstructions[name]
            view = View.of(own.frame, own.axis, x, y, sel, isel)
            drawn[name] = own.compare(view, self._frame.variable_of(data, name), ax, figsize, style)
        return self._frame.by_variable(drawn)

    def _for_report(self, data: Any) -> Iterator[Picture]:
        for name in variables_with_slabs(self._frame):
            own = None if data is None else self._frame.variable_of(data, name)
            yield self._reconstructions[name].picture(own).of_variable(self._frame, name)
