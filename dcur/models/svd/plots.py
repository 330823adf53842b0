"""Pictures of the modes: their patterns, their loadings and their spectrum."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Picture, Size, figure, panels
from dcur.drawing.reconstruction import ReconstructionPlots
from dcur.drawing.thinning import CURVE_POINTS, even_positions
from dcur.drawing.ticks import LabelAxis, verbatim
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.drawing.words import Words
from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices
from dcur.models.base import Chooser
from dcur.models.product import Product
from dcur.models.svd.modes import Spectrum

_LEADING = 4  # modes in an overview
_CURVE_PANEL: Size = (4.6, 2.6)

Index = Mapping[Hashable, Indices]


@dataclass(frozen=True, repr=False)
class ModePlots:
    """``modes.plot``. ``_check`` refuses data that has changed since the fit."""

    _product: Product
    _spectrum: Spectrum
    _check: Callable[[], None]

    def __call__(
        self,
        most: int = _LEADING,
        *,
        picks: Chooser | None = None,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Any:
        """Draw the ``most`` leading patterns beside their loadings, and the spectrum below.

        The ``picks`` of another model of the same data are marked on them. Return the Axes, row
        by row; for a Dataset, a dict of those of each variable's figure.
        """
        self._check()
        count = min(check_count("most", most), len(self._spectrum.values))
        frame = self._product.frame
        slabs, fibers = _positions(frame, self._product.axis, picks)
        drawn = {}
        for name in variables_with_slabs(frame):
            factor = self._product.factors[name]
            view = View.of(factor.frame, factor.axis, x, y, sel, isel)
            if view.window.slab is not None:
                dim = frame.dims[self._product.axis]
                raise InputError(f"A pattern has no {dim!r}. Leave it out of sel and isel.")
            marked = _in_window(view, fibers[name]) if name in fibers else None
            axes = _overview_axes(view, count, figsize)
            self._draw_patterns(axes[:-1, 0], name, view, marked, style)
            self._draw_loadings(axes[:-1, 1], slabs)
            self.spectrum(ax=axes[-1])
            if picks is not None:
                self._explain_marks(axes[0, 0].figure, slabs, marked)
            drawn[name] = axes.ravel()
        return frame.by_variable(drawn) if drawn else self.spectrum(figsize=figsize)

    def spectrum(self, *, ax: Any = None, figsize: Size | None = None) -> Array:
        """Draw each mode's share, and the error by rank, on two Axes. Nothing is read."""
        spectrum = self._spectrum
        axes = panels(ax, figsize, 2, 2, _CURVE_PANEL)
        numbers = np.arange(len(spectrum.values)) + 1
        shares = 100 * spectrum.explained
        highest = shares * (1 + spectrum.relative_errors) ** 2
        (line,) = axes[0].plot(numbers, shares, marker=".")
        axes[0].vlines(numbers, shares, highest, color=line.get_color())
        whole = "variance" if self._product.standardizer.along_slabs.mean else "squared norm"
        marks.label_rank_axes(axes[0], shares, "mode", f"share of the {whole} [%]")
        marks.title(axes[0], "spectrum")

        later = np.append(np.cumsum(spectrum.explained[:0:-1])[::-1], 0)
        errors = np.sqrt(spectrum.error**2 + later)
        axes[1].plot(numbers, errors, marker=".")
        marks.label_rank_axes(axes[1], errors, "rank", "relative error")
        marks.title(axes[1], "error against rank")
        return axes

    def compare(self, data: Any, **options: Any) -> Any:
        """Draw the original, the reconstruction and the residual of one slab."""
        self._check()
        product = self._product
        return ReconstructionPlots(product.frame, product.reconstructions()).compare(
            data, **options
        )

    def _for_report(self) -> Iterator[Picture]:
        """Yield the overview of each variable."""
        frame = self._product.frame
        caption = "The data, less any mean, is about the sum of each pattern times its loadings."
        for name in variables_with_slabs(frame):
            own = ModePlots(self._product.of_variable(name), self._spectrum, self._check)
            yield Picture("The leading modes", caption, own).of_variable(frame, name)

    def _explain_marks(self, whole: Any, slabs: Indices | None, fibers: Index | None) -> None:
        words = Words.of(self._product.frame, self._product.axis)
        sides = [(words.fibers, fibers and next(iter(fibers.values()))), (words.slabs, slabs)]
        counted = [noun.counted(len(at), "chosen") for noun, at in sides if at is not None]
        if counted:
            whole.supxlabel(verbatim(f"In black: {' and '.join(counted)}"), fontsize="medium")

    def _draw_patterns(
        self, axes: Array, name: Hashable, view: View, fibers: Index | None, style: dict[str, Any]
    ) -> None:
        factor = self._product.factors[name]
        scale = factor.standardizer.scale
        # Fibers that needed a scale each, such as a table's columns, cannot share an axis without.
        is_scaled = scale is not None and scale.varies_by_fiber
        values = factor.standardized() if is_scaled else factor.values
        is_real = values.dtype.kind != "c"
        has_units = not (is_scaled or (scale and scale.varies_by_slab))
        view = view.showing(
            _name("pattern", is_scaled, is_real), has_units=has_units, is_centred=is_real
        )
        patterns = view.read(values, np.arange(len(axes)))
        for mode, (ax, layer) in enumerate(zip(axes, view.layers(patterns), strict=True)):
            title = f"mode {mode + 1}: {100 * self._spectrum.explained[mode]:.3g}%"
            title = self._product.frame.qualified(name, "{variable}, {plain}", title)
            view.draw(ax, patterns, layer, ", ".join(filter(None, [title, view.where()])), style)
            if not view.window.is_image:
                _zero_line(ax)
            if fibers is not None and view.window.is_image:
                view.mark(ax, fibers, color="black")
            elif fibers is not None:
                for place in view.locate(fibers)[0]:
                    ax.axvline(place, color="black", linewidth=0.6, linestyle=":")

    def _draw_loadings(self, axes: Array, slabs: Indices | None) -> None:
        product = self._product
        along = LabelAxis(product.frame, product.axis)
        shown = even_positions(along.length, CURVE_POINTS)
        loadings = product.weights[: len(axes)]
        scale = product.standardizer.along_slabs.scale
        is_scaled = scale is not None and scale.varies_by_slab
        if scale is not None and is_scaled:
            loadings = loadings / np.ravel(scale.values)
        is_real = loadings.dtype.kind != "c"
        for mode, (ax, own) in enumerate(zip(axes, loadings, strict=True)):
            values = own if is_real else np.abs(own)
            _zero_line(ax)
            marks.curve(ax, along, shown, values[shown])
            if slabs is not None:
                ax.plot(along.places(slabs), values[slabs], "o", color="black", mec="white")
            marks.label_curve_axes(ax, along, _name("loading", is_scaled, is_real))
            marks.title(ax, f"loadings of mode {mode + 1}")


