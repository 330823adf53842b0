"""Read the text labels of a table as what they stand for: dates of any calendar, or numbers.

`dcur.open` leaves them as text, so that a command prints and writes the labels that the file has.
They are converted only where a calendar is needed, or where they meet labels of another type.
"""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

_ISO_DATE = re.compile(r"\d{4}-(\d\d|Q)")


def with_dates(data: Any, dims: Iterable[Hashable]) -> Any:
    """Return the data with dates along each of ``dims`` whose labels are all ISO dates."""
    for dim in dims:
        labels = data.indexes.get(dim)
        if labels is not None and (dates := _as_dates(labels)) is not None:
            data = data.assign_coords({dim: (dim, dates)})
    return data


def labelled_like(data: Any, coords: Mapping[Any, Any]) -> Any:
    """Return the data with its labels in the types that a model's ``coords`` have.

    Dates get the model's zone or calendar, and text becomes periods or numbers.
    """
    for dim in data.sizes:
        if dim in data.indexes and dim in coords and coords[dim].ndim == 1:
            labels = _converted(data.indexes[dim], coords[dim].variable.to_index())
            if labels is not None:
                data = data.assign_coords({dim: (dim, labels.rename(dim), data[dim].attrs)})
    return data


def spelled_like(data: Any, converted: Any, original: Any) -> Any:
    """Return ``data`` with the text of ``original`` for the labels that ``converted`` has."""
    for dim in set(original.indexes) & set(data.coords):
        texts = original.indexes[dim]
        labels = converted.indexes.get(dim)
        if labels is None or _is_text(labels) or not _is_text(texts) or data[dim].ndim != 1:
            continue
        spelling = dict(zip(labels, texts, strict=True))
        own = data[dim].variable.to_index()
        if all(label in spelling for label in own):
            data = data.assign_coords({dim: (data[dim].dims, [spelling[label] for label in own])})
        # An assignment to representatives has labels for its values too.
        if getattr(data, "dims", None) == (dim,) and data.dtype.kind in "MO":
            values = data.to_series()
            if all(value in spelling for value in values):
                data = data.copy(data=values.map(spelling).to_numpy(object))
    return data


def positions(cells: Sequence[str], labels: Any) -> Any:
    """Return where each cell's label stands in an index, or -1. The first of equal labels counts.

    A date or a number is found in any spelling, but a code such as 007 only as it is written.
    """
    import numpy as np
    import pandas as pd

    from dcur.labels.times import comparable

    def look_up(keys: Iterable[Any], among: Iterable[Any]) -> Any:
        places = {label: place for place, label in reversed(list(enumerate(among)))}
        return np.array([places.get(key, -1) for key in keys], np.intp)

    if labels.dtype.kind in "iuf":
        return _positions_of_numbers(cells, labels, look_up(cells, labels.astype(str)))
    # An accent may be part of its letter, or follow it as on a Mac.
    composed = partial(unicodedata.normalize, "NFC")
    found = look_up(map(composed, cells), map(composed, map(str, labels)))
    dated = [place for place, cell in enumerate(cells) if _ISO_DATE.match(cell)]
    if dated and (found[dated] < 0).any():
        times, given = comparable(labels, pd.Index(cells, object)[dated])
        found[dated] = np.where(found[dated] < 0, look_up(given, times), found[dated])
    return found


def _positions_of_numbers(cells: Sequence[str], labels: Any, found: Any) -> Any:
    """Complete ``found`` with the cells that equal a label, if need be in single precision."""
    import numpy as np

    from dcur.io.formats.tables.cells import COMMA, POINT

    for dtype in [np.float64, np.float32] if labels.dtype.kind == "f" else [np.float64]:
        places = {label: place for place, label in enumerate(labels.to_numpy(dtype))}
        if len(places) < labels.nunique(dropna=False):
            break
        for row in np.flatnonzero(found < 0).tolist():
            notation = POINT if POINT.is_number(cells[row]) else COMMA
            if notation.is_number(cells[row]):
                found[row] = places.get(dtype(notation.value(cells[row])), -1)
    return found


def _is_text(labels: Any) -> bool:
    return bool(labels.inferred_type == "string")


def _converted(labels: Any, like: Any) -> Any:
    """Return labels in the type of the index ``like``, or None if they have it or cannot."""
    import pandas as pd
    import xarray as xr

    if isinstance(like, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex):
        # Earlier releases read the times of a Parquet file in UTC, and saved them without a zone.
        is_saved_in_utc = like.tz is None and labels.tz and labels.tz_convert(None).isin(like).any()
        return labels.tz_convert(None) if is_saved_in_utc else None
    if not _is_text(labels):
        return None
    if isinstance(like, pd.DatetimeIndex):
        return _as_dates(labels, zone=like.tz)
    if isinstance(like, xr.CFTimeIndex):
        return _as_dates(labels, calendar=like.calendar)
    with suppress(ValueError):
        if like.inferred_type == "period":
            return pd.PeriodIndex(labels, freq=like[0].freq)
        if like.dtype.kind in "iuf":
            numbers = pd.to_numeric(labels)
            found = positions(list(labels), like)
            return like[found] if (found >= 0).all() else numbers
    return None


def _as_dates(labels: Any, calendar: str | None = None, zone: Any = None) -> Any:
    """Return the dates that ISO text stands for, or None for any other labels.

    Offsets that change with daylight saving name no zone, so without a ``zone`` they stay text.
    """
    from dcur.labels.times import Times

    times = Times.of(labels, calendar) if _is_text(labels) else None
    if times is None:
        return None
    if times.utc is None:
        return times.clock
    offsets = (times.clock - times.utc).unique()
    if zone is None and len(offsets) > 1:
        return None
    return times.utc.tz_localize("UTC").tz_convert(zone or datetime.timezone(offsets[0]))
