"""How one variable is centred, scaled and weighted, with its labels; and how to undo that."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.labels.matching import check_calendar
from dcur.labels.times import part_of_times
from dcur.linalg.matrices import Array, Indices
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.broadcast import Broadcast, local_statistic, shown
from dcur.standardize.fiber_groups import ByFiberGroup

# A month or an hour means the same in every calendar, and these do not.
_DEPEND_ON_THE_CALENDAR = ("dayofyear", "day", "dayofweek", "weekday", "week", "weekofyear")
GIVEN_MEAN = "about the given mean"  # stores hold these words, and know a given mean by them


@dataclass(frozen=True)
class Grouping:
    """Groups of slabs or of fibers, named by a coordinate, or as "time.month"."""

    by: str
    labels: Array
    fitted: xr.DataArray | None = None  # the times, whose zone and calendar hold for later ones

    @staticmethod
    def of(by: str, labels: Array, frame: Frame) -> "Grouping":
        """Return the grouping of a frame's slabs or fibers."""
        by = _plain_name(frame.coords, by)
        name = by.partition(".")[0]
        is_part = by not in frame.coords.variables and name in frame.coords.variables
        return Grouping(by, labels, frame.coords[name] if is_part else None)

    @property
    def name(self) -> str:
        return self.by.rpartition(".")[2]

    def codes(self, coords: xr.Dataset | xr.DataArray, seen: Array | None = None) -> xr.Variable:
        """Return the group of each slab or fiber in these coordinates. It must be ``seen``."""
        name, _, part = self.by.partition(".")
        if self.fitted is not None and part in _DEPEND_ON_THE_CALENDAR and name in coords.coords:
            check_calendar(self.fitted.variable, coords[name].variable, "data")
        if (own := group_labels(coords, self.by, self.fitted)) is None:
            raise InputError(
                f"The mean depends on {self.by!r}, which the values do not have. Pass a DataArray "
                f"with the coordinate {self.by if self.fitted is None else name!r}."
            )
        labels = np.asarray(own.values).ravel()
        codes = pd.Index(self.labels).get_indexer(labels)
        if (unseen := (codes < 0) | (False if seen is None else ~seen[codes])).any():
            raise InputError(
                f"There is no mean for {self.by} = {text(labels[unseen][0])}. Use data or a mean "
                "that covers that group, or centre on the overall mean."
            )
        return xr.Variable(own.dims, codes.reshape(own.shape))

    def members(
        self, coords: xr.Dataset | xr.DataArray, dims: Sequence[Hashable], seen: Array | None = None
    ) -> Indices:
        """Return the `codes` as an array that broadcasts to one with these dimensions."""
        return self.codes(coords, seen).set_dims(tuple(dims)).values


def group_labels(
    coords: xr.Dataset | xr.DataArray, by: str, fitted: xr.DataArray | None = None
) -> xr.Variable | None:
    """Return the coordinate ``by``, or the part of one that it names, as in "time.month".

    A coordinate may have its dimension in front, as in "cell.batch".
    """
    by = _plain_name(coords, by)
    if by in coords.coords:
        return coords[by].variable
    name, _, part = by.partition(".")
    return part_of_times(coords[name], part, fitted) if part and name in coords.coords else None


def _plain_name(coords: xr.Dataset | xr.DataArray, by: str) -> str:
    """Return "batch" for "cell.batch", if that coordinate runs along cell; otherwise ``by``."""
    dim, _, name = by.partition(".")
    if by in coords.coords:
        return by
    # A column that an AnnData has in both obs and var gets its dimension as a prefix.
    for own in (name, f"{dim}_{name}"):
        if own in coords.coords and dim in coords[own].dims:
            is_part = dim in coords.coords and part_of_times(coords[dim], name) is not None
            return by if is_part else own
    return by


