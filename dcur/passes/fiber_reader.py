"""A tensor that is read fiber by fiber, along every axis. FSTD and hierarchical CUR use it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.reading.entries import Entries, Index
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Array, Indices, double
from dcur.passes.estimate import draw_sample, leverage, scout
from dcur.passes.partial_audit import AMONG

_MOST_LOOKS = 4096


@dataclass(frozen=True)
class FiberSet:
    """Fibers along one axis, as rows and as they are in the data, and where each lies."""

    values: Array
    positions: Indices  # a row for each fiber and a column for each of the other axes


class Fibers:
    """The fibers through a first entry, the ``anchor``, show which slabs are missing.

    Every later read has to agree with them.
    """

    def __init__(
        self, A: Unfolding, rng: np.random.Generator, anchor: Indices | None = None
    ) -> None:
        if A.is_sparse:
            raise InputError(
                "Nearly every entry of a sparse array is zero, so a few fibers say little about "
                "it. Use dcur.curt or dcur.cur, which read it all and keep it sparse."
            )
        self.A, self.entries, self.rng = A, Entries.of(A.source), rng
        self.shape, self.dtype = A.source.shape, A.dtype
        self.anchor = self._find_anchor() if anchor is None else anchor
        through = [self._lines(a, np.delete(self.anchor, a)[None])[0] for a in self.axes]
        self.present = [~np.isnan(fiber) for fiber in through]
        self.non_zero = [fiber != 0 for fiber in through]  # as far as any fiber has shown
        self.has_shown_zeros = not all(flags.all() for flags in self.non_zero)
        if not all(self.present[a][at] for a, at in enumerate(self.anchor)):
            A.refuse_at("NaN", 1, self.anchor, among=AMONG)

    @property
    def axes(self) -> range:
        return range(len(self.shape))

    def along(self, axis: int, places: Indices) -> FiberSet:
        values = self._lines(axis, places)
        index = [at[:, None] for at in places.T]
        index.insert(axis, np.arange(self.shape[axis])[None])
        self._audit(index, values)
        self.non_zero[axis] |= (values != 0).any(axis=0)
        self.has_shown_zeros |= bool(2 * np.count_nonzero(values) < values.size)
        return FiberSet(values, places)

    def look_around(self, index: Index) -> tuple[Array, Array]:
        """Which of some entries are cheap to read, and their values."""
        near = scout(self.entries, index)
        index = [at[near] for at in index]
        values = self.entries.at(index)
        self._audit(index, values)
        return near, values.astype(double(self.dtype))

    def random_index(self, count: int) -> list[Indices]:
        return [self.rng.choice(np.flatnonzero(present), count) for present in self.present]

    def estimate(
        self, factors: Sequence[FiberSet], ranks: Sequence[int], at: Callable[[Index], Array]
    ) -> ErrorEstimate | None:
        """The error of the approximation whose entries ``at`` gives."""
        scores = [((a,), leverage(factors[a].values, ranks[a])) for a in self.axes]
        sample = draw_sample(self.entries, scores, self.rng)
        self._audit(sample.index, sample.values)
        return sample.estimate(at(sample.index))

    def _lines(self, axis: int, places: Indices) -> Array:
        return self.entries.lines((axis,), list(places.T))

    def _find_anchor(self) -> Indices:
        """A large entry: in a tensor that is mostly zeros, random fibers would show nothing."""
        anchor, most = None, min(4 * math.prod(self.shape), _MOST_LOOKS)
        for count in 2 ** np.arange(most.bit_length()):
            index = self.rng.integers(self.shape, size=(count, len(self.shape)))
            values = self.entries.at(list(index.T))
            present = ~np.isnan(values)
            if (useful := present & (values != 0)).any():
                anchor = index[useful.argmax()]
                break
            if present.any():
                anchor = index[present.argmax()]
        if anchor is None:
            raise InputError("Every entry that was read is NaN. Check the variable's fill value.")
        for axis in self.axes:
            (fiber,) = self._lines(axis, np.delete(anchor, axis)[None])
            anchor[axis] = np.nanargmax(np.abs(fiber.astype(double(self.dtype))))
        return anchor

    def _audit(self, index: Index, values: Array) -> None:
        def refuse(kind: str, flags: Array) -> None:
            place = [np.broadcast_to(at, flags.shape)[flags][0] for at in index]
            self.A.refuse_at(kind, int(flags.sum()), place, among=AMONG)

        if (infinite := np.isinf(values)).any():
            refuse("infinite", infinite)
        found, expected = ~np.isnan(values), np.ones(values.shape, bool)
        for axis, (present, at) in enumerate(zip(self.present, index, strict=True)):
            expected &= present[at]
            if (unexpected := found & ~present[at]).any():
                # That slab is not missing after all, so the anchor's fiber has a stray NaN.
                place = self.anchor.tolist()
                place[axis] = np.broadcast_to(at, found.shape)[unexpected][0]
                self.A.refuse_at("NaN", 1, place, among=AMONG)
        if (strays := expected & ~found).any():
            refuse("NaN", strays)


def require_slabs(present: Sequence[int], ranks: Sequence[int]) -> None:
    for axis, (count, rank) in enumerate(zip(present, ranks, strict=True)):
        if rank > count:
            raise InputError(
                f"The rank along axis {axis} is {rank}, but only {count} of its slabs are not "
                f"missing. Ask for at most {count} there."
            )
