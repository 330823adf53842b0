"""Several files as one array, aligned by their labels.

A *piece* is the variable of one file. A coordinate is *changing* if it differs between pieces.
Files that do not continue one another are refused, and never padded.
"""

import itertools
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.io.aligning import align, same_labels
from dcur.io.chunking import axis_of
from dcur.io.contents import FileVariable, as_labels, type_of
from dcur.io.joined_blocks import joined
from dcur.io.options import option
from dcur.labels.anndata import COLUMN, is_annotation, named
from dcur.labels.units import same_unit

# Factors that no convention tells a reader to apply, so that the values are still in counts.
_GAIN = re.compile(r"scal(e|ing)|(\b|_)gains?(\b|_)|^(data.)?slope", re.I)
_OFFSET = re.compile(r"^(data.)?(reflectance.)?(offset|intercept)", re.I)
# The CF conventions give these calendars two names.
_CALENDAR_NAMES = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_PROJECTION_RTOL = 1e-6  # a projection's parameters may have been stored in single precision


def join_files(files: Iterable[FileVariable], concat: str | int | None) -> FileVariable:
    """Join the pieces along ``concat``, or else along the dimension whose coordinates change."""
    files = iter(files)
    first = next(files)
    dim: Any = concat
    is_name = isinstance(concat, str) and not concat.removeprefix("-").isdecimal()
    if concat is not None and not is_name:
        dim = first.dims[axis_of(concat, first.dims, "concat")]
    pieces, reordered = _aligned_pieces(first, files, dim)
    annotations = {id(piece): _take_annotations(piece) for piece in pieces}
    changing = [
        name
        for name, coord in first.coords.items()
        if any(piece.coords[name] is not coord for piece in pieces)
    ]
    if dim is None:
        dim = _joining_dim(pieces, changing, reordered)
        pieces = _in_order(pieces, dim, changing)
        _check_no_label_repeats(pieces, dim, changing)
    _check_other_dims(pieces, dim, changing)

    is_new = dim not in first.dims
    dims = (dim, *first.dims) if is_new else first.dims
    coords = _joined_coords(first, pieces, dim, changing)
    shared = _shared_annotations([annotations[id(piece)] for piece in pieces], dim)
    coords |= named(shared, [*dims, *coords])
    blocks = joined([piece.blocks for piece in pieces], dims.index(dim), is_new)
    # These agree in meaning, however each file spells them.
    checked = {"units", *_scale_factors(first)}
    attrs = {
        key: value
        for key, value in first.attrs.items()
        if key in checked or all(str(piece.attrs.get(key)) == str(value) for piece in pieces)
    }
    return FileVariable(blocks, dims, coords, attrs, first.name, band_axis=first.band_axis)


def _joined_coords(
    first: FileVariable, pieces: list[FileVariable], dim: str, changing: list[str]
) -> dict[str, xr.Variable]:
    """Concatenate the coordinates along ``dim``, and take the others from ``first``."""
    coords = dict(first.coords)
    for name, coord in first.coords.items():
        if dim in coord.dims or name in changing or name == dim:
            coords[name] = _concatenated([_coord_to_join(p, name, dim) for p in pieces], dim)
    if dim not in first.dims and dim not in coords:
        coords[dim] = xr.Variable(dim, _file_names(pieces))
    elif dim in coords and len(pieces) > 1 and dim not in changing:
        _replace_placeholder_index(coords, dim, changing)
    return coords


def _concatenated(parts: list[xr.Variable], dim: str) -> xr.Variable:
    """Join coordinates along ``dim``. Periods stay periods, and times take the first one's zone."""
    if all(isinstance(type_of(part), np.dtype) for part in parts):
        return xr.Variable.concat(parts, dim)
    indexes = [part.to_index() for part in parts]
    if zone := getattr(indexes[0], "tz", None):
        indexes = [pd.to_datetime(index, utc=True).tz_convert(zone) for index in indexes]
    return xr.IndexVariable(dim, indexes[0].append(indexes[1:]), parts[0].attrs)


def _coord_to_join(piece: FileVariable, name: str, dim: str) -> xr.Variable:
    """Return a piece's coordinate, with a scalar such as a start time repeated along ``dim``."""
    coord = piece.coords[name]
    if coord.ndim or dim not in piece.dims:
        return coord
    return coord.set_dims({dim: piece.blocks.shape[piece.dims.index(dim)]})


def _mismatch(first: FileVariable, piece: FileVariable, difference: str) -> InputError:
    return piece.blocks.location.error(
        f"it cannot be joined to {first.blocks.location}: {difference}. Open only files that "
        f"continue one another, or name the dimension that they continue with {option('concat')}."
    )


