"""Several files as one array."""

import itertools
import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from dcur.errors import InputError
from dcur.io.blocks import Blocks, Box, box_shape
from dcur.io.chunking import axis_of, grow, smallest_read
from dcur.io.contents import Stored, as_labels
from dcur.io.options import option
from dcur.io.sparse_blocks import SparseBlocks

_ENTRIES_PER_OPEN = 2**18  # opening a file for less costs more than reading it


def join_files(files: Iterable[Stored], concat: str | int | None) -> Stored:
    """Join along ``concat``, or else along the dimension whose coordinates change."""
    pieces = _alike(files)
    first = pieces[0]
    changing = [
        name
        for name, coord in first.coords.items()
        if any(piece.coords[name] is not coord for piece in pieces)
    ]
    if concat is None:
        dim = _joining_dim(pieces, changing)
        pieces = _in_order(pieces, dim, changing)
    elif isinstance(concat, str) and not concat.removeprefix("-").isdecimal():
        dim = concat
    else:
        dim = first.dims[axis_of(concat, first.dims, "concat")]
    _check_other_dims(pieces, dim, changing)

    is_new = dim not in first.dims
    dims = (dim, *first.dims) if is_new else first.dims
    coords = dict(first.coords)
    for name, coord in first.coords.items():
        if dim in coord.dims or name in changing or name == dim:
            coords[name] = xr.Variable.concat([piece.coords[name] for piece in pieces], dim)
    if is_new and dim not in coords:
        coords[dim] = xr.Variable(dim, _file_names(pieces))
    elif dim in coords and len(pieces) > 1 and dim not in changing:
        _replace_placeholder_index(coords, dim, changing)
    blocks = _joined([piece.blocks for piece in pieces], dims.index(dim), is_new)
    attrs = {
        key: value
        for key, value in first.attrs.items()
        if all(str(piece.attrs.get(key)) == str(value) for piece in pieces)
    }
    return Stored(blocks, dims, coords, attrs, first.name, band_axis=first.band_axis)


def _mismatch(first: Stored, piece: Stored, difference: str) -> InputError:
    return piece.blocks.location.error(
        f"it cannot be joined to {first.blocks.location}: {difference}. Open only files that "
        f"continue one another, or name the dimension that they continue with {option('concat')}."
    )


def _alike(files: Iterable[Stored]) -> list[Stored]:
    """The pieces, checked against the first and sharing its coordinates where they are equal."""
    pieces: list[Stored] = []
    for piece in files:
        first = pieces[0] if pieces else piece
        for what, ours, theirs in [
            ("dimensions", piece.dims, first.dims),
            ("coordinates", sorted(piece.coords), sorted(first.coords)),
            ("units", piece.attrs.get("units"), first.attrs.get("units")),
            ("values", _storage(piece), _storage(first)),
        ]:
            if ours != theirs:
                raise _mismatch(first, piece, f"its {what} are {ours}, not {theirs}")
        for name, coord in first.coords.items():
            if _scale(piece.coords[name]) != _scale(coord):
                raise _mismatch(first, piece, f"its {name!r} has other units or another calendar")
            if piece.coords[name].equals(coord):
                piece.coords[name] = coord
        piece.label_readers = {}
        pieces.append(piece)
    return pieces


def _storage(piece: Stored) -> str:
    return "sparse" if piece.blocks.is_sparse else "dense"


def _scale(coord: xr.Variable) -> tuple[Any, ...]:
    calendar = getattr(coord.values.flat[0], "calendar", None) if coord.size else None
    return coord.attrs.get("units"), calendar, coord.dtype.kind == "M"


def _joining_dim(pieces: list[Stored], changing: list[str]) -> str:
    first = pieces[0]
    over = [first.coords[name].dims for name in changing]
    along = {str(dims[0]) for dims in over if len(dims) == 1}
    records = first.record_dim
    if records is not None and (records in along or records not in first.coords):
        return records
    if len(along) == 1:
        return along.pop()
    if along:
        raise first.blocks.location.error(
            f"the files differ along {' and '.join(sorted(along))}, and dcur joins along one "
            "dimension. Combine tiles with xarray.open_mfdataset and pass the array to dcur.cur."
        )
    scalars = [name for name in changing if not first.coords[name].ndim]
    return "time" if "time" in scalars else scalars[0] if scalars else "file"


def _in_order(pieces: list[Stored], dim: str, changing: list[str]) -> list[Stored]:
    """Sorted by a coordinate that runs one way, such as time. Files that overlap are refused."""
    coords = pieces[0].coords
    along = [name for name in changing if coords[name].dims == (dim,) and _is_time(coords[name])]
    name = dim if dim in changing or not along else along[0]
    if name not in changing:
        return pieces
    runs = [pd.Index(np.ravel(piece.coords[name].values)) for piece in pieces]
    rising = all(run.is_monotonic_increasing for run in runs)
    if isinstance(runs[0][0], str) or not (rising or all(r.is_monotonic_decreasing for r in runs)):
        return pieces
    order = sorted(range(len(pieces)), key=lambda i: runs[i].min())
    for before, after in itertools.pairwise(order):
        if runs[after].min() <= runs[before].max():
            raise pieces[after].blocks.location.error(
                f"its {name!r} overlaps that of {pieces[before].blocks.location}, from "
                f"{runs[after].min()}. Leave one out; or give {option('concat')}, with {dim!r} to "
                "keep both in the order given or with a new name to stack them."
            )
    return [pieces[i] for i in (order if rising else order[::-1])]


