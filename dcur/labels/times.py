"""Read labels as times, in whatever form they come.

The forms are ISO text, NumPy's and Python's dates, pandas's zones and periods, and cftime's model
calendars. The labels themselves are never changed, so results carry them as they were given.
"""

import datetime
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.linalg.matrices import Array

_ISO = re.compile(
    r"(?P<clock>(\d{4})-(\d\d)(?:-(\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(\.\d+)?)?)?)?)?)"
    r" ?(?P<offset>Z|[+-]\d\d(?::?\d\d)?)?"
)
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")
# Text names no calendar, so it gets the first of these that has all of its days.
_CALENDARS_OF_TEXT = ("proleptic_gregorian", "360_day", "all_leap")
_NAMES_OF_TIME = ("time", "times", "date", "datetime", "valid_time")


@dataclass(frozen=True)
class Times:
    """Some times, as the local ``clock`` shows them and, if they have a zone, in ``utc``."""

    clock: pd.Index  # a DatetimeIndex without a zone, or a CFTimeIndex
    utc: pd.Index | None = None  # likewise without a zone
    zone: datetime.tzinfo | None = None  # text has offsets, but no zone

    @staticmethod
    def of(labels: Any, calendar: str | None = None) -> "Times | None":
        """Read labels as times, or return None if they are none. A period counts by its start.

        Text is read in the ``calendar``, if one is given.
        """
        index = _flat_index(labels)
        if isinstance(index, pd.PeriodIndex):
            return Times(index.to_timestamp())
        if isinstance(index, pd.DatetimeIndex):
            if index.tz is None:
                return Times(index)
            return Times(index.tz_localize(None), index.tz_convert(None), index.tz)
        if index.dtype.kind != "O" or isinstance(index, pd.MultiIndex) or index.isna().all():
            return None
        if all(isinstance(label, cftime.datetime) for label in index):
            return Times(xr.CFTimeIndex(list(index)))
        return _from_text(index, calendar)

    @property
    def instants(self) -> pd.Index:
        """The times on a clock that daylight saving does not move."""
        return self.clock if self.utc is None else self.utc

    @property
    def calendar(self) -> str | None:
        """The calendar, if the times are cftime's."""
        return self.clock[0].calendar if isinstance(self.clock, xr.CFTimeIndex) else None

    def clock_of(self, fitted: "Times") -> pd.Index:
        """Return these times as the clock of the ``fitted`` ones would show them."""
        if self.utc is None or fitted.utc is None:
            return self.clock
        if fitted.zone is not None:
            return self.utc.tz_localize("UTC").tz_convert(fitted.zone).tz_localize(None)
        offsets = (fitted.clock - fitted.utc).dropna().unique()
        if (self.clock - self.utc).isin(offsets).any():
            return self.clock
        if len(offsets) == 1:
            return self.utc + offsets[0]
        raise InputError(
            f"The times are in another zone than the fitted ones, which began at "
            f"{fitted.clock[0]} local time and {fitted.utc[0]} UTC. Give them in the fitted "
            "data's local time, as tz_convert does. In a table, write each with that local time's "
            "offset from UTC, as in 2025-01-31T12:00+01:00."
        )


def part_of_times(
    labels: xr.DataArray, part: str, fitted: xr.DataArray | None = None
) -> xr.Variable | None:
    """Return a part of each time, such as its "month", or None if the labels have no such part.

    Parts go by the local clock: that of the ``fitted`` times, if there are any.
    """
    ours = None if fitted is None else Times.of(fitted)
    times = Times.of(labels, ours.calendar if ours else None)
    if times is None:
        found = _part(labels.values, part)  # durations have parts too
    else:
        found = _part(times.clock_of(ours) if ours else times.clock, part)
    if found is None:
        return None
    if ours and ours.zone and times and times.utc is None and times.calendar is None:
        # Without a zone, xarray and netCDF mean UTC, and people mean local time.
        if_utc = _part(Times(times.clock, times.clock).clock_of(ours), part)
        if (found != if_utc).any():
            raise InputError(
                f"The fitted times are in the zone {ours.zone}, and these have none, which leaves "
                f"their {part} open. Give them their zone with tz_localize. To take one time from "
                f"a DataArray and keep its zone, use a list, as in isel({labels.name}=[0]). "
                "In a table, end each time with its offset from UTC, as in 2025-01-31T12:00+01:00."
            )
    return xr.Variable(labels.dims, found.reshape(labels.shape))


