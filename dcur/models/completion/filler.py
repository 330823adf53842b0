"""What either route of completion returns: a model that fills rows, and its held-out errors."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.linalg.matrices import Array, Indices, double, energy, zeroed
from dcur.models.completion import outliers
from dcur.models.completion.error_model import ErrorModel
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import NOISE_FLOOR, FactorModel, ObservedEntries, Posterior


def _no_indices() -> Indices:
    return np.zeros(0, np.intp)


@dataclass(frozen=True)
class Filler:
    """A fitted model for any rows over the same n columns: rows ≈ `factor`(rows) · `weights`.

    The methods take standardised values, with NaN in the gaps.
    """

    model: FactorModel  # of the data with each column divided by its unit
    units: Array  # (n,); NaN for a column that was never observed
    smoothing: Smoothing | None = None
    whole_columns: Indices = field(default_factory=_no_indices)  # the c columns that CUR+ used
    mixing: Array | None = None  # (c, k); for CUR+, F is those columns times this
    # By the number of a variable, what takes the place of `model` in filling its fitted slabs.
    own_models: dict[int, FactorModel] = field(default_factory=dict, kw_only=True)
    # None if no errors were held out to fit it. Its unit is the noise of the joint `model`.
    error_model: ErrorModel | None = field(default=None, kw_only=True)

    @staticmethod
    def from_cur_plus(
        R: Array, whole_columns: Indices, mixing: Array, W: Array, units: Array
    ) -> "Filler":
        """Make the filler for A ≈ A[:, whole_columns]·mixing·Wᵀ.

        A new row may have gaps in those columns, and is then fitted by ridge regression. The whole
        rows R, of shape (r, n), give the prior and the noise for that.
        """
        F = R[:, whole_columns] @ mixing
        noise = max(energy(R - F @ W.T), NOISE_FLOOR * (energy(R) or 1)) / R.size
        prior = Posterior.isotropic(F).pooled(np.ones(len(F))).fit_prior()
        model = FactorModel(Posterior.isotropic(W), prior, noise, np.ones(len(W)))
        return Filler(model, units, None, whole_columns, mixing)

    @property
    def weights(self) -> Array:
        """Wᵀ in the units of the standardised data, with shape (k, n)."""
        return self.model.columns.means.T * self.units

    def factor(self, rows: Array) -> Array:
        """Return F, of shape (m, k), for whole rows. It is NaN for a row without an observation."""
        values, seen = self.entries(rows)
        dtype = double(np.result_type(values, self.model.columns.means))
        F = np.full((len(values), self.model.rank), np.nan, dtype)
        needs_regression = seen.any(axis=1)
        if self.mixing is not None:
            is_direct = seen[:, self.whole_columns].all(axis=1)
            F[is_direct] = values[np.ix_(is_direct, self.whole_columns)] @ self.mixing
            needs_regression &= ~is_direct
        if needs_regression.any():
            values = values[needs_regression]
            seen = seen[needs_regression]
            F[needs_regression] = self.model.factor(values, self.model.inliers(values, seen))
        return F

    def normal_equations(self, piece: Array, columns: Indices) -> Array:
        """Return what some ``columns`` of m rows add to their equations: shape (m, k² + k + 1)."""
        return self.model.normal_equations(ObservedEntries(*self.entries(piece, columns)), columns)

    def solve(self, equations: Array) -> Array:
        """Return F from the sum of `normal_equations` over all pieces, with NaN as in `factor`."""
        n_observed = equations[:, -1:]
        return np.where(n_observed == 0, np.nan, self.model.solve(equations))

    def flag_outliers(self, residuals: Array) -> Array:
        """Flag the outliers among the residuals of whole rows: shape (m, n)."""
        assert self.model.threshold is not None
        return outliers.flag_outliers(*self.entries(residuals), self.model.threshold)

    def entries(self, raw: Array, columns: Indices | slice = slice(None)) -> tuple[Array, Array]:
        """Return values in the model's units with 0 in the gaps, and flags for the observed."""
        with np.errstate(invalid="ignore"):
            values = raw / self.units[columns]
        seen = np.isfinite(values)
        return zeroed(values, seen), seen


@dataclass(frozen=True)
class HeldOutErrors:
    """Observed entries, and the error at each of a fit that left it out. All have shape (h,)."""

    rows: Indices
    columns: Indices
    values: Array
    errors: Array  # value − prediction; refinement rescales them to stand for the real gaps
    # After refinement: the values about the final means, and the errors before that rescaling.
    as_measured: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class CompletionFit:
    """The outcome of either route, before labels are put on it."""

    route: str  # "cur+" or "refinement"
    filler: Filler
    held_out: HeldOutErrors
    built_on: str  # where the last equations were solved
    whole_rows: Indices = field(default_factory=_no_indices)  # those that CUR+ used
    notes: dict[str, Any] = field(default_factory=dict)  # for the provenance
    empty_rows: Indices = field(default_factory=_no_indices)  # the first that were never observed
    is_error_known: bool = True  # not if the held-out entries had a part in the means
