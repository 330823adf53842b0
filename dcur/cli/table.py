"""The CSV file of picks that ``--table`` writes and ``--keep`` reads.

It has a row for each pick. The columns are ``side`` (the name of one of the model's tables, such as
slabs or fibers), ``rank`` (from 1), the columns of that table, and last ``error``. That one is
there even if it is empty, since the header tells such a file from one that must not be replaced.
The file of ``--alternatives`` is alike, with a row for each stand-in and ``pick`` for ``rank``.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dcur.errors import InputError

_LONGEST_HEADER_BYTES = 2**20  # A large file without line ends must not be read whole.
_SIDES = ("slabs", "fibers")
# A spreadsheet may have saved it again, with another delimiter and with quotation marks.
_HEADER = r'"?side"?([,;\t])"?{}"?\1(.*\1)?"?error"?\s*'


def joined_table(tables: Mapping[str, Any], key: str) -> Any:
    """Return the DataFrames of a model's sides as one, indexed by side and by their own index."""
    import pandas as pd

    names = dict.fromkeys(name for table in tables.values() for name in table if name != "error")
    # As objects, whole numbers stay whole beside the other side's empty cells.
    parts = {
        side: table.astype(object).reindex(columns=[*names, "error"], fill_value="")
        for side, table in tables.items()
    }
    return pd.concat(parts).rename_axis(["side", key])


def is_table(path: Path, key: str = "rank") -> bool:
    """Return whether the path is a text file with the header of a `joined_table`."""
    from dcur.io.location import locate
    from dcur.io.text import first_lines

    if not path.is_file():
        return False
    location = locate(path)
    with location.reading():
        lines = first_lines(location, None, _LONGEST_HEADER_BYTES)
    return bool(lines and re.fullmatch(_HEADER.format(key), lines[0]))


def read_picks(
    path: str, cells: Sequence[Sequence[str]], dims: Sequence[Hashable]
) -> list[tuple[Hashable, str]] | None:
    """Return a pair (dimension, label) for each label of each pick, or None for another table."""
    headings = [list(row[:2]) for row in cells]
    if ["side", "rank"] not in headings:
        return None
    header, *body = cells[headings.index(["side", "rank"]) :]
    rows: list[dict[Hashable, str]] = [dict(zip(header, row, strict=True)) for row in body]
    pairs = []
    for side in dict.fromkeys(row["side"] for row in rows if row["side"]):
        picks = [row for row in rows if row["side"] == side]
        candidates = dict.fromkeys(["variable", *dims])
        labelled = [dim for dim in candidates if any(pick.get(dim) for pick in picks)]
        has_holes = any(not pick[dim] for pick in picks for dim in labelled if dim != "variable")
        if side not in _SIDES or (has_holes and "variable" not in labelled):
            raise InputError(
                f"{path} lists the picks of a method that chooses along every dimension, and "
                "--keep takes slabs or fibers. Give it the table of a fit along one --dim, or type "
                f"the labels, as in --keep {dims[-1]}=A,B."
            )
        if not labelled:
            raise InputError(
                f"{path} has no column for the data's dimensions, {', '.join(map(str, dims))}. "
                "Rename its columns, or the dimensions with --dims."
            )
        pairs += [(dim, pick[dim]) for pick in picks for dim in labelled]
    return pairs
