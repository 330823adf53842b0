"""Pictures of a completion: the gaps, the fill and its error, side by side."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Picture, Size, panel, panels
from dcur.drawing.reconstruction import ReconstructionPlots
from dcur.drawing.thinning import CURVE_POINTS, Thinned, even_positions
from dcur.drawing.ticks import LabelAxis, share
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.drawing.words import Words
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Array
from dcur.models.completion.expected import expected_gaps
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import for_variable
from dcur.models.product import Product

_MOST_COMPONENTS = 6  # more curves could not be told apart
_SLABS_TO_COMPARE = 12  # of these, one with a typical number of gaps is drawn
_ENLARGEMENT = 1.15  # over a panel among many
_FROM_ZERO = {"cmap": "YlGnBu", "vmin": 0}
_COLOUR_SCALE = {"cmap", "vmin", "vmax", "norm", "center"}  # these suit only the data's values
_POINTS = {"marker": "o", "markersize": 2.5, "linestyle": "none"}
_GAP_TINTS = {"grey": "0.88", "red": "lightcoral", "black": "black", "white": "white"}

Style = Mapping[str, Any]
Fill = Callable[[Any], Any]


class _Filled(NamedTuple):
    """One variable's labels, and its values as given, as filled, and their standard errors."""

    frame: Frame
    given: Any
    filled: Any
    errors: Any  # None without an error model


