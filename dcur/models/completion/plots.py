"""The pictures that a completion's report has beside a rebuilt slab."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Picture, panel, panels
from dcur.drawing.thinning import CURVE_POINTS, even_positions
from dcur.drawing.ticks import LabelAxis, share
from dcur.drawing.views import View, variables_with_slabs
from dcur.linalg.matrices import Array
from dcur.models.product import Product

_MOST_COMPONENTS = 6  # more curves could not be told apart
_SLABS_TO_COMPARE = 12  # of these, the one whose gaps show the most is drawn


def components_picture(product: Product) -> Picture:
    """Return the picture of the leading patterns along the slabs."""
    caption = "Every fiber is filled with the blend of such curves that fits its observed values."
    return Picture("Components", caption, partial(_draw_components, product))


def filling_pictures(product: Product, data: Any, fill: Callable[[Any], Any]) -> Iterator[Picture]:
    """Yield, for each variable, the picture of a slab of ``data`` before and after ``fill``."""
    frame = product.frame
    caption = "One slab of the data, and the same slab with its gaps filled."
    for name in variables_with_slabs(frame):
        draw = partial(_draw_filling, product, name, frame.variable_of(data, name), fill)
        yield Picture("Gaps filled", caption, draw).of_variable(frame, name)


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


def _draw_filling(
    product: Product, name: Hashable, array: Any, fill: Callable[[Any], Any]
) -> Array:
    """Draw the slab, of a few that are spread over the data, that has the most gaps but not all."""
    factor = product.factors[name]
    view = View.of(factor.frame, factor.axis)
    slabs = even_positions(factor.frame.shape[factor.axis], _SLABS_TO_COMPARE)
    observed = view.read(factor.frame.conform(array), slabs)
    layers = view.layers(observed)
    gap_shares = np.isnan(layers).reshape(len(slabs), -1).mean(axis=1)
    number = int(np.where(gap_shares < 1, gap_shares, -1).argmax())
    filled = view.layers(view.read(fill(array).data, slabs[number]))[0]

    axes = panels(None, None, 2, min(view.wrap, 2), view.size)
    # Gaps are white, so the colour map must have no white of its own.
    style = marks.colour_scale(filled, {"robust": True, "cmap": "viridis"})
    view.draw(axes[0], observed, layers[number], f"observed, {view.where(slabs[number])}", style)
    view.draw(axes[1], observed, filled, "filled", style)
    return axes
