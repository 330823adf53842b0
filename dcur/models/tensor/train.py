"""The result of `dcur.tt_cross`."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from dcur.engine.computed import computed_array
from dcur.errors import InputError
from dcur.labels.frame import Frame, listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.models.tensor.entrywise import EntrywiseApproximation
from dcur.models.tensor.train_form import Train
from dcur.settings import check_limit
from dcur.store.result_store import Contents, Stored, StoreRecord

_EAGER_ENTRIES = 2**22


def rank_dim(number: int) -> str:
    """The name of the dimension that joins core ``number`` to the one before it."""
    return f"rank_{number}"


class TensorTrain(EntrywiseApproximation):
    """Each entry is a product of small matrices, one from each of the `cores`.

    `dcur.tt_cross` makes it, with an ``error_estimate``. Its ``provenance`` also has the number of
    ``evaluations``, what it was ``stopped_by`` and, if ``tol`` was given, ``tol_met``.
    """

    _kind = "train"

    def __init__(
        self, frame: Frame, train: Train, positions: Sequence[Indices], **errors: Any
    ) -> None:
        super().__init__(frame, **errors)
        self._train, self._positions = train, positions

    @property
    def cores(self) -> list[xr.DataArray]:
        """One for each dimension, over (``rank_0``, ``x``, ``rank_1``), (``rank_1``, ``y``, …).

        The first and the last rank are 1.
        """
        return [
            self._frame.label(core.copy(), [rank_dim(a), dim, rank_dim(a + 1)], is_data=False)
            for a, (dim, core) in enumerate(zip(self.dims, self._train.cores, strict=True))
        ]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank between each dimension and the next."""
        return tuple(len(core) for core in self._train.cores[1:])

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """Along each dimension, the distinct positions of the entries that were pivots."""
        return {dim: at.copy() for dim, at in zip(self.dims, self._positions, strict=True)}

    def at(self, labels: Mapping[Any, Any] | None = None, /, **named: Any) -> xr.DataArray:
        """The values at some labels, as in ``at(x=0.5, y=[0, 1], z=[2, 3])``.

        Lists are paired, along a new dimension ``point``, and DataArrays broadcast by name. A
        dimension that is left out stays whole. Where one has no labels, give positions.
        """
        given = {**(labels or {}), **named}
        self._axes(given)
        found = [
            self._found(dim, given[dim]) if dim in given else xr.Variable([dim], np.arange(length))
            for dim, length in self._frame.sizes.items()
        ]
        sizes = {dim: length for along in found for dim, length in along.sizes.items()}
        if any(sizes[dim] != length for along in found for dim, length in along.sizes.items()):
            raise InputError("Lists of labels are paired, so they need the same length.")
        what, nbytes = "The values asked for", 8 * len(found) * math.prod(sizes.values())
        check_limit("factor", nbytes, what, "Name more dimensions, or use reconstruct()")
        values = self._train.at([along.set_dims(sizes).values.ravel() for along in found])
        values = values.astype(self._frame.float_dtype).reshape(list(sizes.values()))
        array = xr.DataArray(
            values, dims=list(sizes), name=self._frame.name, attrs=self._frame.attrs
        )
        coords = self._frame.coords.variables
        along_dims = zip(self.dims, found, strict=True)
        return array.assign_coords(
            {d: coords[d].isel({d: at}) for d, at in along_dims if d in coords}
        )

    def sum(self, dims: Any = None, weights: Any = None) -> xr.DataArray:
        """The sum over one dimension, several or by default all. The tensor is never formed.

        ``weights`` is ``{dimension: a weight for each position}``, or a DataArray along one
        dimension, or a list of those. With a quadrature's weights the sum is an integral, and with
        probabilities a mean. A large result is lazy.
        """
        is_one = not isinstance(dims, Iterable) or isinstance(dims, str)
        dims = self.dims if dims is None or dims is ... else [dims] if is_one else dims
        along = {axis: np.ones(self.shape[axis]) for axis in self._axes(dims)}
        for dim, given in _by_dimension(weights):
            (axis,) = self._axes([dim])
            if axis not in along:
                raise InputError(f"{dim!r} has weights, but is not summed over. Add it to dims.")
            along[axis] = along[axis] * np.asarray(self._frame.conform(given, [dim], "weights"))
        train = self._train.summed(along)
        left = {d: n for a, (d, n) in enumerate(self._frame.sizes.items()) if a not in along}
        if math.prod(left.values()) > _EAGER_ENTRIES:
            values: Any = computed_array(train.box, [*left.values()], np.result_type(*train.cores))
        else:
            values = train.box([np.arange(core.shape[1]) for core in train.cores])
            values = values.reshape(list(left.values()))
        return self._frame.label(values, list(left), is_data=False).rename(self._frame.name)

    def _axes(self, dims: Iterable[Hashable]) -> list[int]:
        for dim in (dims := list(dims)):
            if dim not in self.dims:
                raise InputError(f"{dim!r} is not a dimension. Use some of {listed(self.dims)}.")
        return [self.dims.index(dim) for dim in dims]

    def _found(self, dim: Hashable, labels: Any) -> xr.Variable:
        """The positions of labels. Numbers may be off by rounding."""
        if not isinstance(labels, xr.DataArray):
            if np.ndim(labels) > 1:
                raise InputError(f"Give the labels of {dim!r} as a flat list, or as a DataArray.")
            labels = xr.DataArray(np.asarray(labels), dims=["point"][: np.ndim(labels)])
        known = self._frame.labels(dim, np.arange(self._frame.sizes[dim]))
        ruler = xr.DataArray(np.arange(len(known)), {"label": known}, ["label"])
        options: dict[str, Any] = {}
        if known.dtype.kind == "f":
            ruler = ruler.sortby("label")
            slack = 16 * np.finfo(known.dtype).eps * np.nanmax(np.abs(known))
            options = {"method": "nearest", "tolerance": slack}
        try:
            return ruler.drop_duplicates("label").sel(label=labels.variable, **options).variable
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"Not all of {listed(labels.values.ravel(), 4)} are labels of {dim!r}. A train has "
                f"values only at its own: {listed(known, 4)}."
            ) from None

    @property
    def _model(self) -> Train:
        return self._train

    def _factor_entries(self) -> int:
        return sum(core.size for core in self._train.cores)

    def _describe(self) -> dict[str, str]:
        facts, lines = self.provenance, super()._describe()
        lines["method"] = f"tt, {facts['evaluations']:,} entries; stopped by {facts['stopped_by']}"
        if facts.get("tol_met") is False:
            lines["error"] += f"; tol={text(facts['tol'])} was not met"
        if self.compression >= 1e6:
            lines["compression"] = f"{self.compression:.3g}×"
        return lines

    def _describe_choice(self) -> dict[str, str]:
        return {"ranks": listed(self.ranks)}

    def _record(self) -> StoreRecord:
        arrays = {}
        for a, (core, at) in enumerate(zip(self._train.cores, self._positions, strict=True)):
            arrays[f"core_{a}"] = Stored([rank_dim(a), a, rank_dim(a + 1)], core)
            arrays[f"index_{a}"] = Stored([f"pivot_{a}"], at)
        return StoreRecord(arrays, format=2) | self._error_record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        axes = range(len(contents.frame.dims))
        train = Train([contents.small(f"core_{axis}") for axis in axes])
        positions = [contents.small(f"index_{axis}") for axis in axes]
        return cls(contents.frame, train, positions, **cls._stored_errors(contents))


def _by_dimension(weights: Any) -> list[tuple[Hashable, Array]]:
    if weights is None or isinstance(weights, Mapping):
        return list((weights or {}).items())
    arrays = weights if isinstance(weights, list | tuple) else [weights]
    if not all(isinstance(array, xr.DataArray) and array.ndim == 1 for array in arrays):
        raise InputError(
            "Each array of weights has to name its one dimension. Pass {dimension: weights}, or "
            "DataArrays of one dimension each."
        )
    return [(array.dims[0], array) for array in arrays]