class CompletionPlots(ReconstructionPlots):
    """Pictures of a `dcur.Completion`. The arguments are those of `dcur.plot.Plots`.

    ``statistics`` has the `fiber_statistics` of each variable, if there is an error model.
    """

    def __init__(
        self,
        product: Product,
        filler: Filler | None,
        statistics: Mapping[Hashable, Any],
        fill: Fill,
        uncertainty: Fill,
    ) -> None:
        super().__init__(product.frame, product.reconstructions())
        self._product = product
        self._filler = filler
        self._statistics = statistics
        self._fill = fill
        self._uncertainty = uncertainty

    def __call__(
        self,
        data: Any = None,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Any:
        """Draw one slab of ``data`` with its gaps, filled, and the standard error of the fill.

        ``data`` is anything that `fill` takes. Without it, the panels are each fiber's share of
        gaps, one slab of the low-rank model, and the error to expect there. That slab is drawn
        alone on a single ``ax``, and by a model that has no standard errors.
        """
        window = (x, y, sel, isel)
        names = variables_with_slabs(self._frame, ax)
        if data is None:
            drawn = {name: self._draw_model(name, window, ax, figsize, style) for name in names}
            return self._frame.by_variable(drawn)
        drawn = {
            name: _draw_filling(own, self._view(name, own.frame, window), ax, figsize, style)
            for name, own in self._filled(data).items()
            if name in names
        }
        return self._frame.by_variable(drawn)

    def _overviews(self, data: Any) -> Iterator[Picture]:
        """Yield a report's first picture of each variable. ``data`` may be None."""
        style = {"robust": True}
        filled = {} if data is None else self._filled(data)
        for name in variables_with_slabs(self._frame):
            factor = self._product.factors[name]
            words = Words.of(factor.frame, factor.axis)
            if name in filled:
                view = self._view(name, filled[name].frame, ())
                caption = f"One {words.slabs.one} of the data, with its gaps and with them filled."
                draw = partial(_draw_filling, filled[name], view, None, None, style)
                yield Picture("Gaps filled", caption, draw).of_variable(self._frame, name)
            elif name in self._statistics:
                caption = (
                    f"How often each {words.fibers.one} is missing, one {words.slabs.one} of the "
                    "low-rank model, and the error to expect in a wide gap there."
                )
                draw = partial(self._draw_model, name, (), None, None, style)
                yield Picture("Gaps and errors", caption, draw).of_variable(self._frame, name)

    def _view(self, name: Hashable, frame: Frame, window: tuple[Any, ...]) -> View:
        return View.of(frame, self._product.factors[name].axis, *window)

    def _filled(self, data: Any) -> dict[Hashable, _Filled]:
        """Fill each variable that ``data`` has. A lone slab gets the dimension that it lacks."""
        variables_in = self._frame.variables_in
        filled = variables_in(self._fill(data))
        errors = variables_in(self._uncertainty(data)) if self._statistics else {}
        found = {}
        for name, array in variables_in(data).items():
            factor = self._product.factors[name]
            own = filled[name]
            given = as_labelled(array, least_order=0)
            if set(given.dims) == set(own.dims):
                given = given.transpose(*own.dims)
            if own.ndim < len(factor.frame.dims):
                own = own.expand_dims(factor.frame.dims[factor.axis], factor.axis)
            deviations = errors[name].data.reshape(own.shape) if errors else None
            found[name] = _Filled(
                Frame.of(own), given.data.reshape(own.shape), own.data, deviations
            )
        return found

    def _draw_model(
        self, name: Hashable, window: tuple[Any, ...], ax: Any, figsize: Size | None, style: Style
    ) -> Any:
        """Draw what the model knows without the data: how often gaps were, a slab, its error."""
        reconstruction = self._reconstructions[name]
        view = self._view(name, reconstruction.frame, window)
        if name not in self._statistics or (ax is not None and np.size(ax) == 1):
            return reconstruction.draw(view, ax, figsize, style)
        assert self._filler is not None
        slab = reconstruction.typical_slab(view)
        statistics = self._statistics[name]
        read = view.read(statistics, np.arange(statistics.shape[view.axis]))
        layers = view.layers(read)
        positions = [*read.positions]
        positions[view.axis] = np.array([slab])
        grids = np.meshgrid(*positions, indexing="ij")
        index = tuple(view.layers(Thinned(own, read.positions)).ravel() for own in grids)
        filler = for_variable(self._filler, self._frame.dims, view.frame.dims)
        standardizer = self._product.factors[name].standardizer
        expected = expected_gaps(filler, standardizer, layers.reshape(len(layers), -1).T, index)
        shares, errors = (own.reshape(layers.shape[1:]) for own in expected)

        has_shares = not np.isnan(shares).all()
        *for_gaps, for_slab, for_errors = axes = _side_by_side(view, 2 + has_shares, ax, figsize)
        from_zero = _from_zero(view, style)
        words = Words.of(view.frame, view.axis)
        for own in for_gaps:
            gaps = view.showing(f"missing {words.slabs.many} [%]", has_units=False)
            gaps.draw(own, read, 100 * shares, f"the gaps of each {words.fibers.one}", from_zero)
        reconstruction.draw(view, for_slab, None, _as_points(view) | dict(style))
        marks.title(for_slab, f"the model at {view.where(slab)}")
        heading = "the error to expect in a wide gap"
        view.showing("standard error").draw(for_errors, read, errors, heading, from_zero)
        return axes


def _draw_filling(own: _Filled, view: View, ax: Any, figsize: Size | None, style: Style) -> Array:
    """Draw one slab as it was given, filled, and the standard errors if there are any."""
    slab = view.window.slab
    if slab is None:
        slab = _slab_with_typical_gaps(view, own.given)
    read = view.read(own.given, slab)
    (given,) = view.layers(read)
    (filled,) = view.layers(view.read(own.filled, slab))
    is_gap = np.isnan(given) & ~np.isnan(filled)
    gap_share = is_gap.sum() / max(np.isfinite(filled).sum(), 1)

    axes = _side_by_side(view, 2 + (own.errors is not None), ax, figsize)
    shared = _as_points(view) | view.colour_scale(filled, style)
    tint = _gap_tint(view, shared)
    heading = f"{view.where(slab)}: {gap_share:.0%} gaps"
    view.draw(axes[0], read, given, f"{heading}, in {tint}" if is_gap.any() else heading, shared)
    view.draw(axes[1], read, filled, "filled", shared)
    if not view.window.is_image:
        in_gaps = np.where(is_gap, filled, np.nan)
        view.draw(axes[1], read, in_gaps, "filled, in red", shared | {"color": marks.ACCENT})
        axes[0].set(xlim=axes[1].get_xlim(), ylim=axes[1].get_ylim())
    positions = [read.positions[axis] for axis in view.window.shown]
    # A halo hides no value, so it can single out the filled stations too.
    for ax_with_gaps in axes[:2] if _has_dots(view) else axes[:1]:
        view.layout.shade(ax_with_gaps, positions, is_gap, _GAP_TINTS[tint])
    if own.errors is not None:
        (errors,) = view.layers(view.read(own.errors, slab))
        heading = "the uncertainty of the fill"
        view.showing("standard error").draw(axes[2], read, errors, heading, _from_zero(view, style))
    return axes


def _has_dots(view: View) -> bool:
    return view.window.places is not None and view.window.places.surface is None


def _gap_tint(view: View, style: Style) -> str:
    """Name the colour that tells gaps from values, and from what stays missing."""
    if not view.window.is_image:
        return "grey"
    # A diverging scale has a white and a red of its own, and the outside of a mesh is white.
    if "cmap" in style and not _has_dots(view):
        return "black"
    return "white" if view.window.places is None else "red"


def _slab_with_typical_gaps(view: View, given: Any) -> int:
    """Return, of a few slabs that are spread over the data, the median one of those with gaps."""
    slabs = even_positions(view.frame.shape[view.axis], _SLABS_TO_COMPARE)
    is_missing = np.isnan(view.layers(view.read(given, slabs))).reshape(len(slabs), -1)
    gaps = (is_missing & ~is_missing.all(axis=0)).sum(axis=1)
    is_empty = is_missing.all(axis=1)
    suited = np.flatnonzero((gaps > 0) & ~is_empty)
    if not suited.size:
        return int(slabs[is_empty.argmin()])
    by_gaps = suited[np.argsort(gaps[suited], kind="stable")]
    return int(slabs[by_gaps[len(by_gaps) // 2]])


def _side_by_side(view: View, count: int, ax: Any, figsize: Size | None) -> Array:
    """Return panels in a row, or in a column if they are too wide for that."""
    if view.wrap < count:
        return panels(ax, figsize, count, 1, view.size)
    width, height = view.size
    return panels(ax, figsize, count, count, (_ENLARGEMENT * width, _ENLARGEMENT * height))


def _as_points(view: View) -> dict[str, Any]:
    """Return the style of a curve with gaps, whose lone values a line would not show."""
    return {} if view.window.is_image else dict(_POINTS)


def _from_zero(view: View, style: Style) -> dict[str, Any]:
    """Return the style for shares and errors, with those of the caller's options that suit."""
    kept = {key: value for key, value in style.items() if key not in _COLOUR_SCALE}
    return _FROM_ZERO | _as_points(view) | kept


def components_picture(product: Product) -> Picture:
    """Return the picture of the leading patterns along the slabs."""
    fiber = Words.of(product.frame, product.axis).fibers.one
    caption = f"Each {fiber} is filled with the blend of such curves that fits its observed values."
    return Picture("Components", caption, partial(_draw_components, product))


def _draw_components(product: Product) -> Any:
    """Draw the right singular vectors of the weights, which span what a fiber can be."""
    weights = product.weights
    present = np.flatnonzero(~np.isnan(weights[0]))
    vectors = np.linalg.svd(weights[:, present], full_matrices=False)[2][:_MOST_COMPONENTS]
    shown = even_positions(len(present), CURVE_POINTS)
    ax = panel(None, None)
    label_axis = LabelAxis(product.frame, product.axis)
    for vector in vectors.real:
        marks.curve(ax, label_axis, present[shown], vector[shown])
    marks.label_curve_axes(ax, label_axis, "weight")
    marks.title(ax, share(len(vectors), len(weights), "components"))
    return ax
