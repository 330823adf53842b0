"""A tensor that is read fiber by fiber, along any of its axes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dcur.engine.entries import Entries, Index
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.estimate import ErrorEstimate
from dcur.linalg.matrices import Array, Indices, double
from dcur.passes.entries.mask import AMONG, Mask
from dcur.passes.estimate import AxisScores, cheap_to_read, draw_sample, leverage

# The search for a first entry doubles its batch of random entries up to the lesser of these.
_LARGEST_BATCH = 4096
_LARGEST_BATCH_PER_ENTRY = 4  # by then a small tensor has been seen nearly whole


@dataclass(frozen=True)
class FiberSet:
    """k fibers along one axis of a tensor of order d, as they are in the data."""

    values: Array  # (k, the length of that axis)
    positions: Indices  # (k, d − 1): where each lies along the other axes


class FiberReader:
    """A reader of the fibers and entries of the tensor behind an unfolding.

    The d fibers through one entry, the ``start``, show which slabs are missing. Every later read
    is checked against them. By default the start is an entry of large magnitude.
    """

    def __init__(
        self, A: Unfolding, rng: np.random.Generator, start: Indices | None = None
    ) -> None:
        if A.is_sparse:
            raise InputError(
                "Nearly every entry of a sparse array is zero, so a few fibers say little about "
                "it. Use dcur.curt or dcur.cur, which read it all and keep it sparse."
            )
        self.entries = Entries.of(A.source)
        self.rng = rng
        self.shape = A.source.shape
        self.dtype = A.dtype
        self.start = self._find_large_entry() if start is None else start
        self._mask = Mask(self.shape, partial(A.refuse_at, among=AMONG))
        # For each axis, the positions at which some fiber along it has been other than zero.
        self.non_zero = []
        for axis in self.axes:
            fiber = self._unchecked_fiber(axis, self.start)
            self._mask.learn(axis, np.delete(self.start, axis), fiber)
            self.non_zero.append(fiber != 0)
        self.has_seen_zeros = not all(flags.all() for flags in self.non_zero)
        if not all(present[at] for present, at in zip(self.present, self.start, strict=True)):
            A.refuse_at("NaN", 1, self.start, among=AMONG)

    @property
    def axes(self) -> range:
        return range(len(self.shape))

    @property
    def present(self) -> Sequence[Array]:
        """For each axis, flags for the slabs that are not missing."""
        return self._mask.present

    def along(self, axis: int, positions: Indices) -> FiberSet:
        """Read the k fibers along ``axis`` at ``positions``, (k, d − 1), along the other axes."""
        values = self.entries.lines((axis,), list(positions.T))
        self._mask.check_lines(axis, positions, values)
        self.non_zero[axis] |= (values != 0).any(axis=0)
        self.has_seen_zeros |= bool(2 * np.count_nonzero(values) < values.size)
        return FiberSet(values, positions)

    def through(self, axis: int, point: Indices) -> FiberSet:
        """Read the one fiber along ``axis`` that passes through a point, (d,)."""
        return self.along(axis, np.delete(point, axis)[None])

    def probe(self, index: Index) -> tuple[Array, Array]:
        """Flag those of some entries that are cheap to read, and return their values too."""
        is_cheap = cheap_to_read(self.entries, index)
        index = [at[is_cheap] for at in index]
        values = self.entries.at(index)
        self._mask.check(index, values)
        return is_cheap, values.astype(double(self.dtype))

    def random_index(self, count: int) -> list[Indices]:
        """Draw the paired positions of ``count`` entries that are not missing, uniformly."""
        return [self.rng.choice(np.flatnonzero(present), count) for present in self.present]

    def estimate_error(
        self, factors: Sequence[FiberSet], ranks: Sequence[int], at: Callable[[Index], Array]
    ) -> ErrorEstimate | None:
        """Estimate the relative error of the approximation whose entries ``at`` gives.

        Entries are drawn more densely where its ``factors`` have high leverage at these ``ranks``.
        """
        scores = [
            AxisScores((axis,), leverage(factors[axis].values, ranks[axis])) for axis in self.axes
        ]
        sample = draw_sample(self.entries, scores, self.rng)
        self._mask.check(sample.index, sample.values)
        return sample.estimate(at(sample.index))

    def _unchecked_fiber(self, axis: int, point: Indices) -> Array:
        return self.entries.lines((axis,), list(np.delete(point, axis)[:, None]))[0]

    def _find_large_entry(self) -> Indices:
        """Return a point, (d,), found by moving to the largest entry of a fiber along each axis.

        In a tensor that is mostly zeros, the fibers through a random entry would show nothing.
        """
        point = self._find_non_zero_entry()
        for axis in self.axes:
            fiber = self._unchecked_fiber(axis, point)
            point[axis] = np.nanargmax(np.abs(fiber.astype(double(self.dtype))))
        return point

    def _find_non_zero_entry(self) -> Indices:
        """Return a random point whose entry is not NaN, and if possible not zero."""
        fallback = None
        largest_batch = min(_LARGEST_BATCH_PER_ENTRY * math.prod(self.shape), _LARGEST_BATCH)
        for count in 2 ** np.arange(largest_batch.bit_length()):
            points = self.rng.integers(self.shape, size=(count, len(self.shape)))
            values = self.entries.at(list(points.T))
            has_value = ~np.isnan(values)
            is_non_zero = has_value & (values != 0)
            if is_non_zero.any():
                return points[is_non_zero.argmax()]
            if has_value.any():
                fallback = points[has_value.argmax()]
        if fallback is None:
            raise InputError("Every entry that was read is NaN. Check the variable's fill value.")
        return fallback
