"""`dcur.apps.Representatives`, the result of `dcur.apps.representatives`."""

from collections.abc import Hashable, Iterator
from typing import Any, Self

import pandas as pd
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.models.base import Chooser
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.nearest import nearest_representatives
from dcur.models.representatives.periods import in_fitted_periods
from dcur.models.representatives.plots import RepresentativePlots
from dcur.store.result_store import Contents, StoreRecord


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
    _table_caption = "The heaviest come first. Each count is of the slabs that it stands for."

    def __init__(
        self,
        clustering: Clustering,
        *,
        period: int | None,
        error: float,
        provenance: dict[str, Any],
        fingerprint: Fingerprint | None = None,
    ) -> None:
        self._clustering = clustering
        self._picks = clustering.picks
        self._frame = clustering.picks.frame
        self._period = period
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
        return self._picks.rules

    @property
    def counts(self) -> xr.DataArray:
        """How many slabs each one stands for, itself included."""
        return self._over_picks(self._clustering.counts).rename("count")

    @property
    def weights(self) -> xr.DataArray:
        """Each one's weight in a model: its count, or the sum of ``weights`` given over `dim`."""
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
        """``plot()`` draws the representatives, their weights and the assignment."""
        self._require_unchanged()
        return RepresentativePlots(self._clustering)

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
        return self._picks.pick(self._in_periods(data), "slabs")

    def reconstruct(self) -> Any:
        """Return the data with each slab replaced by its representative; lazy if the data is.

        Where the mean or the scale differs between slabs, as with ``center="time.month"``, each
        slab keeps its own and takes its representative's anomaly. That is what `error` measures.
        """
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

    def _in_periods(self, data: Any) -> Any:
        return in_fitted_periods(data, self._frame, self.dim, self._period)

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
            "error": f"{self.error:.4g}",
            "relative to": clustering.standardizer.describe(),
        }

    def _figures(self) -> dict[str, Any]:
        keys = ("dim", "error", "indices", "selected", "counts", "provenance")
        return {key: getattr(self, key) for key in keys}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"slabs": self.table()}

    def _paired_dims(self) -> list[list[Hashable]]:
        return [[self.dim]]

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return self.plot._for_report()

    def _predict(self, data: Any) -> Any:
        return self.assign(data)

    def _record(self) -> StoreRecord:
        metadata = {"period": self._period, "error": self.error, "provenance": self.provenance}
        return self._clustering.record() | StoreRecord({}, metadata)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        metadata = contents.metadata
        return cls(
            Clustering.from_store(contents),
            period=metadata["period"],
            error=metadata["error"],
            provenance=metadata["provenance"],
        )
