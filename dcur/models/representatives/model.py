"""`dcur.apps.Representatives`, the result of `dcur.apps.representatives`."""

from collections.abc import Hashable, Iterator
from typing import Any, Self

import pandas as pd
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.drawing.words import Noun
from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.streaming import in_memory
from dcur.errors import InputError
from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.models.base import Chooser
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.durations import Durations, durations_of, leading_series
from dcur.models.representatives.nearest import nearest_representatives
from dcur.models.representatives.period_plots import period_noun
from dcur.models.representatives.periods import STEP, Periods, each_variable, with_labels
from dcur.models.representatives.plots import RepresentativePlots
from dcur.models.representatives.quality import FIGURES, figures_by_series
from dcur.models.representatives.series import arrays_of, matrices_of, series_names, side_by_side
from dcur.settings import check_limit
from dcur.store.result_store import Contents, Stored, StoreRecord

# For `quality`, a record of up to this many values is copied, and its figures are saved.
_MOST_COPIED_VALUES = 2**22
_MOST_SAVED_SERIES = 1000


class Representatives(Chooser):
    """A few actual slabs, each of which stands for the slabs that are nearest to it.

    `dcur.apps.representatives` makes it.

    Attributes
    ----------
    dim
        The dimension along which they were chosen.
    error
        What is lost when each slab is replaced by its representative, relative to the anomalies,
        as ``scale`` and ``weights`` count them. The mean slab alone would give 1.
    provenance
        How they were chosen: ``method``, ``seed``, ``passes`` and ``version``.
    """

    _kind = "representatives"
    _package = "dcur.apps"
    _table_caption = "The heaviest come first. Each count says how many it stands for."

    def __init__(
        self,
        clustering: Clustering,
        *,
        periods: Periods | None,
        error: float,
        provenance: dict[str, Any],
        fingerprint: Fingerprint | None = None,
        record: Any = None,
        quality: Array | None = None,
        durations: Durations | None = None,
    ) -> None:
        self._clustering = clustering
        self._picks = clustering.picks
        self._frame = clustering.picks.frame
        self._periods = periods
        self._uncut = None if record is None else _held(record)
        self._quality = quality
        self._durations = durations
        self._fingerprint = fingerprint
        self.dim = clustering.picks.dim
        self.error = error
        self.provenance = provenance

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The representatives' positions along `dim`, ascending."""
        return self._picks.indices

    @property
    def rules(self) -> dict[str, Any]:
        """The rules of the choice, as the options that would give them again."""
        has_totals = self._clustering.total_weights is not None
        return self._picks.rules | ({"totals": True} if has_totals else {})

    @property
    def counts(self) -> xr.DataArray:
        """How many slabs each one stands for, itself included."""
        return self._over_picks(self._clustering.counts).rename("count")

    @property
    def weights(self) -> xr.DataArray:
        """Each one's weight in a model: its count, or the sum of ``weights`` given over `dim`.

        An irregular period counts in proportion to its steps. With ``totals``, these are the
        positive weights nearest to that, with which each series has the data's total.
        """
        return self._over_picks(self._clustering.weights).rename("weight")

    @property
    def assignment(self) -> xr.DataArray:
        """For each slab, the label of its representative. A slab that is missing has none."""
        members = self._frame.label(self._clustering.members, [self.dim], is_data=False)
        return self._as_labels(members)

    @property
    def slabs(self) -> Any:
        """The data at the representatives, with ``weight`` as a coordinate; lazy if the data is."""
        self._require_unchanged()
        slabs = self._clustering.slabs
        name = "weight"
        while name in self._frame.coords or name in self._frame.variables:
            name += "_"
        labels = {} if self.dim in slabs.coords else self.selected
        return slabs.assign_coords({**labels, name: (self.dim, self._clustering.weights)})

    @property
    def plot(self) -> RepresentativePlots:
        """``plot()`` draws the picks among all slabs; periods on the record, with durations."""
        self._require_unchanged()
        return RepresentativePlots(self._clustering, self._periods, self._record_durations)

    def assign(self, data: Any) -> xr.DataArray:
        """Return the label of the nearest representative for each slab of ``data``.

        The data is centred, scaled and weighted as in the fit, and cut into the same ``period``.
        It may have any number of slabs. One with gaps is judged by the values that it has, and one
        without a value gets no label. The result is lazy if ``data`` is.

        >>> import numpy as np, dcur.apps
        >>> days = np.array([[0.0, 1], [0, 2], [0, 3], [9, 9]])
        >>> dcur.apps.representatives(days, 2, dim=0).assign([[8, 7], [1, 1]]).values
        array([3, 1])
        """
        self._require_unchanged()
        return self._as_labels(nearest_representatives(self._clustering, self._in_periods(data)))

    def pick(self, data: Any) -> Any:
        """Return ``data`` at the representatives, which are found by their labels.

        It may be other variables over the same `dim`, and is cut into the same ``period``. The
        result is lazy if ``data`` is.
        """
        return self._picks.pick(self._in_periods(data, any_step=True), "slabs")

    def reconstruct(self, *, flat: bool = False) -> Any:
        """Return the data with each slab replaced by its representative; lazy if the data is.

        Where the mean or the scale differs between slabs, as with ``center="time.month"``, each
        slab keeps its own and takes its representative's anomaly. That is what `error` measures.

        Periods run over `dim` and ``step``. With ``flat`` they are joined again, on the input's own
        steps.
        """
        if flat and self._periods is not None:
            return self._periods.joined(self.reconstruct())
        self._require_unchanged()
        if self._clustering.has_terms_by_slab:
            return self._clustering.from_anomalies()
        slabs = self._clustering.slabs
        members = self._clustering.members
        along = [name for name, coord in slabs.coords.items() if self.dim in coord.dims]
        whole = slabs.drop_vars(along).isel({self.dim: members.clip(0)})
        whole = whole.assign_coords({name: self._frame.coords[name] for name in along})
        is_present = members >= 0
        return whole if is_present.all() else whole.where(xr.Variable([self.dim], is_present))

    def table(self) -> pd.DataFrame:
        """Return a row for each representative, with its count and weight, the heaviest first."""
        clustering = self._clustering
        order = clustering.heaviest_first
        figures = {"count": clustering.counts[order], "weight": clustering.weights[order]}
        return self._picks.table("slabs", order, figures)

    def profiles(self) -> xr.DataArray:
        """Return `slabs` as one array in memory, whose last dimension runs over all ``series``.

        `dcur.export` writes it as a table with a row for each step of each representative.
        """
        slabs = self.slabs
        dims = self._slab_dims
        nbytes = 8 * sum(array.size for array in arrays_of(slabs))
        check_limit("factor", nbytes, "The representatives", "Use slabs, which stays lazy")
        values = side_by_side(in_memory(matrices_of(slabs, dims), "profiles"), len(dims))
        others = [dim for dim in slabs.dims if dim not in dims]
        coords = slabs.coords.to_dataset().drop_dims(others, errors="ignore").coords
        profiles = xr.DataArray(values, coords, [*dims, "series"], "profiles")
        return profiles.assign_coords(series=series_names(slabs, dims))

    def quality(self, data: Any = None) -> pd.DataFrame:
        """Return a row for each series: each column of a table, or each fiber of each variable.

        ``rmse`` is the error of `reconstruct`, and ``duration_error`` that of the sorted series, in
        which each representative lasts for its weight. Both are shares of the series' ``range``.
        ``total_error`` is the weighted total less the data's, over the total of absolute values.
        ``peak_kept`` is the representatives' highest value over the data's.

        ``data`` is the fitted data. It is needed only where the model says that it has none.
        """
        if data is not None:
            figures = self._judged(self._as_fitted(data))
        elif self._quality is not None:
            figures = self._quality
        elif self._uncut is not None:
            figures = self._quality = self._judged(self._uncut)
        else:
            raise InputError("This model does not hold the fitted data. Call quality(data).")
        names = series_names(self._clustering.slabs, self._slab_dims)
        return pd.DataFrame(figures, names, list(FIGURES), copy=True)

    @property
    def _slab_noun(self) -> Noun | None:
        """What a report calls the slabs, if they are periods."""
        return None if self._periods is None else period_noun(self._periods)

    @property
    def _slab_dims(self) -> list[Hashable]:
        """The dimensions along which one series runs in `slabs`."""
        return [self.dim] if self._periods is None else [self.dim, STEP]

    def _as_fitted(self, data: Any) -> Any:
        """Return the uncut fitted data, after checking that it is that, laid out as in the fit."""
        cut = with_labels(self._in_periods(data))
        arrays = zip(self._frame.variables.values(), self._frame.values_of(cut), strict=True)
        cut = self._frame.combine([own.label(values) for own, values in arrays])
        if self._periods is None:
            return cut
        record = with_labels(data)
        like = self._periods.joined(cut)
        if dict(record.sizes) != dict(like.sizes):
            raise InputError(
                f"quality needs the fitted data, of sizes {dict(like.sizes)}. Pass it."
            )
        record = record[list(like)] if isinstance(like, xr.Dataset) else record
        return each_variable(lambda own: own.transpose(*self._uncut_dims(own)), record)

    def _uncut_dims(self, array: xr.DataArray) -> list[Hashable]:
        frame = self._frame.variables.get(array.name, self._frame)
        return [dim for dim in frame.dims if dim in array.dims]

    @property
    def _step_weights(self) -> Array:
        """The weight of each step of the uncut record."""
        weights = self._clustering.slab_weights
        if (periods := self._periods) is None:
            return weights
        return (weights * periods.length / periods.sizes)[periods.numbers]

    def _judged(self, record: Any) -> Array:
        clustering = self._clustering
        weights = self._step_weights
        rebuilt = self.reconstruct(flat=True)
        return figures_by_series(
            record, rebuilt, clustering.slabs, self._slab_dims, weights, clustering.weights
        )

    def _quality_to_save(self) -> Array | None:
        """Return the figures of a model of periods or totals, if they are cheap to find."""
        is_wanted = self._periods is not None or self._clustering.total_weights is not None
        if not is_wanted or self._uncut is None or self._frame.dtype.kind == "c":
            return self._quality
        size = sum(array.size for array in arrays_of(self._uncut))
        if size <= min(_MOST_COPIED_VALUES, _MOST_SAVED_SERIES * self._uncut.sizes[self.dim]):
            self.quality()
        return self._quality

    def _record_durations(self, data: Any = None) -> Durations | None:
        """Return the curves of the fitted ``data``, or without it those that need no read."""
        if data is not None:
            return self._durations_in(self._as_fitted(data))
        if self._durations is None and self._uncut is not None:
            is_lazy = any(lazy.is_lazy(array.data) for array in arrays_of(self._uncut))
            self._durations = None if is_lazy else self._durations_in(self._uncut)
        return self._durations

    def _durations_in(self, record: Any) -> Durations:
        series = leading_series(self._clustering.slabs, self._slab_dims)
        return durations_of(record, self.dim, series, self._step_weights)

    def _durations_to_save(self) -> Durations | None:
        """Return the curves of a model of periods, if they are cheap to find."""
        if self._periods is None or self._uncut is None or self._durations is not None:
            return self._durations
        size = sum(array.size for array in arrays_of(self._uncut))
        return self._durations_in(self._uncut) if size <= _MOST_COPIED_VALUES else None

    def _in_periods(self, data: Any, *, any_step: bool = False) -> Any:
        if self._periods is None:
            return data
        return self._periods.cut_later(data, self._frame, any_step=any_step)

    def _over_picks(self, values: Array) -> xr.DataArray:
        """Label a value for each representative, with its position where `dim` has no labels."""
        along = self._frame.label(self._clustering.members, [self.dim], is_data=False)
        labelled = along.isel(self.indices).copy(data=values)
        return labelled if self.dim in labelled.coords else labelled.assign_coords(self.selected)

    def _as_labels(self, members: xr.DataArray) -> xr.DataArray:
        """Replace numbers of representatives by their labels, and −1 by a missing label."""
        labels = self._clustering.labels
        numbers = members.data
        # Lazy numbers may turn out to hold a −1, so they always get a dtype that can be missing.
        if lazy.is_lazy(numbers) or (numbers < 0).any():
            labels = xr.Variable("pick", labels).pad(pick=(0, 1)).values
        if lazy.is_lazy(numbers):
            values = numbers.map_blocks(labels.take, meta=labels[:0])
        else:
            values = labels[numbers]
        return members.copy(data=values).rename("representative")

    def _describe(self) -> dict[str, str]:
        clustering = self._clustering
        pairs = zip(clustering.labels, clustering.counts, strict=True)
        chosen = listed([f"{text(label)} (×{count})" for label, count in pairs])
        return {
            **self._frame.describe_variables(),
            "slabs": f"{len(clustering.positions)} along {text(self.dim)}: {chosen}",
            **self._picks.constraints.describe(),
            **self._describe_periods(),
            "error": f"{self.error:.4g}",
            "relative to": clustering.standardizer.describe(),
        }

    def _describe_periods(self) -> dict[str, str]:
        lines = {}
        if self._periods is not None and not self._periods.is_whole.all():
            lines["irregular"] = self._periods.describe_irregular()
        if self._clustering.total_weights is not None:
            lines["weights"] = listed([f"{weight:.4g}" for weight in self._clustering.weights])
        return lines

    def _figures(self) -> dict[str, Any]:
        keys = ("dim", "error", "indices", "selected", "counts", "weights", "provenance")
        return {key: getattr(self, key) for key in keys}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"slabs": self.table()}

    def _paired_dims(self) -> list[list[Hashable]]:
        return [[self.dim]]

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return self.plot._for_report(data)

    def _predict(self, data: Any) -> Any:
        return self.assign(data)

    def _record(self) -> StoreRecord:
        period = self._periods and self._periods.period
        metadata = {"period": period, "error": self.error, "provenance": self.provenance}
        quality = self._quality_to_save()
        arrays = {} if quality is None else {"quality": Stored(["any_series", "figure"], quality)}
        if (durations := self._durations_to_save()) is not None:
            arrays["duration_series"] = Stored(["any_curve", "series_part"], durations.series)
            arrays["duration_curves"] = Stored(["any_curve", "time_share"], durations.curves)
        record = self._clustering.record() | StoreRecord(arrays, metadata)
        return record if self._periods is None else record | self._periods.record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        metadata = contents.metadata
        clustering = Clustering.from_store(contents)
        durations = None
        if "duration_curves" in contents.arrays:
            durations = Durations(*map(contents.small, ("duration_series", "duration_curves")))
        return cls(
            clustering,
            periods=Periods.from_store(contents, clustering.picks.frame, clustering.picks.dim),
            quality=contents.small("quality") if "quality" in contents.arrays else None,
            durations=durations,
            error=metadata["error"],
            provenance=metadata["provenance"],
        )


def _held(record: Any) -> Any:
    """Return the record with a copy of what is in memory, or None if that would be too large."""
    in_use = sum(array.size for array in arrays_of(record) if not lazy.is_lazy(array.data))
    return record.copy(deep=True) if in_use <= _MOST_COPIED_VALUES else None
