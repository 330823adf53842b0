"""``dcur.open``, which turns the variables of files into a chunked DataArray or Dataset."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
import xarray as xr

from dcur.engine.lazy import lazy_array
from dcur.errors import InputError
from dcur.io.aligning import same_labels
from dcur.io.chunking import Chunks, axis_of, choose_chunks
from dcur.io.contents import FileContents, FileVariable, default_dims
from dcur.io.labels import apply_labels
from dcur.io.options import option
from dcur.io.request import OpenRequest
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

    Reads Zarr, NetCDF, HDF5, AnnData, 10x folders, .npy, .npz, MATLAB, ENVI, TIFF, GeoTIFF, VRT,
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
    request = OpenRequest.of(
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


def _array(variable: FileVariable, dim: str | int | None, chunks: Any) -> xr.DataArray:
    """Return one variable as a DataArray over Dask chunks."""
    blocks = variable.blocks
    meta = blocks[(slice(0, 0),) * blocks.ndim] if blocks.ndim else np.empty((), blocks.dtype)
    data = lazy_array(blocks, chunks_for(variable, dim, chunks), meta)
    array = xr.DataArray(data, variable.coords, variable.dims, attrs=variable.attrs)
    # Left to itself, xarray would name the array after its Dask key.
    array.name = variable.name
    array.encoding = nodata_encoding(array)
    if variable.band_dim is not None:
        array.encoding["dcur_dim"] = variable.band_dim
    return array


def _dataset(
    request: OpenRequest,
    contents: FileContents,
    names: list[str],
    dim: str | int | None,
    chunks: Any,
) -> xr.Dataset:
    """Load several variables, and return them as a Dataset that shares the dimension of slabs."""
    variables = {name: request.load(contents, name, relabel=False) for name in names}
    for variable in variables.values():
        labels = _for_variable(request.labels, variable, variables)
        apply_labels(variable, request.dims, labels, request.options.encoding)
    first = variables[names[0]]
    if dim is None and first.dims and all(first.dims[-1] in v.dims for v in variables.values()):
        dim = None if first.dims == default_dims(len(first.dims)) else first.dims[-1]
    axes = {}
    for name, variable in variables.items():
        try:
            axes[name] = _slab_axis(variable, dim)
        except InputError as error:
            raise variable.blocks.location.error(f"in the variable {name!r}: {error}") from None
    named = _named_for_dataset(variables, axes)
    arrays = {}
    for (name, variable), axis in zip(named.items(), axes.values(), strict=True):
        own_chunks = _for_variable(chunks, variable, named)
        arrays[name] = _array(variable, axis if variable.dims else None, own_chunks)
    return xr.Dataset(arrays)


def _for_variable(
    by_dim: Any, variable: FileVariable, variables: Mapping[str, FileVariable]
) -> Any:
    """Return an option given by dimension, without the dimensions of only other variables."""
    if not isinstance(by_dim, Mapping):
        return by_dim
    foreign = {dim for other in variables.values() for dim in other.dims} - set(variable.dims)
    return {dim: value for dim, value in by_dim.items() if dim not in foreign}


def _slab_axis(variable: FileVariable, dim: str | int | None) -> int:
    """Return the axis of ``dim``, which by default is a raster's bands or else the last."""
    dim = variable.band_dim if dim is None else dim
    return (
        len(variable.dims) - 1
        if dim is None
        else axis_of(variable.dim_of(dim), variable.dims, "dim")
    )


def chunks_for(variable: FileVariable, dim: str | int | None, chunks: Any) -> Chunks:
    """Return a variable's chunks for the arguments ``dim`` and ``chunks`` of ``dcur.open``."""
    if isinstance(chunks, Mapping):
        chunks = {variable.dim_of(key): size for key, size in chunks.items()}
    return choose_chunks(variable.blocks, variable.dims, _slab_axis(variable, dim), chunks)


def _named_for_dataset(
    variables: dict[str, FileVariable], axes: dict[str, int]
) -> dict[str, FileVariable]:
    """Return the variables by their names in a Dataset, renaming what would clash.

    ``axes`` has each variable's axis of slabs, which they all share. Any other dimension or
    coordinate whose name an earlier variable uses for something else gets its own variable's name
    in front, so nothing is aligned or padded.
    """
    uses = Counter(variable.name for variable in variables.values())
    first_path, first = next(iter(variables.items()))
    shared = first.dims[axes[first_path]] if first.dims else None
    sizes: dict[str, int] = {}
    coords: dict[str, xr.Variable] = {}
    named = {}
    for path, variable in variables.items():
        name = variable.name
        if not name or uses[name] > 1:
            name = path.replace("/", "_")
        if shared and variable.dims and _is_unnamed(variable, axes[path]):
            variable.rename({shared: f"{name}_{shared}", variable.dims[axes[path]]: shared})
        lengths = dict(zip(variable.dims, variable.blocks.shape, strict=True))
        clashing = {dim for dim, length in lengths.items() if sizes.get(dim, length) != length}
        clashing |= _differing(variable, coords) & set(variable.dims)
        if shared in clashing:
            raise variable.blocks.location.error(
                f"{path!r} and {first_path!r} differ in the length or the labels of {shared!r}. "
                f"Open them one by one, or give {option('dim')} a dimension that they share."
            )
        variable.rename({dim: f"{name}_{dim}" for dim in clashing})
        variable.rename({coord: f"{name}_{coord}" for coord in _differing(variable, coords)})
        variable.coords = {key: coords.get(key, coord) for key, coord in variable.coords.items()}
        sizes |= zip(variable.dims, variable.blocks.shape, strict=True)
        coords |= variable.coords
        named[name] = variable
    for name, variable in named.items():
        # A coordinate, such as a scalar depth, may have the name of another variable's dimension.
        namesakes = (variable.coords.keys() & sizes.keys()) - set(variable.dims)
        variable.rename({coord: f"{name}_{coord}" for coord in namesakes})
        # A variable that was asked for is data, even where another names it as a coordinate.
        variable.coords = {key: coord for key, coord in variable.coords.items() if key not in named}
    return named


def _is_unnamed(variable: FileVariable, axis: int) -> bool:
    return variable.dims[axis] == default_dims(len(variable.dims))[axis]


def _differing(variable: FileVariable, known: dict[str, xr.Variable]) -> set[str]:
    """Return the names of the coordinates whose labels differ from those already ``known``."""
    return {
        key
        for key, coord in variable.coords.items()
        if not same_labels(known.get(key, coord), coord)
    }
