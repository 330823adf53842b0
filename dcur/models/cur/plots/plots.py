"""``fit.plot``."""

import math
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from dcur.drawing import figure as canvas
from dcur.drawing import marks, views
from dcur.drawing.figure import Size
from dcur.drawing.reconstruction import ReconstructionPlots
from dcur.drawing.thinning import CURVE_POINTS, Thinned, peaks, spread, thin
from dcur.drawing.ticks import Ruler, label_at, quantity, share, short
from dcur.drawing.views import View, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.engine import chunks
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count
from dcur.linalg.matrices import Array, Indices, dense, is_sparse
from dcur.models.cur.default.error_by_rank import rank_errors
from dcur.models.cur.labelled_scores import labelled_scores
from dcur.models.cur.plots import rules, scores
from dcur.models.cur.plots.subject import ChosenFibers, HasSubject, Subject
from dcur.problem.problem import Problem

_COLOURS = 10  # in matplotlib's usual cycle


Draw = TypeVar("Draw", bound=Callable[..., Any])


def _for_each_variable(*, needs_fibers: bool = False) -> Callable[[Draw], Draw]:
    """Make a method that draws one variable draw each in turn."""

    def decorate(draw: Any) -> Any:
        @wraps(draw)
        def each(plots: "Plots", *args: Any, **options: Any) -> Any:
            names = variables_with_slabs(plots._frame, options.get("ax"))
            parts = {name: plots[name] for name in names}
            if needs_fibers:
                plots._fibers()
                parts = {name: part for name, part in parts.items() if part._subject.fibers}
            drawn = {name: draw(part, *args, **options) for name, part in parts.items()}
            return plots._frame.by_variable(drawn)

        return each

    return decorate


