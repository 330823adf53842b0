"""svmlight and LIBSVM: a row per line, as an optional target and then ``index:value`` pairs.

scikit-learn's reader is not used: it cannot read a file without targets, targets that are words,
or pairs out of order, and its errors name no line.
"""

import re
import warnings
from array import array
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse
import xarray as xr

from dcur.io.blocks import Blocks
from dcur.io.contents import FileContents, FileVariable, as_labels
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option
from dcur.io.sparse_blocks import SparseInMemory, check_sparse_size
from dcur.io.text import TextFile

_PAIR = r"[0-9]{1,18}:[-+.0-9a-zA-Z]+"
_PAIRS = re.compile(rf"(?:{_PAIR}(?:\s+|$))*+")
_START = re.compile(r"(?:([^\s:]+)(?:\s+|$))?(?:qid:(\S+)\s*)?")
_CHECK_EVERY = 2**12  # the size so far is checked against the limit after this many lines
_PAIR_BYTES = 24  # the memory that is allowed for each index:value pair


@dataclass
class _ParsedLines:
    """The pairs of all lines as CSR arrays, and each line's target, query and line number."""

    indices: array
    values: array
    pointers: np.ndarray
    targets: list[str | None]
    queries: list[str | None]
    numbers: list[int]


def _parse(location: Location, encoding: str | None) -> _ParsedLines:
    """Parse every line that is not a comment."""
    indices = array("q")
    values = array("d")
    pointers = array("q", [0])
    targets = []
    queries = []
    numbers = []
    lines = TextFile(location, encoding, fallback="latin-1", costs={":": _PAIR_BYTES}).lines()
    for number, line in enumerate(lines, start=1):
        content, comment, _ = line.partition("#")
        # Without targets, an empty line is a row of zeros; `_rows` settles that.
        if comment and not content.strip():
            continue
        _, target, query, pairs = _START.split(content.strip(), maxsplit=1)
        words = pairs.replace(":", " ").split()
        try:
            if not _PAIRS.fullmatch(pairs):
                raise ValueError(pairs)
            values.extend(map(float, words[1::2]))
        except ValueError:
            raise _bad_pair(location, number, pairs) from None
        indices.extend(map(int, words[::2]))
        pointers.append(len(values))
        targets.append(target)
        queries.append(query)
        numbers.append(number)
        if not number % _CHECK_EVERY:
            check_sparse_size(location, (len(targets), 0), len(values))
    if not values:
        raise location.error("it has no index:value pairs. Check that it is an svmlight file.")

    return _ParsedLines(indices, values, np.asarray(pointers), targets, queries, numbers)


def read(location: Location, options: ReadOptions) -> FileContents:
    """Read the whole file as a sparse matrix, with its targets and queries as coordinates."""
    parsed = _parse(location, options.encoding)
    rows = _rows(location, parsed.targets, np.diff(parsed.pointers), parsed.numbers)
    columns = np.asarray(parsed.indices)
    has_zero = not columns.min()
    if has_zero and options.zero_based is False:
        raise location.error(f"it has a feature numbered 0. Give {option('zero_based', True)}.")
    if not (has_zero or options.zero_based):
        columns -= 1
    shape = (len(rows), int(columns.max()) + 1)
    check_sparse_size(location, shape, len(parsed.values))
    pointers = np.r_[parsed.pointers[rows], len(parsed.values)]
    matrix = scipy.sparse.csr_array((parsed.values, columns, pointers), shape)
    _check_no_repeats(location, matrix, [parsed.numbers[row] for row in rows])

    variable = FileVariable(SparseInMemory(location, matrix), record_dim="dim_0")
    for name, column in [("target", parsed.targets), ("qid", parsed.queries)]:
        if any(column):
            variable.coords[name] = xr.Variable(
                "dim_0", _typed([column[row] or "" for row in rows])
            )
    variable.guessed["zero_based"] = bool(has_zero or options.zero_based)
    variable.widen = partial(_widen, location, matrix, has_zero or options.zero_based is not None)
    return FileContents.single(variable)


def _bad_pair(location: Location, number: int, pairs: str) -> Exception:
    """Return an error that shows the first word of a line that is not a pair."""

    def is_pair(word: str) -> bool:
        try:
            float(word.partition(":")[2])
        except ValueError:
            return False
        return bool(re.fullmatch(_PAIR, word))

    word = next((word for word in pairs.split() if not is_pair(word)), pairs)
    return location.error(f"line {number} has {word[:40]!r}. Correct it to a pair index:value.")


def _rows(
    location: Location, targets: list[str | None], counts: np.ndarray, numbers: list[int]
) -> np.ndarray:
    """Return the positions of the lines that are rows, given the ``counts`` of their pairs."""
    has_target = np.array([target is not None for target in targets])
    if not has_target.any():
        return np.arange(np.flatnonzero(counts)[-1] + 1)
    rows = np.flatnonzero(has_target | (counts > 0))
    is_multilabel = any("," in target for target in targets if target)
    most_have_targets = has_target[rows].mean() >= 0.5
    odd = rows[has_target[rows] != most_have_targets]
    if len(odd) and not is_multilabel:
        target = targets[odd[0]]
        found = f"starts with {target[:40]!r}" if target else "has no target"
        raise location.error(f"line {numbers[odd[0]]} {found}, unlike the others. Correct it.")
    return rows


def _check_no_repeats(location: Location, matrix: scipy.sparse.csr_array, lines: list[int]) -> None:
    """Refuse a row that lists an index twice. This also sorts the indices in place."""
    before = np.diff(matrix.indptr)
    matrix.sum_duplicates()
    if len(changed := np.flatnonzero(np.diff(matrix.indptr) != before)):
        raise location.error(f"line {lines[changed[0]]} has an index twice. Keep one of them.")


def _typed(words: list[str]) -> np.ndarray:
    """Return the words as numbers if they all are, or else as text."""
    try:
        return np.array(words, float)
    except ValueError:
        return as_labels(np.array(words, object))


def _widen(
    location: Location, matrix: scipy.sparse.csr_array, base_is_known: bool, width: int
) -> Blocks:
    """Return the matrix with zero columns added, up to ``width``.

    The file does not record its width, since the last words of a vocabulary may never occur.
    """
    if not base_is_known:
        warnings.warn(
            f"{location} uses {matrix.shape[1]:,} features and there are {width:,} labels. The "
            f"first label is taken for feature 1; give {option('zero_based')} to settle that.",
            stacklevel=2,
        )
    parts = (matrix.data, matrix.indices, matrix.indptr)
    return SparseInMemory(location, scipy.sparse.csr_array(parts, (matrix.shape[0], width)))