def comparable(ours: pd.Index, theirs: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return two sets of times in one form, in which equal instants are equal labels.

    Other labels come back as they are, and so do times of which only one set has a zone.
    """
    are_periods = isinstance(ours, pd.PeriodIndex) and isinstance(theirs, pd.PeriodIndex)
    one = None if are_periods else Times.of(ours)
    other = Times.of(theirs, one.calendar) if one else None
    if one and other and other.calendar != one.calendar:
        one = Times.of(ours, other.calendar)
    if one is None or other is None or (one.utc is None) != (other.utc is None):
        return ours, theirs
    first = _in_numpy_if_gregorian(one)
    second = _in_numpy_if_gregorian(other)
    if getattr(first, "calendar", None) != getattr(second, "calendar", None):
        return ours, theirs
    return first.rename(ours.name), second.rename(theirs.name)


def same_labels(ours: pd.Index, theirs: pd.Index) -> bool:
    """Tell whether two indexes hold the same labels in the same order, as times if they are."""
    if ours.equals(theirs):
        return True
    ours, theirs = comparable(ours, theirs)
    return bool(ours.equals(theirs))


def in_form_of(fitted: pd.Index, labels: pd.Index) -> pd.Index:
    """Return later times in the form of the fitted ones, so that the two can be joined.

    Labels that are no times come back as they are.
    """
    ours = Times.of(fitted)
    if ours is None or (theirs := Times.of(labels, ours.calendar)) is None:
        return labels
    if (ours.utc is None) != (theirs.utc is None):
        raise InputError(
            f"Of the earlier and the new times along {fitted.name!r}, only the "
            f"{'new' if ours.utc is None else 'earlier'} ones have a zone. Make them alike, with "
            "tz_localize or tz_convert. In a table, write the new times "
            f"{'without' if ours.utc is None else 'with'} an offset from UTC, such as the +01:00 "
            "of 2025-01-31T12:00+01:00."
        )
    if isinstance(fitted[-1], str):
        return labels if isinstance(labels[0], str) else _as_text(theirs, fitted[-1])
    if ours.calendar != theirs.calendar:
        return labels
    if isinstance(fitted, pd.PeriodIndex):
        return theirs.clock.to_period(fitted.freq)
    if theirs.utc is not None:
        return theirs.utc.tz_localize("UTC").tz_convert(ours.zone) if ours.zone else labels
    return pd.Index(theirs.clock.date) if type(fitted[-1]) is datetime.date else theirs.clock


def with_stated_zones(array: xr.DataArray, fitted: xr.Dataset) -> xr.DataArray:
    """Give times that were exported in UTC their zone again, where the ``fitted`` ones have one."""
    for dim, labels in dict(array.indexes).items():
        zone = array[dim].attrs.get("time_zone")
        if zone is None or not isinstance(labels, pd.DatetimeIndex) or labels.tz is not None:
            continue
        ours = Times.of(fitted[dim]) if dim in fitted.indexes and dim in array.dims else None
        if ours is not None and ours.utc is not None:
            array = array.assign_coords({dim: labels.tz_localize("UTC").tz_convert(zone)})
    return array


def is_time_dim(coords: xr.Dataset, dim: Hashable) -> bool:
    """Tell whether a dimension runs over times, by its name, its labels or CF's attributes."""
    if str(dim).lower() in _NAMES_OF_TIME:
        return True
    along = [name for name, labels in coords.variables.items() if labels.dims == (dim,)]
    # Any other dates, such as when each station opened, only describe what the dimension runs over.
    if dim in along:
        along = [name for name in along if name in coords.xindexes]
    else:
        along = [name for name in along if str(name).lower() in _NAMES_OF_TIME]
    return any(
        coords[name].attrs.get("axis") == "T"
        or " since " in str(coords[name].attrs.get("units"))
        or Times.of(coords[name]) is not None
        for name in along
    )


def _part(times: Any, part: str) -> Array | None:
    """Return the part of each time that xarray knows by this name, as a flat array."""
    try:
        return xr.Dataset(coords={"t": ("at", np.ravel(np.asarray(times)))})[f"t.{part}"].values
    except (KeyError, AttributeError, TypeError, ValueError):
        return None


def _flat_index(labels: Any) -> pd.Index:
    """Return labels of any shape as an index, with their zone."""
    if isinstance(labels, xr.DataArray) and labels.ndim == 1:
        name = labels.name
        # In an older xarray only the index has the zone.
        index = labels.indexes.get(name)
        labels = labels.variable.to_index() if index is None else index
        if isinstance(labels, pd.MultiIndex) and name in labels.names:
            labels = labels.get_level_values(name)
    if not isinstance(labels, pd.Index) or isinstance(labels, pd.CategoricalIndex):
        values = np.asarray(labels).ravel()
        labels = pd.Index(values, dtype=object if values.dtype.kind in "OUST" else None)
    return labels.infer_objects() if type(labels) is pd.Index else labels


def _from_text(labels: pd.Index, calendar: str | None) -> Times | None:
    """Read ISO text, or objects that print as such. Missing labels stay missing."""
    present = ~labels.isna()
    first = str(labels[present.argmax()]).strip()
    if not (_ISO.fullmatch(first) or _QUARTER.fullmatch(first)):
        return None
    texts = [str(label).strip() for label in labels[present]]
    if all(map(_QUARTER.fullmatch, texts)):
        return Times(pd.PeriodIndex(labels, freq="Q").to_timestamp())
    matches = []
    for text in texts:
        if (match := _ISO.fullmatch(text)) is None:
            return None
        matches.append(match)
    has_offset = {match["offset"] is not None for match in matches}
    if len(has_offset) > 1:
        return None

    def parsed(given: list[str], utc: bool) -> pd.Index:
        filled = np.full(len(labels), None, object)
        filled[present] = given
        return pd.to_datetime(filled, format="ISO8601", utc=utc).tz_localize(None)

    if calendar is None or has_offset == {True}:
        with suppress(ValueError):  # Other calendars have other days, and other years.
            clock = parsed([match["clock"] for match in matches], utc=False)
            return Times(clock, parsed(texts, utc=True) if has_offset == {True} else None)
    for tried in (calendar, *_CALENDARS_OF_TEXT) if present.all() else ():
        with suppress(ValueError):
            if tried is not None:
                date_type = type(cftime.num2date(0, "days since 2000-01-01", tried))
                return Times(xr.CFTimeIndex([_model_date(match, date_type) for match in matches]))
    return None


def _as_text(times: Times, example: str) -> pd.Index:
    """Return times as ISO text, which is as short as the ``example`` if that loses nothing."""
    separator = " " if " " in example else "T"
    dates = times.clock
    if times.utc is not None:
        dates = times.utc.tz_localize("UTC").tz_convert(times.zone or "UTC")
    full = pd.Index([date.isoformat(separator) for date in dates])
    short = pd.Index([label[: len(example)] for label in full])
    return short if same_labels(full, short) else full


def _model_date(match: re.Match[str], date_type: Any) -> Any:
    """Return a match of ISO text as a date of one of cftime's classes."""
    year, month, day, hour, minute, second, fraction = match.groups()[1:-1]
    clock = [int(part or 0) for part in (hour, minute, second)]
    microsecond = int(float(fraction or 0) * 1e6 + 0.5)
    return date_type(int(year), int(month), int(day or 1), *clock, microsecond)


def _in_numpy_if_gregorian(times: Times) -> pd.Index:
    """Return the instants, as NumPy's dates if those can hold them."""
    instants = times.instants
    if times.calendar in GREGORIAN:
        with suppress(ValueError):
            instants = pd.to_datetime([date.isoformat() for date in instants], format="ISO8601")
    if isinstance(instants, pd.DatetimeIndex):
        with suppress(ValueError):
            instants = instants.as_unit("ns")
    return instants
