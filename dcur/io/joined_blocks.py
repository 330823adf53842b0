"""The values of several files, read as one array."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dcur.io.blocks import Blocks, Box, box_shape
from dcur.io.chunking import grow, smallest_read
from dcur.io.options import option
from dcur.io.sparse_blocks import SparseBlocks

_ENTRIES_PER_OPEN = 2**18  # opening a file for less costs more than reading it


def joined(parts: list[Blocks], axis: int, is_new_axis: bool) -> Blocks:
    """Concatenate dense or sparse arrays along ``axis``, or stack them along a new first axis."""
    matrices = [part for part in parts if isinstance(part, SparseBlocks)]
    if not matrices:
        return JoinedBlocks(parts, axis, is_new_axis)
    if is_new_axis or any(matrix.major != matrices[0].major for matrix in matrices):
        raise parts[0].location.error(
            "sparse matrices of one layout can be joined, but not stacked. Give "
            f"{option('concat', 0)} to join their rows, or 1 for their columns."
        )
    return JoinedSparse(matrices, axis)


def _overlaps(edges: np.ndarray, wanted: slice) -> Iterable[tuple[int, slice]]:
    """Yield the number of each piece that a slice touches, with the slice within that piece."""
    first = int(np.searchsorted(edges, wanted.start, side="right")) - 1
    for place in range(first, int(np.searchsorted(edges, wanted.stop))):
        start = int(edges[place])
        stop = int(edges[place + 1])
        yield place, slice(max(wanted.start, start) - start, min(wanted.stop, stop) - start)


def _replaced(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


class JoinedBlocks(Blocks):
    """Dense arrays end to end along ``axis``, or stacked along a new first axis."""

    def __init__(self, parts: list[Blocks], axis: int, is_new_axis: bool) -> None:
        first = parts[0]
        lengths = [1 if is_new_axis else part.shape[axis] for part in parts]
        file_chunks = grow(smallest_read(first), first.shape, first.order[::-1], _ENTRIES_PER_OPEN)
        shape = first.shape
        order = first.order
        if is_new_axis:
            shape = (1, *shape)
            file_chunks = (1, *file_chunks)
            order = (0, *(i + 1 for i in order))
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(
            first.location, _replaced(shape, axis, sum(lengths)), dtype, file_chunks, order
        )
        self.parts = parts
        self.axis = axis
        self.is_new_axis = is_new_axis
        self.edges = np.cumsum([0, *lengths])
        step = file_chunks[axis]
        self.uneven_chunks[axis] = tuple(
            min(step, length - start) for length in lengths for start in range(0, length, step)
        )

    def check_file_chunks(self) -> None:
        """Do nothing, since each file was checked as it was opened."""

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(box_shape(box), self.dtype)
        filled = 0
        for place, inside in _overlaps(self.edges, box[self.axis]):
            target = slice(filled, filled + inside.stop - inside.start)
            part_box = box[1:] if self.is_new_axis else _replaced(box, self.axis, inside)
            values[(slice(None),) * self.axis + (target,)] = self.parts[place].fetch(part_box)
            filled = target.stop
        return values


class JoinedSparse(SparseBlocks):
    """Sparse matrices end to end along ``axis``."""

    def __init__(self, parts: list[SparseBlocks], axis: int) -> None:
        first = parts[0]
        counts = [np.diff(part.pointers).astype(np.int64) for part in parts]
        per_line = np.concatenate(counts) if axis == first.major else np.sum(counts, axis=0)
        self.parts = parts
        self.axis = axis
        self.edges = np.cumsum([0, *(part.shape[axis] for part in parts)])
        shape = _replaced(first.shape, axis, self.edges[-1])
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(first.location, shape, dtype, np.r_[0, per_line.cumsum()], first.major)

    def read(self, box: Box) -> scipy.sparse.csr_array:
        panels = [
            self.parts[place].fetch(_replaced(box, self.axis, inside))
            for place, inside in _overlaps(self.edges, box[self.axis])
        ]
        return (scipy.sparse.hstack if self.axis else scipy.sparse.vstack)(panels, format="csr")
