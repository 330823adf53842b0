"""Results that can compute any entry, or box of entries, by itself."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import xarray as xr

from dcur.engine import lazy
from dcur.engine.computed import MOST_ENTRIES, computed_array
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.base import Result
from dcur.passes import distance


class Model(Protocol):
    def at(self, index: Sequence[Indices]) -> Array: ...

    def box(self, positions: Sequence[Indices]) -> Array: ...


class ModelResult(Result):
    def reconstruct(self) -> xr.DataArray:
        return self._frame.label(self._lazy(None))

    @property
    @abstractmethod
    def _model(self) -> Model: ...

    def _lazy(self, chunks: Any) -> Any:
        return computed_array(self._model.box, self.shape, self._frame.float_dtype, chunks)

    def _measure(self, array: Any) -> float:
        if math.prod(self.shape) > MOST_ENTRIES:
            raise InputError("The data has too many entries to read them all. Use estimate_error.")
        array = lazy.as_lazy(array)
        return distance.array_error(array, self._lazy(array.chunks))

    def _values_at(self, index: tuple[Indices, ...]) -> Array:
        return self._model.at(index)
