"""The result of `dcur.complete`."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.drawing.words import Words
from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Array, Indices
from dcur.models.completion.bounded import BoundedProduct
from dcur.models.completion.bounds import bounds_record, describe_bounds, load_bounds
from dcur.models.completion.fiber_inputs import given_fibers
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import Filling, for_variable
from dcur.models.completion.missing import describe_missing
from dcur.models.completion.new_slabs import NewSlabs
from dcur.models.completion.plots import CompletionPlots, components_picture
from dcur.models.completion.slab_identity import (
    are_slabs_named,
    holds_new_slabs,
    watch_for_new_slabs,
)
from dcur.models.completion.slab_inputs import GivenSlabs, slabs_if_new
from dcur.models.completion.store import filler_record, load_filler
from dcur.models.completion.uncertainty import standard_errors
from dcur.models.picks import Picks
from dcur.models.product import ProductApproximation
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.store.result_store import Contents, Stored, StoreRecord

_MOST_FILLED_IN_REPORT = 2**27  # entries; to fill even one slab reads all of the data


class Completion(ProductApproximation):
    """A low-rank model of data with gaps. `dcur.complete` makes it.

    `reconstruct` gives the low-rank model alone. `fill` gives the best guess for each gap.

    Attributes
    ----------
    error_estimate
        The relative error to expect in the gaps, from observed entries that were held out of the
        fit in the shapes of the gaps. Its interval takes those entries as independent.
    held_out_rmse
        The root-mean-square error to expect, in the data's units; for a Dataset, over the gaps of
        all variables together. Both are None if too few entries could be held out.
    provenance
        As for `CUR`; ``method`` is ``"cur+"`` or ``"refinement"``. ``filled`` and
        ``left_missing`` count the gaps. ``missing_slabs`` and ``missing_fibers``, if any were never
        observed, have their ``count`` and the names of the ``first`` few.
    """

    _kind = "completion"
    _dataset_kind = "dataset_completion"

    def __init__(
        self,
        product: BoundedProduct,
        used: Picks,
        held_out_rmse: float | None,
        filler: Filler | None,
        fiber_statistics: Sequence[Any] = (),
        **errors: Any,
    ) -> None:
        super().__init__(product, **errors)
        self._bounds = product.bounds
        self._used = used
        self.held_out_rmse = held_out_rmse
        self._filler = filler  # None if it came from a store that holds only the factors
        self._fiber_statistics = fiber_statistics  # of each variable, if there is an error model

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

    @property
    def plot(self) -> CompletionPlots:
        """``plot(data)`` draws the gaps, the fill and its error; ``plot()`` does without data."""
        self._require_unchanged()
        statistics = dict(zip(self._frame.variables, self._fiber_statistics, strict=False))
        return CompletionPlots(self._product, self._filler, statistics, self.fill, self.uncertainty)

    def fill(self, data: Any, *, as_frame: bool = False, new_slabs: bool | None = None) -> Any:
        """Return ``data`` with its gaps filled and with labels; lazy if it or the fit's data is.

        Each observed value stays as it is, unless the fit was made with ``outliers=True`` and it
        is one. A fiber or slab that was never observed at all stays missing, and with
        ``center`` by groups so does a fiber in a group in which it was never observed.

        Parameters
        ----------
        data
            The data that was fitted; or other slabs over the same fibers, such as tomorrow's map,
            even without `dim`; or other fibers over the same slabs, such as new rows of a table.
            Of a Dataset, some of the variables will do. A new slab with no more observations than
            `rank` keeps its gaps, and a warning names it.
        as_frame
            Give a DataFrame, for data of two dimensions.
        new_slabs
            Whether the slabs are others than the fitted ones. By default their number and their
            labels tell, or else their values. For lazy data, the values can only bring a warning.
        """
        if as_frame and len(self.dims) != 2:
            raise InputError(f"as_frame needs two dimensions, and the data has {len(self.dims)}.")
        is_fit_lazy = any(map(lazy.is_lazy, self._product.tensors))
        filled = {}
        for name, frame, values, filling in self._fillings(data, new_slabs):
            if filling is None:
                own = lazy.fill_gaps(values, self._frame.variable_of(self.reconstruct(), name).data)
            else:
                own = filling.filled(frame.float_dtype)
            own = self._bounds[name].imposed(own, filling.array if filling else values, name)
            if not (is_fit_lazy or lazy.is_lazy(values)):
                own = own.compute(scheduler="threads")
            filled[name] = frame.label(own)
        combined = self._frame.combine_like(data, filled)
        return _as_table(combined, data) if as_frame else combined

    def uncertainty(self, data: Any, *, new_slabs: bool | None = None) -> Any:
        """Return the standard error of each value that `fill` gives: lazy, in the data's units.

        It is 0 where a value is kept, and NaN where one stays missing. It is calibrated on held-out
        entries, so that 90% of the true values lie within 1.645 standard errors of the filled ones.
        It takes what `fill` takes.
        """
        filler = self._calibrated_filler()
        statistics = dict(zip(self._frame.variables, self._fiber_statistics, strict=True))
        errors = {}
        # The error model knows the residuals of fitted slabs, which are by ordinary least squares.
        for name, frame, _, filling in self._fillings(data, new_slabs, ordinary=True):
            assert filling is not None
            errors[name] = standard_errors(filling, filler, statistics[name], frame)
        return self._frame.combine_like(data, errors)

    def _calibrated_filler(self) -> Filler:
        """Return the filler, or say why it has no error model."""
        if self._filler is not None and self._filler.error_model is not None:
            return self._filler
        if self.held_out_rmse is not None:
            raise InputError(
                "This model was saved by a release that did not calibrate standard errors. Fit it "
                "again; until then, held_out_rmse is the error to expect over all gaps."
            )
        remedy = "by the method refinement" if self._used.numbers("slabs").size else "on more data"
        raise InputError(
            f"This model has no standard errors. Its error was {self._describe_error()}. Fit again "
            f"{remedy}."
        )

    def outliers(self, data: Any, *, new_slabs: bool | None = None) -> Any:
        """Return a lazy mask of the values of ``data`` that lie too far from the model to believe.

        It takes what `fill` takes, and needs a fit that was made with ``outliers=True``.
        """
        if self._filler is None or not self._has_outliers:
            raise InputError("This fit did not look for outliers. Fit again with outliers=True.")
        masks = {}
        for name, frame, _, filling in self._fillings(data, new_slabs):
            assert filling is not None
            masks[name] = frame.label(filling.outliers, is_data=False).rename("outlier")
        return self._frame.combine_like(data, masks)

    @property
    def _has_outliers(self) -> bool:
        return self._filler is not None and self._filler.model.threshold is not None

    @property
    def _has_groups(self) -> bool:
        mean = self._product.standardizer.along_slabs.mean
        return mean is not None and mean.groups is not None and not mean.is_trend

    def _filling(self, filler: Filler, name: Hashable, frame: Frame, values: Any) -> Filling:
        own = self._product.factors[name].standardizer
        filler = for_variable(filler, self.dims, own.frame.dims)
        return Filling(filler, replace(own, frame=frame), values)

    def _fillings(
        self, data: Any, new_slabs: bool | None, *, ordinary: bool = False
    ) -> Iterator[tuple[Hashable, Frame | GivenSlabs, Any, Filling | None]]:
        """Yield each variable's name, labels and values, and its filling unless there is none."""
        if (slabs := self._new_slabs(data, new_slabs, ordinary=ordinary)) is not None:
            for name, own in slabs.fillings.items():
                yield name, own.given, own.given.values if slabs.is_in_memory else own.array, own
            return
        found: list[tuple[Hashable, Frame, Any, Filling | None]] = []
        for name, frame, values in given_fibers(self._product, data, self.reach, self._filler):
            if self._filler is None:
                found.append((name, frame, values, None))
                continue
            filling = joint = self._filling(self._filler, name, frame, values)
            if own_model := self._filler.own_models.get(list(self._product.factors).index(name)):
                filling = self._filling(replace(self._filler, model=own_model), name, frame, values)
            fitted = self._product.factors[name]
            may_be_new = new_slabs is None and frame is fitted.frame
            if may_be_new and not are_slabs_named(self._product, name, data):
                if lazy.is_lazy(values):
                    watch_for_new_slabs(filling, joint, fitted, values)
                elif holds_new_slabs(joint, fitted):
                    yield from self._fillings(data, new_slabs=True, ordinary=ordinary)
                    return
            found.append((name, frame, values, filling))
        yield from found

    def _new_slabs(
        self, data: Any, are_new: bool | None, *, ordinary: bool = False
    ) -> NewSlabs | None:
        """Return the regression of the slabs of ``data``, or None if they are the fitted ones."""
        given = slabs_if_new(self._product, data, are_new)
        if given is None:
            return None
        self._require_unchanged()
        return NewSlabs(self._product, self._filler, given, ordinary=ordinary)

    def _describe_choice(self) -> dict[str, str]:
        slabs = len(self._used.numbers("slabs"))
        fibers = len(self._used.numbers("fibers"))
        basis = f", from {slabs} whole slabs and {fibers} whole fibers" if slabs else ""
        chosen = ", chosen by validation" * ("ranks_tried" in self.provenance)
        lines = {"rank": f"{self.rank}{chosen}{basis}"}
        if "smooth" in self.provenance:
            reaches = [f"{reach:g} along {text(dim)}" for dim, reach in self.reach.items()]
            lines["smoothing"] = f"reach {', '.join(reaches)}" if reaches else "none helped"
        if self._has_outliers:
            lines["outliers"] = f"about {self.provenance['outlier_share']:.2%} of the observations"
        lines |= describe_bounds(self._frame, self._bounds)
        if "filled" in self.provenance:
            lines["gaps"] = f"{self.provenance['filled']:,} filled"
            if left := self.provenance["left_missing"]:
                lines["gaps"] += f"; {left:,} stay missing, in slabs or fibers never observed"
                if self._has_groups:
                    lines["gaps"] += ", or in a group that a fiber has no mean for"
        return lines | describe_missing(self.provenance)

    def _describe_error(self) -> str:
        is_centred = self._product.standardizer.along_slabs.mean is not None
        if self.held_out_rmse is None and is_centred and self.provenance["method"] == "cur+":
            return "not measured: with this center that needs the method refinement"
        if self.held_out_rmse is None:
            return "not measured: too few entries to hold out"
        return f"{self.error_estimate} on held-out entries; RMSE {self.held_out_rmse:.4g}"

    def _factor_entries(self) -> int:
        return self._product.left_entries + self._product.weights.size

    def _figures(self) -> dict[str, Any]:
        picks = {"indices": self.indices, "selected": self.selected}
        return super()._figures() | picks | {"held_out_rmse": self.held_out_rmse}

    def _pictures(self, data: Any) -> Iterator[Picture]:
        yield from self.plot._overviews(data if self._omissions(data) is None else None)
        if data is not None or not self._fiber_statistics:
            yield from super()._pictures(data)
        yield components_picture(self._product)

    def _omissions(self, data: Any) -> str | None:
        omitted = f"no {Words.of(self._frame, self._product.axis).slabs.one} is shown with its gaps"
        if data is None:
            return f"A saved model holds no data, so {omitted} filled."
        if self._frame.size > _MOST_FILLED_IN_REPORT:
            return f"Filling would read all the data again, so {omitted} filled."
        return None

    def _predict(self, data: Any) -> Any:
        return self.fill(data)

    def _record(self) -> StoreRecord:
        product = self._product
        factor = VariableTensors("factor", "component", product.tensors)
        record = standardizer_record(product.standardizer, factor)
        weights = Stored(["component", product.axis], product.weights)
        record |= StoreRecord({"weights": weights}, {"axis": product.axis}) | self._used.record()
        if self._filler is not None:
            record |= filler_record(self._filler, product.axis)
        if self._fiber_statistics:
            statistics = VariableTensors("fiber_statistics", "statistic", self._fiber_statistics)
            record |= standardizer_record(product.standardizer, statistics)
        record |= StoreRecord({}, {"held_out_rmse": self.held_out_rmse})
        return record | bounds_record(self._bounds) | self._error_record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        standardizer = load_standardizer(contents)
        tensors = load_tensors(contents, "factor")
        bounds = load_bounds(contents, standardizer.frame)
        filler = load_filler(contents)
        has_statistics = filler is not None and filler.error_model is not None
        return cls(
            BoundedProduct(standardizer, tensors, contents.small("weights"), bounds),
            Picks.from_store(contents, standardizer.frame),
            contents.metadata["held_out_rmse"],
            filler,
            load_tensors(contents, "fiber_statistics") if has_statistics else (),
            **cls._stored_errors(contents),
        )


def _as_table(filled: xr.DataArray, data: Any) -> pd.DataFrame:
    """Return a DataFrame, which keeps a given one's labels and the dtypes of unchanged columns."""
    if not isinstance(data, pd.DataFrame):
        return pd.DataFrame(filled.to_pandas())
    given = as_labelled(data)
    table = data.copy()
    values = (filled.T if given.dims == filled.dims[::-1] else filled).to_numpy()
    for at in np.flatnonzero((values != given.to_numpy()).any(axis=0)):
        table.isetitem(at, values[:, at])
    return table