def _overview_axes(view: View, count: int, figsize: Size | None) -> Array:
    """Return the Axes, (count + 1, 2), of a new figure: a row for each mode, and the spectrum's."""
    width, height = view.size
    across, up = _CURVE_PANEL
    widths = [width, across]
    heights = [height] * count + [up]
    whole = figure(figsize or (sum(widths), sum(heights)))
    return whole.subplots(count + 1, 2, width_ratios=widths, height_ratios=heights)


def _positions(
    frame: Frame, axis: int, picks: Chooser | None
) -> tuple[Indices | None, dict[Hashable, Index]]:
    """Return the slabs that another model has picked, and its fibers in each variable."""
    if picks is None:
        return None, {}
    dim = frame.dims[axis]
    if not isinstance(picks, Chooser) or getattr(picks, "dim", None) != dim:
        raise InputError(f"picks takes a model that chooses along {dim!r}, such as dcur.cur's.")
    indices = dict(picks.indices)
    for own, at in indices.items():
        theirs = list(map(text, picks.selected[own]))
        is_as_long = frame.sizes.get(own) == picks._frame.sizes[own]
        if not is_as_long or list(map(text, frame.labels(own, at))) != theirs:
            raise InputError(
                f"The picks are of data with other labels along {own!r}. Fit both to the same."
            )
    slabs = indices.pop(dim, None)
    return slabs, {name: index for name, _, index in frame.split_fibers(indices)} if indices else {}


def _in_window(view: View, fibers: Index) -> Index:
    """Return those of the fibers that lie in the part of a slab that is shown."""
    is_shown = np.ones(len(next(iter(fibers.values()))), bool)
    for axis, position in view.window.fixed.items():
        is_shown &= fibers[view.frame.dims[axis]] == position
    return {dim: at[is_shown] for dim, at in fibers.items()}


def _name(noun: str, is_scaled: bool, is_real: bool) -> str:
    noun = f"scaled {noun}" if is_scaled else noun
    return noun if is_real else f"magnitude of {noun}"


def _zero_line(ax: Any) -> None:
    ax.axhline(0, color=marks.MUTED, linewidth=0.6)
