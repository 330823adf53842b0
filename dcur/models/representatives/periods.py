"""Cut a long record into periods, such as hours into days, and join periods into a record again.

A period is *whole* if it has each of the usual steps once. The others are *irregular*: a
part-period at either end, a period with absent steps, or one in which the clocks change.
"""

from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.streaming import as_dense
from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims, listed
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.labels.variables import has_several_variables, open_variables, without_helpers
from dcur.linalg.matrices import Array, Indices
from dcur.models.readings import renamed
from dcur.models.representatives.clock import (
    Clock,
    midnight,
    on_fitted_clock,
    refuse_skipped_steps,
    times_of,
)
from dcur.store.result_store import Contents, Stored, StoreRecord

STEP = "step"
_RUN = "dcur_run"  # names the runs until the dimension that was cut is gone


def with_labels(data: Any) -> Any:
    """Return any input as an xarray object. A single series will do, since it can be cut."""
    if has_several_variables(data):
        data = without_helpers(data)
    return data if has_several_variables(data) else as_labelled(data, least_order=1)


def dim_to_cut(data: Any, dim: Hashable | None, period: int | str | None) -> Hashable:
    """Return the name of the dimension that ``dim`` means. A duration means the one of times."""
    if dim is None and isinstance(period, str):
        dated = [own for own in data.dims if times_of(data.indexes.get(own)) is not None]
        dim = dated[0] if len(dated) == 1 else None
    if not has_several_variables(data):
        return data.dims[resolve_dim(data, dim)]
    frame, axis, _ = open_variables(data, dim)
    return frame.dims[axis]


def each_variable(function: Callable[[xr.DataArray], xr.DataArray], data: Any) -> Any:
    """Apply a function to an array, or to each variable of a Dataset."""
    if isinstance(data, xr.DataArray):
        return function(data)
    return data.drop_vars(list(data.data_vars)).assign({n: function(data[n]) for n in data})


def densified(data: Any) -> Any:
    """Return labelled data in which what was sparse is lazy and dense."""
    return each_variable(lambda array: array.copy(deep=False, data=as_dense(array.data)), data)


