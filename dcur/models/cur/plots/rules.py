"""On a map of the chosen fibers: the regions that were closed, and the picks that were kept."""

from typing import Any

import numpy as np

from dcur.constraints.record import ConstraintRecord
from dcur.drawing import marks
from dcur.drawing.figure import matplotlib
from dcur.drawing.thinning import Thinned
from dcur.drawing.views import View
from dcur.linalg.matrices import Array

_CLOSED = (0.84, 0.15, 0.16, 0.3)


def mark(ax: Any, view: View, like: Thinned, rules: ConstraintRecord, x: Array, y: Array) -> None:
    """``x`` and ``y`` are the places of the kept picks."""
    entries = []
    if (closed := _closed(view, like, rules)).any():
        along = zip(view.rulers, view.window.shown, strict=True)
        edges = [marks.edges(ruler.places(like.positions[axis])) for ruler, axis in along]
        style = {"cmap": matplotlib("colors").ListedColormap([_CLOSED]), "rasterized": True}
        if not view.window.is_image:
            edges, closed = [np.array([0, 1]), *edges], closed[None]
            style["transform"] = ax.get_xaxis_transform()
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.pcolormesh(*edges[::-1], np.ma.masked_equal(closed.astype(int), 0), **style)
        ax.set(**limits)
        entries.append(matplotlib("patches").Patch(color=_CLOSED, label="closed"))
    if len(x):
        frames = {"marker": "s", "edgecolors": "black", "zorder": 3, "clip_on": False}
        entries.append(ax.scatter(x, y, 130, "none", label="kept", **frames))
    if entries:
        # Below the panel, and clear of the axis's name, so that it hides nothing.
        below = -0.22 / marks.inches(ax)[1]
        place = {"loc": "upper right", "bbox_to_anchor": (1, below), "ncols": 2}
        ax.legend(handles=entries, fontsize="small", frameon=False, **place)


def _closed(view: View, like: Thinned, rules: ConstraintRecord) -> Array:
    """At the positions that are drawn, where the data has values."""
    frame, window = view.frame, view.window
    allowed = rules.allowed(frame, [dim for a, dim in enumerate(frame.dims) if a != view.axis])
    if allowed is None:
        return np.zeros(0, bool)
    shown = {frame.dims[axis]: like.positions[axis] for axis in window.shown}
    fixed = {frame.dims[axis]: at for axis, at in window.fixed.items()}
    drawn = allowed.variable.isel(shown | fixed, missing_dims="ignore")
    drawn = drawn.set_dims({dim: len(at) for dim, at in shown.items()})
    return ~drawn.values & ~np.isnan(view.layers(like)).all(axis=0)
