"""The Tucker form with actual fibers as its factors, and `TuckerCUR`, the model that holds one.

Y ×ₘ M is the mode-m product: it multiplies every fiber of Y along axis m by the matrix M.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from dcur.engine.computed import computed_array
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, tiles
from dcur.models.tensor.entrywise import EAGER_ENTRIES
from dcur.models.tensor.fibers import FiberApproximation, fiber_dim
from dcur.passes.entries.fibers import FiberSet
from dcur.store.result_store import Contents, Stored, StoreRecord


def mode_products(core: Array, matrices: Sequence[Array]) -> Array:
    """Return core ×₁ matrices[0] ×₂ matrices[1] …, for matrices of shape (n_m, core.shape[m]).

    The axes that grow least go first, which keeps the intermediate tensors small.
    """
    growth = [len(matrix) / core.shape[axis] for axis, matrix in enumerate(matrices)]
    for axis in sorted(range(len(matrices)), key=growth.__getitem__):
        core = np.moveaxis(np.tensordot(core, matrices[axis], (axis, 1)), -1, axis)
    return core


@dataclass(frozen=True)
class Tucker:
    """The tensor core ×₁ bases[0] ×₂ bases[1] …, where bases[m] is (n_m, core.shape[m])."""

    core: Array
    bases: Sequence[Array]

    def box(self, positions: Sequence[Indices]) -> Array:
        """Return the subtensor at all combinations of some positions along each axis."""
        rows = [basis[at] for basis, at in zip(self.bases, positions, strict=True)]
        return mode_products(self.core, rows)

    def at(self, index: Sequence[Indices]) -> Array:
        """Return the k entries, (k,), at paired positions: one array, (k,), for each axis."""
        first, *others = self.bases
        unfolded = self.core.reshape(len(self.core), -1)
        values = []
        for tile in tiles((len(index[0]), unfolded.shape[1]), 1):
            part = first[index[0][tile]] @ unfolded
            for basis, at in zip(others, index[1:], strict=True):
                part = part.reshape(len(part), basis.shape[1], -1)
                part = np.einsum("ij,ijk->ik", basis[at[tile]], part)
            values.append(part[:, 0])
        return np.concatenate(values)


@dataclass(frozen=True)
class FiberCore:
    """The core for factors of actual fibers, kept as small ×₁ mixings[0] ×₂ mixings[1] …

    With f_m fibers along axis m, mixings[m] is (f_m, small.shape[m]). Multiplied out, the core can
    be far larger than the data, and too ill-conditioned to compute with.
    """

    small: Array
    mixings: Sequence[Array]

    def times(self, factors: Sequence[FiberSet]) -> Tucker:
        """Return the approximation that this core makes of the fibers along each axis."""
        pairs = zip(factors, self.mixings, strict=True)
        return Tucker(self.small, [factor.values.T @ mixing for factor, mixing in pairs])


class TuckerCUR(FiberApproximation):
    """``data ≈ core ×₁ factors[x] ×₂ factors[y] …``, where the factors hold actual fibers.

    `dcur.fstd` and `dcur.curt` make it. The first has an ``error_estimate``, the second the exact
    ``error``.
    """

    _kind = "tucker"

    def __init__(
        self, frame: Frame, factors: Sequence[FiberSet], core: FiberCore, **errors: Any
    ) -> None:
        super().__init__(frame, factors, **errors)
        self._core = core

    @cached_property
    def core(self) -> xr.DataArray:
        """The weight of each product of fibers, over (``x_fiber``, ``y_fiber``, …); lazy if large.

        To multiply the factors use `reconstruct`, which loses no digits and never forms this.
        """
        small = self._core.small
        mixings = self._core.mixings
        shape = [len(mixing) for mixing in mixings]
        if math.prod(shape) <= EAGER_ENTRIES:
            values: Any = mode_products(small, mixings)
        else:
            values = computed_array(Tucker(small, mixings).box, shape, small.dtype)
        return xr.DataArray(xr.Variable([fiber_dim(dim) for dim in self.dims], values))

    @cached_property
    def _form(self) -> Tucker:
        return self._core.times(self._factors)

    def _factor_entries(self) -> int:
        return super()._factor_entries() + self._core.small.size

    def _describe_choice(self) -> dict[str, str]:
        return {"rank": " × ".join(map(str, self._core.small.shape)), **super()._describe_choice()}

    def _record(self) -> StoreRecord:
        ranks = [f"rank_{axis}" for axis in range(len(self.dims))]
        arrays = {"small_core": Stored(ranks, self._core.small)}
        for axis, mixing in enumerate(self._core.mixings):
            arrays[f"mixing_{axis}"] = Stored([f"fiber_{axis}", ranks[axis]], mixing)
        return super()._record() | StoreRecord(arrays)

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        mixings = [contents.small(f"mixing_{axis}") for axis in range(len(contents.frame.dims))]
        core = FiberCore(contents.small("small_core"), mixings)
        factors = cls._stored_factors(contents)
        return cls(contents.frame, factors, core, **cls._stored_errors(contents))
