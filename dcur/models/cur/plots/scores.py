"""The picture of leverage scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dcur.drawing import figure as canvas
from dcur.drawing import marks
from dcur.drawing.figure import Size
from dcur.drawing.thinning import most_along
from dcur.drawing.ticks import Ruler, label_at, short
from dcur.drawing.window import Window
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, largest

_NAME = "leverage score"


def leverage(
    scores: xr.Dataset | xr.DataArray, *, top: int = 8, ax: Any = None, figsize: Size | None = None
) -> Any:
    """Draw leverage scores, with the ``top`` highest named and the uniform level marked.

    ``scores`` is what `dcur.leverage_scores` returns, which gives an array of two Axes, or one of
    its variables, which gives one Axes. Scores over two or more dimensions make a map. Where
    several fall on one point of the picture, the highest is drawn.

    >>> import numpy as np, dcur, dcur.plot
    >>> scores = dcur.leverage_scores(np.diag([1.0, 5.0, 2.0]), rank=1)
    >>> print(*(name.get_text() for name in dcur.plot.leverage(scores.slabs, top=1).texts))
    1
    """
    top = check_count("top", top, least=0)
    canvas.matplotlib()
    if are_scores(scores):
        sides = [_Scores.of(scores[side], top) for side in _sides(scores) if scores[side].ndim]
    elif isinstance(scores, xr.DataArray) and scores.ndim:
        sides = [_Scores.of(scores, top)]
    else:
        raise InputError(
            f"A {type(scores).__name__} is not a set of leverage scores. Pass what "
            "dcur.leverage_scores(data, rank) returns, or one of its variables."
        )
    wide = any(side.is_wide for side in sides)
    axes = canvas.panels(ax, figsize, len(sides), 1 if wide else 2, (9, 3) if wide else (6, 3.8))
    for side, panel in zip(sides, axes, strict=True):
        side.draw(panel)
    return axes if len(axes) > 1 else axes[0]


def are_scores(source: Any) -> bool:
    return isinstance(source, xr.Dataset) and "slabs" in source and len(_sides(source)) > 1


def _sides(scores: Any) -> list[str]:
    """Those of a Dataset have the fibers apart by variable."""
    return ["slabs", *(name for name in scores if str(name).partition("_")[0] == "fibers")]


@dataclass(frozen=True)
class _Highest:
    cells: Array  # the highest score in each cell of the picture
    ids: Indices  # the highest of all, numbered in C order
    scores: Array


@dataclass
class _FindHighest(Reduction):
    shape: tuple[int, ...]
    steps: dict[int, int]  # the size of a cell along each axis that is shown
    count: int
    label = "leverage scores"

    def block(self, block: Block, prepared: None) -> _Highest:
        ids, scores = block.rows.ids(), block.raw[:, 0].astype(float)
        index = np.unravel_index(ids, self.shape)
        cells = np.zeros([math.ceil(self.shape[a] / step) for a, step in self.steps.items()])
        np.fmax.at(cells, tuple(index[a] // step for a, step in self.steps.items()), scores)
        return self._highest(cells, ids, np.nan_to_num(scores))

    def merge(self, summaries: Sequence[_Highest]) -> _Highest:
        cells, ids, scores = zip(*((s.cells, s.ids, s.scores) for s in summaries), strict=True)
        return self._highest(np.maximum.reduce(cells), np.concatenate(ids), np.concatenate(scores))

    def _highest(self, cells: Array, ids: Indices, scores: Array) -> _Highest:
        kept = largest(scores, self.count)
        kept = kept[np.lexsort((ids[kept], -scores[kept]))]
        return _Highest(cells, ids[kept], scores[kept])


@dataclass(frozen=True)
class _Scores:
    frame: Frame
    steps: dict[int, int]
    highest: _Highest

    @staticmethod
    def of(scores: xr.DataArray, top: int) -> "_Scores":
        frame = Frame.of(scores)
        shown = Window.of(frame, None).shown
        steps = {axis: math.ceil(frame.shape[axis] / most_along(shown)) for axis in shown}
        column = Unfolding(scores.data[..., None], [scores.ndim], allow_gaps=True)
        return _Scores(frame, steps, column.run(_FindHighest(frame.shape, steps, top)))

    @property
    def is_wide(self) -> bool:
        lengths = [self.frame.shape[axis] for axis in self.steps]
        return lengths[-1] > 3 * lengths[0]

    def draw(self, ax: Any) -> None:
        frame, cells, count = self.frame, self.highest.cells, math.prod(self.frame.shape)
        rulers = [Ruler(frame, axis) for axis in self.steps]
        centres = [
            (np.arange(0, frame.shape[axis], step) + step // 2).clip(max=frame.shape[axis] - 1)
            for axis, step in self.steps.items()
        ]
        index = np.unravel_index(self.highest.ids, frame.shape)
        spots = [ruler.places(index[a]) for ruler, a in zip(rulers, self.steps, strict=True)]
        if len(rulers) == 1:
            x, y = spots[0], self.highest.scores
            ax.vlines(rulers[0].places(centres[0]), 0, cells, linewidth=1.5 if count < 300 else 0.7)
            ax.set_ylim(0, 1.1 * max(cells.max(), 1 / count))
            marks.frame_curves(ax, rulers[0], _NAME)
            level = ax
        else:
            (y, x), style = spots, {"cmap": "Blues", "vmin": 0, "vmax": max(cells.max(), 1 / count)}
            level = marks.image(ax, rulers, centres, cells, _NAME, style).ax
        level.axhline(1 / count, color="black", linestyle="--", linewidth=1)
        ax.scatter(x, y, s=16, color=marks.ACCENT, zorder=3, clip_on=False)
        named = [axis for axis, length in enumerate(frame.shape) if length > 1] or [0]
        names = [", ".join(label_at(frame, a, index[a][n]) for a in named) for n in range(len(x))]
        marks.name_points(ax, x, y, names)
        side = "" if frame.name is None else f"{short(frame.name)}; "
        marks.title(ax, f"{side}dashed: the uniform level, 1/{count:,}")
