"""``dcur.open``: find the files, read each, join and label them, and cut them into chunks."""

import codecs
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from dcur.engine.lazy import lazy_array
from dcur.errors import InputError
from dcur.io import detection, scenes
from dcur.io.aligning import in_one_layout
from dcur.io.blocks import Masked
from dcur.io.chunking import Chunks, axis_of, choose_chunks
from dcur.io.combining import side_by_side
from dcur.io.contents import Contents, Stored, default_dims
from dcur.io.joining import join_files
from dcur.io.labels import apply_labels
from dcur.io.location import Location, expand
from dcur.io.options import Options, option
from dcur.io.sparse_blocks import MaskedSparse, SparseBlocks
from dcur.labels.georeference import nodata_encoding

Path = str | os.PathLike[str]
Column = str | int
Names = list[str] | tuple[str, ...]


@overload
def open(
    source: Path | Sequence[Path], var: str | None = None, chunks: Any = None, **options: Any
) -> xr.DataArray: ...


@overload
def open(
    source: Path | Sequence[Path], var: Names, chunks: Any = None, **options: Any
) -> xr.Dataset: ...


def open(  # type: ignore[misc]
    source: Path | Sequence[Path],
    var: str | Names | None = None,
    chunks: Any = None,
    *,
    dim: str | int | None = None,
    dims: Sequence[str] | None = None,
    labels: Mapping[Any, Any] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    concat: str | int | None = None,
    format: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    header: bool | None = None,
    index: bool | Column | Sequence[Column] | None = None,
    skip_rows: int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    long: Sequence[Column] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    zero_based: bool | None = None,
) -> xr.DataArray | xr.Dataset:
    """Open a data file as a lazy labelled array.

    Reads Zarr, NetCDF, HDF5, AnnData, .npy, .npz, MATLAB, ENVI, TIFF, GeoTIFF, VRT,
    JPEG 2000, MatrixMarket, svmlight, CSV, TSV, xlsx and Parquet. Missing values become NaN and
    sparse data stays sparse.

    Parameters
    ----------
    source
        A path, an fsspec URL, a glob, or a list of them.
    var
        The variable, sheet or path within the file (``"group/name"``), if it holds several.
        A list of names, or ``"a,b"``, gives a Dataset of those variables.
    chunks
        A length for every dimension, one per dimension, or ``{dimension: length}``; -1 is a
        whole dimension. By default, multiples of the file's own chunks of about 32 MiB.
    dim
        The dimension to be decomposed along, or a coordinate along it; by default a raster's
        bands, or else the last. Chunks span it where that is cheap, which saves passes.
    dims
        New names for the dimensions, in order.
    labels
        ``{dimension: labels}``, where the labels are a text file with one per line, the name of
        a list in the data file, or a sequence. A new name as the key goes to the unnamed
        dimension of that length.
    missing
        Further values that mean "missing": numbers or, in a table, words.
    concat
        The dimension along which several files are joined, existing or new, in the order given.
        By default it is found from their coordinates.
    format
        The format, where neither the file's name nor its first bytes tell it.
    storage_options
        Passed to fsspec for a URL.
    header, index
        Whether a table has a row of column labels, and which columns (names or positions)
        label its rows; ``index=False`` for none.
    skip_rows, delimiter, decimal, encoding
        How a table is written, where that cannot be detected.
    long, absent
        The columns of a table with one entry per row, the value last, such as
        ``("user", "item", "rating")``; and whether entries not listed are missing (the default)
        or zero, which gives a sparse matrix.
    zero_based
        Whether an svmlight file numbers its features from 0. By default, only if 0 occurs.

    Examples
    --------
    >>> import pathlib, tempfile, dcur
    >>> path = pathlib.Path(tempfile.mkdtemp(), "counts.csv")
    >>> _ = path.write_text("gene;liver;lung\\nMARCH1;1,5;2\\n007;NA;4\\n")
    >>> table = dcur.open(path)
    >>> table.gene.values.tolist(), table.values.tolist()
    (['MARCH1', '007'], [[1.5, 2.0], [nan, 4.0]])
    """
    request = Request.of(
        source,
        dims=dims,
        labels=labels,
        missing=missing,
        concat=concat,
        format=format,
        storage_options=storage_options,
        header=header,
        index=index,
        skip_rows=skip_rows,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        long=long,
        absent=absent,
        zero_based=zero_based,
    )
    _, contents = request.read(request.locations[0])
    names = request.choose(contents, var)
    if len(names) > 1 or isinstance(var, list | tuple):
        return _dataset(request, contents, names, dim, chunks)
    return _array(request.load(contents, names[0]), dim, chunks)


