"""Results that can compute any entry, or box of entries, by itself."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dcur.drawing.reconstruction import Reconstruction
from dcur.engine import lazy
from dcur.engine.computed import MOST_ENTRIES, computed_array
from dcur.engine.residual import array_error
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.approximation import Approximation


class Entrywise(Protocol):
    def at(self, index: Sequence[Indices]) -> Array: ...

    def box(self, positions: Sequence[Indices]) -> Array: ...


class EntrywiseApproximation(Approximation):
    def reconstruct(self) -> xr.DataArray:
        return self._frame.label(self._lazy(None))

    @property
    @abstractmethod
    def indices(self) -> dict[Hashable, Indices]:
        """The chosen positions along each dimension."""

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`; the positions where a dimension has no labels."""
        return {dim: self._frame.labels(dim, at) for dim, at in self.indices.items()}

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"indices": self.indices, "selected": self.selected}

    @property
    @abstractmethod
    def _model(self) -> Entrywise: ...

    def _lazy(self, chunks: Any) -> Any:
        return computed_array(self._model.box, self.shape, self._frame.float_dtype, chunks)

    def _measure(self, arrays: Sequence[Any]) -> float:
        (array,) = arrays
        if math.prod(self.shape) > MOST_ENTRIES:
            raise InputError("The data has too many entries to read them all. Use estimate_error.")
        array = lazy.as_lazy(array)
        return array_error(array, self._lazy(array.chunks))

    def _compared_at(self, variable: int, actual: Array, index: tuple[Indices, ...]) -> Array:
        return np.array([actual, self._model.at(index)])

    def _reconstructions(self) -> dict[Hashable, Reconstruction]:
        chosen = self.indices[self.dims[-1]]
        return {
            self._frame.name: Reconstruction(
                self._frame, len(self.dims) - 1, self._model.box, chosen
            )
        }
