"""The result of `dcur.cur`."""

import warnings
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.engine.block import cleaned, stored
from dcur.errors import check_size
from dcur.linalg.cores import Core
from dcur.linalg.factor import exact_directions, triangular
from dcur.linalg.matrices import Array, Indices, Matrix, adjoint, dense
from dcur.models.cur import ranking
from dcur.models.cur.cx import SlabResult
from dcur.models.cur.ranking import Ranking
from dcur.models.places import Places
from dcur.standardize import unseen as new_means
from dcur.store.result_store import Contents, Stored


class CUR(SlabResult):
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
    _sides = ranking.SIDES

    def __init__(
        self,
        *common: Any,
        fibers: Indices,
        rows: Matrix | Callable[[], Matrix],
        core: Core,
        svd_error: float | None,
        row_means: Array | None = None,
    ) -> None:
        super().__init__(*common)
        self._fibers, self._given_rows, self._core = fibers, rows, core
        self.svd_error, self._row_means = svd_error, row_means
        if not callable(rows):
            self._weights = self._weights  # now, since R hands out the rows themselves

    @cached_property
    def _rows(self) -> Matrix:
        return self._given_rows() if callable(self._given_rows) else self._given_rows

    @cached_property
    def _weights(self) -> Array:  # type: ignore[override]
        rows, weights = self._rows, self._core.apply(self._row_anomalies())
        gaps = np.isnan(stored(rows))
        weights[:, rows.indices[gaps] if sp.issparse(rows) else gaps.any(axis=0)] = np.nan
        return weights

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The chosen positions along each dimension. Those of the fibers pair up."""
        picks = self._picks
        return {dim: picks[dim][1].copy() for dim in self.dims}

    @cached_property
    def U(self) -> xr.DataArray:
        """The core. To multiply the factors use `reconstruct`, which loses no digits."""
        values = self._core.matrix()
        return self._frame.label(values, ["slab", "fiber"], self._picks, is_data=False)

    @cached_property
    def R(self) -> xr.DataArray:
        """The chosen fibers, as they are in the data."""
        picks = {dim: pick for dim, pick in self._picks.items() if dim != self.dim}
        return self._frame.label(self._row_values, ["fiber", self.dim], picks)

    def predict_slabs(self, values: Any, *, noise: float = 0.0) -> xr.DataArray:
        """Whole new slabs from their values at the chosen fibers: a field from its sensors.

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
        chosen, anomalies, blend = self._readings(self._places.readings(values))
        gaps = np.isnan(anomalies)
        if spoilt := np.count_nonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
            warnings.warn(
                f"{spoilt:,} of the predicted slabs are NaN, since some of their values at the "
                "chosen fibers are. dcur.apps.Sensors predicts from the sensors that are alive.",
                stacklevel=2,
            )
        return self._new_slabs(self._damped_core(noise).apply(anomalies), blend, chosen)

    @property
    def _places(self) -> Places:
        return Places(self._frame, self._axis, self._fibers)

    def _readings(self, chosen: xr.DataArray) -> tuple[xr.DataArray, Array, Array | None]:
        """Values over ``fiber`` in memory; as a matrix, less their means; and `slab_blend`."""
        is_lazy, chosen = lazy.is_lazy(chosen.data), chosen.transpose("fiber", ...).compute()
        readings, blend = chosen.values.reshape(len(chosen), -1), None
        if self._row_means is not None:
            about, present = self._preparation, ~np.isnan(self._weights[0])
            blend = new_means.slab_blend(about, dense(self._rows), present, chosen)
            readings = readings - np.nan_to_num(self._row_means) @ blend
        return chosen.chunk() if is_lazy else chosen, readings, blend

    def _is_kept(self, side: str) -> Array:
        picks = self._slab_positions if side == "slabs" else self._fibers
        return np.isin(picks, self._rules.kept.get(side, []))

    def _picked(self, data: Any, side: str) -> Any:
        return super()._picked(data, side) if side == "slabs" else self._places.pick(data)

    @cached_property
    def _late_ranking(self) -> Ranking:
        rows, at = self._row_anomalies(), self._slab_positions
        if self._predates_tables and self.error is not None:
            # A core that is built on the intersection alone projects on it, and is not the best.
            own = self._weights[:, at]
            if self.error < 1e-6 or not np.allclose(own @ own, own, atol=1e-9):
                return Ranking.by_factors(self._slabs, self._axis, self._weights, rows, self.error)
        return Ranking.by_intersection(dense(rows[:, at]))

    def _row_anomalies(self) -> Matrix:
        """R less the mean, with zeros for what is missing."""
        if self._row_means is None or (mean := self._preparation.mean) is None:
            return cleaned(self._rows)
        return cleaned(dense(self._rows) - self._row_means[:, mean.codes(self._rows.shape[1])])

    def _damped_core(self, noise: float) -> Core:
        """U·R·Rᴴ (R·Rᴴ + n·noise²)⁻¹."""
        if not (noise := check_size("noise", noise)):
            return self._core
        rows = self._row_anomalies()
        spectrum = exact_directions(triangular(adjoint(rows)))
        slabs = np.count_nonzero(~np.isnan(self._weights[0]))
        kept = (spectrum.values / np.hypot(spectrum.values, noise * np.sqrt(slabs))) ** 2
        damping = (spectrum.vectors * kept) @ adjoint(spectrum.vectors)
        return Core(self._core.left, self._core.right @ damping)

    @property
    def _row_values(self) -> Any:
        return chunks.to_coo(self._rows) if sp.issparse(self._rows) else self._rows

    @property
    def _fiber_index(self) -> tuple[Indices, ...]:
        return self._unravel(self._fibers)

    @property
    def _picks(self) -> dict[Hashable, tuple[str, Indices]]:
        along = zip(self._fiber_axes, self._fiber_index, strict=True)
        return super()._picks | {self.dims[axis]: ("fiber", at) for axis, at in along}

    def _factor_entries(self) -> int:
        c, r = len(self._slab_positions), len(self._fibers)
        rest = c * r + r * self.shape[self._axis] + self._preparation.mean_size
        return self._slab_entries + rest

    def _describe_choice(self) -> dict[str, str]:
        return {**super()._describe_choice(), **self._places.describe("fibers")}

    def _describe_error(self) -> str:
        if self.svd_error is None:
            return super()._describe_error()
        return f"{super()._describe_error()} (best possible at this rank: {self.svd_error:.4g})"

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        arrays, facts = super()._to_store()
        arrays |= {
            "U": Stored(["slab", "fiber"], self._core.matrix()),
            "R": Stored(["fiber", self._axis], self._row_values, is_data=True),
            "U_left": Stored(["slab", "U_rank"], self._core.left),
            "U_right": Stored(["U_rank", "fiber"], self._core.right),
            "fiber_index": self._stored_fibers(self._fibers),
        }
        if self._row_means is not None:
            arrays["R_mean"] = Stored(["R_mean_fiber", "R_mean_group"], self._row_means)
        return arrays, {**facts, "svd_error": self.svd_error}

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        rows: Array = contents.small("R")
        common = cls._stored_arguments(contents)
        return cls(
            *common,
            fibers=cls._loaded_fibers(contents, common[0]),
            rows=chunks.unfold_along(rows, 1) if chunks.is_sparse(rows) else dense(rows),
            core=Core(contents.small("U_left"), contents.small("U_right")),
            svd_error=contents.facts["svd_error"],
            row_means=contents.small("R_mean") if "R_mean" in contents.arrays else None,
        )