class Plots:
    """Pictures of a `CUR` or a `CX`: ``fit.plot()`` for an overview, or one of the methods.

    Each returns its matplotlib Axes, or an array of them. These arguments mean the same in all:

    ax, figsize
        Draw on these Axes, one for each panel; or on a new figure of this size.
    x, y
        The dimensions across and down an image; by default a slab's two longest.
    sel, isel
        Where to stand along the other dimensions, as ``{dimension: label}`` or by position.
    **style
        For images ``cmap``, ``vmin``, ``vmax``, ``norm``, ``robust``, ``add_colorbar`` and
        ``yincrease``, as in xarray. The rest goes to matplotlib's ``pcolormesh`` or ``plot``.

    For a Dataset, maps and curves are drawn for every variable and returned by its name, and
    ``fit.plot["sst"]`` has the pictures of one. The weights and the errors are those of the whole.

    >>> import numpy as np, dcur
    >>> fit = dcur.cur(np.vander(np.linspace(0, 1, 50), 8), rank=3)
    >>> len(fit.plot.slabs()), len(fit.plot.fibers().lines)
    (3, 3)
    """

    def __init__(self, result: HasSubject | Subject) -> None:
        self._subject = result if isinstance(result, Subject) else result._subject()
        self._product = self._subject.product
        self._frame = self._product.frame
        self._axis = self._product.axis

    def __getitem__(self, name: Hashable) -> "Plots":
        """Return the pictures of one variable, and of the fibers that were chosen in it."""
        return Plots(self._subject.of_variable(name))

    @_for_each_variable()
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
        """An overview: some chosen slabs, over the chosen fibers (for a CX, the weights)."""
        view = views.whole_slabs(self._view(x, y, sel, isel))
        which, slabs = self._read_slabs(view, max(3, 2 * view.wrap))
        width, height = view.size
        is_cur = self._subject.fibers is not None
        across, down = min(view.wrap, len(which)), math.ceil(len(which) / view.wrap)
        in_one_column = view.wrap == 1 and is_cur
        below_height = max(3.4 + 0.6 * self._ruler.overhang, height)
        heights = [height * down, below_height + height * in_one_column]
        upper, lower = canvas.stacked(max(width * across, 10), heights, figsize)
        above = canvas.grid(upper, len(which), view.wrap)
        self._draw_slabs(above, view, which, slabs, {"robust": True} | style)
        self._say_how_many(upper, which)
        if not is_cur:
            return np.array([*above, self.weights(ax=lower.add_subplot())])
        if in_one_column:
            below = lower.subplots(2, height_ratios=[height, below_height])
        else:
            below = lower.subplots(1, 2, width_ratios=[1, 1.3])
        self._draw_map(below[0], view, slabs, _COLOURS, {})
        self.fibers(ax=below[1])
        return np.concatenate([above, below])

    @_for_each_variable()
    def slabs(
        self,
        most: int = 12,
        *,
        col_wrap: int | None = None,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Array:
        """Up to ``most`` chosen slabs, ``col_wrap`` to a row: images, or curves for a matrix.

        Each has its own colour scale, unless ``vmin`` and ``vmax`` give them one.
        """
        view = views.whole_slabs(self._view(x, y, sel, isel))
        wrap = view.wrap if col_wrap is None else check_count("col_wrap", col_wrap)
        which, slabs = self._read_slabs(view, most)
        axes = canvas.panels(ax, figsize, len(which), wrap, view.size)
        self._draw_slabs(axes, view, which, slabs, style)
        if ax is None:
            self._say_how_many(axes[0].figure, which)
        return axes

    @_for_each_variable(needs_fibers=True)
    def fibers(
        self, most: int = _COLOURS, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """Up to ``most`` chosen fibers as curves. Grey lines stand at the chosen slabs."""
        fibers = self._fibers()
        which = spread(len(fibers), check_count("most", most))
        rows = fibers.rows()
        thinned = thin(chunks.to_coo(rows) if is_sparse(rows) else rows, [1], {0: which})
        dims = ", ".join(short(self._frame.dims[axis]) for axis in self._named_axes)
        ax = canvas.panel(ax, figsize, (7.5, 3.6))
        self._draw_curves(ax, thinned, dims, self._fiber_names(which), style)
        marks.frame_curves(ax, self._ruler, quantity(self._frame))
        marks.title(ax, share(len(which), len(fibers), "chosen fibers"))
        return ax

    @_for_each_variable(needs_fibers=True)
    def fiber_map(
        self,
        most: int = _COLOURS,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        **style: Any,
    ) -> Any:
        """Where all chosen fibers lie, over the root mean square of the chosen slabs.

        Those that ``fibers(most)`` draws have the colours of their curves.
        """
        view = views.whole_slabs(self._view(x, y, sel, isel))
        most, (_, slabs) = check_count("most", most), self._read_slabs(view, 12)
        ax = canvas.panel(ax, figsize, (min(1.5 * view.size[0], 10), 1.5 * view.size[1]))
        self._draw_map(ax, view, slabs, most, style)
        return ax

    def weights(
        self, most: int = _COLOURS, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """The weight of up to ``most`` chosen slabs in every slab: the rows of X, or of U·R."""
        positions = self._subject.slabs
        which = spread(len(positions), check_count("most", most))
        thinned = thin(self._product.weights, [1], {0: which})
        names = [label_at(self._frame, self._axis, at) for at in positions[which]]
        ax = canvas.panel(ax, figsize, (7.5, 3.6))
        self._draw_curves(ax, thinned, short(self._frame.dims[self._axis]), names, style)
        is_complex = thinned.values.dtype.kind == "c"
        marks.frame_curves(ax, self._ruler, "weight (magnitude)" if is_complex else "weight")
        marks.title(ax, f"weights of {share(len(which), len(positions), 'chosen slabs')}")
        return ax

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
    ) -> Array:
        """Original, reconstruction and residual of one slab, which ``sel`` or ``isel`` names.

        By default it is one near the middle that was not chosen.
        """
        plots = ReconstructionPlots(self._frame, self._product.reconstructions())
        return plots.compare(data, x=x, y=y, sel=sel, isel=isel, ax=ax, figsize=figsize, **style)

    def error_per_slab(
        self, data: Any, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """Each slab's error relative to its own norm, with the chosen slabs marked."""
        ruler = self._ruler
        chosen = self._subject.slabs
        missed, whole = self._product.slab_norms(self._frame.values_of(data))
        errors = np.divide(missed, whole, out=np.full(len(whole), np.nan), where=whole > 0)
        shown = peaks(errors, CURVE_POINTS)
        ax = canvas.panel(ax, figsize)
        marks.curve(ax, ruler, shown, errors[shown], **style)
        dots = {"s": 22, "color": marks.ACCENT, "zorder": 3, "clip_on": False}
        ax.scatter(ruler.places(chosen), errors[chosen], **dots)
        ax.set_ylim(bottom=0)
        marks.frame_curves(ax, ruler, "relative error")
        marks.title(ax, "error per slab; red: the chosen slabs")
        return ax

    def error_by_rank(
        self, data: Any, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """The error at each rank k up to the fit's, beside the SVD's, which nothing can beat.

        Rank k keeps the best k slabs and k fibers found among those chosen, with the optimal core.
        A star marks the fit's own error, which another core makes larger.
        """
        ticker = canvas.matplotlib("ticker")
        subject = self._subject
        problem = self._problem(data)
        rows = None
        if subject.fibers is not None:
            index = list(subject.fibers.positions.values())
            rows = problem.rows_of(self._frame.ravel(self._axis, index))
        with single_threaded_blas():
            ranks, errors, best = rank_errors(problem.A, subject.slabs, rows)
        ax = canvas.panel(ax, figsize)
        name = f"{'CX' if rows is None else 'CUR'}, best k of those chosen"
        ax.plot(ranks, errors, **{"marker": "o", "label": name} | style)
        ax.plot(ranks, best, color=marks.MUTED, linestyle="--", marker=".", label="SVD")
        own = (
            self._product.measure_error(problem.arrays) if subject.error is None else subject.error
        )
        ax.plot(ranks[-1], own, "*", color=marks.ACCENT, ms=11, label="this fit")
        if 0 < 30 * errors.min() < errors.max():
            ax.set_yscale("log", nonpositive="mask")
        else:
            ax.set_ylim(0, 1.08 * max(errors.max(), own) or 1)
        ax.set(xlabel="rank k", ylabel="relative error")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        ax.legend(frameon=False)
        marks.title(ax, "error against rank")
        return ax

    def leverage(
        self,
        data: Any,
        rank: int | None = None,
        *,
        top: int = 8,
        ax: Any = None,
        figsize: Size | None = None,
    ) -> Array:
        """The leverage scores of slabs and fibers, with the ``top`` highest named.

        ``data`` is the data, scored at ``rank`` (by default the fit's), or what
        `dcur.leverage_scores` returned. See `dcur.plot.leverage`, which needs no fit.
        """
        canvas.matplotlib()
        self._require_whole()
        if not scores.are_scores(data):
            slabs = self._subject.slabs
            most = min(len(slabs), len(self._subject.fibers or slabs))
            rank = most if rank is None else check_count("rank", rank)
            data = labelled_scores(self._problem(data), rank, 0)
        elif rank is not None:
            raise InputError("These scores have their rank already. Leave out rank, or pass data.")
        return scores.leverage(data, top=top, ax=ax, figsize=figsize)

    @property
    def _ruler(self) -> Ruler:
        canvas.matplotlib()
        return Ruler(self._frame, self._axis)

    @property
    def _named_axes(self) -> list[int]:
        axes = [axis for axis in range(len(self._frame.dims)) if axis != self._axis]
        return [axis for axis in axes if self._frame.shape[axis] > 1] or axes

    def _require_whole(self) -> None:
        if not self._subject.is_whole:
            raise InputError("This concerns all variables together. Use fit.plot, without a name.")

    def _problem(self, data: Any) -> Problem:
        """Return ``data`` standardised as the fitted data was."""
        self._require_whole()
        return Problem.of(self._product.standardizer, self._frame.values_of(data))

    def _fibers(self) -> ChosenFibers:
        if self._subject.fibers is None:
            raise InputError("A CX chooses no fibers. Plot its weights, or fit with dcur.cur.")
        return self._subject.fibers

    def _view(self, x: Hashable | None, y: Hashable | None, sel: Indexers, isel: Indexers) -> View:
        return View.of(self._frame, self._axis, x, y, sel, isel)

    def _read_slabs(self, view: View, most: int) -> tuple[Indices, Thinned]:
        which = spread(len(self._subject.slabs), check_count("most", most))
        return which, view.read(self._product.tensors[0], which)

    def _fiber_positions(self, axis: int) -> Indices:
        return self._fibers().positions[self._frame.dims[axis]]

    def _fiber_names(self, which: Indices) -> list[str]:
        along = {axis: self._fiber_positions(axis) for axis in self._named_axes}
        return [
            ", ".join(label_at(self._frame, a, at[n]) for a, at in along.items()) for n in which
        ]

    def _say_how_many(self, figure: Any, which: Indices) -> None:
        figure.suptitle(share(len(which), len(self._subject.slabs), "chosen slabs"))

    def _draw_slabs(
        self, axes: Array, view: View, which: Indices, slabs: Thinned, style: dict[str, Any]
    ) -> None:
        positions = self._subject.slabs[which]
        for ax, values, position in zip(axes, view.layers(slabs), positions, strict=True):
            view.draw(ax, slabs, values, view.where(position), style)

    def _draw_curves(
        self, ax: Any, curves: Thinned, heading: str, names: list[str], style: dict[str, Any]
    ) -> None:
        ruler, chosen = self._ruler, self._subject.slabs
        if ruler.is_categorical and ruler.length <= marks.FEW_POINTS:
            # Not a trend, but the eye needs it to follow one curve among several.
            style = style if {"ls", "linestyle"} & set(style) else {"linestyle": ":"} | style
        lines = [
            marks.curve(ax, ruler, curves.positions[1], values, **style)
            for values in curves.along(0, 1)
        ]
        if len(chosen) <= 32:
            behind = {"color": "0.85", "linewidth": 0.8, "zorder": 0}
            ax.vlines(ruler.places(chosen), 0, 1, transform=ax.get_xaxis_transform(), **behind)
        if len(lines) <= 2 * _COLOURS:
            marks.legend(ax, list(zip(lines, names, strict=True)), heading)

    def _draw_map(
        self, ax: Any, view: View, slabs: Thinned, most: int, style: dict[str, Any]
    ) -> None:
        fibers = self._fibers()
        window = view.window
        count = len(fibers)
        which = spread(count, most)
        spots = [
            r.places(self._fiber_positions(a))
            for r, a in zip(view.rulers, window.shown, strict=True)
        ]
        if window.is_image:
            (y, x), usual = spots, {"cmap": _greys(), "robust": True}
        else:
            columns = self._subject.slabs[slabs.positions[self._axis]]
            at_fibers = dense(fibers.rows()[:, columns]).astype(slabs.values.dtype)
            (x,), y, usual = spots, _root_mean_square(at_fibers.T), {"color": "0.7"}
        where = view.where() and f" at {view.where()}"
        heading = f"the {count:,} chosen fibers, on the slabs' RMS{where}"
        view.draw(ax, slabs, _root_mean_square(view.layers(slabs)), heading, usual | style)
        dots = {"linewidths": 0.8, "zorder": 3, "clip_on": False}
        others = np.delete(np.arange(count), which)
        size = 24 if count < 100 else 5
        ax.scatter(
            x[others], y[others], size, "gold", edgecolors="black", **dots | {"linewidths": 0.3}
        )
        colours = [f"C{n}" for n in range(len(which))]
        ax.scatter(x[which], y[which], 55, colours, edgecolors="white", **dots)
        rules.mark(ax, view, slabs, self._subject.constraints, x[fibers.kept], y[fibers.kept])
        if not window.is_image:
            marks.name_points(ax, x[which], y[which], self._fiber_names(which))


def _greys() -> Any:
    """No white, which is for what is missing; no black, which would hide the dots."""
    return canvas.matplotlib("colors").LinearSegmentedColormap.from_list("greys", ["0.2", "0.88"])


def _root_mean_square(layers: Array) -> Array:
    return np.hypot.reduce(np.abs(layers), axis=0) / math.sqrt(len(layers))
