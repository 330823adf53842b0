"""Print a result on standard output, as text or as one JSON object."""

import json
import math
import sys
from typing import Any

from dcur.cli.escaping import escaped


def print_model(model: Any, as_json: bool) -> None:
    """Print a model. Beside JSON, the advice in its repr goes to standard error."""
    if not as_json:
        print(model)
        return
    _print_json(model._figures())
    if note := model._describe().get("note"):
        print(f"Note: {note}", file=sys.stderr)


def print_scores(highest: dict[str, list[dict[str, Any]]], as_json: bool) -> None:
    """Print the highest scores of each side, with their labels."""
    from dcur.labels.frame import text

    if as_json:
        _print_json(highest)
        return
    for side, rows in highest.items():
        print(side)
        for row in rows:
            labels = ", ".join(f"{text(dim)}={text(label)}" for dim, label in row["label"].items())
            print(f"  {row['score']:<10.4g} {labels}")


def print_description(description: dict[str, Any], as_json: bool) -> None:
    """Print what `dcur.io.describe` says of a file: its variables, dimensions and chunks."""
    if as_json:
        print(json.dumps(description))
        return
    first, *others = description["files"]
    more = f" and {len(others):,} more" if others else ""
    lines = [f"{first}{more} ({description['format']})"]
    for name, variable in description["variables"].items():
        lines += ["", *_variable_lines(name, variable)]
    if description["unreadable"]:
        lines += ["", "Cannot be opened:"]
        lines += [f"  {name} {reason}" for name, reason in description["unreadable"].items()]
    lines += ["", _next_step(description)]
    print("\n".join(map(escaped, lines)))


def _variable_lines(name: str, variable: dict[str, Any]) -> list[str]:
    """Return the lines that describe one variable of a file."""
    sizes = zip(variable["dims"], variable["shape"], strict=True)
    dtype = variable["dtype"]
    if variable["stored_entries"] is not None:
        dtype += f", sparse with {variable['stored_entries']:,} entries"
    chunks = f"{variable['n_chunks']:,} of up to {_shape_text(variable['chunks'])}"
    if variable["file_chunks"]:
        chunks += f" (in the file: {_shape_text(variable['file_chunks'])})"
    return [
        f"{name or 'array'}: {dtype}",
        f"  dimensions  {', '.join(f'{dim} ({size})' for dim, size in sizes) or 'none'}",
        f"  chunks      {chunks}",
        f"  labels      {', '.join(variable['coords']) or 'none'}",
    ]


def _next_step(description: dict[str, Any]) -> str:
    """Return the advice on the flags that a fit of this file needs."""
    if description["default"] is None:
        return "Choose a variable with --var, and a dimension with --dim (by default the last)."
    advice = "Choose a dimension with --dim (by default the last)."
    if len(description["variables"]) > 1:
        return f"Without --var, {description['default']} is read. {advice}"
    return advice


def _shape_text(sizes: list[int]) -> str:
    return " x ".join(map(str, sizes)) or "1"


def _print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_for_json(record), allow_nan=False))


def _for_json(value: Any) -> Any:
    """Return the value in JSON's types, with dates as ISO text and None for NaN or infinity."""
    import numpy as np
    import xarray as xr

    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray):
        value = value.values
    if isinstance(value, list | tuple | np.ndarray):
        return [_for_json(item) for item in value]
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.generic) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
