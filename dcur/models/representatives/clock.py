"""Where the steps of a record fall: in which period of the local clock, and where within it."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import InputError, check_count
from dcur.labels.frame import text
from dcur.labels.times import Times, comparable
from dcur.linalg.matrices import Array, Indices

_DAY = 86_400  # seconds
_WAVER = 0.05  # of a step: how early a time may be, as after rounding, and still count as on time
_MOST_UNEVEN = 0.12  # of the usual step: months are within this, and so count as regular


def check_period(period: Any) -> int | str:
    """Return a number of steps, or a duration as text."""
    if not isinstance(period, str | timedelta | np.timedelta64):
        return check_count("period", period)
    spelled = period if isinstance(period, str) else str(pd.Timedelta(period))
    spelled = f"1{spelled}" if spelled.isalpha() else spelled
    with suppress(ValueError):  # A bare number would be read as nanoseconds.
        if not spelled.isdecimal() and pd.Timedelta(spelled) >= pd.Timedelta(seconds=1):
            return spelled
    raise InputError(
        f'period={period!r} is not valid. Give a fixed duration, such as "1D", "7D" or "12h", or a '
        "whole number of steps. Months and years differ in length, so count their steps."
    )


def times_of(labels: pd.Index | None, calendar: str | None = None) -> Times | None:
    """Read labels as times. Durations count from a midnight."""
    if isinstance(labels, pd.TimedeltaIndex):
        return Times(pd.Timestamp(0) + labels)
    return None if labels is None else Times.of(labels, calendar)


def seconds_after(times: pd.Index, origin: Any) -> Array:
    """Return the seconds from ``origin`` to each time, in any calendar."""
    return np.asarray(pd.to_timedelta(times - origin).total_seconds())


def midnight(time: Any) -> Any:
    """Return the start of a time's day."""
    return time.replace(hour=0, minute=0, second=0, microsecond=0)


@dataclass(frozen=True)
class Clock:
    """Periods of ``length`` seconds, each divided into ``n_slots`` slots as long as one step.

    They begin ``shift`` seconds after the midnight before the first fitted time. A whole period has
    one step in each of the usual ``slots``, which leave out the likes of weekends.
    """

    length: float
    shift: float
    n_slots: int
    slots: list[int]

    @staticmethod
    def of(times: Times, period: str, dim: Hashable) -> "Clock":
        """Find the step of a record, and the slots that its periods usually have."""
        length = pd.Timedelta(period).total_seconds()
        gaps = np.diff(np.unique(seconds_after(times.instants, times.instants[0])))
        step = float(np.quantile(gaps, 0.5, method="lower")) if gaps.size else length
        n_slots = round(length / step)
        if not n_slots or abs(n_slots * step - length) > _WAVER * min(length, _DAY + step):
            raise InputError(
                f"period={period!r} is no whole number of the steps along {dim!r}, which are "
                f"{pd.Timedelta(seconds=step)} apart. Give a multiple of that, or resample."
            )
        seconds = seconds_after(times.clock, midnight(times.clock.min())) + _WAVER * step
        # Weeks begin with the first day that is not cut short.
        begins_late = seconds.min() - (seconds % _DAY).min() > step / 2
        shift = _DAY if begins_late and length % _DAY == 0 and step < _DAY else 0
        clock = Clock(length, shift, n_slots, [])
        periods, slots = clock.locate(times.clock, midnight(times.clock.min()))
        inner = (periods > periods.min()) & (periods < periods.max())
        if not inner.any():
            inner = periods == periods.min() + np.bincount(periods - periods.min()).argmax()
        is_usual = 2 * np.bincount(slots[inner]) >= len(np.unique(periods[inner]))
        return Clock(length, shift, n_slots, np.flatnonzero(is_usual).tolist())

    def locate(self, clock: pd.Index, origin: Any) -> tuple[Indices, Indices]:
        """Return the period of each time, counted from the midnight ``origin``, and its slot."""
        steps = (seconds_after(clock, origin) - self.shift) * self.n_slots / self.length
        periods, slots = np.divmod(np.floor(steps + _WAVER).astype(np.intp), self.n_slots)
        return periods, slots


def on_fitted_clock(labels: pd.Index | None, fitted: pd.Index) -> tuple[Times, Any]:
    """Return later times on the fitted clock, and the midnight that periods count from."""
    ours = times_of(fitted)
    assert ours is not None
    if (theirs := times_of(labels, ours.calendar)) is None:
        raise InputError(
            f"The periods go by the clock, and the data has no times along {fitted.name!r}. Label "
            "its steps with dates."
        )
    if (ours.utc is None) != (theirs.utc is None):
        raise InputError(
            f"Of the fitted and the new times along {fitted.name!r}, only one set has a zone. Make "
            "them alike, with tz_localize or tz_convert."
        )
    first, clock = ours.clock, theirs.clock_of(ours)
    if ours.calendar != theirs.calendar:
        first, clock = comparable(first, clock)
    if getattr(first, "calendar", None) != getattr(clock, "calendar", None):
        raise InputError(
            f"The times along {fitted.name!r} are in another calendar than the fitted ones. "
            "Convert them with convert_calendar."
        )
    return Times(clock, theirs.utc), midnight(first.min())


def refuse_skipped_steps(labels: pd.Index | None, dim: Hashable, period: int) -> None:
    """Refuse to count steps if some runs would hold other parts of the cycle than the rest.

    Whole runs may be absent, and so may steps that every run lacks, such as nights. Half a step is
    tolerated, for months and for clocks that waver. A record without a usual step has no cycle.
    """
    times = times_of(labels)
    if labels is None or times is None or period == 1 or len(labels) <= period:
        return
    if times.clock.isna().any() or _are_working_days(times.clock):
        return
    seconds = seconds_after(times.instants, times.instants[0])
    gaps = np.abs(np.diff(seconds))
    step = np.quantile(gaps, 0.5, method="lower")
    if np.mean(np.abs(gaps - step) <= _MOST_UNEVEN * step) <= 0.5:
        return
    runs = np.append(seconds, np.full(-len(seconds) % period, np.nan)).reshape(-1, period)
    within = np.diff(runs, axis=1)
    is_odd = (np.abs(within - np.nanmedian(within, axis=0)) > step / 2).any(axis=1)
    between = np.diff(runs[:, 0])
    if usual := np.quantile(between, 0.5, method="lower"):
        is_odd[:-1] |= np.abs(between - usual * np.round(between / usual)) > step / 2
    if is_odd.any():
        raise InputError(
            f"Steps along {dim!r} are absent or repeated in the period from "
            f"{text(labels[is_odd.argmax() * period])}, or just after it, so later runs of "
            f"{period} steps would begin at another time. Give a duration, such as "
            'period="1D" (--period 1D), to cut by the clock, or fill in the absent steps.'
        )


def _are_working_days(clock: pd.Index) -> bool:
    """Tell whether the times are successive days from Monday to Friday."""
    if not isinstance(clock, pd.DatetimeIndex):
        return False
    days = clock.to_numpy().astype("datetime64[D]")
    return bool(np.is_busday(days).all() and (np.busday_count(days[:-1], days[1:]) == 1).all())