def _is_time(coord: xr.Variable) -> bool:
    return coord.dtype.kind == "M" or hasattr(coord.values.flat[0], "calendar")


def _check_other_dims(pieces: list[Stored], dim: str, changing: list[str]) -> None:
    first = pieces[0]
    for piece in pieces:
        sizes = zip(first.dims, piece.blocks.shape, first.blocks.shape, strict=True)
        for other, ours, theirs in sizes:
            if other != dim and ours != theirs:
                raise _mismatch(first, piece, f"its {other!r} has length {ours}, not {theirs}")
        for name in changing:
            coord = first.coords[name]
            if coord.ndim and dim not in coord.dims and piece.coords[name] is not coord:
                raise _mismatch(first, piece, f"its coordinate {name!r} differs")


def _replace_placeholder_index(coords: dict[str, Any], dim: str, changing: list[str]) -> None:
    """Where every file repeats one index, as NEMO's do, the dates beside it label the axis."""
    for name in changing:
        if coords[name].dims == (dim,) and _is_time(coords[name]):
            coords[dim] = coords[name].copy()
            return


def _file_names(pieces: list[Stored]) -> np.ndarray:
    """Each path below the folder that they all share."""
    paths = [str(piece.blocks.location).replace(os.sep, "/").split("/") for piece in pieces]
    levels = zip(*(path[:-1] for path in paths), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    return as_labels(["/".join(path[shared:]) for path in paths])


def _joined(parts: list[Blocks], axis: int, is_new: bool) -> Blocks:
    matrices = [part for part in parts if isinstance(part, SparseBlocks)]
    if not matrices:
        return Joined(parts, axis, is_new)
    if is_new or any(matrix.major != matrices[0].major for matrix in matrices):
        raise parts[0].location.error(
            "sparse matrices of one layout can be joined, but not stacked. Give "
            f"{option('concat', 0)} to join their rows, or 1 for their columns."
        )
    return JoinedSparse(matrices, axis)


def _overlaps(edges: np.ndarray, wanted: slice) -> Iterable[tuple[int, slice]]:
    """Each piece that a slice touches, with the slice of that piece."""
    first = int(np.searchsorted(edges, wanted.start, side="right")) - 1
    for place in range(first, int(np.searchsorted(edges, wanted.stop))):
        start, stop = int(edges[place]), int(edges[place + 1])
        yield place, slice(max(wanted.start, start) - start, min(wanted.stop, stop) - start)


def _with(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


class Joined(Blocks):
    """Dense arrays end to end along ``axis``, or stacked along a new first axis."""

    def __init__(self, parts: list[Blocks], axis: int, is_new: bool) -> None:
        first = parts[0]
        lengths = [1 if is_new else part.shape[axis] for part in parts]
        unit = grow(smallest_read(first), first.shape, first.order[::-1], _ENTRIES_PER_OPEN)
        shape, order = first.shape, first.order
        if is_new:
            shape, unit, order = (1, *shape), (1, *unit), (0, *(i + 1 for i in order))
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(first.location, _with(shape, axis, sum(lengths)), dtype, unit, order)
        self.parts, self.axis, self.is_new = parts, axis, is_new
        self.edges = np.cumsum([0, *lengths])
        step = unit[axis]
        self.seams[axis] = tuple(min(step, n - at) for n in lengths for at in range(0, n, step))

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(box_shape(box), self.dtype)
        filled = 0
        for place, inside in _overlaps(self.edges, box[self.axis]):
            target = slice(filled, filled + inside.stop - inside.start)
            part_box = box[1:] if self.is_new else _with(box, self.axis, inside)
            values[(slice(None),) * self.axis + (target,)] = self.parts[place].fetch(part_box)
            filled = target.stop
        return values


class JoinedSparse(SparseBlocks):
    """Sparse matrices end to end along ``axis``."""

    def __init__(self, parts: list[SparseBlocks], axis: int) -> None:
        first = parts[0]
        counts = [np.diff(part.pointers).astype(np.int64) for part in parts]
        per_line = np.concatenate(counts) if axis == first.major else np.sum(counts, axis=0)
        self.parts, self.axis = parts, axis
        self.edges = np.cumsum([0, *(part.shape[axis] for part in parts)])
        shape = _with(first.shape, axis, self.edges[-1])
        dtype = np.result_type(*{part.dtype for part in parts})
        super().__init__(first.location, shape, dtype, np.r_[0, per_line.cumsum()], first.major)

    def read(self, box: Box) -> scipy.sparse.csr_array:
        panels = [
            self.parts[place].fetch(_with(box, self.axis, inside))
            for place, inside in _overlaps(self.edges, box[self.axis])
        ]
        return (scipy.sparse.hstack if self.axis else scipy.sparse.vstack)(panels, format="csr")
