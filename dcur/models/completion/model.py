"""The result of `dcur.complete`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion import store as stored_filler
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import Filling
from dcur.models.completion.smoothing import check_ordered
from dcur.models.picks import SIDES, Picks
from dcur.models.product import Product, ProductApproximation
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.store.result_store import Contents, Stored, StoreRecord


class Completion(ProductApproximation):
    """A low-rank model of data with gaps. `dcur.complete` makes it.

    `reconstruct` gives the low-rank model alone. `fill` gives the best guess for each gap.

    Attributes
    ----------
    error_estimate
        The relative error to expect in the gaps, from observed entries that were held out of the
        fit in the shapes of the gaps. Its interval takes those entries as independent.
    held_out_rmse
        The root-mean-square error to expect, in the data's units. Both are None if too few
        entries could be held out.
    provenance
        As for `CUR`; ``method`` is ``"cur+"`` or ``"refinement"``. ``filled`` and
        ``left_missing`` count the gaps.
    """

    _kind = "completion"

    def __init__(
        self,
        product: Product,
        used: Picks,
        held_out_rmse: float | None,
        filler: Filler | None,
        **errors: Any,
    ) -> None:
        super().__init__(product, **errors)
        self._used = used
        self.held_out_rmse = held_out_rmse
        self._filler = filler  # None if it came from a store that holds only the factors
        self._axis = product.axis
        self._preparation = product.standardizer.along_slabs

    @property
    def rank(self) -> int:
        """The rank of the model, as given or as validation chose it."""
        return len(self._product.weights)

    @property
    def reach(self) -> dict[Hashable, float]:
        """How many entries far smoothing carries, along each dimension where it helped."""
        smoothing = self._filler and self._filler.smoothing
        reaches = zip(self.dims, smoothing.reaches, strict=True) if smoothing else ()
        return {dim: reach for dim, reach in reaches if reach}

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The whole slabs and fibers that CUR+ used; none after refinement."""
        return self._used.indices

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`; the positions where a dimension has no labels."""
        return {dim: self._frame.labels(dim, at) for dim, at in self.indices.items()}

    def fill(self, data: Any, *, as_frame: bool = False) -> Any:
        """``data`` with its gaps filled, as a DataArray; lazy if it or the fit's data is.

        Each observed value stays as it is, unless the fit was made with ``outliers=True`` and it
        is one. A fiber or slab that was never observed at all stays missing.

        Parameters
        ----------
        data
            The data that was fitted, or other fibers over the same slabs, such as new rows of a
            table. Each fiber is filled from its own observed values.
        as_frame
            Give a DataFrame, for data of two dimensions.
        """
        frame, values = self._conform(data)
        if as_frame and len(self.dims) != 2:
            raise InputError(f"as_frame needs two dimensions, and the data has {len(self.dims)}.")
        if self._filler is None:
            filled = lazy.fill_gaps(values, self.reconstruct().data)
        else:
            filled = Filling(self._filler, self._preparation, values).filled(frame.float_dtype)
        if not (lazy.is_lazy(values) or lazy.is_lazy(self._product.tensors[0])):
            filled = filled.compute(scheduler="threads")
        return _as_table(frame.label(filled), data) if as_frame else frame.label(filled)

    def outliers(self, data: Any) -> xr.DataArray:
        """A lazy mask: True where a value of ``data`` is too far from the model to be believed.

        It takes what `fill` takes, and needs a fit that was made with ``outliers=True``.
        """
        if self._filler is None or not self._has_outliers:
            raise InputError("This fit did not look for outliers. Fit again with outliers=True.")
        frame, values = self._conform(data)
        mask = Filling(self._filler, self._preparation, values).outliers
        return frame.label(mask, is_data=False).rename("outlier")

    @property
    def _has_outliers(self) -> bool:
        return self._filler is not None and self._filler.model.threshold is not None

    def _conform(self, data: Any) -> tuple[Frame, Any]:
        """The labels and the values of the fitted data, or of other fibers."""
        try:
            frame, values = self._frame, self._frame.conform(data)
        except InputError as error:
            array, terms = as_labelled(data), self._preparation.terms()
            if self._filler is None or array.ndim != len(self.dims):
                raise
            if is_labelled(data) and set(array.dims) == set(self.dims):
                array = array.transpose(*self.dims)
            frame, shape = Frame.of(array), list(array.shape)
            shape[self._axis] = self.shape[self._axis]
            coords = self._frame.coords.drop_dims(set(self._frame.coords.dims) - {self.dim})
            values = replace(self._frame, shape=tuple(shape), coords=coords).conform(data)
            if any(term.varies_by_fiber for name, term in terms if name != "weights"):
                raise InputError(
                    f"{error} The mean or scale of this fit belongs to its own fibers; to fill "
                    "others, fit without that option."
                ) from None
            for dim in self.reach:
                check_ordered(frame, frame.dims[self.dims.index(dim)])
        if lazy.holds_sparse(values):
            raise InputError("Sparse data has no gaps to fill. Pass dense data with NaN in them.")
        return frame, values

    def _describe_choice(self) -> dict[str, str]:
        slabs, fibers = (len(self._used.numbers(side)) for side in SIDES)
        basis = f", from {slabs} whole slabs and {fibers} whole fibers" if slabs else ""
        chosen = ", chosen by validation" * ("ranks_tried" in self.provenance)
        lines = {"rank": f"{self.rank}{chosen}{basis}"}
        if "smooth" in self.provenance:
            reaches = [f"{reach:g} along {text(dim)}" for dim, reach in self.reach.items()]
            lines["smoothing"] = f"reach {', '.join(reaches)}" if reaches else "none helped"
        if self._has_outliers:
            lines["outliers"] = f"about {self.provenance['outlier_share']:.2%} of the observations"
        if "filled" in self.provenance:
            lines["gaps"] = f"{self.provenance['filled']:,} filled"
            if left := self.provenance["left_missing"]:
                lines["gaps"] += f"; {left:,} stay missing, in slabs or fibers never observed"
        return lines

    def _describe_error(self) -> str:
        if self.held_out_rmse is None:
            return "not measured: too few entries to hold out"
        return f"{self.error_estimate} on held-out entries; RMSE {self.held_out_rmse:.4g}"

    def _factor_entries(self) -> int:
        return self._product.left_entries + self._product.weights.size

    def _figures(self) -> dict[str, Any]:
        picks = {"indices": self.indices, "selected": self.selected}
        return super()._figures() | picks | {"held_out_rmse": self.held_out_rmse}

    def _predict(self, data: Any) -> Any:
        return self.fill(data)

    def _record(self) -> StoreRecord:
        product = self._product
        factor = VariableTensors("factor", "component", product.tensors)
        record = standardizer_record(product.standardizer, factor)
        weights = Stored(["component", product.axis], product.weights)
        record |= StoreRecord({"weights": weights}, {"axis": product.axis}) | self._used.record()
        if self._filler is not None:
            needs_format_2 = self.reach or self._has_outliers
            learned = stored_filler.to_store(self._filler, product.axis)
            record |= StoreRecord(*learned, format=2 if needs_format_2 else 1)
        record |= StoreRecord({}, {"held_out_rmse": self.held_out_rmse})
        return record | self._error_record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        standardizer = load_standardizer(contents)
        return cls(
            Product(standardizer, load_tensors(contents, "factor"), contents.small("weights")),
            Picks.from_store(contents, standardizer.frame),
            contents.metadata["held_out_rmse"],
            stored_filler.from_store(contents),
            **cls._stored_errors(contents),
        )


def _as_table(filled: xr.DataArray, data: Any) -> pd.DataFrame:
    """A DataFrame keeps its index and columns, and the dtype of each column that is unchanged."""
    if not isinstance(data, pd.DataFrame):
        return pd.DataFrame(filled.to_pandas())
    given, table = as_labelled(data), data.copy()
    values = (filled.T if given.dims == filled.dims[::-1] else filled).to_numpy()
    for at in np.flatnonzero((values != given.to_numpy()).any(axis=0)):
        table.isetitem(at, values[:, at])
    return table
