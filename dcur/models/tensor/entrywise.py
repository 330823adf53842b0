"""`EntrywiseApproximation`: what the models that treat all dimensions alike have in common."""

import math
from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.drawing.reconstruction import Reconstruction
from dcur.engine import function, lazy
from dcur.engine.computed import MOST_ENTRIES, computed_array
from dcur.engine.residual import array_error
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models import picking
from dcur.models.approximation import Approximation
from dcur.models.base import Chooser
from dcur.models.tensor.plots import ChoicePanels, TensorPlots, slab_axis
from dcur.settings import check_limit

EAGER_ENTRIES = 2**22  # a derived array of more entries (32 MiB of doubles) is returned lazy


class TensorForm(Protocol):
    """A tensor in factors, from which any entries can be computed without the rest."""

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the k entries, (k,), at paired positions: one array, (k,), for each axis."""

    def box(self, positions: Sequence[Indices]) -> Array:
        """Return the entries at all combinations of some positions along each axis, in C order."""


class EntrywiseApproximation(Approximation, Chooser):
    """An approximation that chooses positions along every dimension, and is a `TensorForm`.

    The tensor may be far too large to form, so nothing here does that unasked.
    """

    @property
    def rules(self) -> dict[str, Any]:
        """An empty dict, since these methods take no rules."""
        return {}

    @property
    def plot(self) -> TensorPlots:
        """Pictures: ``plot()`` draws an overview, ``plot.compare(data)`` the fit of one slab."""
        return TensorPlots(self._frame, self._reconstruction, self._choice_panels())

    def reconstruct(self) -> xr.DataArray:
        """Return the approximation: lazy, with the data's labels, name and attributes."""
        return self._frame.label(self._lazy(None))

    def pick(self, data: Any) -> Any:
        """Return the subtensor of ``data`` at all combinations of the `selected` labels.

        The picks are found by their labels, so it may be other data on the same grid. The result
        is lazy if ``data`` is, and a function is evaluated nowhere else.
        """
        indices = self.indices
        if not all(map(len, indices.values())):
            raise InputError(
                "The model chose nothing, since every entry that it read was zero. Fit it again "
                "with more n_probes."
            )
        if function.Function.behind(getattr(data, "data", None)) is not None:
            count = math.prod(map(len, indices.values()))
            what = f"The {count:,} combinations of the chosen positions"
            remedy = "Evaluate the function at some of the labels in selected"
            check_limit("factor", count * data.dtype.itemsize, what, remedy)
        # The dimension that shrinks most goes first, so that the least is copied.
        for dim in sorted(indices, key=lambda dim: len(indices[dim]) / self._frame.sizes[dim]):
            data = picking.slabs_of(data, self._frame, self.dims.index(dim), indices[dim])
        return data

    @property
    @abstractmethod
    def _form(self) -> TensorForm:
        """The factors, without their labels."""

    @abstractmethod
    def _choice_panels(self) -> ChoicePanels:
        """Return the picture of what was chosen."""

    def _lazy(self, chunks: Any) -> Any:
        return computed_array(self._form.box, self.shape, self._frame.float_dtype, chunks)

    def _measure(self, arrays: Sequence[Any]) -> float:
        (array,) = arrays
        if math.prod(self.shape) > MOST_ENTRIES:
            raise InputError("The data has too many entries to read them all. Use estimate_error.")
        array = lazy.as_lazy(array)
        return array_error(array, self._lazy(array.chunks))

    def _compared_at(self, variable: int, actual: Array, index: tuple[Indices, ...]) -> Array:
        return np.array([actual, self._form.at(index)])

    def _paired_dims(self) -> list[list[Hashable]]:
        return [[dim] for dim in self.dims]

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"indices": self.indices, "selected": self.selected}

    def _pictures(self, data: Any) -> Iterator[Picture]:
        yield self._choice_panels().picture()
        yield from super()._pictures(data)

    def _reconstructions(self) -> dict[Hashable, Reconstruction]:
        return {self._frame.name: self._reconstruction(slab_axis(self._frame))}

    def _reconstruction(self, axis: int) -> Reconstruction:
        return Reconstruction(self._frame, axis, self._form.box, self.indices[self.dims[axis]])
