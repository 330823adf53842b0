"""``--table``: the picks as a CSV file, the most important first."""

import sys
from pathlib import Path
from typing import Any

from dcur.errors import InputError


def check_table(path: str, overwrite: bool) -> None:
    """Refuse what `write_table` would refuse, before any work is done."""
    from dcur.store.staging import check_target

    if "://" in path or not path.lower().endswith(".csv"):
        raise InputError(f"--table writes a local CSV file, not {path!r}. Name one: picks.csv.")
    if check_target(path, overwrite, _check_replaceable).is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as picks.csv.")


def write_table(result: Any, path: str, overwrite: bool) -> None:
    sides = ["slabs", "fibers"] if hasattr(result, "R") else ["slabs"]
    write_tables({side: result.table(side) for side in sides}, path, overwrite)


def write_tables(tables: dict[str, Any], path: str, overwrite: bool) -> None:
    import pandas as pd

    from dcur.io.formats.tables.writing import write_csv
    from dcur.store.staging import staged

    names = dict.fromkeys(name for own in tables.values() for name in own if name != "error")
    # As objects, whole numbers stay whole beside the other side's empty cells.
    table = pd.concat(
        {
            side: own.set_axis(own.index + 1)
            .astype(object)
            .reindex(columns=[*names, "error"], fill_value="")
            for side, own in tables.items()
        }
    )
    with staged(path, overwrite, _check_replaceable) as draft:
        write_csv(table.rename_axis(["side", "rank"]), draft)
    print(f"Table: {path}", file=sys.stderr)


def is_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        header = file.readline(2**20)
    return header.startswith(b"side,rank,") and header.rstrip().endswith(b",error")


def _check_replaceable(target: Path) -> None:
    if not is_table(target):
        raise InputError(
            f"{target} exists and is not a table of picks, so it is never overwritten. Choose "
            "another path, or remove it yourself."
        )
