"""Pictures of a summary, which help to choose a rank. They read no data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Picture, Size, panel, panels
from dcur.drawing.ticks import verbatim
from dcur.drawing.words import Noun, Words
from dcur.linalg.matrices import Array
from dcur.models.cur.summary.choosing import cur_errors, least_errors
from dcur.models.cur.summary.state import SummaryState
from dcur.passes.rows import rank_grid

_PANEL: Size = (5.2, 3.6)
_MODE = Noun.of("mode")


@dataclass(frozen=True, repr=False)
class SummaryPlots:
    """``summary.plot``."""

    _state: SummaryState

    def __call__(self, *, ax: Any = None, figsize: Size | None = None) -> Array:
        """Draw the singular values, and the error of `dcur.cur` by rank. Return the two Axes.

        They go on the two Axes in ``ax``, or on a new figure of size ``figsize``.
        """
        axes = panels(ax, figsize, 2, 2, _PANEL)
        _draw_spectrum(self._state, axes[0])
        _draw_errors(self._state, axes[1])
        return axes


def summary_pictures(state: SummaryState) -> Iterator[Picture]:
    """Yield the pictures of a report."""
    words = Words.of(state.frame, state.axis)
    picks = f"{words.slabs.many} and {words.fibers.many}"
    yield Picture(
        "The spectrum",
        f"Where the singular values level off, further {picks} mostly fit noise.",
        partial(_draw_spectrum, state, None),
    )
    yield Picture(
        "Error against rank",
        "The exact error of a CUR from this summary. No choice can be under the dashed line.",
        partial(_draw_errors, state, None),
    )


def _draw_spectrum(state: SummaryState, ax: Any) -> Any:
    candidates = state.candidates
    values = candidates.singular_values()[: state.max_rank] / state.validity.overflow_factor
    ax = panel(ax, None)
    ax.plot(np.arange(len(values)) + 1, values, marker=".")
    marks.label_rank_axes(ax, values, "mode", "singular value")
    # Without a Gram matrix, they are those of the data's projection on the candidates.
    heading = "the spectrum" if candidates.has_gram else "the spectrum within the candidates' span"
    if candidates.has_gram and values.any():
        left = 100 * least_errors(state)[: len(values) + 1][-1] ** 2
        heading = f"{_MODE.counted(len(values))}: all but {left:.2g}% of the sum of squares"
    marks.title(ax, heading)
    return ax


def _draw_errors(state: SummaryState, ax: Any) -> Any:
    most = min(state.max_rank, *state.matrix.present_shape)
    ranks = sorted({1, *rank_grid(most)})
    errors = cur_errors(state, ranks)
    ranks = ranks[: len(errors)]
    least = least_errors(state)[1 : ranks[-1] + 1]
    name = "SVD" if state.candidates.has_gram else "SVD within the candidates' span"
    ax = panel(ax, None)
    # A line between the ranks that were tried could cross the bound.
    ax.plot(ranks, errors, "o", label="CUR")
    ax.plot(np.arange(len(least)) + 1, least, color=marks.MUTED, linestyle="--", label=name)
    words = Words.of(state.frame, state.axis)
    across = verbatim(f"rank: the number of {words.slabs.many}, and of {words.fibers.many}")
    marks.label_rank_axes(ax, np.array(errors), across, "relative error")
    ax.legend(frameon=False)
    marks.title(ax, "the error by rank")
    return ax
