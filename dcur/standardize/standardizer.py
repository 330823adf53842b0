"""How the data was centred, scaled and weighted, with its labels; and how to undo that."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import lazy
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.broadcast import Broadcast, local_statistic, shown
from dcur.standardize.tables import ALL, GroupTable


@dataclass(frozen=True)
class Grouping:
    """Groups of slabs, named as for xarray's ``groupby``: by a coordinate, or as "time.month"."""

    by: str
    labels: Array

    @property
    def name(self) -> str:
        return self.by.rpartition(".")[2]

    def codes(self, coords: xr.Dataset | xr.DataArray, seen: Array | None = None) -> xr.Variable:
        """The group of each slab that these coordinates label. It has to be one of the ``seen``."""
        try:
            own = coords[self.by].variable
        except (KeyError, AttributeError, TypeError):
            raise InputError(
                f"The mean depends on {self.by!r}, which the values do not have. Pass a DataArray "
                f"with the coordinate {self.by.partition('.')[0]!r}."
            ) from None
        labels = np.asarray(own.values).ravel()
        codes = pd.Index(self.labels).get_indexer(labels)
        if (unseen := (codes < 0) | (False if seen is None else ~seen[codes])).any():
            raise InputError(
                f"There is no mean for {self.by} = {text(labels[unseen][0])}. Use data or a mean "
                "that covers that group, or centre on the overall mean."
            )
        return xr.Variable(own.dims, codes.reshape(own.shape))


@dataclass(frozen=True)
class Preparation:
    """Prepared data is √weights · (data − mean) / scale. Scale and weights are one-sided."""

    frame: Frame
    axis: int
    mean: Broadcast | None = None
    scale: Broadcast | None = None
    weights: Broadcast | None = None
    grouping: Grouping | None = None  # of the mean
    words: dict[str, str] = field(default_factory=dict)  # each option, for people

    def __bool__(self) -> bool:
        return any(self.terms())

    @property
    def mean_size(self) -> int:
        return 0 if self.mean is None else math.prod(self.mean.shape)

    def terms(self) -> Iterator[tuple[str, Broadcast]]:
        named = {"mean": self.mean, "scale": self.scale, "weights": self.weights}
        return ((name, term) for name, term in named.items() if term is not None)

    def steps(self) -> MatrixStandardizer:
        return MatrixStandardizer(
            **{name: term.field(self.frame.shape) for name, term in self.terms()}
        )

    def unfolding(self, array: Any, **options: Any) -> Unfolding:
        """The prepared data, as the methods see it."""
        name_place = self.frame.name_place
        return Unfolding(array, [self.axis], name_place=name_place, steps=self.steps(), **options)

    def learned(self, steps: MatrixStandardizer, array: Any) -> "Preparation":
        """With the statistics that the passes over ``array`` found. The others are lazy."""
        found: dict[str, Any] = {}
        for name, term in self.terms():
            if name in steps.unknown:
                values = local_statistic(array, self.axis, steps, name)
                values = values if lazy.is_lazy(array) else values.compute(scheduler="threads")
                found[name] = replace(term, values=values)
            elif term.values is None:
                found[name] = term.holding(shown(getattr(steps, name), name))
        return replace(self, **found)

    def of_rows(self, steps: MatrixStandardizer) -> Array | None:
        """The mean of the fibers that ``steps`` are for, a row for each or one for all."""
        if self.mean is None or steps.mean is None:
            return None
        mean = steps.mean.holding(shown(steps.mean, "mean"))
        return GroupTable(mean.rows, ALL, mean.table).spread()

    def labelled(self, name: str) -> xr.DataArray | None:
        if (term := getattr(self, name)) is None:
            return None
        kept = [a for a, length in enumerate(term.shape) if length > 1]
        dims, grouping = list(self.frame.dims), self.grouping if name == "mean" else None
        if grouping is not None:
            dims[self.axis], kept = grouping.name, sorted({*kept, self.axis})
        values = term.values.squeeze(tuple(a for a in range(len(dims)) if a not in kept))
        array = self.frame.label(values, [dims[a] for a in kept], is_data=name == "mean")
        return array if grouping is None else array.assign_coords({grouping.name: grouping.labels})

    def describe(self) -> str:
        """What errors are relative to."""
        words = ", ".join(self.words.values())
        return f"the anomalies {words}" if self.mean else f"the data, {words or 'as it is'}"

    def centred(self, array: Any, slabs: Indices | None = None) -> Any:
        """The data, or some of its ``slabs``, less the mean: lazy and in double precision."""
        if self.mean is None:
            return array
        if slabs is None:
            array = lazy.as_lazy(array, whole_axis=self.axis)
            return array - self.mean.like(array)
        array = lazy.densified(array, self.axis)
        return array - self.mean.of_slabs(slabs).like(array)

    def uncentred(self, anomalies: Any) -> Any:
        """The reverse of `centred`, for a lazy array."""
        return anomalies if self.mean is None else anomalies + self.mean.like(anomalies)

    def weighted(self, array: Any, *, slabs_too: bool = True) -> Any:
        """Dense values, lazily, times the gains of their fibers and of their slabs."""
        array = lazy.as_lazy(array, whole_axis=self.axis)
        for gain in self._gains():
            if slabs_too or not gain.varies_by_slab:
                array = array * gain.like(array)
        return array

    def at(self, values: Array, index: tuple[Indices, ...]) -> Array:
        """Values at paired positions, prepared."""
        values = values if self.mean is None else values - self.mean.at(index)
        return values * self.gains_at(index)

    def gains_at(self, index: tuple[Indices, ...], *, slabs_too: bool = True) -> Array:
        gains = [gain.at(index) for gain in self._gains() if slabs_too or not gain.varies_by_slab]
        return np.prod([np.ones(len(index[0])), *gains], axis=0)

    def slab_gains(self) -> Array:
        """What each slab is multiplied by, apart from what all slabs share."""
        gains = [np.asarray(gain.values).ravel() for gain in self._gains() if gain.varies_by_slab]
        return np.nan_to_num(np.prod([np.ones(self.frame.shape[self.axis]), *gains], axis=0))

    def _gains(self) -> Iterator[Broadcast]:
        if self.scale is not None:
            yield replace(self.scale, values=1 / self.scale.values)
        if self.weights is not None:
            yield replace(self.weights, values=np.sqrt(self.weights.values))
