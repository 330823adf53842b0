"""The counts that 10x Genomics' Cell Ranger writes, in HDF5 or as a folder, over (gene, cell)."""

from functools import partial

import numpy as np
import xarray as xr

from dcur.io.blocks import Blocks
from dcur.io.contents import FileContents, FileVariable, LabelReaders
from dcur.io.formats import matrix_market
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option
from dcur.io.text import TextFile
from dcur.io.tree import GroupTree
from dcur.labels.anndata import annotation

_VERSION_2_NAMES = {"genes": "id", "gene_names": "name"}
_FEATURES = {"id": "gene_ids", "feature_type": "feature_types", "genome": "genome"}  # as in scanpy
_FEATURE_COLUMNS = ("id", "name", "feature_type")  # of features.tsv; genes.tsv has the first two


def is_folder(location: Location) -> bool:
    """Return whether a folder holds a matrix under the name that Cell Ranger gives it."""
    return _find(location, "matrix.mtx") is not None


def read_folder(location: Location, options: ReadOptions) -> FileContents:
    """Read the MatrixMarket file in a folder, with the genes and barcodes beside it."""
    matrix = _find(location, "matrix.mtx")
    features = _find(location, "features.tsv") or _find(location, "genes.tsv")
    barcodes = _find(location, "barcodes.tsv")
    if matrix is None or features is None or barcodes is None:
        raise location.error(
            "a 10x folder has matrix.mtx, barcodes.tsv, and features.tsv or genes.tsv, each "
            "perhaps with .gz, and this one does not. Add what is missing, or name the matrix "
            f"itself and give {option('labels')}."
        )
    blocks = matrix_market.read(matrix, options).entries[""].load().blocks
    genes = _columns(features, _FEATURE_COLUMNS, blocks.shape[0], options)
    cells = _columns(barcodes, ("barcodes",), blocks.shape[1], options)
    return FileContents.single(_labelled(blocks, "matrix", genes, cells))


def load_group(tree: GroupTree, group: str) -> FileVariable:
    """Return the matrix in a group of an HDF5 file, with its labels.

    Version 3 has one matrix with a table of features, and version 2 has one for each genome.
    """
    blocks = tree.sparse_matrix(group)
    genes: LabelReaders = {}
    for path, array in tree.arrays.items():
        is_version_2 = path in (f"{group}/genes", f"{group}/gene_names")
        is_feature = is_version_2 or path.startswith(f"{group}/features/")
        if is_feature and array.blocks.shape == blocks.shape[:1]:
            genes[path.removeprefix(f"{group}/").removeprefix("features/")] = array.labels
    genes |= {new: genes[old] for old, new in _VERSION_2_NAMES.items() if old in genes}
    return _labelled(blocks, group, genes, {"barcodes": tree.arrays[f"{group}/barcodes"].labels})


def _labelled(blocks: Blocks, name: str, genes: LabelReaders, cells: LabelReaders) -> FileVariable:
    """Label a matrix by the symbols of its genes and the barcodes of its cells."""
    variable = FileVariable(blocks, ("gene", "cell"), name=name, record_dim="cell")
    variable.axis_readers = {0: genes, 1: cells}
    variable.coords["cell"] = xr.Variable("cell", cells["barcodes"]())
    if names := genes.get("name", genes.get("id")):
        variable.coords["gene"] = xr.Variable("gene", names())
    for field, column in _FEATURES.items():
        if field in genes:
            variable.coords[column] = annotation("gene", column, genes[field]())
    return variable


def _find(folder: Location, name: str) -> Location | None:
    """Return the file of this name in a folder, compressed or not, if there is one."""
    return next(filter(Location.is_file, map(folder.child, (f"{name}.gz", name))), None)


def _columns(
    file: Location, names: tuple[str, ...], count: int, options: ReadOptions
) -> LabelReaders:
    """Return the first columns of a list with ``count`` lines, under these names."""
    with file.reading():
        lines = TextFile(file, options.encoding).lines()
        rows = [line.rstrip("\r\n").split("\t") for line in lines if line.strip()]
    if len(rows) != count:
        raise file.error(
            f"it has {len(rows):,} lines where the matrix beside it needs {count:,}. "
            "Take all three files from one run, and remove any header line."
        )
    columns = list(zip(*rows, strict=False)) or [()]
    return {
        name: partial(np.array, column, object)
        for name, column in zip(names, columns, strict=False)
    }
