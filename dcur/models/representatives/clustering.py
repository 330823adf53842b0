"""The record of a choice of representatives, and its form in a store."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.linalg.matrices import Array, Indices
from dcur.models.picks import Picks
from dcur.models.product import LeftFactor
from dcur.models.representatives.coordinates import Whitening
from dcur.models.representatives.scores import Scores
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.store.result_store import Contents, Stored, StoreRecord


@dataclass(frozen=True)
class Clustering:
    """The k representatives among n slabs, which slabs each stands for, and what counts as near."""

    picks: Picks  # in ascending order
    slabs: Any  # the labelled data at the picks; lazy if the data is
    members: Indices  # (n,): the number of each slab's representative, or −1 if it is missing
    slab_weights: Array  # (n,)
    standardizer: Standardizer
    slab_statistics: list[str]  # "mean" and "scale", as far as each slab has its own
    whitening: Whitening | None = None
    total_weights: Array | None = None  # (k,): the weights that keep the totals, if asked for
    scores: Scores | None = None  # older stores lack them

    @property
    def positions(self) -> Indices:
        """The positions of the representatives among the slabs."""
        return self.picks.numbers("slabs")

    @property
    def labels(self) -> Array:
        """The labels at `positions`."""
        return self.picks.selected("slabs")[self.picks.dim]

    @property
    def tensors(self) -> list[Any]:
        """The values of each variable at the representatives."""
        frame = self.picks.frame
        return [frame.variable_of(self.slabs, name).data for name in frame.variables]

    @property
    def counts(self) -> Array:
        """The number of slabs that each representative stands for: shape (k,)."""
        return np.bincount(self.members + 1)[1:]

    @property
    def weights(self) -> Array:
        """The sum of those slabs' weights, or else the weights that keep the totals: shape (k,)."""
        if self.total_weights is not None:
            return self.total_weights
        return np.bincount(self.members + 1, self.slab_weights)[1:]

    @property
    def heaviest_first(self) -> Indices:
        """The numbers of the representatives by falling weight."""
        return np.argsort(-self.weights, kind="stable")

    @property
    def has_terms_by_slab(self) -> bool:
        """Whether the mean or the scale differs between slabs."""
        terms = self.standardizer.along_slabs.terms()
        return any(term.varies_by_slab for name, term in terms if name != "weights")

    def from_anomalies(self) -> Any:
        """Return each slab as its own mean, plus its representative's anomaly in its own scale.

        The result is lazy if the data is lazy or sparse, since it is dense.
        """
        numbers = self.members.clip(0)
        factors = np.where(self.members < 0, np.nan, 1.0)
        scale = self.standardizer.along_slabs.scale
        if scale is not None and scale.varies_by_slab:
            spreads = np.asarray(scale.values).ravel()[scale.codes(len(numbers))]
            factors = factors * spreads / spreads[self.positions[numbers]]
        weights = np.eye(len(self.positions))[:, numbers] * factors
        rebuilt = []
        for own, tensor in zip(self.standardizer.variables, self.tensors, strict=True):
            values = LeftFactor(own, tensor, self.positions).times(weights, own.frame.float_dtype)
            if not (lazy.is_lazy(tensor) or lazy.holds_sparse(tensor)):
                values = values.compute(scheduler="threads")
            rebuilt.append(own.frame.label(values))
        return self.picks.frame.combine(rebuilt)

    def record(self) -> StoreRecord:
        """Return the arrays and metadata that `from_store` reads."""
        axis = self.picks.axis
        arrays = {
            "members": Stored([axis], self.members),
            "slab_weights": Stored([axis], self.slab_weights),
        }
        if self.whitening is not None:
            arrays["whitening"] = Stored(["any_fiber", "direction"], self.whitening.basis)
            arrays["whitened"] = Stored(["slab", "direction"], self.whitening.coordinates)
        if self.total_weights is not None:
            arrays["total_weights"] = Stored(["slab"], self.total_weights)
        if self.scores is not None:
            arrays["scored_slabs"] = Stored(["any_slab"], self.scores.slabs)
            arrays["scores"] = Stored(["any_slab", "principal_component"], self.scores.values)
        metadata = {"axis": axis, "slab_statistics": self.slab_statistics}
        C = VariableTensors("C", "slab", self.tensors, is_data=True)
        record = standardizer_record(self.standardizer, C) | self.picks.record()
        return record | StoreRecord(arrays, metadata, format=2)

    @staticmethod
    def from_store(contents: Contents) -> "Clustering":
        """Rebuild the record. Dense slabs stay lazy."""
        standardizer = load_standardizer(contents)
        picks = Picks.from_store(contents, standardizer.frame)
        slabs = []
        for own, values in zip(standardizer.variables, load_tensors(contents, "C"), strict=True):
            coords = own.frame.coords.isel(picks.indices, missing_dims="ignore")
            slabs.append(replace(own.frame, shape=values.shape, coords=coords).label(values))
        whitening = None
        if "whitening" in contents.arrays:
            whitening = Whitening(contents.small("whitening"), contents.small("whitened"))
        scores = None
        if "scores" in contents.arrays:
            scores = Scores(contents.small("scored_slabs"), contents.small("scores"))
        has_totals = "total_weights" in contents.arrays
        return Clustering(
            picks=picks,
            slabs=picks.frame.combine(slabs),
            members=contents.small("members"),
            slab_weights=contents.small("slab_weights"),
            standardizer=standardizer,
            slab_statistics=list(contents.metadata["slab_statistics"]),
            whitening=whitening,
            total_weights=contents.small("total_weights") if has_totals else None,
            scores=scores,
        )
