"""Sparse matrices, handed out as pydata ``COO`` chunks and never made dense."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from dcur.engine.chunks import to_coo
from dcur.io.blocks import Blocks, Box, box_shape, ceil_divide, check_read_size, enclosing_box
from dcur.io.location import Location
from dcur.labels.packing import Packing

# A row costs as much as this many entries, because the engine keeps a dense sketch of each.
_ROW_WEIGHT = 8
_COO_INDEX_BYTES = 16  # an entry's row and column
# Converting a matrix takes a value and two indices for each entry, and a pointer for each line.
_ENTRY_BYTES = 24
_POINTER_BYTES = 8


class SparseBlocks(Blocks):
    """A matrix whose ``read`` returns SciPy CSR arrays.

    It is cut into panels along the axis ``major``. A line is one row if that is 0, and one column
    if it is 1. ``pointers``, of shape (lines + 1,), counts the entries before each line.
    """

    is_sparse = True

    def __init__(
        self, location: Location, shape: Sequence[int], dtype: Any, pointers: Any, major: int = 0
    ) -> None:
        super().__init__(location, shape, dtype)
        self.pointers = pointers
        self.major = major

    def panels(self, nbytes: int) -> list[Any]:
        """Return the chunks of each axis, for panels of about ``nbytes`` in memory each."""
        lines = self.shape[self.major]
        weight = self.pointers + _ROW_WEIGHT * np.arange(lines + 1)
        total_bytes = int(weight[-1]) * (_COO_INDEX_BYTES + self.dtype.itemsize)
        count = min(lines, ceil_divide(total_bytes, max(1, nbytes)))
        cuts = np.searchsorted(weight, np.linspace(0, weight[-1], count + 1)[1:-1])
        chunks: list[Any] = list(self.shape)
        chunks[self.major] = tuple(np.diff(np.unique([0, *cuts, lines])).tolist())
        return chunks

    def __getitem__(self, key: Any) -> Any:
        box, within = enclosing_box(key, self.shape)
        if 0 in box_shape(box):
            chunk = to_coo(scipy.sparse.csr_array(box_shape(box), dtype=self.dtype))
        else:
            chunk = to_coo(self.fetch(box))
        # Indexing a COO compiles, so it is left to the rare index that is not a box.
        is_box = all(isinstance(part, slice) and part.step is None for part in within)
        return chunk if is_box else chunk[within]


class SparseInMemory(SparseBlocks):
    """A matrix from a format that cannot be read in parts."""

    def __init__(self, location: Location, matrix: Any) -> None:
        check_sparse_size(location, matrix.shape, matrix.nnz)
        if hasattr(matrix, "check_format"):
            # SciPy's conversions trust the indices, and crash on one out of range.
            matrix.check_format(full_check=True)
        self.matrix = scipy.sparse.csr_array(matrix)
        super().__init__(location, matrix.shape, matrix.dtype, self.matrix.indptr)

    def read(self, box: Box) -> scipy.sparse.csr_array:
        return self.matrix[box]


def check_sparse_size(location: Location, shape: Sequence[int], entries: int) -> None:
    """Refuse a sparse matrix that is too large to hold in memory, before it is built."""
    what = f"a sparse matrix of {' x '.join(f'{n:,}' for n in shape)} with {entries:,} entries"
    nbytes = _ENTRY_BYTES * int(entries) + _POINTER_BYTES * sum(map(int, shape))
    check_read_size(location, nbytes, what)


class CompressedBlocks(SparseBlocks):
    """CSR (``major`` 0) or CSC (``major`` 1), with the values and indices left in the file."""

    def __init__(
        self, shape: Sequence[int], values: Blocks, indices: Blocks, pointers: Blocks, major: int
    ) -> None:
        starts = pointers.read_whole("the index of a sparse matrix").astype(np.int64)
        super().__init__(values.location, shape, values.dtype, starts, major)
        check_sparse_size(self.location, self.shape, 0)
        if not (
            self.ndim == 2
            and starts.shape == (self.shape[major] + 1,)
            and starts[0] == 0
            and (np.diff(starts) >= 0).all()
            and starts[-1] <= min(values.shape[0], indices.shape[0])
        ):
            raise self.location.error(
                f"the index of a sparse matrix disagrees with its shape {self.shape} or its "
                "number of entries. The file is corrupt; write it again."
            )
        values.check_file_chunks()
        indices.check_file_chunks()
        self.values = values
        self.indices = indices

    def read(self, box: Box) -> scipy.sparse.csr_array:
        lines = box[self.major]
        across = box[1 - self.major]
        starts = self.pointers[lines.start : lines.stop + 1]
        span = slice(int(starts[0]), int(starts[-1]))
        shape = (len(starts) - 1, self.shape[1 - self.major])
        parts = (self.values[span], self.indices[span].astype(np.int64), starts - starts[0])
        panel = scipy.sparse.csr_array(parts, shape=shape)
        panel.check_format(full_check=True)
        if (across.start, across.stop) != (0, shape[1]):
            panel = panel[:, across]
        return panel.T.tocsr() if self.major else panel


class MaskedSparse(SparseBlocks):
    """A sparse matrix with NaN in place of each stored entry that is one of the ``markers``."""

    def __init__(self, inner: SparseBlocks, markers: Sequence[float]) -> None:
        self.packing = Packing(inner.dtype, tuple(markers))
        self.inner = inner
        dtype = self.packing.dtype
        super().__init__(inner.location, inner.shape, dtype, inner.pointers, inner.major)

    def read(self, box: Box) -> scipy.sparse.csr_array:
        panel = self.inner.fetch(box)
        panel.data = self.packing.unpack(panel.data)
        return panel