@dataclass(frozen=True)
class Periods:
    """How the T steps of a record along ``dim`` fall into P periods of ``length`` steps."""

    dim: Hashable
    period: int | str  # as it was given
    length: int
    numbers: Indices  # (T,): the period of each step
    places: Indices  # (T,): its place along ``step``, or −1 at a time that periods usually lack
    labels: pd.Index | None  # (T,)
    clock: Clock | None = None

    @staticmethod
    def of(data: Any, dim: Hashable, period: int | str) -> "Periods":
        """Find the periods of labelled data."""
        if STEP in data.dims or STEP in data.coords:
            raise InputError(
                f"period adds a dimension {STEP!r}, which the data has. Rename that one."
            )
        labels = data.indexes.get(dim)
        if isinstance(period, int):
            refuse_skipped_steps(labels, dim, period)
            return Periods.counted(dim, period, data.sizes[dim], labels)
        if (times := times_of(labels)) is None or times.clock.isna().any():
            raise InputError(
                f"period={period!r} needs a time for each step along {dim!r}. Give dates, or text "
                "such as 2025-01-31T12:00, name another dim, or give period as a number of steps."
            )
        clock = Clock.of(times, period, dim)
        located = clock.locate(times.clock, midnight(times.clock.min()))
        return Periods._by_clock(dim, period, labels, clock, *located)

    @staticmethod
    def counted(dim: Hashable, period: int, n_steps: int, labels: pd.Index | None) -> "Periods":
        """Return runs of ``period`` steps, from the first."""
        numbers, places = np.divmod(np.arange(n_steps), period)
        return Periods(dim, period, period, numbers, places, labels)

    @staticmethod
    def _by_clock(
        dim: Hashable, period: int | str, labels: Any, clock: Clock, periods: Any, slots: Indices
    ) -> "Periods":
        numbers = np.unique(periods, return_inverse=True)[1]
        places = pd.Index(clock.slots).get_indexer(slots)
        return Periods(dim, period, len(clock.slots), numbers, places, labels, clock)

    @cached_property
    def sizes(self) -> Indices:
        """The number of steps in each period: shape (P,)."""
        return np.bincount(self.numbers)

    @cached_property
    def steps(self) -> Indices:
        """The step at each place of each period, or −1: shape (P, length). The first one counts."""
        steps = np.full((len(self.sizes), self.length), -1)
        placed = np.flatnonzero(self.places >= 0)[::-1]
        steps[self.numbers[placed], self.places[placed]] = placed
        return steps

    @cached_property
    def starts(self) -> Indices:
        """The step whose labels each period takes: shape (P,)."""
        first = np.unique(self.numbers, return_index=True)[1]
        return np.where(self.steps[:, 0] >= 0, self.steps[:, 0], first)

    @cached_property
    def is_whole(self) -> Array:
        """Flag the periods that have each usual step once: shape (P,)."""
        return (self.steps >= 0).all(axis=1) & (self.sizes == self.length)

    def describe_irregular(self) -> str:
        """List the irregular periods, each with its number of steps."""
        numbers = np.flatnonzero(~self.is_whole).tolist()
        return listed([f"{self.name(number)} ({self.sizes[number]} steps)" for number in numbers])

    def name(self, number: int) -> str:
        """Name a period for a message."""
        start = self.starts[number]
        return f"step {start}" if self.labels is None else str(self.labels[start])

    def cut(self, data: Any) -> Any:
        """Return the record over ``dim`` and ``step``, with NaN for absent steps."""
        is_present = self.steps >= 0
        if is_present.all():
            return self.cut_padded(data)
        return self.cut_padded(densified(data)).where(xr.Variable([self.dim, STEP], is_present))

    def cut_padded(self, data: Any) -> Any:
        """Return the same in the data's own dtype, with any value for absent steps."""
        dim = self.dim
        along = [name for name, coord in data.coords.items() if dim in coord.dims]
        labels = {name: data.coords[name].variable.isel({dim: self.starts}) for name in along}
        # The other coordinates are set aside, since coarsen would take a MultiIndex apart.
        others = data.coords.to_dataset().drop_vars(along).coords
        values = data.drop_vars(list(data.coords))
        taken = np.where(self.steps >= 0, self.steps, self.starts[:, None]).ravel()
        if not np.array_equal(taken, np.arange(len(self.numbers))):
            values = values.isel({dim: taken})
        runs = values.coarsen({dim: self.length}).construct({dim: (_RUN, STEP)})
        runs = runs.rename({_RUN: dim}).assign_coords(others)
        return runs.assign_coords({**labels, STEP: np.arange(self.length)})

    def only_whole(self, padded: Any) -> Any:
        """Return cut data in which the irregular periods are missing."""
        if self.is_whole.all():
            return padded
        return densified(padded).where(xr.Variable([self.dim], self.is_whole))

    def joined(self, cut: Any) -> Any:
        """Return cut data on the record's own steps."""
        dim = self.dim
        taken = self.numbers * self.length + self.places.clip(0)

        def join(array: xr.DataArray) -> xr.DataArray:
            values = array.variable.transpose(dim, STEP, ...)
            steps = as_dense(values.data).reshape(-1, *values.shape[2:])[taken]
            flat = xr.DataArray(xr.Variable((dim, *values.dims[2:]), steps, array.attrs))
            if (self.places < 0).any():
                flat = flat.where(xr.Variable([dim], self.places >= 0))
            return flat.transpose(*(own for own in array.dims if own != STEP)).rename(array.name)

        others = cut.coords.to_dataset().drop_dims([dim, STEP], errors="ignore").coords
        record = each_variable(join, cut.drop_vars(list(cut.coords))).assign_coords(others)
        if isinstance(self.labels, pd.MultiIndex):
            return record.assign_coords(xr.Coordinates.from_pandas_multiindex(self.labels, dim))
        return record if self.labels is None else record.assign_coords({dim: self.labels})

    def cut_later(self, data: Any, frame: Frame, *, any_step: bool = False) -> Any:
        """Return later data cut as the fitted data in ``frame`` was, unless it is cut already.

        With ``any_step``, its steps may be longer or shorter than the fitted ones.
        """
        labelled = with_labels(data)
        if STEP in labelled.dims:
            return data
        uncut_dims = [own for own in frame.dims if own != STEP]
        if has_default_dims(labelled.dims) or has_default_dims(uncut_dims):
            if len(labelled.dims) != len(uncut_dims):
                return data
            labelled = renamed(labelled, uncut_dims)
        if self.dim not in labelled.dims:
            raise InputError(
                f"The data has no dimension {self.dim!r} to cut into periods. Rename one."
            )
        return self._of_later(labelled, any_step).cut(labelled)

    def _of_later(self, data: Any, any_step: bool) -> "Periods":
        if self.clock is None:
            return Periods.of(data, self.dim, self.period)
        labels = data.indexes.get(self.dim)
        times, origin = on_fitted_clock(labels, self.labels)
        clock = self.clock
        if len(times.clock) > 1:
            own = Clock.of(times, str(self.period), self.dim)
            if own.n_slots != clock.n_slots and not any_step:
                raise InputError(
                    f"The data has {own.n_slots} steps in a period of {self.period}, and the "
                    f"fitted data had {clock.n_slots}. Resample it to the fitted step."
                )
            if own.n_slots != clock.n_slots:
                clock = replace(own, shift=clock.shift)
                used = np.unique(clock.locate(times.clock, origin)[1])
                clock = replace(clock, slots=used.tolist())
        located = clock.locate(times.clock, origin)
        return Periods._by_clock(self.dim, self.period, labels, clock, *located)

    def record(self) -> StoreRecord:
        """Return the arrays and metadata that `from_store` reads."""
        arrays = {
            "step_period": Stored(["any_step"], self.numbers),
            "step_place": Stored(["any_step"], self.places),
        }
        metadata: dict[str, Any] = {"clock": self.clock and asdict(self.clock)}
        labels = self.labels
        if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
            offsets = pd.to_timedelta(labels - labels[self.starts[0]]).as_unit("us")
            arrays["step_offset"] = Stored(["any_step"], offsets.asi8)
        elif isinstance(labels, pd.PeriodIndex):
            arrays["step_offset"] = Stored(["any_step"], labels.asi8 - labels.asi8[self.starts[0]])
        elif labels is not None and labels.dtype.kind in "iuf":
            arrays["step_label"] = Stored(["any_step"], labels.to_numpy())
        elif labels is not None and not isinstance(labels, pd.MultiIndex):
            metadata["step_labels"] = [str(label) for label in labels]
        return StoreRecord(arrays, metadata)

    @staticmethod
    def from_store(contents: Contents, frame: Frame, dim: Hashable) -> "Periods | None":
        """Rebuild the periods, if there were any. The first stores lack the steps' labels."""
        metadata = contents.metadata
        if (period := metadata["period"]) is None:
            return None
        if "step_period" not in contents.arrays:
            return Periods.counted(dim, period, period * frame.sizes[dim], None)
        labels = None
        if "step_offset" in contents.arrays:
            labels = _labels_after(frame.coords.indexes[dim], contents.small("step_offset"))
        elif "step_label" in contents.arrays:
            labels = pd.Index(contents.small("step_label"))
        elif "step_labels" in metadata:
            labels = pd.Index(metadata["step_labels"], object)
        return Periods(
            dim,
            period,
            frame.sizes[STEP],
            contents.small("step_period"),
            contents.small("step_place"),
            None if labels is None else labels.rename(dim),
            metadata["clock"] and Clock(**metadata["clock"]),
        )


def _labels_after(starts: pd.Index, offsets: Array) -> pd.Index:
    """Return times of the kind of ``starts``, some microseconds or periods after its first."""
    first = starts[0]
    if isinstance(first, pd.Period):
        return pd.PeriodIndex.from_ordinals(first.ordinal + offsets, freq=first.freq)
    durations = pd.to_timedelta(offsets, unit="us")
    if isinstance(starts, xr.CFTimeIndex):
        return xr.CFTimeIndex([first + duration for duration in durations.to_pytimedelta()])
    return (first + durations).astype(starts.dtype)
