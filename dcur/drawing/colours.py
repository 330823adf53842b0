"""The colour scale of an image or a map, and the colour of what is missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.drawing.figure import matplotlib
from dcur.linalg.matrices import Array

_ROBUST_PERCENTILES = (2, 98)  # the colour limits for robust=True, as in xarray
_DIVERGING = "RdBu_r"
_ROUNDING = 1e-9  # relative; interpolation may pass the greatest value by this much
_FOR_MISSING = ("0.66", "tan", "darkseagreen", "black", "magenta")  # in order of preference
_DISTINCT = 0.18  # the distance in RGB at which two colours are told apart at a glance


def colour_scale(values: Array, style: Mapping[str, Any]) -> dict[str, Any]:
    """Return ``style`` with the colour limits that it lacks, chosen as xarray does.

    The scale diverges about the style's ``center``, or about zero if values lie on both sides.
    """
    style = dict(style)
    robust = style.pop("robust", False)
    centre = style.pop("center", None)
    if "norm" in style:
        return style
    low, high = value_range(values, robust)
    has_limit = "vmin" in style or "vmax" in style
    if centre is None and low < 0 < high and not has_limit:
        centre = 0
    if centre is not None and centre is not False:
        given = [style[key] for key in ("vmin", "vmax") if key in style]
        reach = max(abs(limit - centre) for limit in given or (low, high))
        return {"cmap": _DIVERGING, "vmin": centre - reach, "vmax": centre + reach} | style
    # A limit from the data must not cross the one that was given.
    low = min(low, style.get("vmax", low))
    high = max(high, style.get("vmin", high))
    return {"vmin": low, "vmax": high} | style


def value_range(values: Array, robust: bool = False) -> tuple[float, float]:
    """Return the least and the greatest finite value, without the outliers if ``robust``."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 0.0
    if robust:
        low, high = np.percentile(finite, _ROBUST_PERCENTILES)
        if low != high:
            return low, high
    return finite.min(), finite.max()


def pointed_ends(values: Array, low: float, high: float) -> str:
    """Return the ends of a colour bar beyond which some values lie, as matplotlib names them."""
    is_below = bool((values < low - _ROUNDING * abs(low)).any())
    is_above = bool((values > high + _ROUNDING * abs(high)).any())
    return ("neither", "min", "max", "both")[is_below + 2 * is_above]


def with_missing(cmap: Any) -> Any:
    """Return a colour map whose colour for NaN is far from all its others, unless it has one."""
    cmap = matplotlib().colormaps.get_cmap(cmap)
    *_, opacity = cmap.get_bad()
    if opacity:
        return cmap
    scale = cmap(np.arange(cmap.N))[:, :3]
    candidates = matplotlib("colors").to_rgba_array(_FOR_MISSING)[:, :3]
    distances = np.linalg.norm(candidates[:, None] - scale, axis=2).min(axis=1)
    return cmap.with_extremes(bad=_FOR_MISSING[np.minimum(distances, _DISTINCT).argmax()])


def greys() -> Any:
    """Return the colour map for a background, on which coloured marks stand out."""
    # It reaches neither the paper's white nor black, which would hide the marks.
    scale = matplotlib("colors").LinearSegmentedColormap.from_list("greys", ("0.85", "0.3"))
    # What is missing is paler than any tint; tan would pass for an orange region.
    return scale.with_extremes(bad="lemonchiffon")
