"""The tensor-train form, and `TensorTrain`, the model that holds one.

A train of order d has d cores G_m of shape (r_m, n_m, r_{m+1}), with r_0 = r_d = 1. Its entry at
(i_0, i_1, …) is the product of matrices G_0[:, i_0, :]·G_1[:, i_1, :]·…
"""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from dcur.engine.computed import computed_array
from dcur.errors import InputError
from dcur.labels.frame import Frame, listed, text
from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.tensor.entrywise import EAGER_ENTRIES, EntrywiseApproximation
from dcur.models.tensor.plots import ChoicePanels, rank_panels
from dcur.settings import check_limit
from dcur.store.result_store import Contents, Stored, StoreRecord

_WORKING_ENTRIES = 2**22  # many points are handled in batches, with at most this many temporaries
_TINY = 1e-300  # keeps a divisor from being zero
_LABEL_ULPS = 16  # by how many units of rounding a number may differ from the label that it means
_HUGE_COMPRESSION = 1e6  # from here on a repr uses an exponent


@dataclass(frozen=True)
class Train:
    """A tensor train without labels."""

    cores: Sequence[Array]

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the k entries, (k,), at paired positions: one array, (k,), for each axis."""
        step = max(1, _WORKING_ENTRIES // max(core[:, 0].size for core in self.cores))
        values = np.empty(len(index[0]), np.result_type(*self.cores))
        for start in range(0, len(values), step):
            batch = slice(start, start + step)
            product = np.ones((1, 1, 1))
            for core, along in zip(self.cores, index, strict=True):
                product = product @ core.swapaxes(0, 1)[along[batch]]
            values[batch] = product[:, 0, 0]
        return values

    def box(self, positions: Sequence[Indices]) -> Array:
        """Return the subtensor at all combinations of some positions along each axis."""
        cores = [core[:, along] for core, along in zip(self.cores, positions, strict=True)]
        # Meeting in the middle keeps both halves far smaller than the box.
        left = right = np.ones((1, 1))
        while cores:
            if left.shape[0] * cores[0].shape[1] <= right.shape[1] * cores[-1].shape[1]:
                core = cores.pop(0)
                left = np.tensordot(left, core, 1).reshape(-1, core.shape[2])
            else:
                core = cores.pop()
                right = np.tensordot(core, right, 1).reshape(core.shape[0], -1)
        return (left @ right).reshape([len(along) for along in positions])

    def minus(self, other: "Train") -> "Train":
        """Return the difference. Its cores are block diagonal, so the ranks add up."""
        cores = []
        for ours, theirs in zip(self.cores, other.cores, strict=True):
            left, length, right = ours.shape
            core = np.zeros((left + len(theirs), length, right + theirs.shape[2]), ours.dtype)
            core[:left, :, :right] = ours
            core[left:, :, right:] = theirs
            cores.append(core)
        cores[0] = cores[0][:1] - cores[0][1:]
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return Train(cores)

    def summed(self, weights: Mapping[int, Array]) -> "Train":
        """Return the train of the other axes, after a sum along each axis that has ``weights``.

        If no axis is left, the train has one entry.
        """
        cores = []
        carried = np.ones((1, 1))  # the product of the summed cores since the last that was kept
        for axis, core in enumerate(self.cores):
            if axis in weights:
                carried = carried @ (weights[axis] @ core)
            else:
                cores.append(np.tensordot(carried, core, 1))
                carried = np.eye(core.shape[2])
        last = cores.pop() if cores else np.ones((1, 1, 1))
        return Train([*cores, last @ carried])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Indices, float]:
        """Draw points, (count, d), in proportion to their squared entries.

        Each position is drawn given the earlier ones. The root mean square entry is returned too.
        """
        cores, root_mean_square = self._right_orthonormal()
        points = np.zeros((count, len(cores)), np.intp)
        step = max(1, _WORKING_ENTRIES // max(core[0].size for core in cores))
        for batch in np.split(points, range(step, count, step)):
            left = np.ones((len(batch), 1))
            for axis, core in enumerate(cores):
                # All to the right is orthonormal, so a position's weight is its row's squared norm.
                rows = np.tensordot(left, core, 1)  # (points, positions, rank)
                cumulative = squared(rows).sum(axis=2).cumsum(axis=1)
                levels = rng.random((len(batch), 1)) * cumulative[:, -1:]
                batch[:, axis] = (cumulative < levels).sum(axis=1)
                left = rows[np.arange(len(batch)), batch[:, axis]]
                left = left / np.abs(left).max(axis=1, keepdims=True).clip(_TINY)
        return points, root_mean_square

    def _right_orthonormal(self) -> tuple[list[Array], float]:
        """Return right-orthonormal cores of a multiple of the train, and its root mean square."""
        cores = []
        carried = np.ones((1, 1))
        for core in reversed(self.cores):
            core = core @ carried / np.sqrt(core.shape[1])
            basis, upper = np.linalg.qr(core.reshape(len(core), -1).T)
            cores.append(basis.T.reshape(-1, *core.shape[1:]))
            carried = upper.T
        return cores[::-1], float(scipy.linalg.norm(carried.ravel()))


def rank_dim(number: int) -> str:
    """Return the name of the dimension that joins core ``number`` to the one before it."""
    return f"rank_{number}"


class TensorTrain(EntrywiseApproximation):
    """Each entry is a product of small matrices, one from each of the `cores`.

    `dcur.tt_cross` makes it, with an ``error_estimate``. Its ``provenance`` also has the number of
    ``evaluations``, what it was ``stopped_by`` and, if ``tol`` was given, ``tol_met``.
    """

    _kind = "train"
    _table_caption = "Along each dimension, the positions of the entries that were pivots."

    def __init__(
        self, frame: Frame, train: Train, positions: Sequence[Indices], **errors: Any
    ) -> None:
        super().__init__(frame, **errors)
        self._train = train
        self._positions = positions

    @property
    def cores(self) -> list[xr.DataArray]:
        """One for each dimension, over (``rank_0``, ``x``, ``rank_1``), (``rank_1``, ``y``, …).

        The first and the last rank are 1.
        """
        cores = []
        for axis, core in enumerate(self._train.cores):
            dims = [rank_dim(axis), self.dims[axis], rank_dim(axis + 1)]
            cores.append(self._frame.label(core.copy(), dims, is_data=False))
        return cores

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank between each dimension and the next."""
        return tuple(len(core) for core in self._train.cores[1:])

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """Along each dimension, the distinct positions of the entries that were pivots."""
        return {dim: at.copy() for dim, at in zip(self.dims, self._positions, strict=True)}

    def table(self) -> pd.DataFrame:
        """List the `indices`, a row for each, with the columns ``dim``, ``position`` and ``label``.

        >>> import numpy as np, xarray as xr, dcur
        >>> data = xr.DataArray(np.outer([1, 3], [4, 5, 2]), {"y": [10, 20], "x": list("abc")})
        >>> dcur.tt_cross(data, rank=1).table()
          dim  position label
        0   y         1    20
        1   x         1     b
        """
        dims = []
        labels = []
        for dim, along in self.selected.items():
            dims += [dim] * len(along)
            labels += pd.Series(along).tolist()
        positions = np.concatenate(self._positions)
        # The dimensions' labels may be of different types.
        mixed = pd.Series(labels, dtype=object)
        return pd.DataFrame({"dim": dims, "position": positions, "label": mixed})

    def at(self, labels: Mapping[Any, Any] | None = None, /, **named: Any) -> xr.DataArray:
        """Return the values at some labels, as in ``at(x=0.5, y=[0, 1], z=[2, 3])``.

        Lists are paired, along a new dimension ``point``, and DataArrays broadcast by name. A
        dimension that is left out stays whole. Where one has no labels, give positions.
        """
        given = {**(labels or {}), **named}
        self._axes(given)
        found = [
            self._locate(dim, given[dim]) if dim in given else xr.Variable([dim], np.arange(length))
            for dim, length in self._frame.sizes.items()
        ]
        sizes = {dim: length for along in found for dim, length in along.sizes.items()}
        if any(sizes[dim] != length for along in found for dim, length in along.sizes.items()):
            raise InputError("Lists of labels are paired, so they need the same length.")
        each = np.dtype(np.int64).itemsize * math.prod(sizes.values())
        peak = (len(found) + 2) * each  # a position along each axis, the values, and their cast
        remedy = "Name more dimensions, or use reconstruct()"
        check_limit("factor", len(found) * each, "The values asked for", remedy, peak=peak)
        values = self._train.at([along.set_dims(sizes).values.ravel() for along in found])
        values = values.astype(self._frame.float_dtype).reshape(list(sizes.values()))
        array = xr.DataArray(
            values, dims=list(sizes), name=self._frame.name, attrs=self._frame.attrs
        )
        coords = self._frame.coords.variables
        by_dim = zip(self.dims, found, strict=True)
        return array.assign_coords(
            {dim: coords[dim].isel({dim: at}) for dim, at in by_dim if dim in coords}
        )

    def sum(self, dims: Any = None, weights: Any = None) -> xr.DataArray:
        """Sum over one dimension, several or by default all. The tensor is never formed.

        ``weights`` is ``{dimension: a weight for each position}``, or a DataArray along one
        dimension, or a list of those. With a quadrature's weights the sum is an integral, and with
        probabilities a mean. A large result is lazy.
        """
        if dims is None or dims is ...:
            dims = self.dims
        elif isinstance(dims, str) or not isinstance(dims, Iterable):
            dims = [dims]
        along = {axis: np.ones(self.shape[axis]) for axis in self._axes(dims)}
        for dim, given in _by_dimension(weights):
            (axis,) = self._axes([dim])
            if axis not in along:
                raise InputError(f"{dim!r} has weights, but is not summed over. Add it to dims.")
            along[axis] = along[axis] * np.asarray(self._frame.conform(given, [dim], "weights"))
        train = self._train.summed(along)
        left = {dim: self.shape[axis] for axis, dim in enumerate(self.dims) if axis not in along}
        if math.prod(left.values()) > EAGER_ENTRIES:
            values: Any = computed_array(train.box, [*left.values()], np.result_type(*train.cores))
        else:
            values = train.box([np.arange(core.shape[1]) for core in train.cores])
            values = values.reshape(list(left.values()))
        return self._frame.label(values, list(left), is_data=False).rename(self._frame.name)

    def _axes(self, dims: Iterable[Hashable]) -> list[int]:
        """Return the axis of each dimension, or refuse a name that is none."""
        dims = list(dims)
        for dim in dims:
            if dim not in self.dims:
                raise InputError(f"{dim!r} is not a dimension. Use some of {listed(self.dims)}.")
        return [self.dims.index(dim) for dim in dims]

    def _locate(self, dim: Hashable, labels: Any) -> xr.Variable:
        """Return the positions of labels along ``dim``. Numbers may be off by rounding."""
        if not isinstance(labels, xr.DataArray):
            if np.ndim(labels) > 1:
                raise InputError(f"Give the labels of {dim!r} as a flat list, or as a DataArray.")
            labels = xr.DataArray(np.asarray(labels), dims=["point"][: np.ndim(labels)])
        known = self._frame.labels(dim, np.arange(self._frame.sizes[dim]))
        positions = xr.DataArray(np.arange(len(known)), {"label": known}, ["label"])
        options: dict[str, Any] = {}
        if known.dtype.kind == "f":
            positions = positions.sortby("label")
            slack = _LABEL_ULPS * np.finfo(known.dtype).eps * np.nanmax(np.abs(known))
            options = {"method": "nearest", "tolerance": slack}
        try:
            distinct = positions.drop_duplicates("label")
            return distinct.sel(label=labels.variable, **options).variable
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"Not all of {listed(labels.values.ravel(), 4)} are labels of {dim!r}. A train has "
                f"values only at its own: {listed(known, 4)}."
            ) from None

    @property
    def _form(self) -> Train:
        return self._train

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"positions": self.table()}

    def _choice_panels(self) -> ChoicePanels:
        return rank_panels(self._frame, self.ranks)

    def _factor_entries(self) -> int:
        return sum(core.size for core in self._train.cores)

    def _describe(self) -> dict[str, str]:
        lines = super()._describe()
        lines["method"] = "tt, {evaluations:,} entries; stopped by {stopped_by}".format_map(
            self.provenance
        )
        if self.provenance.get("tol_met") is False:
            lines["error"] += f"; tol={text(self.provenance['tol'])} was not met"
        if self.compression >= _HUGE_COMPRESSION:
            lines["compression"] = f"{self.compression:.3g}×"
        return lines

    def _describe_choice(self) -> dict[str, str]:
        return {"ranks": listed(self.ranks)}

    def _record(self) -> StoreRecord:
        arrays = {}
        for axis, core in enumerate(self._train.cores):
            arrays[f"core_{axis}"] = Stored([rank_dim(axis), axis, rank_dim(axis + 1)], core)
            arrays[f"index_{axis}"] = Stored([f"pivot_{axis}"], self._positions[axis])
        return StoreRecord(arrays, format=2) | self._error_record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        axes = range(len(contents.frame.dims))
        train = Train([contents.small(f"core_{axis}") for axis in axes])
        positions = [contents.small(f"index_{axis}") for axis in axes]
        return cls(contents.frame, train, positions, **cls._stored_errors(contents))


def _by_dimension(weights: Any) -> list[tuple[Hashable, Array]]:
    """Return the ``weights`` of `TensorTrain.sum` as pairs of a dimension and its weights."""
    if weights is None or isinstance(weights, Mapping):
        return list((weights or {}).items())
    arrays = weights if isinstance(weights, list | tuple) else [weights]
    if not all(isinstance(array, xr.DataArray) and array.ndim == 1 for array in arrays):
        raise InputError(
            "Each array of weights has to name its one dimension. Pass {dimension: weights}, or "
            "DataArrays of one dimension each."
        )
    return [(array.dims[0], array) for array in arrays]
