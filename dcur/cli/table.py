"""The CSV file of picks that ``--table`` writes and ``--keep`` reads.

It has a row for each pick. The columns are ``side`` (the name of one of the model's tables, such as
slabs or fibers), ``rank`` (from 1), the columns of that table, and last ``error``. That one is
there even if it is empty, since the header tells such a file from one that must not be replaced.
"""

import csv
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dcur.errors import InputError

_LONGEST_HEADER_BYTES = 2**20  # A large file without line ends must not be read whole.
_SIDES = ("slabs", "fibers")
_FORMULA_GUARD = re.compile(r"^'(?=\s*[=+@-])")


def joined_table(tables: Mapping[str, Any]) -> Any:
    """Return the DataFrames of a model's sides as one, indexed by side and rank."""
    import pandas as pd

    names = dict.fromkeys(name for table in tables.values() for name in table if name != "error")
    # As objects, whole numbers stay whole beside the other side's empty cells.
    parts = {
        side: table.set_axis(table.index + 1)
        .astype(object)
        .reindex(columns=[*names, "error"], fill_value="")
        for side, table in tables.items()
    }
    return pd.concat(parts).rename_axis(["side", "rank"])


def is_table(path: Path) -> bool:
    """Return whether the path is a file with the header of a table of picks."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(_LONGEST_HEADER_BYTES)
    return header.startswith(b"side,rank,") and header.rstrip().endswith(b",error")


def read_picks(path: str, dims: Sequence[Hashable]) -> list[tuple[Hashable, str]]:
    """Return a pair (dimension, label) for each label of each pick in the table."""
    with open(path, newline="", encoding="utf-8") as file:
        rows: list[dict[Hashable, str]] = [
            {_unguarded(name): _unguarded(cell) for name, cell in row.items() if name}
            for row in csv.DictReader(file, restval="")
        ]
    if others := {row["side"] for row in rows} - {"", *_SIDES}:
        raise InputError(
            f"{path} lists {min(others)}, and --keep takes slabs or fibers. Give it the table of a "
            "fit along one dimension."
        )
    pairs = []
    for side in _SIDES:
        picks = [row for row in rows if row["side"] == side]
        candidates = dict.fromkeys(["variable", *dims])
        labelled = [dim for dim in candidates if any(pick.get(dim) for pick in picks)]
        pairs += [(dim, pick[dim]) for pick in picks for dim in labelled]
    return pairs


def _unguarded(cell: str) -> str:
    """Return the cell without the apostrophe that kept a spreadsheet from running it."""
    return _FORMULA_GUARD.sub("", cell)
