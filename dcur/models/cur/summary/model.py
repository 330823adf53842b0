"""`dcur.summarize`, and the summary that it returns."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Self

from dcur.constraints.balance import parse_problem
from dcur.drawing.figure import Picture
from dcur.engine.threads import single_threaded_blas
from dcur.errors import check_count
from dcur.labels.frame import text
from dcur.models.base import Model
from dcur.models.cur.summary.data import with_data
from dcur.models.cur.summary.plots import SummaryPlots, summary_pictures
from dcur.models.cur.summary.state import SummaryState, scan_problem
from dcur.models.cur.summary.store import load_summary, summary_record
from dcur.models.cur.summary.update import update
from dcur.problem.problem import without_alias
from dcur.problem.resuming import resuming
from dcur.store.result_store import Contents, StoreRecord


def summarize(
    data: Any,
    *,
    dim: Hashable | None = None,
    max_rank: int = 64,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    allow: Any = None,
    target: Any = None,
    grows: Hashable | None = None,
    seed: int = 0,
    checkpoint: Any = None,
) -> "Summary":
    """Read the data as a fit would, and keep what any number of fits need.

    `cur` and `cx` take the summary in place of the data, with any rank, ``tol`` or rule, and
    choose without a read.

    Parameters
    ----------
    data, dim, center, scale, weights, allow, target, seed, checkpoint
        As for `cur`. They hold for every choice that is made from the summary.
    max_rank
        The most slabs and fibers that will be asked for.
    grows
        The dimension along which `Summary.update` will add data. Needed only if the other side
        has over about a thousand slabs or fibers; the summary grows with the square of that.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> summary = dcur.summarize(1 / (np.arange(1, 201)[:, None] + np.arange(50)))
    >>> dcur.cur(summary, 6).error < dcur.cur(summary, 3).error < 0.1
    True
    """
    arguments = dict(locals())
    options = {"center": center, "scale": scale, "weights": weights}
    problem = parse_problem(data, dim, target, **options)
    max_rank = check_count("max_rank", max_rank)
    seed = check_count("seed", seed, least=0)
    for name in ("center", "scale"):
        options[name] = without_alias(options[name], dim, problem.dim)
    options |= {"allow": allow, "target": target}
    with single_threaded_blas(), resuming("summarize", problem, arguments):
        return Summary(scan_problem(problem, max_rank, seed, grows, options))


class Summary(Model):
    """What `cur` and `cx` need to know of some data. `dcur.summarize` makes it.

    It refers to the data, from which results take C, but is saved without it.
    """

    _kind = "summary"

    def __init__(self, state: SummaryState) -> None:
        self._state = state
        self._frame = state.frame
        self.provenance = {
            "method": "auto",
            "seed": state.seed,
            "passes": state.passes,
            "version": state.version,
        }
        if state.standardizer:
            self.provenance["prepared"] = state.standardizer.words

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the slabs."""
        return self.dims[self._state.axis]

    @property
    def coords(self) -> Any:
        """The coordinates of the data."""
        return self._frame.coords.copy().coords

    @property
    def max_rank(self) -> int:
        """The most slabs and fibers that can be chosen."""
        return self._state.max_rank

    @property
    def passes(self) -> float:
        """How many times the data was read. After an update it need not be a whole number."""
        return self._state.passes

    @property
    def plot(self) -> SummaryPlots:
        """``summary.plot()`` draws the spectrum and the error by rank. Needs the ``plot`` extra."""
        return SummaryPlots(self._state)

    def with_data(self, data: Any) -> "Summary":
        """Return the same summary, whose results take C from ``data``, or with None lack it.

        The labels are checked, and a few values, which reads up to two chunks. Of data in memory,
        checksums are taken if the summary has none.
        """
        if data is None:
            return Summary(replace(self._state, arrays=None))
        return Summary(with_data(self._state, data))

    def update(
        self,
        more: Any,
        *,
        along: Hashable | None = None,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        allow: Any = None,
        target: Any = None,
    ) -> "Summary":
        """Return a summary of this data followed by ``more``, of which only ``more`` is read.

        The data grows along ``along``, else as ``grows`` or an earlier update said, else on its
        long side. The labels of the other dimensions must match. Means and scales become those of
        the whole. This summary stays as it is. For a Dataset, ``more`` needs every variable that
        has the growing dimension, and no other is read.

        Parameters
        ----------
        along
            The dimension that grows, if the labels and lengths do not tell.
        center, scale, weights, allow, target
            For an array of the summary that runs along that dimension: its values over ``more``.
        """
        continued = {"center": center, "scale": scale, "weights": weights}
        continued |= {"allow": allow, "target": target}
        with single_threaded_blas():
            return Summary(update(self._state, more, along, continued))

    def _describe(self) -> dict[str, str]:
        state = self._state
        slabs, fibers = state.orient.pair(state.candidates.columns, state.candidates.row_sample.ids)
        return {
            **self._frame.describe_variables(),
            "serves": f"ranks up to {self.max_rank} along {text(self.dim)}",
            "read in": f"{self.passes} pass{'es' * (self.passes != 1)}",
            "candidates": f"{len(slabs):,} slabs, {len(fibers):,} fibers",
            "relative to": state.standardizer.describe(),
            **state.constraints.describe(),
            "data": "at hand" if state.arrays else "not at hand, so results lack C",
        }

    def _figures(self) -> dict[str, Any]:
        names = ("shape", "dims", "dim", "max_rank", "passes", "provenance")
        return {name: getattr(self, name) for name in names}

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return summary_pictures(self._state)

    def _record(self) -> StoreRecord:
        return summary_record(self._state)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        return cls(load_summary(contents))
