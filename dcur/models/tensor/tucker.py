"""The result of `dcur.fstd` and `dcur.curt`."""

import math
from functools import cached_property
from typing import Any, Self

import xarray as xr

from dcur.engine.computed import computed_array
from dcur.models.tensor.fibers import FiberResult, fiber_dim
from dcur.models.tensor.tucker_form import FiberCore, Tucker, multiply
from dcur.store.result_store import Contents, Stored, StoreRecord

_EAGER_ENTRIES = 2**22


class TuckerCUR(FiberResult):
    """``data ≈ core ×₁ factors[x] ×₂ factors[y] …``, where the factors hold actual fibers.

    `dcur.fstd` and `dcur.curt` make it. The first has an ``error_estimate``, the second the exact
    ``error``.
    """

    _kind = "tucker"

    def __init__(self, *common: Any, core: FiberCore, **errors: Any) -> None:
        super().__init__(*common, **errors)
        self._core = core

    @cached_property
    def core(self) -> xr.DataArray:
        """The weight of each product of fibers, over (``x_fiber``, ``y_fiber``, …); lazy if large.

        To multiply the factors use `reconstruct`, which loses no digits and never forms this.
        """
        small, mixings = self._core.small, self._core.mixings
        shape = [len(mixing) for mixing in mixings]
        if math.prod(shape) <= _EAGER_ENTRIES:
            values: Any = multiply(small, mixings)
        else:
            values = computed_array(Tucker(small, mixings).box, shape, small.dtype)
        return xr.DataArray(xr.Variable([fiber_dim(dim) for dim in self.dims], values))

    @cached_property
    def _model(self) -> Tucker:
        return self._core.times([factor.values for factor in self._factors])

    def _factor_entries(self) -> int:
        return super()._factor_entries() + self._core.small.size

    def _describe_choice(self) -> dict[str, str]:
        return {"rank": " × ".join(map(str, self._core.small.shape)), **super()._describe_choice()}

    def _record(self) -> StoreRecord:
        arrays = {}
        ranks = [f"rank_{axis}" for axis in range(len(self.dims))]
        arrays["small_core"] = Stored(ranks, self._core.small)
        for axis, mixing in enumerate(self._core.mixings):
            arrays[f"mixing_{axis}"] = Stored([f"fiber_{axis}", ranks[axis]], mixing)
        return super()._record() | StoreRecord(arrays)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        mixings = [contents.small(f"mixing_{axis}") for axis in range(len(contents.frame.dims))]
        core = FiberCore(contents.small("small_core"), mixings)
        return cls(*cls._stored_arguments(contents), core=core, **cls._stored_errors(contents))
