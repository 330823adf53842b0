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
    """``stored`` gives any box, and tells by ``own_edges`` where its own chunks end.

    The array's axes are its ``axes``. Up to ``window`` blocks are read ahead.
    """

    stored: Any
    axes: tuple[int, ...]
    window: int = 0

    @staticmethod
    def behind(array: Any) -> "Boxes | None":
        stored, axes = sliced_object(array) or (None, ())
        if stored is None or not hasattr(type(stored), "own_edges") or stored.is_sparse:
            return None
        return Boxes(stored, axes)

    def edges(self, axis: int) -> Edges:
        return self.stored.own_edges(self.axes[axis])

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        return ahead((partial(self._block, *cell) for cell in cells), self.window)

    def _block(self, rows: BlockRange, columns: BlockRange) -> Matrix:
        where = box(rows, columns)
        values = self.stored[tuple(where[axis] for axis in np.argsort(self.axes))]
        return chunks.unfold(values.transpose(self.axes), rows.axes, columns.axes)
