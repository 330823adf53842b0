"""ISO dates among a table's labels, which `dcur.open` reads as text.

They stay text, so that a command prints and writes the labels that the file has, unless an option
needs a calendar or a saved model has dates in their place.
"""

import os
import re
from collections.abc import Hashable, Sequence
from typing import Any

_ISO_DATE = re.compile(r"\d{4}-\d\d")


def with_dates(data: Any, dim: Hashable | None) -> Any:
    """Return the data with dates along ``dim``, if all its labels there are ISO dates."""
    import pandas as pd

    labels = data.indexes.get(dim)
    if labels is None or not all(isinstance(x, str) and _ISO_DATE.match(x) for x in labels):
        return data
    try:
        return data.assign_coords({dim: pd.to_datetime(labels, format="ISO8601")})
    except ValueError:
        return data


def with_dates_for(data: Any, center: str | None, spacing: Sequence[str] | None = None) -> Any:
    """Return the data with dates where ``--center time.month`` or ``--spacing`` needs them."""
    if center is not None and "." in center and not os.path.exists(center):
        data = with_dates(data, center.partition(".")[0])
    for pair in ",".join(spacing or ()).split(","):
        data = with_dates(data, pair.partition("=")[0].strip())
    return data


def with_dates_like(data: Any, coords: Any) -> Any:
    """Return the data with dates along each dimension where ``coords`` has dates."""
    for dim in data.dims:
        if dim in coords and coords[dim].dtype.kind == "M":
            data = with_dates(data, dim)
    return data
