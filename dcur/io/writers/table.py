"""An array as rows and columns with their labels, which the writers of tables share."""

import re
from collections.abc import Hashable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine.streaming import rows_in_turn
from dcur.errors import InputError
from dcur.io.contents import type_of
from dcur.io.writers.output import Output, as_text, coords_along, is_stacked
from dcur.labels.frame import has_default_dims
from dcur.labels.georeference import BAND_NUMBERS

_DENSE_ENTRIES = 2**22  # this many entries of a sparse matrix are made dense at a time
_DAY_OR_TIME = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?")


def time_texts(times: pd.Index) -> pd.Index:
    """Return times as ISO text in one format. pandas would choose one for each batch of rows."""
    texts = times.astype(str)
    if times.tz is not None and (times.microsecond > 0).any():
        # With a zone, pandas gives a fraction of a second only to the times that have one.
        unit = "nanoseconds" if (times.nanosecond > 0).any() else "microseconds"
        texts = pd.Index([time.isoformat(" ", unit) for time in times], name=times.name)
    return texts.astype(object).where(times.notna(), "")


def with_midnights(labels: np.ndarray) -> np.ndarray:
    """Return text labels with 00:00:00 after each bare day, if the others have a time of day.

    A workbook's times are read so, and pandas cannot parse a column of both forms.
    """
    if not all(isinstance(label, str) and _DAY_OR_TIME.fullmatch(label) for label in labels):
        return labels
    if len(set(map(len, labels))) == 1:
        return labels
    return np.array([label if " " in label else f"{label} 00:00:00" for label in labels], object)


class OutputTable:
    """An array as a table. A matrix stays as it is, and a tensor has a column for each slab."""

    def __init__(self, output: Output, times_as_text: bool = False) -> None:
        array = output.array
        if array.ndim < 2 or array.dtype.kind == "c":
            raise InputError(
                "A table holds real numbers in rows and columns, but this is "
                f"{array.dtype} of shape {array.shape}. Write it as .zarr or .nc."
            )
        self.array = array if array.ndim == 2 else array.transpose(..., output.dim)
        self.row_dims = self.array.dims[:-1]
        self.column_dim = self.array.dims[-1]
        self._output = output
        self._times_as_text = times_as_text

    @cached_property
    def headings(self) -> list[str] | None:
        """The names of the columns, if they have any."""
        along = coords_along(self.array, [self.column_dim])
        for name in (self.column_dim, "band_name", *BAND_NUMBERS):
            if name in along:
                headings = as_text(along[name].to_index())
                if name == self.column_dim or (
                    all(headings) and len(set(headings)) == len(headings)
                ):
                    return headings
        return None

    @property
    def headings_or_positions(self) -> list[str]:
        return self.headings or [str(position) for position in range(self.array.shape[-1])]

    def panels(self) -> Iterator[Any]:
        """Yield the values from the top, as dense or CSR panels of whole rows."""
        return rows_in_turn(self.array.data, self._output.label, self._output.path.parent)

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the table from the top in parts, with labels that are text in front."""
        headings = self.headings_or_positions
        start = 0
        for panel in self.panels():
            step = max(1, _DENSE_ENTRIES // len(headings)) if sp.issparse(panel) else len(panel)
            for at in range(0, panel.shape[0], step):
                values = panel[at : at + step].toarray() if sp.issparse(panel) else panel
                index, text_columns = self.row_labels(start, start + len(values))
                frame = pd.DataFrame(values, index, headings, copy=False)
                for place, (name, column) in enumerate(text_columns.items()):
                    frame.insert(place, name, column, allow_duplicates=True)
                yield frame
                start += len(values)

    @property
    def has_index(self) -> bool:
        return bool(self._index)

    def row_labels(self, start: int, stop: int) -> tuple[pd.Index, dict[str, Any]]:
        """Return the index of some rows, and their further labels that are not numbers."""
        positions = np.unravel_index(np.arange(start, stop), self.array.shape[:-1])
        at = dict(zip(self.row_dims, positions, strict=True))

        def picked(coord: xr.Variable) -> Any:
            if coord.ndim == 1:
                return coord.to_index()[at[coord.dims[0]]].infer_objects()
            return coord.values[tuple(map(at.get, coord.dims))]

        levels = [picked(coord) for coord in self._index.values()]
        names = [None if has_default_dims([name]) else str(name) for name in self._index]
        if len(levels) > 1:
            index = pd.MultiIndex.from_arrays(levels, names=names)
        elif levels:
            index = pd.Index(levels[0]).rename(names[0])
        else:
            index = pd.RangeIndex(start, stop)
        text_columns = {
            name: coord for name, coord in self._coords.items() if name not in self._index
        }
        return index, {str(name): picked(coord) for name, coord in text_columns.items()}

    @cached_property
    def _coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates along the rows, in memory."""
        coords = coords_along(self.array, self.row_dims)
        stacked = [dim for dim in self.row_dims if is_stacked(self.array, dim)]
        coords = {name: coord.compute() for name, coord in coords.items() if name not in stacked}
        for name, coord in coords.items():
            if self._times_as_text and type_of(coord).kind == "M":
                times = coord.to_index() if coord.ndim == 1 else pd.Index(coord.values.ravel())
                texts = time_texts(times).to_numpy().reshape(coord.shape)
                coords[name] = xr.Variable(coord.dims, texts)
            elif coord.ndim == 1 and coord.dtype.kind in "OU" and isinstance(coord.values[0], str):
                coords[name] = xr.Variable(coord.dims, with_midnights(coord.values))
        return coords

    @cached_property
    def _index(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that name a row, then any numeric ones, which would pass for data."""
        index: dict[Hashable, xr.Variable] = {}
        for dim in self.row_dims:
            if is_stacked(self.array, dim):
                index |= {name: self._coords[name] for name in self.array.indexes[dim].names}
            elif dim in self._coords:
                index[dim] = self._coords[dim]
            elif len(self.row_dims) > 1:
                index[dim] = xr.Variable(dim, np.arange(self.array.sizes[dim]))
        return index | {n: coord for n, coord in self._coords.items() if coord.dtype.kind in "biuf"}
