"""`CUR`, the result of `dcur.cur`."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.engine.block import cleaned, nan_flags
from dcur.errors import check_size
from dcur.linalg.cores import Core
from dcur.linalg.factor import exact_directions, triangular
from dcur.linalg.matrices import Array, Matrix, adjoint, dense, is_sparse
from dcur.models import readings
from dcur.models.cur.cx import SlabApproximation
from dcur.models.cur.plots.inputs import ChosenFibers, PlotInputs
from dcur.models.cur.ranking import Ranking
from dcur.models.picks import Picks
from dcur.models.product import LeftFactor, Product
from dcur.standardize import unseen
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.store import load_standardizer, load_tensors
from dcur.standardize.tables import at_codes
from dcur.store.result_store import Contents, Stored, StoreRecord

_EXACT = 1e-6  # under this error, any core is as good as the best
_IDEMPOTENT = 1e-9  # P² − P of a projector P is no larger than this


class RightFactors:
    """U and R, in the data's own units.

    ``rows`` is R, of shape (fibers, slabs); if it is a function, it is called when it is first
    needed. ``means`` is from `Standardizer.row_means`.
    """

    def __init__(
        self,
        core: Core,
        rows: Matrix | Callable[[], Matrix],
        means: Array | None,
        standardizer: Standardizer,
    ) -> None:
        self.core = core
        self.means = means
        self._rows = rows
        self._mean = standardizer.along_slabs.mean

    @cached_property
    def rows(self) -> Matrix:
        return self._rows() if callable(self._rows) else self._rows

    @property
    def values(self) -> Any:
        """R as an array that xarray can label."""
        return chunks.to_coo(self.rows) if is_sparse(self.rows) else self.rows

    def anomalies(self) -> Matrix:
        """Return R less the mean, with zeros for what is missing."""
        if self.means is None or self._mean is None:
            return cleaned(self.rows)
        codes = self._mean.codes(self.rows.shape[1])
        return cleaned(dense(self.rows) - at_codes(self.means, codes, 1))

    def weights(self) -> Array:
        """Return U·(R − mean), which is NaN under a missing slab."""
        weights = self.core.apply(self.anomalies())
        _, gappy_columns = nan_flags(self.rows).nonzero()
        weights[:, gappy_columns] = np.nan
        return weights

    def weights_for_product(self) -> Array | Callable[[], Array]:
        """Return `weights` now if R is at hand, since users get R itself and might change it."""
        return self.weights if callable(self._rows) else self.weights()

    def damped_core(self, noise: float, n_slabs: int) -> Core:
        """Return U·R·Rᴴ (R·Rᴴ + n_slabs·noise²)⁻¹, the core of a ridge regression."""
        if not noise:
            return self.core
        spectrum = exact_directions(triangular(adjoint(self.anomalies())))
        kept = (spectrum.values / np.hypot(spectrum.values, noise * np.sqrt(n_slabs))) ** 2
        damping = (spectrum.vectors * kept) @ adjoint(spectrum.vectors)
        return Core(self.core.left, self.core.right @ damping)


class CUR(SlabApproximation):
    """``data ≈ C ×_dim (U R)``, with actual slabs C and actual fibers R. `dcur.cur` makes it.

    After centring it is ``data ≈ mean + (C − mean) ×_dim (U (R − mean))``. U is in the data's own
    units, and the errors are those of the prepared data.

    Attributes
    ----------
    error
        ‖A − CUR‖_F / ‖A‖_F if the passes made determine it, else None.
    svd_error
        The least error that any approximation of this rank can have, where known, else None.
    provenance
        How it was made: ``method``, ``seed``, ``passes``, ``version`` and ``core_built_on``.
    """

    _kind = "cur"
    _dataset_kind = "dataset_cur"

    def __init__(
        self,
        standardizer: Standardizer,
        C: Sequence[Any],
        right: RightFactors,
        picks: Picks,
        *,
        svd_error: float | None,
        **options: Any,
    ) -> None:
        product = Product(standardizer, C, right.weights_for_product(), picks.slabs)
        super().__init__(product, picks, **options)
        self._right = right
        self.svd_error = svd_error

    @cached_property
    def U(self) -> xr.DataArray:
        """The core. To multiply the factors use `reconstruct`, which loses no digits."""
        values = self._right.core.matrix()
        return self._frame.label(values, ["slab", "fiber"], self._picks.along, is_data=False)

    @cached_property
    def R(self) -> xr.DataArray:
        """The chosen fibers, as they are in the data."""
        self._require_unchanged()
        along = {dim: at for dim, at in self._picks.along.items() if dim != self.dim}
        return self._frame.label(self._right.values, ["fiber", self.dim], along)

    def predict_slabs(self, values: Any, *, noise: float = 0.0) -> Any:
        """Predict whole slabs from their values at the chosen fibers: a field from its sensors.

        ``values`` runs over ``fiber``, or over all the fiber dimensions, in which case only the
        chosen fibers are looked at. Other dimensions are kept. The result is lazy if C is.

        By default the values are trusted fully, and the prediction is C·U·values. ``noise`` is
        the standard deviation, in the data's units, of what the fit cannot explain in a value;
        the fit's own root-mean-square error is a good choice. It damps the prediction by a ridge
        term, which usually helps on slabs that the fit has not seen.

        Values and result are in the data's units. With a grouping such as ``"time.month"``, the
        values need that coordinate. If each slab was centred on its own mean, that of a new slab
        is estimated from its values. A slab with some NaN among its values is NaN, with a warning;
        `dcur.apps.Sensors` predicts from the others.
        """
        self._require_unchanged()
        chosen = self._picks.readings(values).transpose("fiber", ...)
        is_lazy = lazy.is_lazy(chosen.data) or lazy.is_lazy(getattr(values, "data", None))
        chosen = chosen.compute()
        anomalies = chosen.values.reshape(len(chosen), -1)
        present = ~np.isnan(self._product.weights[0])
        blend = None
        if self._right.means is not None:
            about = self._product.standardizer.along_slabs
            blend = unseen.slab_blend(about, dense(self._right.rows), present, chosen)
            anomalies = anomalies - np.nan_to_num(self._right.means) @ blend
        _warn_of_gaps(anomalies)
        core = self._right.damped_core(check_size("noise", noise), int(present.sum()))
        weights = core.apply(anomalies)

        def predicted(factor: LeftFactor) -> xr.DataArray:
            about = None if blend is None else unseen.blended(factor.standardizer, blend)
            slabs = factor.times(weights, readings.result_dtype(chosen, factor.frame), about=about)
            keep_lazy = is_lazy or lazy.is_lazy(factor.values)
            return readings.as_slabs(slabs, factor.frame, factor.axis, chosen, keep_lazy)

        return self._product.each(predicted)

    def _predict(self, data: Any) -> Any:
        """Predict fibers from data that holds the chosen slabs, and slabs from any other."""
        dim = self.dim
        if "slab" in data.dims:
            return self.predict_fibers(data)
        if "fiber" in data.dims or dim not in data.dims:
            return self.predict_slabs(data)
        if dim in data.indexes and dim in self._frame.coords.indexes:
            holds_slabs = pd.Index(self.selected[dim]).isin(data.indexes[dim]).all()
        else:
            holds_slabs = data.sizes[dim] in (self._frame.sizes[dim], len(self.indices[dim]))
        return self.predict_fibers(data) if holds_slabs else self.predict_slabs(data)

    @cached_property
    def _ranking_from_factors(self) -> Ranking:
        rows = self._right.anomalies()
        slabs = self._picks.numbers("slabs")
        if self._predates_tables and self.error is not None:
            # The first release's stores have no ranking. Their factors give exact errors only if
            # the core is the optimal one. U = W⁺ shows itself, since it makes U·W idempotent.
            own = self._product.weights[:, slabs]
            if self.error < _EXACT or not np.allclose(own @ own, own, atol=_IDEMPOTENT):
                return Ranking.by_factors(self._product, rows, self.error)
        return Ranking.by_intersection(dense(rows[:, slabs]))

    def _plot_inputs(self) -> PlotInputs:
        picks = self._picks
        fibers = ChosenFibers(
            picks.positions("fibers"),
            picks.is_kept("fibers"),
            lambda anomalies: self._right.anomalies() if anomalies else self._right.rows,
            lambda: np.argsort(self._pick_order("fibers").order),
        )
        return replace(super()._plot_inputs(), fibers=fibers, svd_error=self.svd_error)

    def _factor_entries(self) -> int:
        c = len(self._picks.numbers("slabs"))
        r = len(self._picks.numbers("fibers"))
        return self._product.left_entries + c * r + r * self._frame.sizes[self.dim]

    def _describe_error(self) -> str:
        if self.svd_error is None:
            return super()._describe_error()
        return f"{super()._describe_error()} (best possible at this rank: {self.svd_error:.4g})"

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"svd_error": self.svd_error}

    def _right_record(self) -> StoreRecord:
        right = self._right
        arrays = {
            "U": Stored(["slab", "fiber"], right.core.matrix()),
            "R": Stored(["fiber", self._product.axis], right.values, is_data=True),
            "U_left": Stored(["slab", "U_rank"], right.core.left),
            "U_right": Stored(["U_rank", "fiber"], right.core.right),
        }
        if right.means is not None:
            arrays["R_mean"] = Stored(["R_mean_fiber", "R_mean_group"], right.means)
        return StoreRecord(arrays, {"svd_error": self.svd_error})

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        standardizer = load_standardizer(contents)
        rows = contents.small("R")
        right = RightFactors(
            Core(contents.small("U_left"), contents.small("U_right")),
            chunks.unfold_along(rows, 1) if chunks.is_sparse(rows) else dense(rows),
            contents.small("R_mean") if "R_mean" in contents.arrays else None,
            standardizer,
        )
        return cls(
            standardizer,
            load_tensors(contents, "C"),
            right,
            Picks.from_store(contents, standardizer.frame),
            svd_error=contents.metadata["svd_error"],
            **cls._stored_options(contents),
        )


def _warn_of_gaps(readings: Array) -> None:
    gaps = np.isnan(readings)
    if spoilt := np.count_nonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        warnings.warn(
            f"{spoilt:,} of the predicted slabs are NaN, since some of their values at the "
            "chosen fibers are. dcur.apps.Sensors predicts from the sensors that are alive.",
            stacklevel=3,
        )
