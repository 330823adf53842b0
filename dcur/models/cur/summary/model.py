"""`dcur.summarize`, and the summary that it returns."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

from dcur.engine.threads import single_threaded_blas
from dcur.errors import check_count
from dcur.labels.frame import text
from dcur.models.cur.summary import saving
from dcur.models.cur.summary import store as summary
from dcur.models.cur.summary.attaching import checked_arrays
from dcur.models.cur.summary.making import summarised
from dcur.models.cur.summary.state import State
from dcur.models.cur.summary.update import updated
from dcur.problem.problem import Problem
from dcur.problem.resuming import resuming
from dcur.store import result_store
from dcur.store.result_store import Contents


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
    problem = Problem.parse(data, dim, **options)
    max_rank, seed = check_count("max_rank", max_rank), check_count("seed", seed, least=0)
    options |= {"allow": allow, "target": target}
    with resuming("summarize", problem, arguments):
        return Summary(summarised(problem, max_rank, seed, grows, options))


class Summary:
    """What `cur` and `cx` need to know of some data. `dcur.summarize` makes it."""

    _kind = summary.KIND

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the data."""
        return self._state.frame.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._state.frame.shape

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the slabs."""
        return self.dims[self._state.axis]

    @property
    def coords(self) -> Any:
        """The coordinates of the data."""
        return self._state.frame.coords.copy().coords

    @property
    def max_rank(self) -> int:
        """The most slabs and fibers that can be chosen."""
        return self._state.survey.max_rank

    @property
    def passes(self) -> float:
        """How many times the data was read."""
        return self._state.passes

    def with_data(self, data: Any) -> "Summary":
        """The same summary, whose results take C from ``data``; with None, from nowhere.

        The labels are checked, and a few values, which reads up to two chunks.
        """
        arrays = None if data is None else checked_arrays(self._state, data)
        return Summary(replace(self._state, arrays=arrays))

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
        """A summary of this data followed by ``more``, of which only ``more`` is read.

        The data grows on its long side, and the labels of the other dimensions must match. Means
        and scales become those of the whole. This summary stays as it is.

        Parameters
        ----------
        along
            The dimension that grows, if the labels and lengths do not tell.
        center, scale, weights, allow, target
            For an array of the summary that runs along that dimension: its values over ``more``.
        """
        rest = {"center": center, "scale": scale, "weights": weights}
        rest |= {"allow": allow, "target": target}
        with single_threaded_blas():
            return Summary(updated(self._state, more, along, rest))

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr store, without the data, which `dcur.load` opens. As a result's ``save``."""
        result_store.write(saving.contents_of(self._state), path, overwrite, storage_options)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        return cls(saving.state_in(contents))

    def __repr__(self) -> str:
        state, frame = self._state, self._state.frame
        sizes = ", ".join(f"{text(dim)}: {size}" for dim, size in frame.sizes.items())
        name = "" if frame.name is None else f"{text(frame.name)} "
        slabs, fibers = state.survey.candidates()
        facts = {
            "serves": f"ranks up to {self.max_rank} along {text(self.dim)}",
            "read in": f"{state.passes} pass{'es' * (state.passes != 1)}",
            "candidates": f"{len(slabs):,} slabs, {len(fibers):,} fibers",
            "relative to": state.settled.describe(),
            **state.record.describe(),
            "data": "at hand" if state.arrays else "not at hand, so results lack C",
        }
        lines = [f"  {key:<12} {value}" for key, value in facts.items()]
        return "\n".join([f"<dcur.Summary of {name}({sizes})>", *lines])
