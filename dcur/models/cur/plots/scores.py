"""The picture of leverage scores."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dcur.drawing import marks
from dcur.drawing.figure import Size, matplotlib, panels
from dcur.drawing.layouts import Curve, layout_of
from dcur.drawing.thinning import most_along
from dcur.drawing.ticks import label_at, short
from dcur.drawing.window import Window
from dcur.drawing.words import noun_of
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, dense, largest

_NAME = "leverage score"
_PANEL: Size = (6, 3.8)  # two to a row
_WIDE_PANEL: Size = (9, 3)  # one to a row
_WIDE_ASPECT = 3  # a map that is wider than this many times its height needs a whole row
_MANY_STEMS = 300  # from this many on, stems of the usual width would merge
_HEADROOM = 1.1  # leaves room for a name at the highest score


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
    matplotlib()
    arrays = _score_arrays(scores)
    maps = [_ScoreMap.of(array, top) for array in arrays]
    if any(one.is_wide for one in maps):
        axes = panels(ax, figsize, len(maps), 1, _WIDE_PANEL)
    else:
        axes = panels(ax, figsize, len(maps), 2, _PANEL)
    for one, array, panel in zip(maps, arrays, axes, strict=True):
        one.draw(panel, _count_on_side(scores, array))
    return axes if len(axes) > 1 else axes[0]


def are_scores(source: Any) -> bool:
    """Tell whether something is what `dcur.leverage_scores` returns, by its variables' names."""
    names = getattr(source, "data_vars", ())
    return "slabs" in names and any(str(name).partition("_")[0] == "fibers" for name in names)


def _count_on_side(scores: Any, array: xr.DataArray) -> int:
    """Count the scores that sum to 1 with these. Those of fibers do so over all variables."""
    if not are_scores(scores) or array.name == "slabs":
        return array.size
    return sum(other.size for name, other in scores.items() if name != "slabs")


def _score_arrays(scores: Any) -> list[xr.DataArray]:
    """Return the arrays of scores that get a panel: all that are more than a single number."""
    if are_scores(scores):
        others = [array for name, array in scores.items() if name != "slabs"]
        return [array for array in (scores["slabs"], *others) if array.ndim]
    if isinstance(scores, xr.DataArray) and scores.ndim:
        return [scores]
    raise InputError(
        f"A {type(scores).__name__} is not a set of leverage scores. Pass what "
        "dcur.leverage_scores(data, rank) returns, or one of its variables."
    )


@dataclass(frozen=True)
class _Highest:
    """The highest scores in each cell of the picture, and the few highest of all."""

    cells: Array  # of shape (cells down, cells across), or (cells,)
    ids: Indices  # where the highest of all lie, as flat indices in C order
    scores: Array  # their values, in descending order


@dataclass
class _FindHighest(Reduction):
    """A pass that reduces an array of scores, read as one column, to its `_Highest`."""

    shape: tuple[int, ...]
    steps: dict[int, int]  # the size of a cell along each axis that is shown
    count: int
    label = "leverage scores"

    def block(self, block: Block, prepared: None) -> _Highest:
        ids = block.rows.ids()
        scores = dense(block.raw)[:, 0].astype(float)
        index = np.unravel_index(ids, self.shape)
        steps = self.steps.items()
        cells = np.zeros([math.ceil(self.shape[axis] / step) for axis, step in steps])
        cell_of_score = tuple(index[axis] // step for axis, step in steps)
        np.fmax.at(cells, cell_of_score, scores)
        return self._highest(cells, ids, np.nan_to_num(scores))

    def merge(self, summaries: Sequence[_Highest]) -> _Highest:
        cells = np.maximum.reduce([part.cells for part in summaries])
        ids = np.concatenate([part.ids for part in summaries])
        scores = np.concatenate([part.scores for part in summaries])
        return self._highest(cells, ids, scores)

    def _highest(self, cells: Array, ids: Indices, scores: Array) -> _Highest:
        """Keep the ``count`` highest scores, and order equal ones by their ids."""
        kept = largest(scores, self.count)
        kept = kept[np.lexsort((ids[kept], -scores[kept]))]
        return _Highest(cells, ids[kept], scores[kept])


@dataclass(frozen=True)
class _ScoreMap:
    """One array of scores, reduced to what a panel shows: stems along one axis, or a map."""

    frame: Frame
    window: Window
    steps: dict[int, int]  # the size of a cell along each axis that is shown
    highest: _Highest

    @staticmethod
    def of(scores: xr.DataArray, top: int) -> "_ScoreMap":
        """Read the scores, which may be lazy, in one pass."""
        frame = Frame.of(scores)
        window = Window.of(frame, None)
        shown = window.shown
        steps = {axis: math.ceil(frame.shape[axis] / most_along(shown)) for axis in shown}
        if window.places is not None:  # Neighbours in a list of places need not be near.
            steps = dict.fromkeys(shown, 1)
        column = Unfolding(scores.data[..., None], [scores.ndim], allow_gaps=True)
        return _ScoreMap(frame, window, steps, column.run(_FindHighest(frame.shape, steps, top)))

    @property
    def is_wide(self) -> bool:
        lengths = [self.frame.shape[axis] for axis in self.steps]
        return lengths[-1] > _WIDE_ASPECT * lengths[0]

    def draw(self, ax: Any, count: int) -> None:
        """Draw the scores, name the highest, and mark the level of ``count`` equal scores."""
        frame = self.frame
        cells = self.highest.cells
        uniform = 1 / count
        ceiling = max(cells.max(), uniform)
        layout = layout_of(frame, self.window)
        centres = [self._cell_centres(axis) for axis in self.steps]
        index = np.unravel_index(self.highest.ids, frame.shape)
        x, y = layout.locate(dict(zip(frame.dims, index, strict=True)))
        if isinstance(layout, Curve):
            y = self.highest.scores
            width = 1.5 if frame.size < _MANY_STEMS else 0.7
            ax.vlines(layout.along.places(centres[0]), 0, cells, linewidth=width)
            ax.set_ylim(0, _HEADROOM * ceiling)
            marks.label_curve_axes(ax, layout.along, _NAME)
            score_axes = ax
        else:
            if self.window.places is not None:
                centres = list(self.window.places.positions.values())
                cells = cells[np.ix_(*centres)]
            style = {"cmap": "Blues", "vmin": 0, "vmax": ceiling}
            score_axes = layout.draw(ax, centres, cells, _NAME, style).ax
        score_axes.axhline(uniform, color="black", linestyle="--", linewidth=1)
        ax.scatter(x, y, s=16, color=marks.ACCENT, zorder=3, clip_on=False)
        marks.name_points(ax, x, y, self._names(index))
        side, _, variable = str(frame.name).partition("_")
        what = noun_of(frame, list(frame.dims)).many
        if side == "fibers" and variable:
            what += f" of {short(variable)}"
        marks.title(ax, f"{what}; dashed: the uniform level, 1/{count:,}")

    def _cell_centres(self, axis: int) -> Indices:
        """Return the position in the middle of each cell along a shown axis."""
        length = self.frame.shape[axis]
        step = self.steps[axis]
        return (np.arange(0, length, step) + step // 2).clip(max=length - 1)

    def _names(self, index: tuple[Indices, ...]) -> list[str]:
        """Return the labels of some entries, given by their paired positions along every axis."""
        axes = [axis for axis, length in enumerate(self.frame.shape) if length > 1] or [0]
        return [
            ", ".join(label_at(self.frame, axis, entry[axis]) for axis in axes)
            for entry in zip(*index, strict=True)
        ]
