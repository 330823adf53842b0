"""The results for a Dataset: one blend of slabs, which each variable applies to its own."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import text
from dcur.labels.variables import DatasetFrame, concerning
from dcur.linalg.matrices import Array
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX, SlabResult
from dcur.models.product import total_error
from dcur.standardize import store_variables as variables
from dcur.standardize.joint_preparation import JointPreparation
from dcur.store.result_store import Contents, Stored

if TYPE_CHECKING:
    from dcur.models.cur.plots.variables import DatasetPlots


class _OfDataset(SlabResult):
    _frame: DatasetFrame
    _preparation: JointPreparation
    _slabs: list[Any]  # of each variable

    @cached_property
    def C(self) -> Any:
        return self._each(lambda part: part.C)

    @property
    def plot(self) -> "DatasetPlots":
        from dcur.models.cur.plots.variables import DatasetPlots

        return DatasetPlots(self)

    def reconstruct(self) -> Any:
        return self._each(lambda part: part.reconstruct())

    def predict_fibers(self, values: Any) -> Any:
        parts = self._parts
        if isinstance(values, xr.DataArray) and values.name in parts:
            return self.predict_fibers(values.to_dataset())[values.name]
        if not isinstance(values, xr.Dataset) or not parts.keys() & values.data_vars.keys():
            raise InputError(
                f"The values do not say which variable they are of. Pass a Dataset with some of "
                f"{', '.join(map(repr, parts))}, or a DataArray with one of these names."
            )
        predicted = {}
        for name in (name for name in parts if name in values.data_vars):
            with concerning(name):
                predicted[name] = parts[name].predict_fibers(self._frame.variable_of(values, name))
        return self._frame.dataset(predicted.items())

    @cached_property
    def _parts(self) -> dict[Hashable, CX]:
        """Each variable as a result of its own, but with the error of the whole."""
        frame, parts = self._frame, {}
        for name, slabs, about in zip(
            frame.parts, self._slabs, self._preparation.parts, strict=True
        ):
            common = about.frame, about.axis, self._slab_positions, slabs, self.error
            parts[name] = CX(*common, self.provenance, about, weights=self._shared_weights)
        return parts

    def _shared_weights(self) -> Array:
        return self._weights

    def _each(self, make: Callable[[CX], xr.DataArray]) -> xr.Dataset:
        return self._frame.dataset((name, make(part)) for name, part in self._parts.items())

    def _new_slabs(self, weights: Array, blend: Array | None, chosen: xr.DataArray) -> Any:
        return self._each(lambda part: part._new_slabs(weights, blend, chosen))

    def _measure(self, array: Any) -> float:
        return total_error(self._slab_norms(array))

    def _slab_norms(self, array: Any) -> Array:
        pairs = zip(self._parts.values(), array, strict=True)
        norms = np.array([part._slab_norms(own) for part, own in pairs])
        absent = np.isnan(norms[:, 1:])
        total = np.hypot.reduce(np.where(absent, 0, norms), axis=0)
        return np.where(absent.all(axis=0), np.nan, total)

    def _sample(self, array: Any, count: int, rng: np.random.Generator) -> Any:
        if any(map(lazy.holds_sparse, array)):
            return None
        shares = [part.size / self._frame.size for part in self._frame.parts.values()]
        along = zip(self._parts.values(), array, rng.multinomial(count, shares), strict=True)
        return np.hstack([part._sample(own, n, rng) for part, own, n in along if n])

    @property
    def _slab_entries(self) -> int:
        return sum(part._slab_entries for part in self._parts.values())

    def _describe_choice(self) -> dict[str, str]:
        names = ", ".join(text(name) for name in self._frame.parts)
        return {"variables": names, **super()._describe_choice()}

    @property
    def _format(self) -> int:
        return 2

    def _stored_slabs(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        return variables.to_store(self._preparation, self._slabs)

    @staticmethod
    def _loaded_slabs(contents: Contents) -> tuple[Any, ...]:
        return variables.from_store(contents)


class DatasetCX(_OfDataset, CX):
    _kind, _title = "dataset_cx", "CX"


class DatasetCUR(_OfDataset, CUR):
    _kind, _title = "dataset_cur", "CUR"