def _unlike(first: FileVariable, piece: FileVariable, difference: str) -> InputError:
    """Return the error for a difference that no choice of dimension mends."""
    return piece.blocks.location.error(
        f"it cannot be joined to {first.blocks.location}: {difference}. Leave it out, or convert "
        "it to match. In Python, open the files one by one, convert them, and use xarray.concat."
    )


def _aligned_pieces(
    first: FileVariable, others: Iterable[FileVariable], dim: Any
) -> tuple[list[FileVariable], set[str]]:
    """Return the pieces aligned with the first, and the dimensions that had to be permuted.

    No piece is permuted along ``dim``. A coordinate that agrees with the first piece's is replaced
    by that very object, so that later steps can compare by identity.
    """
    pieces = [first]
    reordered = set()
    for piece in others:
        _check_same_kind(first, piece)
        reordered |= {other for other in first.dims if other != dim and align(piece, first, other)}
        for name in _grid_coords(first):
            ours = piece.coords[name]
            theirs = first.coords[name]
            is_joined = dim in theirs.dims or name == dim
            agrees = ours.equals(theirs) if is_joined else same_labels(ours, theirs)
            if agrees:
                piece.coords[name] = theirs
        piece.label_readers = {}
        piece.axis_readers = {}
        pieces.append(piece)
    return pieces, reordered


def _grid_coords(piece: FileVariable) -> list[str]:
    """Return the sorted names of the coordinates that are not annotations."""
    return sorted(name for name, coord in piece.coords.items() if not is_annotation(coord))


def _check_same_kind(first: FileVariable, piece: FileVariable) -> None:
    """Refuse a piece whose dimensions, units, storage or projection differ from the first's."""
    for what, ours, theirs in [
        ("dimensions", piece.dims, first.dims),
        ("coordinates", _grid_coords(piece), _grid_coords(first)),
        ("scale factors", _scale_factors(piece), _scale_factors(first)),
        ("values", _storage(piece), _storage(first)),
    ]:
        if ours != theirs:
            raise _unlike(first, piece, f"its {what} are {ours}, not {theirs}")
    if difference := _other_units(piece.attrs, first.attrs):
        raise _unlike(first, piece, f"its units are {difference}")
    for name, value in first.guessed.items():
        if piece.guessed.get(name) != value:
            raise piece.blocks.location.error(
                f"it looks like {name}={piece.guessed.get(name)}, and {first.blocks.location} "
                f"like {name}={value}. Give {option(name)} to read them alike."
            )
    for name in _grid_coords(first):
        coord = piece.coords[name]
        other = first.coords[name]
        if _calendar(coord) != _calendar(other):
            raise _unlike(first, piece, f"its {name!r} has another calendar or type of date")
        if difference := _other_units(coord.attrs, other.attrs):
            raise _unlike(first, piece, f"its {name!r} has other units: {difference}")
        if key := _other_projection(coord.attrs, other.attrs):
            raise _unlike(first, piece, f"its map projection {name!r} has another {key}")


def _other_units(ours: dict[Any, Any], theirs: dict[Any, Any]) -> str | None:
    """Return two units for a message, unless the attributes state the same one or both none."""
    one = str(ours.get("units", "")).strip()
    other = str(theirs.get("units", "")).strip()
    # The date in "months since 2000-01-01" is no product of symbols.
    are_products = one and other and " since " not in one
    if one == other or (are_products and same_unit(one, other)):
        return None
    return f"{one or 'not stated'}, not {other or 'unstated'}"


def _scale_factors(piece: FileVariable) -> dict[str, list[float]]:
    """Return the attributes that look like a gain or an offset and have an effect, to 6 digits."""
    factors = {}
    for key, value in piece.attrs.items():
        if _OFFSET.search(key) or _GAIN.search(key):
            neutral = 0 if _OFFSET.search(key) else 1
            numbers = [float(f"{number:.6g}") for number in _numbers_in(value)]
            if any(number != neutral for number in numbers):
                factors[key] = numbers
    return factors


def _numbers_in(value: Any) -> list[float]:
    """Return the numbers in an attribute, also where it is text, as those of ENVI and GDAL are."""
    items = value.replace(",", " ").split() if isinstance(value, str) else np.ravel(value)
    try:
        return [float(item) for item in items]
    except (TypeError, ValueError):
        return []


def _other_projection(ours: dict[Any, Any], theirs: dict[Any, Any]) -> str | None:
    """Return a parameter in which two CF grid mappings differ, if there is one."""
    if "grid_mapping_name" not in ours or "grid_mapping_name" not in theirs:
        return None
    for key in sorted(ours.keys() & theirs.keys()):
        first = np.ravel(ours[key])
        second = np.ravel(theirs[key])
        if first.dtype.kind in "iuf" and second.dtype.kind in "iuf":
            if first.shape != second.shape or not np.allclose(
                first, second, _PROJECTION_RTOL, equal_nan=True
            ):
                return key
        elif key == "grid_mapping_name" and ours[key] != theirs[key]:
            return key
    return None


