"""A mean, a scale or weights in the shape of the tensor, as models keep them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import lazy
from dcur.engine.entries import Entries
from dcur.engine.source import Source
from dcur.linalg.matrices import Array, Indices, Matrix, double
from dcur.settings import check_limit
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.rows import fit_to_rows
from dcur.standardize.tables import (
    ALL,
    Along,
    Each,
    Groups,
    GroupTable,
    are_positions,
    at_codes,
    groups_with,
)


@dataclass(frozen=True)
class Broadcast:
    """An array that broadcasts to the tensor, but may run over ``groups`` of slabs along ``axis``.

    The values may be lazy. Those of a statistic are None until it is known.
    """

    shape: tuple[int, ...]
    axis: int
    values: Any = None
    groups: Array | None = None  # the group of each slab, or its position on a trend

    @staticmethod
    def of(values: Any, axis: int, groups: Array | None = None) -> "Broadcast":
        return Broadcast(values.shape, axis, values, groups)

    @property
    def fiber_shape(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    @property
    def varies_by_slab(self) -> bool:
        return self.shape[self.axis] > 1

    @property
    def varies_by_fiber(self) -> bool:
        return max(self.fiber_shape) > 1

    @property
    def is_trend(self) -> bool:
        return are_positions(self.groups)

    def codes(self, length: int) -> Array:
        """Return, for each of the tensor's ``length`` slabs, its position along ``axis`` here."""
        if self.groups is not None:
            return self.groups
        return np.arange(length) if self.varies_by_slab else np.zeros(length, np.intp)

    def table_for(self, shape: Sequence[int]) -> GroupTable:
        """Return it for the unfolding of a tensor of this shape. Lazy values are computed."""
        count = self.shape[self.axis]
        columns = ALL
        if count > 1:
            columns = Each(count) if self.groups is None else groups_with(self.groups, count)
        fibers = (*shape[: self.axis], *shape[self.axis + 1 :])
        is_by_fiber = self.varies_by_fiber or self.is_trend  # a lone fiber has a line too
        rows: Groups = Along(fibers, self.fiber_shape) if is_by_fiber else ALL
        if self.values is None:
            return GroupTable(rows, columns)
        what = f"A mean, scale or weight of {self.values.size:,} values"
        check_limit("factor", 8 * self.values.size, what, "Apply it to the data yourself")
        values = np.asarray(self.values, double(self.values.dtype))
        return GroupTable(rows, columns, np.moveaxis(values, self.axis, -1).reshape(-1, count))

    def holding(self, table: Array) -> "Broadcast":
        """Return a copy with values that are in the form of its `GroupTable`'s."""
        return replace(
            self, values=np.moveaxis(table.reshape(*self.fiber_shape, -1), -1, self.axis)
        )

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the values at paired positions of the tensor."""
        if self.groups is not None and self.is_trend:
            first, last = self.rows([*index[: self.axis], *index[self.axis + 1 :]]).T
            return (last - first) * self.groups[index[self.axis]] + first
        index = [at * (length > 1) for at, length in zip(index, self.shape, strict=True)]
        if self.groups is not None:
            index[self.axis] = self.groups[index[self.axis]]
        if lazy.is_lazy(self.values):
            return Entries.of(Source.of(self.values), keep=False).at(index)
        return self.values[tuple(index)]

    def rows(self, fibers: Sequence[Indices], codes: Array | None = None) -> Array:
        """Return a row for each of the ``fibers``: its values at ``codes``, or all."""
        if codes is not None and self.is_trend:
            return at_codes(self.rows(fibers), codes, 1)
        codes = np.arange(self.shape[self.axis]) if codes is None else codes
        index = [np.repeat(at, len(codes)) for at in fibers]
        index.insert(self.axis, np.tile(codes, len(fibers[0])))
        return replace(self, groups=None).at(index).reshape(-1, len(codes))

    def of_slabs(self, positions: Indices) -> "Broadcast":
        """Return the term of a tensor that holds only these slabs."""
        if not self.varies_by_slab:
            return self
        return replace(self, groups=positions if self.groups is None else self.groups[positions])

    def like(self, array: da.Array) -> da.Array:
        """Return a lazy array that broadcasts to ``array`` chunk by chunk."""
        sizes = [c if n > 1 else -1 for c, n in zip(array.chunks, self.shape, strict=True)]
        if self.groups is None or not self.varies_by_slab:
            return lazy.as_lazy(self.values, tuple(sizes))
        groups = da.from_array(self.groups, (sizes[self.axis],))
        sizes[self.axis] = -1
        index = tuple(range(array.ndim))
        own = (*index[: self.axis], lazy.EXTRA_AXIS, *index[self.axis + 1 :])
        return da.blockwise(
            _expand,
            *(index, lazy.as_lazy(self.values, tuple(sizes)), own, groups, (self.axis,)),
            *(self.axis, None),
            align_arrays=False,
            meta=np.zeros((0,) * array.ndim, self.values.dtype),
        )


def _expand(values: list[Array], groups: Array, axis: int) -> Array:
    return at_codes(values[0], groups, axis)


def shown(statistic: GroupTable, name: str) -> Array:
    """Return a statistic as users see it: NaN where the data is missing, and no scale of zero."""
    table = (
        np.where(statistic.known == 0, 1, statistic.known) if name == "scale" else statistic.known
    )
    if statistic.empty is None or not statistic.empty.any():
        return table
    return np.where(statistic.empty, np.nan, table)


def local_statistic(array: Any, axis: int, standardizer: MatrixStandardizer, name: str) -> da.Array:
    """Return an unknown statistic of each fiber, lazily, from chunks that hold whole fibers."""
    dtype = double(array.dtype if name == "mean" else float)
    kernel = partial(_statistic, standardizer, name)
    width = standardizer.unknown[name].columns.count
    return lazy.map_whole_fibers(array, axis, kernel, width, dtype)


def _statistic(
    standardizer: MatrixStandardizer, name: str, fibers: Matrix, rows: Indices, columns: Indices
) -> Array:
    return shown(getattr(fit_to_rows(fibers, rows, columns, standardizer), name), name)
