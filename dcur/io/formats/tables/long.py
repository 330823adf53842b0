"""Long tables, with one entry per row: (user, item, rating)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dcur.errors import InputError
from dcur.io.blocks import Blocks, Box, box_shape
from dcur.io.contents import FileVariable, as_labels
from dcur.io.location import Location, natural_order
from dcur.io.options import option
from dcur.io.sparse_blocks import SparseInMemory


def check_distinct(columns: Sequence[int]) -> None:
    """Refuse the option ``long`` if it names a column twice."""
    if len(set(columns)) < len(columns):
        raise InputError(f"{option('long')} names a column twice. Name each once, the value last.")


def label_variable(dim: str, labels: Any) -> xr.Variable:
    """Return labels as a coordinate. Only an index variable keeps a zone in every xarray."""
    kind = xr.IndexVariable if isinstance(labels, pd.Index) else xr.Variable
    return kind(dim, labels)


@dataclass
class LongTable:
    """The columns of a long table: one of ``keys`` for each dimension, and the ``values``.

    ``names`` are the headings of the keys, and ``place`` names a row in messages.
    """

    location: Location
    names: list[str]
    keys: list[Any]
    values: np.ndarray
    place: Callable[[int], str]

    def pivot(self, name: str, absent: str | None) -> FileVariable:
        """Return the entries as an array with one dimension for each key.

        Entries that are not listed are NaN, unless ``absent`` is "zero". A matrix is then sparse.
        """
        dims = tuple(
            key if key and self.names.count(key) == 1 else f"dim_{axis}"
            for axis, key in enumerate(self.names)
        )
        coded = [self._coded(dim, key) for dim, key in zip(dims, self.keys, strict=True)]
        codes, labels = zip(*coded, strict=True)
        positions = np.array(codes)
        shape = tuple(map(len, labels))
        order = np.lexsort(positions[::-1])
        positions = positions[:, order]
        values = self.values[order]
        self._check_no_repeats(positions, order)
        blocks: Blocks
        if absent != "zero":
            blocks = ListedBlocks(self.location, shape, positions, values)
        elif len(shape) == 2:
            matrix = scipy.sparse.coo_array((values, tuple(positions)), shape)
            blocks = SparseInMemory(self.location, matrix)
        else:
            blocks = ListedBlocks(self.location, shape, positions, values, fill=0)
        coords = {dim: label_variable(dim, along) for dim, along in zip(dims, labels, strict=True)}
        return FileVariable(blocks, dims, coords, name=name or None)

    def _coded(self, dim: str, key: Any) -> tuple[np.ndarray, Any]:
        """Return each row's position along ``dim``, and the labels, sorted to be reproducible."""
        codes, labels = pd.factorize(key)
        is_blank = codes < 0
        if key.dtype == object:
            is_blank |= key == ""
        if is_blank.any():
            raise self.location.error(
                f"{self.place(int(is_blank.argmax()))} has no {dim!r}. Fill it in, or remove it."
            )
        if not isinstance(labels, pd.Index):  # NumPy has neither zones nor periods.
            labels = as_labels(labels)
        order = np.array(_sorted_positions(labels))
        return np.argsort(order)[codes], labels[order]

    def _check_no_repeats(self, positions: np.ndarray, order: np.ndarray) -> None:
        """Refuse two rows for one entry. ``order`` is the row of each sorted position."""
        repeats = np.flatnonzero((positions[:, 1:] == positions[:, :-1]).all(axis=0))
        if len(repeats):
            first, second = (int(row) for row in order[repeats[0] : repeats[0] + 2])
            entry = ", ".join(repr(str(key[first])) for key in self.keys)
            raise self.location.error(
                f"{self.place(first)} and {self.place(second)} both give the entry ({entry}); "
                f"repeats in all: {len(repeats):,}. Keep one value for each entry, or add the "
                f"column that tells them apart to {option('long')}."
            )


def _sorted_positions(labels: np.ndarray) -> Sequence[int]:
    """Return the permutation that sorts labels: by value if numeric, or in natural order."""
    if not isinstance(labels[0], str):
        return np.argsort(labels).tolist()
    try:
        return np.lexsort((labels, labels.astype(float))).tolist()
    except ValueError:
        return sorted(range(len(labels)), key=lambda place: natural_order(labels[place]))


class ListedBlocks(Blocks):
    """An array given by a list of entries. Only the chunk being read is ever dense.

    ``positions`` has the shape (dimensions, entries) and is sorted lexicographically.
    """

    def __init__(
        self,
        location: Location,
        shape: Sequence[int],
        positions: np.ndarray,
        values: np.ndarray,
        fill: float = math.nan,
    ) -> None:
        super().__init__(location, shape, np.promote_types(values.dtype, np.float32))
        self.positions = positions
        self.values = values
        self.fill = fill

    def read(self, box: Box) -> np.ndarray:
        rows = slice(*np.searchsorted(self.positions[0], [box[0].start, box[0].stop]))
        local = self.positions[:, rows] - np.array([[part.start] for part in box])
        shape = box_shape(box)
        inside = ((local >= 0) & (local < np.array(shape)[:, None])).all(axis=0)
        block = np.full(shape, self.fill, self.dtype)
        block[tuple(local[:, inside])] = self.values[rows][inside]
        return block
