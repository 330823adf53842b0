"""The pictures of the error of a CUR or a CX, which read the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Size, matplotlib, panel
from dcur.drawing.thinning import CURVE_POINTS, peaks
from dcur.drawing.ticks import LabelAxis
from dcur.engine.threads import single_threaded_blas
from dcur.models.cur.default.error_by_rank import rank_errors
from dcur.models.cur.plots.inputs import PlotInputs


def draw_error_per_slab(
    inputs: PlotInputs, data: Any, ax: Any, figsize: Size | None, style: Mapping[str, Any]
) -> Any:
    """Draw ‖aⱼ − âⱼ‖ / ‖aⱼ‖ for each slab aⱼ and its approximation âⱼ, and return the Axes."""
    matplotlib()  # report a missing extra before the pass over the data
    product = inputs.product
    residual_norms, norms = product.slab_norms(product.frame.values_of(data))
    errors = np.divide(residual_norms, norms, out=np.full(len(norms), np.nan), where=norms > 0)

    ax = panel(ax, figsize)
    label_axis = LabelAxis(product.frame, product.axis)
    shown = peaks(errors, CURVE_POINTS)
    marks.curve(ax, label_axis, shown, errors[shown], **style)
    dots = {"s": 22, "color": marks.ACCENT, "zorder": 3, "clip_on": False}
    ax.scatter(label_axis.places(inputs.slabs), errors[inputs.slabs], **dots)
    ax.set_ylim(bottom=0)
    marks.label_curve_axes(ax, label_axis, "relative error")
    slabs = inputs.words.slabs
    marks.title(ax, f"error per {slabs.one}; red: the chosen {slabs.many}")
    return ax


def draw_error_by_rank(
    inputs: PlotInputs, data: Any, ax: Any, figsize: Size | None, style: Mapping[str, Any]
) -> Any:
    """Draw the errors of the best k picks, of the rank-k SVD and of the fit; return the Axes."""
    matplotlib()  # report a missing extra before the pass over the data
    product = inputs.product
    problem = inputs.problem(data)
    rows = None
    if inputs.fibers is not None:
        index = list(inputs.fibers.positions.values())
        rows = problem.rows_of(product.frame.ravel(product.axis, index))
    with single_threaded_blas():
        ranks, errors, svd_errors = rank_errors(problem.A, inputs.slabs, rows)
    fit_error = product.measure_error(problem.arrays) if inputs.error is None else inputs.error

    ax = panel(ax, figsize)
    name = f"{'CX' if rows is None else 'CUR'}, best k of those chosen"
    marks.check_style(style)
    ax.plot(ranks, errors, **{"marker": "o", "label": name, **style})
    ax.plot(ranks, svd_errors, color=marks.MUTED, linestyle="--", marker=".", label="SVD")
    ax.plot(ranks[-1], fit_error, "*", color=marks.ACCENT, ms=11, label="this fit")
    marks.label_rank_axes(ax, errors, "rank k", "relative error")
    ax.legend(frameon=False)
    marks.title(ax, "error against rank")
    return ax
