"""``--keep``, ``--allow``, ``--spacing``, ``--cost``, ``--budget`` and ``--target``."""

import csv
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import dcur
from dcur.cli.app import load_result
from dcur.cli.preparing import Input
from dcur.cli.table import is_table


def _option(*names: str, metavar: str | None, text: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Rules and targets")


_KEEP = (
    "Picks that must be chosen: band=3,7 or lat=10,lon=30, or all of a saved result or of a "
    "--table. Repeatable."
)
_ALLOW = "Choose only where this variable, coordinate or file is true. Repeatable."
_SPACING = "The least distance between picks: km=500, time=30D or band=5. Repeatable."
_COST = "Each slab's or fiber's cost: a variable, coordinate or file."
_BUDGET = "The most that the picks may cost, in place of their number."
_TARGET = "Choose the slabs that predict this variable, coordinate, column or file."
_CLASSES = "The target's numbers are class labels."
_MIX = "The share of the aim that is still to rebuild the data, from 0 to 1."
Keep = Annotated[list[str] | None, _option(metavar="DIM=LABELS", text=_KEEP)]
Allow = Annotated[list[str] | None, _option(metavar="NAME", text=_ALLOW)]
Spacing = Annotated[list[str] | None, _option(metavar="COORD=D", text=_SPACING)]
Cost = Annotated[str | None, _option(metavar="NAME", text=_COST)]
Budget = Annotated[float | None, _option(metavar="B", text=_BUDGET)]
Target = Annotated[str | None, _option(metavar="NAME", text=_TARGET)]
Classes = Annotated[bool, _option("--classes", metavar=None, text=_CLASSES)]
Mix = Annotated[float | None, _option(metavar="SHARE", text=_MIX)]


def parse_rules(
    opened: Input,
    keep: Sequence[str] | None,
    allow: Sequence[str] | None,
    spacing: Sequence[str] | None,
    cost: str | None,
) -> dict[str, Any]:
    """Keyword arguments, which are None for what was not given."""
    return {
        "keep": _kept(opened, keep) if keep else None,
        "allow": [opened.array("--allow", text) for text in allow] if allow else None,
        "spacing": _distances(spacing) if spacing else None,
        "cost": None if cost is None else opened.array("--cost", cost),
    }


def parse_target(opened: Input, text: str | None, classes: bool) -> tuple[Any, Any]:
    """The data and the target. A column of a table that is the target leaves the data."""
    data = opened.data
    if text is None:
        if classes:
            raise dcur.InputError("--classes says how to read a target. Give --target too.")
        return data, None
    owners = [
        dim for dim, index in data.indexes.items() if index.dtype.kind == "O" and text in index
    ]
    if text in data.coords:
        target = data.coords[text] if classes else text
    elif owners and len(data.dims) == 2:
        data, target = data.drop_sel({owners[-1]: text}), data.sel({owners[-1]: text}, drop=True)
    elif text.lower().endswith(".csv") and os.path.isfile(text):
        target = _column_of(text)
    else:
        target = opened.array("--target", text)
    return data, _as_classes(target) if classes else target


def _column_of(path: str) -> Any:
    """Text labels are no data that `dcur.open` would read."""
    import pandas as pd

    try:
        table = pd.read_csv(path)
    except ValueError as error:
        raise dcur.InputError(f"--target {path!r} cannot be read as a table: {error}") from None
    if table.shape[1] > 2:
        raise dcur.InputError(
            f"--target {path!r} has {table.shape[1]} columns. Give it a header and one column of "
            "values, perhaps after one of the fibers' labels."
        )
    if table.shape[1] == 1:
        return table.iloc[:, 0].to_numpy()
    return table.set_index(table.columns[0]).iloc[:, 0].rename_axis(None)


def _as_classes(target: Any) -> Any:
    import numpy as np
    import pandas as pd

    values = np.asarray(target)
    codes, labels = pd.factorize(values.ravel())
    named = np.array([*map(str, labels), None], object)[codes].reshape(values.shape)
    if isinstance(target, pd.Series):
        return pd.Series(named, target.index)
    return target.copy(data=named) if hasattr(target, "dims") else named


def _kept(opened: Input, texts: Sequence[str]) -> dict[Any, list[Any]]:
    labels: dict[Any, list[Any]] = {}
    for text in texts:
        if "://" in text or os.path.exists(text):
            pairs = _of_earlier_fit(opened, text)
        else:
            pairs = _pairs("--keep", text, "band=3,7 or lat=10,lon=30, or name a saved result")
        for name, label in pairs:
            labels.setdefault(name, []).append(label)
    return labels


def _of_earlier_fit(opened: Input, path: str) -> list[tuple[Any, Any]]:
    if not is_table(Path(path)):
        fit = load_result(path, opened.reading.get("storage_options"))
        return [(dim, label) for dim, labels in fit.selected.items() for label in labels]
    with open(path, newline="", encoding="utf-8") as file:
        rows = [
            {_unquoted(name): _unquoted(cell) for name, cell in row.items() if name}
            for row in csv.DictReader(file, restval="")
        ]
    pairs = []
    for side in ("slabs", "fibers"):
        own = [row for row in rows if row["side"] == side]
        dims = [dim for dim in ("variable", *opened.data.dims) if any(row.get(dim) for row in own)]
        pairs += [(dim, row[dim]) for row in own for dim in dict.fromkeys(dims)]
    return pairs


def _unquoted(cell: str) -> str:
    """Without the apostrophe that kept it from being a formula."""
    return re.sub(r"^'(?=\s*[=+@-])", "", cell)


def _distances(texts: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for text in texts:
        for name, distance in _pairs("--spacing", text, "km=500 or time=30D"):
            if name in found:
                raise dcur.InputError(f"--spacing has two distances for {name!r}. Give one.")
            found[name] = distance
            with suppress(ValueError):
                found[name] = float(distance)
    return found


def _pairs(flag: str, text: str, example: str) -> list[tuple[str, str]]:
    """``a=1,2,b=3`` as (a, 1), (a, 2) and (b, 3)."""
    pairs, name = [], ""
    for part in text.split(","):
        before, equals, after = part.partition("=")
        name, value = (before.strip(), after) if equals else (name, before)
        if not (name and value.strip()):
            raise dcur.InputError(f"{flag} {text!r} is not valid. Write {example}.")
        pairs.append((name, value.strip()))
    return pairs
