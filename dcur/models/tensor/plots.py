"""Pictures of the decompositions along every dimension."""

from collections.abc import Sequence

from dcur.drawing import figure as canvas
from dcur.drawing import marks
from dcur.drawing.thinning import spread, thin
from dcur.drawing.ticks import Ruler, quantity, share
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.passes.fiber_reader import Factor


def draw_factors(frame: Frame, factors: Sequence[Factor], most: int = 6) -> Array:
    """A few of the chosen fibers along each dimension, as curves."""
    axes = canvas.panels(None, None, len(frame.dims), 2, (6, 3))
    for axis, (ax, factor) in enumerate(zip(axes, factors, strict=True)):
        ruler, count = Ruler(frame, axis), len(factor.values)
        fibers = thin(factor.values, [1], {0: spread(count, most)})
        for values in fibers.along(0, 1):
            marks.curve(ax, ruler, fibers.positions[1], values)
        marks.frame_curves(ax, ruler, quantity(frame))
        marks.title(ax, share(len(fibers.values), count, "chosen fibers"))
    return axes
