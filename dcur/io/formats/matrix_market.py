"""MatrixMarket, coordinate or array, in every field and symmetry.

SciPy's ``mmread`` is not used, since it misreads without a word: ``1,5`` as 1, ``1.5D+02`` as 1.5,
a truncated symmetric array as ending in zeros, and a symmetric matrix that lists both triangles as
twice itself. It also refuses ``+1.5``. To guard it one has to parse every line, as
``numpy.loadtxt`` does here.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from dcur.io.blocks import Blocks, MemoryBlocks, check_read_size
from dcur.io.contents import FileContents, FileVariable
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.sparse_blocks import SparseInMemory, check_sparse_size
from dcur.io.text import TextFile

_FIELDS = {
    "real": [("value", "f8")],
    "double": [("value", "f8")],
    "integer": [("value", "i8")],
    "unsigned-integer": [("value", "u8")],
    "complex": [("value", "f8"), ("imaginary", "f8")],
    "pattern": [],
}
# Each symmetry maps to the function that gives A[j, i] from A[i, j].
_SYMMETRIES: dict[str, Any] = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conjugate,
}
_BATCH = 2**16  # lines are parsed this many at a time, which bounds the text in memory
_DENSE_ENTRY_BYTES = 16  # an entry is held twice: as it is parsed, and in the matrix
_FORTRAN = str.maketrans("Dd", "Ee")


@dataclass
class _MatrixMarketHeader:
    """What a file declares. Its ``count`` entries follow the line numbered ``last_line``."""

    is_sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    count: int
    last_line: int


def read(location: Location, options: ReadOptions) -> FileContents:
    """Read the whole matrix: sparse from the coordinate layout, and dense from the array layout."""
    lines = TextFile(location, options.encoding, fallback="latin-1").lines()
    header = _header(location, lines)
    if header.is_sparse:
        copies = 1 if header.symmetry == "general" else 2
        check_sparse_size(location, header.shape, copies * header.count)
    else:
        check_read_size(
            location,
            _DENSE_ENTRY_BYTES * header.shape[0] * header.shape[1],
            f"a {header.shape} matrix",
        )
    entries = _entries(location, header, lines)
    if header.field == "pattern":
        values = np.ones(len(entries))
    elif header.field == "complex":
        values = entries["value"] + 1j * entries["imaginary"]
    else:
        values = np.ascontiguousarray(entries["value"])
    if header.is_sparse:
        blocks = _sparse(location, header, entries["row"] - 1, entries["column"] - 1, values)
    else:
        blocks = MemoryBlocks(location, _dense(header, values))
    return FileContents.single(FileVariable(blocks))


def _header(location: Location, lines: Iterator[str]) -> _MatrixMarketHeader:
    """Consume and check the banner, the comments and the line of sizes."""
    numbered = ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())
    number, banner = next(numbered, (1, ""))
    match banner.lower().lstrip("%").split():
        case ["matrixmarket", "matrix", "coordinate" | "array" as layout, field, symmetry] if (
            field in _FIELDS and symmetry in _SYMMETRIES and (layout, field) != ("array", "pattern")
        ):
            is_sparse = layout == "coordinate"
        case _:
            raise location.error(
                f"line {number} is {banner[:80]!r}. Start the file with a banner such as "
                "'%%MatrixMarket matrix coordinate real general'."
            )
    number, line = next((pair for pair in numbered if pair[1][0] != "%"), (number + 1, ""))
    words = line.split()
    if len(words) != (3 if is_sparse else 2) or not all(word.isdecimal() for word in words):
        expected = "rows, columns and entries" if is_sparse else "rows and columns"
        raise location.error(f"line {number} is {line[:80]!r}. It must count the {expected}.")
    rows, columns = map(int, words[:2])
    if symmetry != "general" and rows != columns:
        raise location.error(f"line {number}: a {symmetry} matrix must be square. Correct it.")
    if is_sparse:
        count = int(words[2])
    elif symmetry == "general":
        count = rows * columns
    else:
        diagonal = 0 if symmetry == "skew-symmetric" else rows
        count = rows * (rows - 1) // 2 + diagonal
    return _MatrixMarketHeader(is_sparse, field, symmetry, (rows, columns), count, number)


def _entries(location: Location, header: _MatrixMarketHeader, lines: Iterator[str]) -> np.ndarray:
    """Parse the remaining lines into records, and check their number against the header."""
    position = [("row", "i8"), ("column", "i8")] if header.is_sparse else []
    dtype = np.dtype(position + _FIELDS[header.field])
    batches = [np.empty(0, dtype)]
    line_count = header.last_line
    found = 0
    while batch := list(itertools.islice(lines, _BATCH)):
        try:
            batches.append(_parse(batch, dtype, header.shape))
        except ValueError:
            batches.append(_parse_again(location, header, batch, dtype, line_count))
        line_count += len(batch)
        found += len(batches[-1])
        if found > header.count:
            break
    if found != header.count:
        raise location.error(
            f"line {header.last_line} announces {header.count:,} entries, but there are {found:,} "
            f"up to line {line_count}. The file is truncated or its header is wrong; correct it."
        )
    return np.concatenate(batches)


def _parse(batch: list[str], dtype: np.dtype, shape: tuple[int, int]) -> np.ndarray:
    """Parse some lines into records. Raise ValueError for a bad line or position."""
    if not any(line.partition("%")[0].strip() for line in batch):
        return np.empty(0, dtype)
    entries = np.loadtxt(batch, dtype, comments="%", ndmin=1)
    for name, size in zip(("row", "column"), shape, strict=True):
        if name not in (dtype.names or ()):
            continue
        if entries[name].min() < 1 or entries[name].max() > size:
            raise ValueError(f"{name} out of range")
    return entries


def _parse_again(
    location: Location, header: _MatrixMarketHeader, batch: list[str], dtype: np.dtype, before: int
) -> np.ndarray:
    """Read Fortran's exponents, or else halve the batch down to the line at fault."""
    try:
        return _parse([line.translate(_FORTRAN) for line in batch], dtype, header.shape)
    except ValueError:
        if len(batch) == 1:
            parts = [f"a row from 1 to {header.shape[0]}", f"a column from 1 to {header.shape[1]}"]
            if not header.is_sparse:
                parts = []
            if header.field != "pattern":
                parts.append(f"one {header.field} value")
            raise location.error(
                f"line {before + 1} is {batch[0].strip()[:80]!r}. "
                f"Correct it to hold {', '.join(parts)}."
            ) from None
    half = len(batch) // 2
    first = _parse_again(location, header, batch[:half], dtype, before)
    return np.concatenate(
        [first, _parse_again(location, header, batch[half:], dtype, before + half)]
    )


