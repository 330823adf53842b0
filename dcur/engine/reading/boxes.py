"""Read blocks straight from a file that dcur opened, past the graph and its chunks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcur.engine import chunks
from dcur.engine.grid import BlockRange, Edges, box
from dcur.engine.internals import sliced_object
from dcur.engine.reading.ahead import ahead
from dcur.engine.reading.recipes import Cell
from dcur.linalg.matrices import Matrix


@dataclass(frozen=True, eq=False)
class Boxes:
    """A reader of blocks from the object ``stored``, which can be sliced for any box.

    That object tells by ``own_edges`` where its own chunks end. ``axes`` are its axes in the order
    in which the array has them. Up to ``window`` blocks are read ahead.
    """

    stored: Any
    axes: tuple[int, ...]
    window: int = 0

    @staticmethod
    def behind(array: Any) -> "Boxes | None":
        """Return the reader for a Dask array that is just a dense file, or else None."""
        stored, axes = sliced_object(array) or (None, ())
        if stored is None or not hasattr(type(stored), "own_edges") or stored.is_sparse:
            return None
        return Boxes(stored, axes)

    def edges(self, axis: int) -> Edges:
        """Return where the file's own chunks end, along one axis of the array."""
        return self.stored.own_edges(self.axes[axis])

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        """Yield each block, unfolded."""
        return ahead((partial(self._block, *cell) for cell in cells), self.window)

    def _block(self, rows: BlockRange, columns: BlockRange) -> Matrix:
        where = box(rows, columns)
        values = self.stored[tuple(where[axis] for axis in np.argsort(self.axes))]
        return chunks.unfold(values.transpose(self.axes), rows.axes, columns.axes)
