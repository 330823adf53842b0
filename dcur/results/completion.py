"""The result of `dcur.complete`."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices
from dcur.results.product import ProductResult
from dcur.store.result_store import Contents, Stored


class Completion(ProductResult):
    """A low-rank model of data with gaps. `dcur.complete` makes it.

    Attributes
    ----------
    error_estimate
        The relative error on observed entries that were held out of the fit, with an interval.
    held_out_rmse
        The root-mean-square error on those entries, in the data's units. Both are None if too few
        entries could be held out.
    provenance
        As for `CUR`; ``method`` is ``"cur+"`` or ``"refinement"``. ``filled`` and
        ``left_missing`` count the gaps.
    """

    _kind = "completion"

    def __init__(
        self,
        frame: Frame,
        axis: int,
        factor: Any,
        weights: Array,
        used: tuple[Indices, Indices],
        held_out_rmse: float | None,
        provenance: dict[str, Any],
    ) -> None:
        super().__init__(frame, axis, factor, None, provenance)
        self._weights, self._used, self.held_out_rmse = weights, used, held_out_rmse

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The whole slabs and fibers that CUR+ used; none after refinement."""
        slabs, fibers = self._used
        index = list(self._unravel(fibers))
        index.insert(self._axis, slabs.copy())
        return dict(zip(self.dims, index, strict=True))

    def fill(self, data: Any) -> xr.DataArray:
        """``data`` with its gaps filled; lazy if it or the fit's data is.

        Each observed value stays as it is. What was never observed at all stays missing. The
        gaps get the values of the fitted model, so this is for the data that was fitted.
        """
        values = self._frame.conform(data)
        if lazy.holds_sparse(values):
            raise InputError("Sparse data has no gaps to fill. Pass dense data with NaN in them.")
        filled = lazy.fill_gaps(values, self.reconstruct().data)
        if not (lazy.is_lazy(values) or lazy.is_lazy(self._slabs)):
            filled = filled.compute(scheduler="threads")
        return self._frame.label(filled)

    def _describe_choice(self) -> dict[str, str]:
        slabs, fibers = map(len, self._used)
        basis = f", from {slabs} whole slabs and {fibers} whole fibers" if slabs else ""
        lines = {"rank": f"{len(self._weights)}{basis}"}
        if "filled" in self.provenance:
            lines["gaps"] = f"{self.provenance['filled']:,} filled"
            if left := self.provenance["left_missing"]:
                lines["gaps"] += f"; {left:,} stay missing, in slabs or fibers never observed"
        return lines

    def _describe_error(self) -> str:
        if self.held_out_rmse is None:
            return "not measured: too few entries to hold out"
        return f"{self.error_estimate} on held-out entries; RMSE {self.held_out_rmse:.4g}"

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        dims = ["component" if axis == self._axis else axis for axis in range(len(self.dims))]
        arrays = {
            "factor": Stored(dims, self._slabs),
            "weights": Stored(["component", self._axis], self._weights),
            "slab_index": Stored(["slab"], self._used[0]),
            "fiber_index": self._stored_fibers(self._used[1]),
        }
        return arrays, {"axis": self._axis, "held_out_rmse": self.held_out_rmse}

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        facts = contents.facts
        used = np.asarray(contents.small("slab_index")), cls._loaded_fibers(contents)
        model = contents.arrays["factor"].values, contents.small("weights"), used
        return cls(
            contents.frame, facts["axis"], *model, facts["held_out_rmse"], facts["provenance"]
        )