def _sparse(
    location: Location,
    header: _MatrixMarketHeader,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> Blocks:
    """Build a sparse matrix from its entries, adding the other triangle if it has a symmetry."""
    matrix = scipy.sparse.csr_array((values, (rows, columns)), header.shape)
    if (mirror := _SYMMETRIES[header.symmetry]) is not None:
        off_diagonal = rows != columns
        image = scipy.sparse.csr_array(
            (mirror(values[off_diagonal]), (columns[off_diagonal], rows[off_diagonal])),
            header.shape,
        )
        twice_rows, twice_columns = (matrix != 0).multiply(image != 0).nonzero()
        if len(twice_rows):
            raise location.error(
                f"it is {header.symmetry}, yet lists row {twice_rows[0] + 1}, column "
                f"{twice_columns[0] + 1} and its mirror image. "
                "Keep one triangle, or call it general."
            )
        matrix = matrix + image
    return SparseInMemory(location, matrix)


def _dense(header: _MatrixMarketHeader, values: np.ndarray) -> np.ndarray:
    """Build a dense matrix from its values, listed by column, whole or as the lower triangle."""
    if (mirror := _SYMMETRIES[header.symmetry]) is None:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape, values.dtype)
    # Row by row above the diagonal is column by column below it, the order of the file.
    upper = ~np.tri(len(matrix), k=0 if header.symmetry == "skew-symmetric" else -1, dtype=bool)
    matrix[upper] = mirror(values)
    matrix.T[upper] = values
    return matrix
