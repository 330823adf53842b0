"""A table's dates, which are read as text."""

import re
from collections.abc import Hashable
from typing import Any

_ISO_DATE = re.compile(r"\d{4}-\d\d")


def with_dates(data: Any, dim: Hashable | None) -> Any:
    """Labels along ``dim`` as dates, if all are ISO dates, so that months and days can be named."""
    import pandas as pd

    labels = data.indexes.get(dim)
    if labels is None or not all(isinstance(x, str) and _ISO_DATE.match(x) for x in labels):
        return data
    try:
        return data.assign_coords({dim: pd.to_datetime(labels, format="ISO8601")})
    except ValueError:
        return data
