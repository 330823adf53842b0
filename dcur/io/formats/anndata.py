"""AnnData in HDF5 or Zarr, in the current layout and those before it.

The anndata package reads the older layouts only whole, and its lazy arrays hold open files.
So this follows its on-disk specification, and the tests compare the two.
"""

from functools import partial

import numpy as np
import xarray as xr

from dcur.io.contents import Contents, Entry, LabelReaders, Stored, as_labels, refusal_for
from dcur.io.tree import Tree

# For each place that holds matrices: the table that labels each axis, if one does.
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


def is_anndata(tree: Tree) -> bool:
    return all(_is_table(tree, name) for name in ("obs", "var"))


def _is_table(tree: Tree, path: str) -> bool:
    if path in tree.arrays:
        return tree.arrays[path].blocks.dtype.names is not None
    return "_index" in tree.groups.get(path, {})


def contents(tree: Tree) -> Contents:
    entries = {}
    for path in [*tree.arrays, *tree.groups]:
        tables = _AXES.get(path if path.endswith("X") and path in _AXES else _parent(path))
        if tables is None or path.startswith(("X/", "raw/X/", "raw.X/")):
            continue
        load = partial(_load, tree, path, tables)
        name = path.replace("raw.X", "raw/X")
        if tree.is_sparse_matrix(path):
            entries[name] = tree.sparse_entry(path, load)
        elif path in tree.arrays and (blocks := tree.arrays[path].blocks).ndim == 2:
            entries[name] = Entry(load, blocks.shape, refusal_for(blocks.shape, blocks.dtype))
    return Contents(entries, default="X" if "X" in entries else None)


def _parent(path: str) -> str:
    return path.rpartition("/")[0]


def _load(tree: Tree, path: str, tables: tuple[str, str | None]) -> Stored:
    stored = tree.plain(path)
    stored.name = path.rpartition("/")[2].removeprefix("raw.")
    dims: list[str] = []
    for axis, table in enumerate(tables):
        dim = "component" if table is None else "cell" if table == "obs" else "gene"
        dims.append(f"other_{dim}" if dim in dims else dim)
        if table is None:
            continue
        index, columns = _columns(tree, table)
        names = columns[index]()
        if len(names) != stored.blocks.shape[axis]:
            raise tree.location.error(
                f"{table} has {len(names):,} names, but {path} has the shape "
                f"{stored.blocks.shape}. The file is corrupt; write it again."
            )
        stored.coords[dims[-1]] = xr.Variable(dims[-1], names)
        stored.label_readers |= columns | {f"{table}/{key}": read for key, read in columns.items()}
    stored.dims = tuple(dims)
    stored.record_dim = dims[0]
    return stored


def _columns(tree: Tree, table: str) -> tuple[str, LabelReaders]:
    """The name of a table's index, and a reader for each of its columns."""
    if table in tree.arrays:
        fields = list(tree.arrays[table].blocks.dtype.names or ())
        return fields[0], {name: partial(_field, tree, table, name) for name in fields}
    paths = [path for path in [*tree.arrays, *tree.groups] if _parent(path) == table]
    readers: LabelReaders = {
        path.rpartition("/")[2]: partial(_column, tree, path)
        for path in paths
        if not path.endswith("__categories")
    }
    return tree.groups[table]["_index"], readers


def _field(tree: Tree, table: str, name: str) -> np.ndarray:
    values = as_labels(tree.arrays[table].blocks.whole("a table of labels")[name])
    return _decoded(tree, values, f"uns/{name}_categories")


def _column(tree: Tree, path: str) -> np.ndarray:
    if path in tree.arrays:
        table, _, name = path.rpartition("/")
        return _decoded(tree, tree.arrays[path].labels(), f"{table}/__categories/{name}")
    if f"{path}/codes" in tree.arrays:
        return _decoded(tree, tree.arrays[f"{path}/codes"].labels(), f"{path}/categories")
    values = tree.arrays[f"{path}/values"].labels()
    is_missing = tree.arrays[f"{path}/mask"].labels()
    return np.where(is_missing, "" if values.dtype == object else np.nan, values)


def _decoded(tree: Tree, codes: np.ndarray, categories: str) -> np.ndarray:
    """Category codes as their names; the code -1, for none, becomes the empty label."""
    if categories not in tree.arrays and categories not in tree.groups:
        return codes
    return np.array([*map(str, _column(tree, categories)), ""], object)[codes]
