"""A mean that runs over groups of fibers, such as each gene's mean in each batch of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import lazy
from dcur.linalg.matrices import Array, Indices
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.tables import ALL, Along, Groups, GroupTable


@dataclass(frozen=True)
class ByFiberGroup(Broadcast):
    """A `Broadcast` whose values run over groups of fibers, in place of the first fiber axis.

    The other fiber axes have length 1. ``members`` holds the group of each fiber: it broadcasts to
    the tensor, and has length 1 along ``axis``.
    """

    members: Indices = field(kw_only=True)

    @staticmethod
    def unknown(members: Indices, axis: int, n_groups: int, n_slabs: int) -> "ByFiberGroup":
        """Return a statistic that has no values yet."""
        shape = [1] * members.ndim
        shape[axis] = n_slabs
        shape[_first_fiber_axis(axis)] = n_groups
        return ByFiberGroup(tuple(shape), axis, members=members)

    @property
    def group_axis(self) -> int:
        return _first_fiber_axis(self.axis)

    @property
    def table(self) -> Array:
        """The values, of shape (groups, slabs)."""
        values = np.moveaxis(np.asarray(self.values), self.axis, -1)
        return values.reshape(-1, self.shape[self.axis])

    def for_fibers(self, members: Indices, axis: int) -> Broadcast:
        """Return the same values for the fibers of another tensor, with its slabs on ``axis``."""
        table = self.table
        if members.ndim == 1:  # a single fiber
            return Broadcast.of(table[members[0]], axis)
        return ByFiberGroup.unknown(members, axis, *table.shape).holding(table)

    def table_for(self, shape: Sequence[int]) -> GroupTable:
        count = self.shape[self.group_axis]
        held = self.members.squeeze(self.axis)
        places = Along((*shape[: self.axis], *shape[self.axis + 1 :]), held.shape)
        rows = _Members(places, held.ravel(), count) if count > 1 else ALL
        return replace(super().table_for(shape), rows=rows)

    def at(self, index: Sequence[Indices]) -> Array:
        places = (at * (length > 1) for at, length in zip(index, self.members.shape, strict=True))
        own = list(index)
        own[self.group_axis] = self.members[tuple(places)]
        return super().at(own)

    def like(self, array: da.Array) -> da.Array:
        values = (
            self.values if self.groups is None else np.take(self.values, self.groups, self.axis)
        )
        index = tuple(range(array.ndim))
        own = tuple(lazy.EXTRA_AXIS if axis == self.group_axis else axis for axis in index)
        members = _chunked_like(self.members, array, index)
        values = _chunked_like(values, array, [self.axis])
        sizes = dict(enumerate(members.chunks)) | {self.axis: values.chunks[self.axis]}
        return da.blockwise(
            _take_groups,
            *(index, values, own, members, index, self.group_axis, None),
            adjust_chunks=sizes,
            align_arrays=False,
            meta=np.zeros((0,) * array.ndim, values.dtype),
        )


class _Members(Groups):
    """Rows whose groups are ``codes``, with one for each of the ``places`` that they lie at."""

    def __init__(self, places: Along, codes: Indices, count: int) -> None:
        self.places = places
        self.codes = codes
        self.count = count

    def of(self, ids: Indices) -> Indices:
        return self.codes[self.places.of(ids)]


def _first_fiber_axis(axis: int) -> int:
    return 0 if axis else 1


def _chunked_like(values: Any, array: da.Array, axes: Sequence[int]) -> da.Array:
    """Return lazy values with the array's chunks along those ``axes`` that do not broadcast."""
    sizes = [
        array.chunks[axis] if axis in axes and length > 1 else -1
        for axis, length in enumerate(values.shape)
    ]
    return lazy.as_lazy(values, tuple(sizes))


def _take_groups(values: list[Array], members: Indices, group_axis: int) -> Array:
    return np.take_along_axis(values[0], members, group_axis)