@dataclass(frozen=True)
class VariableStandardizer:
    """The map from one variable to √weights · (data − mean) / scale.

    Slabs run along ``axis``. The scale and the weights each vary by slab or by fiber, not both.
    Together they give a value's *factor*, √weights / scale.
    """

    frame: Frame
    axis: int
    mean: Broadcast | None = None
    scale: Broadcast | None = None
    weights: Broadcast | None = None
    grouping: Grouping | None = None  # of the slabs, for the mean
    fiber_grouping: Grouping | None = None  # for a mean that is `ByFiberGroup`
    words: dict[str, str] = field(default_factory=dict)  # each option, for people

    def __bool__(self) -> bool:
        return any(self.terms())

    @property
    def has_given_mean(self) -> bool:
        """Whether the mean is the caller's own, and no statistic of the data."""
        return self.words.get("center") == GIVEN_MEAN

    def terms(self) -> Iterator[tuple[str, Broadcast]]:
        """Yield the mean, the scale and the weights with their names, as far as there are any."""
        named = {"mean": self.mean, "scale": self.scale, "weights": self.weights}
        return ((name, term) for name, term in named.items() if term is not None)

    def for_matrix(self) -> MatrixStandardizer:
        """Return the same map for the variable's unfolding."""
        tables = {name: term.table_for(self.frame.shape) for name, term in self.terms()}
        return MatrixStandardizer(**tables)

    def fitted(self, found: MatrixStandardizer, array: Any) -> "VariableStandardizer":
        """Return a copy with the statistics that passes over ``array`` have ``found``.

        Those that the passes did not keep are lazy, if the array is.
        """
        terms: dict[str, Any] = {}
        for name, term in self.terms():
            if name in found.unknown:
                values = local_statistic(array, self.axis, found, name)
                values = values if lazy.is_lazy(array) else values.compute(scheduler="threads")
                terms[name] = replace(term, values=values)
            elif term.values is None:
                terms[name] = term.holding(shown(getattr(found, name), name))
        return replace(self, **terms)

    def labelled(self, name: str) -> xr.DataArray:
        """Return one of the `terms` over just the dimensions along which it varies."""
        term = getattr(self, name)
        dims = list(self.frame.dims)
        kept = [axis for axis, length in enumerate(term.shape) if length > 1]
        grouping = (self.grouping or self.fiber_grouping) if name == "mean" else None
        if grouping is not None:
            groups_dim = grouping.by if isinstance(term, ByFiberGroup) else grouping.name
            along = term.group_axis if isinstance(term, ByFiberGroup) else self.axis
            dims[along] = groups_dim
            kept = sorted({*kept, along})
        values = term.values.squeeze(tuple(axis for axis in range(len(dims)) if axis not in kept))
        array = self.frame.label(values, [dims[axis] for axis in kept], is_data=name == "mean")
        return array if grouping is None else array.assign_coords({groups_dim: grouping.labels})

    def groups_of_fibers(self, array: xr.DataArray) -> Indices:
        """Return the group of each of an array's fibers, in a shape that broadcasts to it."""
        assert self.fiber_grouping is not None
        assert isinstance(self.mean, ByFiberGroup)
        has_mean = np.count_nonzero(~np.isnan(self.mean.table), axis=1) > 0
        return self.fiber_grouping.members(array, array.dims, has_mean)

    def centred(self, array: Any, slabs: Indices | None = None) -> Any:
        """Return the data, or just its ``slabs``, less the mean: lazy and in double precision."""
        if self.mean is None:
            return array
        if slabs is None:
            array = lazy.as_lazy(array, whole_axis=self.axis)
            return array - self.mean.like(array)
        array = lazy.densified(array, self.axis)
        return array - self.mean.of_slabs(slabs).like(array)

    def uncentred(self, anomalies: Any) -> Any:
        """Add the mean to a lazy array."""
        return anomalies if self.mean is None else anomalies + self.mean.like(anomalies)

    def weighted(self, array: Any, *, slabs_too: bool = True) -> Any:
        """Multiply dense values, lazily, by the factors of their fibers and of their slabs."""
        array = lazy.as_lazy(array, whole_axis=self.axis)
        for factor in self._factors():
            if slabs_too or not factor.varies_by_slab:
                array = array * factor.like(array)
        return array

    def at(self, values: Array, index: tuple[Indices, ...]) -> Array:
        """Standardise the values at paired positions."""
        values = values if self.mean is None else values - self.mean.at(index)
        factors = [factor.at(index) for factor in self._factors()]
        return values * np.prod([np.ones(len(index[0])), *factors], axis=0)

    def slab_factors(self) -> Array:
        """Return what each slab is multiplied by, apart from what all slabs share."""
        factors = [np.asarray(f.values).ravel() for f in self._factors() if f.varies_by_slab]
        return np.nan_to_num(np.prod([np.ones(self.frame.shape[self.axis]), *factors], axis=0))

    def _factors(self) -> Iterator[Broadcast]:
        if self.scale is not None:
            yield replace(self.scale, values=1 / self.scale.values)
        if self.weights is not None:
            yield replace(self.weights, values=np.sqrt(self.weights.values))