def _array(stored: Stored, dim: str | int | None, chunks: Any) -> xr.DataArray:
    blocks = stored.blocks
    meta = blocks[(slice(0, 0),) * blocks.ndim] if blocks.ndim else np.empty((), blocks.dtype)
    data = lazy_array(blocks, chunks_for(stored, dim, chunks), meta)
    array = xr.DataArray(data, stored.coords, stored.dims, attrs=stored.attrs)
    # Left to itself, xarray would name the array after its Dask key.
    array.name = stored.name
    array.encoding = nodata_encoding(array)
    if stored.band_dim is not None:
        array.encoding["dcur_dim"] = stored.band_dim
    return array


def _dataset(
    request: "Request", contents: Contents, names: list[str], dim: str | int | None, chunks: Any
) -> xr.Dataset:
    variables = {name: request.load(contents, name, relabel=False) for name in names}
    for stored in variables.values():
        labels = _concerning(request.labels, stored, variables)
        apply_labels(stored, request.dims, labels, request.options.encoding)
    first = variables[names[0]]
    if dim is None and first.dims and all(first.dims[-1] in v.dims for v in variables.values()):
        dim = None if first.dims == default_dims(len(first.dims)) else first.dims[-1]
    axes = {}
    for name, stored in variables.items():
        try:
            axes[name] = _slab_axis(stored, dim)
        except InputError as error:
            raise stored.blocks.location.error(f"in the variable {name!r}: {error}") from None
    named = side_by_side(variables, axes)
    return xr.Dataset(
        {
            name: _array(stored, axis if stored.dims else None, _concerning(chunks, stored, named))
            for (name, stored), axis in zip(named.items(), axes.values(), strict=True)
        }
    )


def _concerning(by_dim: Any, stored: Stored, variables: Mapping[str, Stored]) -> Any:
    """An option given by dimension, without the dimensions that only other variables have."""
    if not isinstance(by_dim, Mapping):
        return by_dim
    foreign = {dim for other in variables.values() for dim in other.dims} - set(stored.dims)
    return {dim: value for dim, value in by_dim.items() if dim not in foreign}


def _slab_axis(stored: Stored, dim: str | int | None) -> int:
    dim = stored.band_dim if dim is None else dim
    return len(stored.dims) - 1 if dim is None else axis_of(stored.dim_of(dim), stored.dims, "dim")


def chunks_for(stored: Stored, dim: str | int | None, chunks: Any) -> Chunks:
    if isinstance(chunks, Mapping):
        chunks = {stored.dim_of(key): size for key, size in chunks.items()}
    return choose_chunks(stored.blocks, stored.dims, _slab_axis(stored, dim), chunks)


