"""The public methods of ``fit.plot``. The drawing is done by the modules beside this one."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

from dcur.drawing.figure import Size, matplotlib
from dcur.drawing.leeway import allowed_rise
from dcur.drawing.reconstruction import ReconstructionPlots
from dcur.drawing.views import View, refuse_named_slab, variables_with_slabs
from dcur.drawing.window import Indexers
from dcur.errors import InputError, check_count
from dcur.linalg.matrices import Array
from dcur.models.cur.labelled_scores import labelled_scores
from dcur.models.cur.plots import scores
from dcur.models.cur.plots.errors import draw_error_by_rank, draw_error_per_slab
from dcur.models.cur.plots.factors import COLOURS, FactorPlots
from dcur.models.cur.plots.inputs import HasPlotInputs, PlotInputs
from dcur.models.cur.plots.target import TargetPlots, regression_to_draw


class Plots:
    """Pictures of a `CUR` or a `CX`: ``fit.plot()`` for an overview, or one of the methods.

    Each returns its matplotlib Axes, or an array of them. These arguments mean the same in all:

    ax, figsize
        Draw on these Axes, one for each panel; or on a new figure of this size.
    x, y
        The dimensions across and down an image, or two coordinates that place its values. By
        default a slab's two longest dimensions, or a map if they have latitudes or x and y.
    sel, isel
        Where to stand along the other dimensions, as ``{dimension: label}`` or by position.
    anomalies
        Whether to draw a centred fit less its mean. False draws the data as it is.
    alternatives
        True shades where a pick could move for at most 2% more error. Or give another share.
    **style
        For images ``cmap``, ``vmin``, ``vmax``, ``norm``, ``center``, ``robust``, ``add_colorbar``
        and ``yincrease``, as in xarray. The rest goes to ``pcolormesh``, ``scatter`` or ``plot``.

    Picks come in the order of ``fit.table``, the most important first, and are numbered by it.

    For a Dataset, maps and curves are drawn for every variable and returned by its name, and
    ``fit.plot["sst"]`` has the pictures of one. The weights and the errors are those of the whole.

    >>> import numpy as np, dcur
    >>> fit = dcur.cur(np.vander(np.linspace(0, 1, 50), 8), rank=3)
    >>> len(fit.plot.slabs()), len(fit.plot.fibers().lines)
    (3, 3)
    """

    def __init__(self, result: HasPlotInputs | PlotInputs) -> None:
        self._inputs = result if isinstance(result, PlotInputs) else result._plot_inputs()
        self._frame = self._inputs.product.frame

    def __getitem__(self, name: Hashable) -> "Plots":
        """Return the pictures of one variable, and of the fibers that were chosen in it."""
        return Plots(self._inputs.of_variable(name))

    def __call__(
        self,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        figsize: Size | None = None,
        anomalies: bool = True,
        alternatives: bool | float = False,
        **style: Any,
    ) -> Array:
        """Draw an overview: the error, the chosen fibers or a CX's weights, and some slabs.

        With a target it shows how well the picks predict that, and what each tells of it. ``x``,
        ``y``, ``sel``, ``isel`` or a style concern the slabs, and so bring those back.
        """
        if "ax" in style:
            raise InputError("The overview makes its own figure. Leave out ax, or use slabs.")

        wants_slabs = bool(style) or any(given is not None for given in (x, y, sel, isel))

        def draw(plots: FactorPlots) -> Any:
            if not wants_slabs and (regression := regression_to_draw(plots.inputs)):
                return TargetPlots(plots, regression).overview(figsize)
            return plots.overview(_view(plots, x, y, sel, isel), figsize, style)

        return self._each_variable(draw, None, anomalies, alternatives)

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
        anomalies: bool = True,
        **style: Any,
    ) -> Array:
        """Draw up to ``most`` chosen slabs, ``col_wrap`` to a row, as images or as curves.

        Each has its own colour scale, unless ``vmin`` and ``vmax`` give them one.
        Anomalies share one.
        """

        def draw(plots: FactorPlots) -> Any:
            return plots.slabs(_view(plots, x, y, sel, isel), most, col_wrap, ax, figsize, style)

        return self._each_variable(draw, ax, anomalies)

    def fibers(
        self,
        most: int = COLOURS,
        *,
        ax: Any = None,
        figsize: Size | None = None,
        anomalies: bool = True,
        alternatives: bool | float = False,
        **style: Any,
    ) -> Any:
        """Draw up to ``most`` chosen fibers as curves. Grey lines stand at the chosen slabs."""

        def draw(plots: FactorPlots) -> Any:
            return plots.fibers(most, ax, figsize, style)

        return self._each_variable(draw, ax, anomalies, alternatives, needs_fibers=True)

    def fiber_map(
        self,
        most: int = COLOURS,
        *,
        x: Hashable | None = None,
        y: Hashable | None = None,
        sel: Indexers = None,
        isel: Indexers = None,
        ax: Any = None,
        figsize: Size | None = None,
        anomalies: bool = True,
        alternatives: bool | float = False,
        **style: Any,
    ) -> Any:
        """Draw where all chosen fibers lie, over the root mean square of the chosen slabs.

        Those that ``fibers(most)`` draws have the colours of their curves.
        """

        def draw(plots: FactorPlots) -> Any:
            return plots.fiber_map(_view(plots, x, y, sel, isel), most, ax, figsize, style)

        return self._each_variable(draw, ax, anomalies, alternatives, needs_fibers=True)

    def weights(
        self,
        most: int = COLOURS,
        *,
        ax: Any = None,
        figsize: Size | None = None,
        alternatives: bool | float = False,
        **style: Any,
    ) -> Any:
        """Draw the weight of up to ``most`` chosen slabs in every slab: rows of X, or of U·R."""
        inputs = replace(self._inputs, allowed_rise=allowed_rise(alternatives))
        return FactorPlots(inputs).weights(most, ax, figsize, style)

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
    ) -> Array:
        """Draw the original, the reconstruction and the residual of one slab.

        ``sel`` or ``isel`` names the slab. By default it is an unchosen one near the middle.
        """
        plots = ReconstructionPlots(self._frame, self._inputs.product.reconstructions())
        return plots.compare(
            data, x=x, y=y, sel=sel, isel=isel, ax=ax, figsize=figsize, anomalies=anomalies, **style
        )

    def error_per_slab(
        self, data: Any, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """Draw each slab's error relative to its own norm, with the chosen slabs marked."""
        return draw_error_per_slab(self._inputs, data, ax, figsize, style)

    def error_by_rank(
        self, data: Any, *, ax: Any = None, figsize: Size | None = None, **style: Any
    ) -> Any:
        """Draw the error at each rank k up to the fit's, beside its lower bound, the SVD's.

        Rank k keeps the best k slabs and k fibers found among those chosen, with the optimal core.
        A star marks the fit's own error, which another core makes larger.
        """
        return draw_error_by_rank(self._inputs, data, ax, figsize, style)

    def leverage(
        self,
        data: Any,
        rank: int | None = None,
        *,
        top: int = 8,
        ax: Any = None,
        figsize: Size | None = None,
    ) -> Array:
        """Draw the leverage scores of slabs and fibers, with the ``top`` highest named.

        ``data`` is the data, scored at ``rank`` (by default the fit's), or what
        `dcur.leverage_scores` returned. See `dcur.plot.leverage`, which needs no fit.
        """
        matplotlib()  # report a missing extra before the passes over the data
        inputs = self._inputs
        inputs.require_whole()
        if scores.are_scores(data):
            if rank is not None:
                raise InputError(
                    "These scores have their rank already. Leave out rank, or pass data."
                )
        else:
            rank = inputs.rank if rank is None else check_count("rank", rank)
            data = labelled_scores(inputs.problem(data), rank, seed=0)
        return scores.leverage(data, top=top, ax=ax, figsize=figsize)

    def _each_variable(
        self,
        draw: Callable[[FactorPlots], Any],
        ax: Any,
        anomalies: bool,
        alternatives: bool | float = False,
        *,
        needs_fibers: bool = False,
    ) -> Any:
        """Call ``draw`` for each variable, or for each that has some of the chosen fibers."""
        names = variables_with_slabs(self._frame, ax)
        if needs_fibers:
            self._inputs.require_fibers()
        whole = replace(self._inputs, allowed_rise=allowed_rise(alternatives))
        drawn = {}
        for name in names:
            inputs = replace(whole.of_variable(name), wants_anomalies=anomalies)
            if inputs.fibers is not None or not needs_fibers:
                drawn[name] = draw(FactorPlots(inputs))
        return self._frame.by_variable(drawn)


def _view(
    plots: FactorPlots, x: Hashable | None, y: Hashable | None, sel: Indexers, isel: Indexers
) -> View:
    """Return the view of one variable's chosen slabs that the arguments ask for."""
    return refuse_named_slab(View.of(plots.frame, plots.axis, x, y, sel, isel))
