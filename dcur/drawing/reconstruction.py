"""Pictures of one rebuilt slab, which any approximation can have."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcur.drawing.figure import Picture, Size, panel, panels
from dcur.drawing.thinning import Thinned
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers, Window
from dcur.drawing.words import Words
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices

# The residual is far smaller than the data, so these options do not apply to it.
_COLOUR_SCALE = {"cmap", "vmin", "vmax", "norm", "center"}


@dataclass(frozen=True)
class Reconstruction:
    """One variable's approximation, as a picture needs it.

    ``box`` takes positions along each axis, and gives the values at all their combinations. Slabs
    that were ``chosen`` or are ``missing`` say little about the fit, and are shown only on request.
    If there is a ``mean``, which is a function like ``box``, comparisons show the anomalies.
    """

    frame: Frame
    axis: int
    box: Callable[[Sequence[Indices]], Array]
    chosen: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    missing: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    mean: Callable[[Sequence[Indices]], Array] | None = None

    def draw(self, view: View, ax: Any, figsize: Size | None, style: Mapping[str, Any]) -> Any:
        """Draw one rebuilt slab, which needs no data."""
        slab = self.typical_slab(view)
        fixed = {**view.window.fixed, view.axis: slab}
        positions = {axis: np.array([at]) for axis, at in fixed.items()}
        positions |= view.positions
        rebuilt = self._rebuilt(tuple(positions[axis] for axis in sorted(positions)))
        ax = panel(ax, figsize, view.lone_size)
        view.draw(ax, rebuilt, view.layers(rebuilt)[0], view.where(slab), style)
        return ax

    def compare(
        self, view: View, data: Any, ax: Any, figsize: Size | None, style: Mapping[str, Any]
    ) -> Array:
        """Draw one slab of the data, of the reconstruction and of their difference."""
        slab = self.typical_slab(view)
        original = view.read(self.frame.conform(data), slab)
        rebuilt = self._rebuilt(original.positions)
        residual = rebuilt.with_values(original.values - rebuilt.values)
        if self.mean is not None:
            view = view.as_anomalies()
            mean = self.mean(original.positions)
            original = original.with_values(original.values - mean)
            rebuilt = rebuilt.with_values(rebuilt.values - mean)
        (original_values,) = view.layers(original)
        (rebuilt_values,) = view.layers(rebuilt)
        (residual_values,) = view.layers(residual)

        axes = panels(ax, figsize, 3, 3 if view.wrap >= 3 else 1, view.size)
        shared = view.colour_scale(original_values, style)
        unscaled = {key: value for key, value in style.items() if key not in _COLOUR_SCALE}
        view.draw(axes[0], original, original_values, f"original, {view.where(slab)}", shared)
        view.draw(axes[1], rebuilt, rebuilt_values, "reconstruction", shared)
        errors = view.showing("residual", is_centred=self.frame.dtype.kind != "c")
        errors.draw(axes[2], residual, residual_values, "residual", unscaled)
        if not view.window.is_image:
            _share_y_limits(axes[:2])
        return axes

    def picture(self, data: Any) -> Picture:
        """Return a report's picture: with the variable's ``data`` a comparison, else the slab."""
        view = View(self.frame, self.axis, Window.of(self.frame, self.axis))
        style = {"robust": True}
        slab = Words.of(self.frame, self.axis).slabs.one
        if data is None:
            caption = f"One {slab}, rebuilt from the result alone."
            return Picture("Reconstruction", caption, lambda: self.draw(view, None, None, style))
        values = "data" if self.mean is None else "anomalies"
        caption = f"The {values} at one {slab}, the same rebuilt, and the first less the second."
        return Picture(
            "Reconstruction", caption, lambda: self.compare(view, data, None, None, style)
        )

    def typical_slab(self, view: View) -> int:
        """Return the caller's slab, or else the one nearest the middle.

        A chosen slab is taken only if all others are missing, and a missing one last of all.
        """
        if view.window.slab is not None:
            return view.window.slab
        length = self.frame.shape[self.axis]
        distances = np.abs(np.arange(length) - length // 2)
        distances[self.chosen] += length
        distances[self.missing] += 2 * length
        return int(distances.argmin())

    def _rebuilt(self, positions: tuple[Any, ...]) -> Thinned:
        """Evaluate the approximation at all combinations of the positions along each axis."""
        values = self.box(positions).reshape([len(along) for along in positions])
        return Thinned(values, positions)


def _share_y_limits(axes: Array) -> None:
    """Give panels of curves one vertical range, which covers them all."""
    lows, highs = np.transpose([ax.get_ylim() for ax in axes])
    for ax in axes:
        ax.set_ylim(lows.min(), highs.max())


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
        """Draw the rebuilt slab that ``sel`` or ``isel`` names, or one near the middle."""
        drawn = {}
        for name in variables_with_slabs(self._frame, ax):
            own = self._reconstructions[name]
            view = View.of(own.frame, own.axis, x, y, sel, isel)
            drawn[name] = own.draw(view, ax, figsize, style)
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
        anomalies: bool = True,
        **style: Any,
    ) -> Any:
        """Draw the original, the reconstruction and the residual of one slab.

        A centred model is drawn less its mean, unless ``anomalies`` is False.
        """
        drawn = {}
        for name in variables_with_slabs(self._frame, ax):
            own = self._reconstructions[name]
            if not anomalies:
                own = replace(own, mean=None)
            view = View.of(own.frame, own.axis, x, y, sel, isel)
            drawn[name] = own.compare(view, self._frame.variable_of(data, name), ax, figsize, style)
        return self._frame.by_variable(drawn)

    def _for_report(self, data: Any) -> Iterator[Picture]:
        """Yield a report's picture of each variable. ``data`` may be None."""
        for name in variables_with_slabs(self._frame):
            own = None if data is None else self._frame.variable_of(data, name)
            yield self._reconstructions[name].picture(own).of_variable(self._frame, name)