@dataclass
class Request:
    """The checked arguments that ``open`` and ``describe`` share."""

    locations: list[Location]
    options: Options
    format: str | None
    concat: str | int | None
    dims: Sequence[str] | None
    labels: Mapping[Any, Any] | None
    markers: list[float]

    @classmethod
    def of(
        cls,
        source: Any,
        *,
        dims: Sequence[str] | None = None,
        labels: Mapping[Any, Any] | None = None,
        missing: Any = None,
        concat: str | int | None = None,
        format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **reading: Any,
    ) -> "Request":
        given = _as_tuple(missing) or ()
        if not all(isinstance(item, str | int | float | np.number) for item in given):
            raise InputError(f"{option('missing')} takes numbers or words, not {missing!r}.")
        words = tuple(item for item in given if isinstance(item, str))
        markers = [np.asarray(item).item() for item in given if not isinstance(item, str)]
        options = _options(missing_words=words, **reading)
        return cls(expand(source, storage_options), options, format, concat, dims, labels, markers)

    def read(self, location: Location) -> tuple[str, Contents]:
        return detection.read(location, self.format, self.options)

    def choose(self, contents: Contents, var: Any) -> list[str]:
        """The variables that ``var`` names."""
        if var is None:
            return [contents.choose(self.locations[0], None)]
        names = contents.split(var) if isinstance(var, str) else var
        is_list = isinstance(names, list | tuple) and len(names) > 0
        if not is_list or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"{option('var')} is the name of one variable or a list of names, not {var!r}."
            )
        chosen = [contents.choose(self.locations[0], name) for name in names]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{option('var')} names a variable twice in {var!r}. Name each once.")
        return chosen

    def load(self, first: Contents, name: str, *, relabel: bool = True) -> Stored:
        """One variable of all the files, given the contents of the first."""
        pieces = (self._piece(first, place, name) for place in range(len(self.locations)))
        is_single = len(self.locations) == 1 and self.concat is None
        if is_single:
            stored = next(pieces)
        else:
            # Each file holds a marker in its own precision, which joining would widen.
            masked = in_one_layout(map(self._masked, pieces))
            stored = join_files(scenes.on_same_ground(masked, self.concat), self.concat)
        if relabel:
            scenes.make_way(stored, self.dims)
            apply_labels(stored, self.dims, self.labels, self.options.encoding)
        return self._masked(stored) if is_single else stored

    def _masked(self, stored: Stored) -> Stored:
        if self.markers and isinstance(stored.blocks, SparseBlocks):
            if 0 in self.markers:
                raise stored.blocks.location.error(
                    f"sparse data cannot have 0 as {option('missing')}: it would become dense."
                )
            stored.blocks = MaskedSparse(stored.blocks, self.markers)
        elif self.markers:
            stored.blocks = Masked(stored.blocks, self.markers)
        return stored

    def _piece(self, first: Contents, place: int, name: str) -> Stored:
        location = self.locations[place]
        contents = self.read(location)[1] if place else first
        entry = contents.entries[contents.choose(location, name or None)]
        with location.reading(repr(name) if name else "the array"):
            stored = entry.load()
        stored.blocks.check_unit()
        return stored


def _as_tuple(value: Any) -> tuple[Any, ...] | None:
    if value is None:
        return None
    return tuple(value) if isinstance(value, list | tuple | set | np.ndarray) else (value,)


def _options(index: Any = None, long: Any = None, **plain: Any) -> Options:
    if isinstance(index, bool):
        index = (0,) if index else ()
    if plain.get("delimiter") in ("\\t", "tab"):
        plain["delimiter"] = "\t"
    options = Options(index=_as_tuple(index), long=_as_tuple(long), **plain)
    delimiter, skip_rows = options.delimiter, options.skip_rows
    rules = {
        "header": (isinstance(options.header, bool), "True or False"),
        "zero_based": (isinstance(options.zero_based, bool), "True or False"),
        "decimal": (options.decimal in (".", ","), "'.' or ','"),
        "absent": (options.absent in ("missing", "zero"), "'missing' or 'zero'"),
        "delimiter": (delimiter == "::" or _is_character(delimiter), "one character or '::'"),
        "skip_rows": (isinstance(skip_rows, int) and skip_rows >= 0, "a number of lines"),
        "encoding": (_is_encoding(options.encoding), "an encoding such as 'cp1252'"),
        "long": (len(options.long or ()) >= 3, "at least two label columns and a value column"),
    }
    for name, (holds, expected) in rules.items():
        if (value := getattr(options, name)) is not None and not holds:
            raise InputError(f"{option(name)} takes {expected}, not {value!r}.")
    if options.long is None and options.absent is not None:
        raise InputError(f"{option('absent')} is for long tables. Give {option('long')} too.")
    if options.long is not None and options.index is not None:
        raise InputError(f"Give either {option('long')} or {option('index')}, not both.")
    return options


def _is_character(delimiter: Any) -> bool:
    return isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'


def _is_encoding(name: Any) -> bool:
    try:
        return isinstance("".encode(codecs.lookup(name).name), bytes)
    except (LookupError, TypeError):
        return False
