"""AnnData in HDF5 or Zarr, in the current layout and those before it.

The anndata package reads the older layouts only whole, and its lazy arrays hold open files.
So this follows its on-disk specification, and the tests compare the two.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.io.contents import FileContents, FileVariable, VariableEntry, as_labels, refusal_for
from dcur.io.tree import GroupTree
from dcur.labels.anndata import annotation, named

# A table's columns by name, each as a function that reads it.
Columns = dict[str, Callable[[], Any]]

# Each place that holds matrices maps to the table that labels each axis, if one does.
_AXES = {
    "X": ("obs", "var"),
    "layers": ("obs", "var"),
    "raw/X": ("obs", "raw/var"),
    "raw.X": ("obs", "raw.var"),
    "obsm": ("obs", None),
    "varm": ("var", None),
    "obsp": ("obs", "obs"),
    "varp": ("var", "var"),
}


def is_anndata(tree: GroupTree) -> bool:
    """Return whether a tree has AnnData's two tables, of cells and of genes."""
    return all(_is_table(tree, name) for name in ("obs", "var"))


def _is_table(tree: GroupTree, path: str) -> bool:
    """Return whether a path holds a table, as a group of columns or an array of records."""
    if path in tree.arrays:
        return tree.arrays[path].blocks.dtype.names is not None
    return "_index" in tree.groups.get(path, {})


def contents(tree: GroupTree) -> FileContents:
    """List the matrices of an AnnData tree, with ``X`` as the default."""
    entries = {}
    for path in [*tree.arrays, *tree.groups]:
        is_main_matrix = path.endswith("X") and path in _AXES
        tables = _AXES.get(path if is_main_matrix else _parent(path))
        if tables is None or path.startswith(("X/", "raw/X/", "raw.X/")):
            continue
        load = partial(_load, tree, path, tables)
        name = path.replace("raw.X", "raw/X")
        if tree.is_sparse_matrix(path):
            entries[name] = tree.sparse_entry(path, load)
        elif path in tree.arrays and (blocks := tree.arrays[path].blocks).ndim == 2:
            entries[name] = VariableEntry(
                load, blocks.shape, refusal_for(blocks.shape, blocks.dtype)
            )
    return FileContents(entries, default="X" if "X" in entries else None)


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _load(tree: GroupTree, path: str, tables: tuple[str, str | None]) -> FileVariable:
    """Return a matrix with the names and annotations of the table along each axis."""
    variable = tree.plain(path)
    variable.name = path.rpartition("/")[2].removeprefix("raw.")
    dims: list[str] = []
    annotations: list[xr.Variable] = []
    for axis, table in enumerate(tables):
        dim = {None: "component", "obs": "cell"}.get(table, "gene")
        dims.append(f"other_{dim}" if dim in dims else dim)
        if table is None:
            continue
        index, columns = _columns(tree, table)
        names = _labels(columns[index])
        if len(names) != variable.blocks.shape[axis]:
            raise tree.location.error(
                f"{table} has {len(names):,} names, but {path} has the shape "
                f"{variable.blocks.shape}. The file is corrupt; write it again."
            )
        variable.coords[dims[-1]] = xr.Variable(dims[-1], names)
        variable.axis_readers[axis] = {
            prefix + key: partial(_labels, read)
            for prefix in ("", f"{table}/")
            for key, read in columns.items()
        }
        if dims[-1] == dim:
            others = {key: read for key, read in columns.items() if key != index}
            annotations += _annotations(tree, dim, others, len(names))
    variable.dims = tuple(dims)
    variable.coords |= named(annotations, dims)
    variable.record_dim = dims[0]
    return variable


def _labels(read: Callable[[], Any]) -> np.ndarray:
    """Read a column of a table as labels."""
    return annotation("_", "", read()).values


def _annotations(tree: GroupTree, dim: str, columns: Columns, length: int) -> Iterator[xr.Variable]:
    """Yield each column as a coordinate along ``dim``, and warn of any that cannot be read."""
    for name, read in columns.items():
        try:
            with tree.location.reading(f"the column {name!r}"):
                coord = annotation(dim, name, read())
        except InputError as error:
            warnings.warn(f"An annotation of each {dim} is left out. {error}", stacklevel=2)
            continue
        if coord.size == length:
            yield coord


def _columns(tree: GroupTree, table: str) -> tuple[str, Columns]:
    """Return the name of a table's index, and a reader for each of its columns."""
    if table in tree.arrays:
        fields = list(tree.arrays[table].blocks.dtype.names or ())
        return fields[0], {name: partial(_field, tree, table, name) for name in fields}
    attrs = tree.groups[table]
    paths = [*tree.arrays, *tree.groups]
    found = [path.rpartition("/")[2] for path in paths if _parent(path) == table]
    # A column with a slash in its name is stored in a group of its own.
    listed = [str(name) for name in np.ravel(attrs.get("column-order", found))]
    names = dict.fromkeys([attrs["_index"], *listed])
    names.pop("__categories", None)
    return attrs["_index"], {name: partial(_column, tree, f"{table}/{name}") for name in names}


def _field(tree: GroupTree, table: str, name: str) -> Any:
    """Read a column of a table in the oldest layout, which is an array of records."""
    values = as_labels(tree.arrays[table].blocks.read_whole("a table of labels")[name])
    return _categorical(tree, values, f"uns/{name}_categories", False)


def _column(tree: GroupTree, path: str) -> Any:
    """Read a column that is stored as an array, as codes and categories, or with a mask."""
    if path in tree.arrays:
        table, _, name = path.rpartition("/")
        categories = f"{table}/__categories/{name}"
        is_ordered = categories in tree.arrays and tree.arrays[categories].attrs.get("ordered")
        return _categorical(tree, tree.arrays[path].labels(), categories, is_ordered)
    if f"{path}/codes" in tree.arrays:
        codes = tree.arrays[f"{path}/codes"].labels()
        return _categorical(tree, codes, f"{path}/categories", tree.groups[path].get("ordered"))
    values = tree.arrays[f"{path}/values"].labels()
    if f"{path}/mask" not in tree.arrays:
        return values
    is_missing = tree.arrays[f"{path}/mask"].labels().astype(bool)
    if is_missing.any() and values.dtype.kind in "biu":
        nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        return nullable(values, is_missing)
    blank = "" if values.dtype == object else np.nan
    return np.where(is_missing, blank, values) if is_missing.any() else values


def _categorical(tree: GroupTree, codes: np.ndarray, categories: str, is_ordered: Any) -> Any:
    """Return the codes as a Categorical if the path ``categories`` exists, or else unchanged."""
    if categories not in tree.arrays and categories not in tree.groups:
        return codes
    return pd.Categorical.from_codes(codes, _column(tree, categories), bool(is_ordered))