def _take_annotations(piece: FileVariable) -> dict[Any, xr.Variable]:
    """Remove a piece's annotations, and return them by dimensions and original column name."""
    names = [name for name, coord in piece.coords.items() if is_annotation(coord)]
    return {(coord.dims, coord.attrs[COLUMN]): coord for coord in map(piece.coords.pop, names)}


def _shared_annotations(tables: list[dict[Any, xr.Variable]], dim: str) -> Iterable[xr.Variable]:
    """Yield the annotations that all files have: joined along ``dim``, or equal in all."""
    for key, first in tables[0].items():
        found = [table[key] for table in tables if key in table]
        if len(found) < len(tables) or len({coord.dtype.kind == "O" for coord in found}) > 1:
            continue
        if dim in first.dims:
            whole = xr.Variable.concat(found, dim)
            if "categories" in whole.attrs:
                listed = (name for coord in found for name in coord.attrs.get("categories", ()))
                used = filter(None, pd.unique(whole.values))
                whole.attrs = whole.attrs | {"categories": list(dict.fromkeys([*listed, *used]))}
            yield whole
        elif all(coord.equals(first) for coord in found):
            yield first


def _storage(piece: FileVariable) -> str:
    return "sparse" if piece.blocks.is_sparse else "dense"


def _calendar(coord: xr.Variable) -> str:
    """Return the type and calendar of dates, or the calendar of times that stayed numbers."""
    if coord.dtype.kind == "M":
        return "datetime64"
    if coord.size and hasattr(coord.values.flat[0], "calendar"):
        return f"cftime {coord.values.flat[0].calendar}"
    stated = str(coord.attrs.get("calendar", "standard")).lower()
    return _CALENDAR_NAMES.get(stated, stated)


def _joining_dim(pieces: list[FileVariable], changing: list[str], reordered: set[str]) -> str:
    """Return the dimension along which the files continue one another, or a new one."""
    first = pieces[0]
    over = [first.coords[name].dims for name in changing]
    along = {str(dims[0]) for dims in over if len(dims) == 1} - reordered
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
    if "time" in scalars:
        return "time"
    return scalars[0] if scalars else "file"


def _in_order(pieces: list[FileVariable], dim: str, changing: list[str]) -> list[FileVariable]:
    """Sort the pieces by a monotonic coordinate, such as time, and refuse any that overlap."""
    coords = pieces[0].coords
    along = [name for name in changing if coords[name].dims == (dim,) and _is_time(coords[name])]
    name = dim if dim in changing or not along else along[0]
    if name not in changing:
        return pieces
    runs = [pd.Index(np.ravel(piece.coords[name].values)) for piece in pieces]
    rising = all(run.is_monotonic_increasing for run in runs)
    is_monotonic = rising or all(run.is_monotonic_decreasing for run in runs)
    if isinstance(runs[0][0], str) or not is_monotonic:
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


def _check_no_label_repeats(pieces: list[FileVariable], dim: str, changing: list[str]) -> None:
    """Refuse a label along ``dim`` that occurs in two files.

    Records, such as the cells of two samples, may share names. Places and columns may not.
    """
    first = pieces[0]
    names = [name for name in changing if first.coords[name].dims == (dim,)]
    if dim == first.record_dim or not names:
        return
    seen: dict[Any, FileVariable] = {}
    for piece in pieces:
        columns = [piece.coords[name].values for name in ([dim] if dim in names else names)]
        for label in zip(*columns, strict=True):
            if (earlier := seen.setdefault(label, piece)) is not piece:
                shown = ", ".join(map(str, label))
                raise _mismatch(earlier, piece, f"their {dim!r} differ, yet both have {shown}")


def _is_time(coord: xr.Variable) -> bool:
    return coord.dtype.kind == "M" or hasattr(coord.values.flat[0], "calendar")


def _check_other_dims(pieces: list[FileVariable], dim: str, changing: list[str]) -> None:
    """Refuse pieces whose lengths or coordinates differ along any dimension but ``dim``."""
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
    """Label ``dim`` by the dates beside it, where every file repeats one index as NEMO's do."""
    for name in changing:
        if coords[name].dims == (dim,) and _is_time(coords[name]):
            coords[dim] = coords[name].copy()
            return


def _file_names(pieces: list[FileVariable]) -> np.ndarray:
    """Return each file's path below the folder that they all share."""
    paths = [str(piece.blocks.location).replace(os.sep, "/").split("/") for piece in pieces]
    levels = zip(*(path[:-1] for path in paths), strict=False)
    shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
    return as_labels(["/".join(path[shared:]) for path in paths])
