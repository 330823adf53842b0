"""AnnData in HDF5. The anndata package writes the annotations, and X is added in panels of rows."""

import io
import itertools
import warnings
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from dcur.engine.lazy import holds_sparse
from dcur.io.location import Location
from dcur.io.writers.output import Output, as_text, coords_along
from dcur.io.writers.table import OutputTable
from dcur.labels.anndata import COLUMN, COLUMN_TYPE, rows_named

_ANNOTATIONS = ("obs", "var", "obsm", "varm", "obsp", "varp", "uns")
# These are pandas's types with gaps that AnnData can store.
_NULLABLE = ("boolean", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
_CHUNK_ENTRIES = 2**16  # the arrays of a sparse matrix grow by HDF5 chunks of this length


class _DeferringFile(io.FileIO):
    """A file that keeps a failed write from HDF5, and raises the error when it is closed.

    Once a write has failed, HDF5 cannot close its file, and crashes the process as that ends.
    """

    _failure: OSError | None = None

    def write(self, content: Any, /) -> int:
        whole = memoryview(content).cast("B")
        rest = whole
        while rest and self._failure is None:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self._failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return self.tell()

    def until_failure(self, panels: Iterator[Any]) -> Iterator[Any]:
        """Yield the panels for as long as they can be written."""
        return itertools.takewhile(lambda _: self._failure is None, panels)

    def __exit__(self, *raised: Any) -> None:
        self.close()
        if self._failure is not None:
            raise self._failure


def write(output: Output) -> None:
    """Write the array as ``X``, with cells as rows and its coordinates as annotations."""
    dims = output.array.dims
    if len(dims) == 2 and (dims[0] == "gene" or dims[1] == "cell"):
        output = replace(output, array=output.array.T)
    table = OutputTable(output)
    count = table.array.size // table.array.shape[-1]
    if len(table.row_dims) == 1:
        obs = _annotations(table.array, table.row_dims[0])
    else:
        index, text_columns = table.row_labels(0, count)
        levels = index.to_frame(False).rename(columns=str).assign(**text_columns)
        obs = levels.set_axis([str(row) for row in range(count)])
    var = _annotations(table.array, table.column_dim).set_axis(table.headings_or_positions)
    parts = {"obs": obs, "var": var}
    if output.like is not None:
        parts = _with_input_annotations(output.like, parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
        adata = anndata.AnnData(**parts)
    with _DeferringFile(output.path, "w+") as raw, h5py.File(raw, "w") as file:
        _add_annotations(file, adata)
        add = _add_sparse if holds_sparse(table.array.data) else _add_dense
        add(file, raw.until_failure(table.panels()), adata.shape, table.array.dtype)


def _add_annotations(file: Any, adata: Any) -> None:
    """Write all of an AnnData but its ``X``."""
    file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
    with anndata.settings.override(**_nullable_text()):
        for name in (*_ANNOTATIONS, "layers"):
            element = getattr(adata, name)
            anndata.io.write_elem(file, name, element if name in ("obs", "var") else dict(element))


def _nullable_text() -> dict[str, bool]:
    """Return the setting that lets anndata write nullable strings, which pandas 3 uses."""
    setting = "allow_write_nullable_strings"
    return {setting: True} if hasattr(anndata.settings, setting) else {}


def _annotations(array: xr.DataArray, dim: Hashable) -> pd.DataFrame:
    """Return the coordinates along a dimension as a table, indexed by its labels."""
    coords = coords_along(array, [dim])
    names = coords.pop(dim).to_index() if dim in coords else pd.RangeIndex(array.sizes[dim])
    columns = {str(c.attrs.get(COLUMN, name)): _column(c) for name, c in coords.items()}
    return pd.DataFrame(columns, index=pd.Index(as_text(names), object))


def _column(coord: xr.Variable) -> Any:
    """Return a coordinate as numbers, text or a Categorical, in the type that it was read from."""
    dtype = coord.attrs.get(COLUMN_TYPE)
    if coord.dtype.kind in "biuf":
        if dtype in _NULLABLE:
            with suppress(TypeError, ValueError):  # the numbers may have been changed since
                return pd.array(coord.values, dtype)
        return coord.values
    text = np.array(as_text(coord.to_index()), object)
    if "categories" not in coord.attrs and dtype is None:
        return text
    listed = np.ravel(coord.attrs.get("categories", [])).tolist()
    # A label that was assigned later is a new category, and an empty one is a gap.
    categories = pd.Index(list(dict.fromkeys([*listed, *filter(None, text)])), object)
    codes = categories.get_indexer(text)
    typed = _typed(categories, dtype)
    column = pd.Categorical.from_codes(codes, typed, bool(coord.attrs.get("ordered")))
    return column if listed else column.reorder_categories(typed.sort_values())


def _typed(categories: pd.Index, dtype: str | None) -> pd.Index:
    """Return categories in the type ``dtype``, if they are all the text of such values."""
    if dtype is None:
        return categories
    try:
        typed = categories == "True" if dtype.startswith("bool") else categories.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        return categories
    return pd.Index(typed) if list(map(str, pd.Index(typed))) == list(categories) else categories


def _with_input_annotations(like: Location, parts: dict[str, Any]) -> dict[str, Any]:
    """Add the annotations of the input file, for the cells and genes that are written."""
    with like.reading("its annotations"):
        found = _read_annotations(like)
    if found is None:
        return parts
    parts = {**parts, "uns": found.get("uns", {})}
    for axis_name in ("obs", "var"):
        rows = rows_named(found[axis_name], parts[axis_name].index)
        if rows is None:
            warnings.warn(
                f"{axis_name}m and {axis_name}p are not copied: the names in {axis_name} are not "
                f"all found, or not just once, in {like}.",
                stacklevel=2,
            )
            continue
        table = found[axis_name].iloc[rows]
        if list(table.index) != list(parts[axis_name].index):
            # They were relabelled by one of the columns; the former names are kept as another.
            former = {table.index.name or f"{axis_name}_names": table.index}
            table = table.assign(**former).set_axis(parts[axis_name].index)
        added = {name: column for name, column in parts[axis_name].items() if name not in table}
        parts[axis_name] = table.assign(**{name: column.array for name, column in added.items()})
        parts[f"{axis_name}m"] = {
            name: value.iloc[rows].set_axis(table.index) if hasattr(value, "iloc") else value[rows]
            for name, value in found.get(f"{axis_name}m", {}).items()
        }
        parts[f"{axis_name}p"] = {
            n: value[rows][:, rows] for n, value in found.get(f"{axis_name}p", {}).items()
        }
    return parts


def _read_annotations(like: Location) -> dict[str, Any] | None:
    """Read all of an AnnData file but its main matrices. Return None for any other file."""
    if like.kind() != "file":
        options = dict(like.storage_options) or None
        return _elements(zarr.open_group(like.url, mode="r", storage_options=options))
    if like.head(4) != b"\x89HDF":
        return None
    with like.open() as raw, h5py.File(raw) as file:
        if not isinstance(file.get("obs"), h5py.Dataset):
            return _elements(file)
    if not like.is_local:
        return None
    with warnings.catch_warnings(action="ignore"):  # of a layout from before 2020
        adata = anndata.read_h5ad(like.url, backed="r")
    adata.file.close()
    return {name: getattr(adata, name) for name in _ANNOTATIONS}


def _elements(root: Any) -> dict[str, Any] | None:
    """Read the annotations below an HDF5 or Zarr root, or return None if it is not AnnData."""
    if not all(
        axis_name in root and "_index" in root[axis_name].attrs for axis_name in ("obs", "var")
    ):
        return None
    with warnings.catch_warnings(action="ignore", category=anndata.OldFormatWarning):
        return {name: anndata.io.read_elem(root[name]) for name in _ANNOTATIONS if name in root}


def _add_dense(file: Any, panels: Iterator[Any], shape: tuple[int, int], dtype: np.dtype) -> None:
    """Write ``X`` as a dense array, a panel of rows at a time."""
    matrix = file.create_dataset("X", shape, dtype)
    start = 0
    matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    for panel in panels:
        matrix[start : start + len(panel)] = panel
        start += len(panel)


def _add_sparse(file: Any, panels: Iterator[Any], shape: tuple[int, int], dtype: np.dtype) -> None:
    """Write ``X`` as a CSR matrix, a panel of rows at a time."""
    group = file.create_group("X")
    group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0", "shape": shape})
    growing = {"shape": (0,), "maxshape": (None,), "chunks": (_CHUNK_ENTRIES,)}
    data = group.create_dataset("data", dtype=dtype, **growing)
    indices = group.create_dataset("indices", dtype=np.int32, **growing)
    pointers = [np.zeros(1, np.int64)]
    for panel in panels:
        start = len(data)
        for target, values in ((data, panel.data), (indices, panel.indices)):
            target.resize((start + len(values),))
            target[start:] = values
        pointers.append(start + panel.indptr[1:].astype(np.int64))
    group["indptr"] = np.concatenate(pointers)
