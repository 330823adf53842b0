"""What a completion has learned, in the form that fills any fibers of the same slabs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dcur.linalg.matrices import Array, Indices, double, energy
from dcur.models.completion import outliers
from dcur.models.completion.fiber_model import FiberModel
from dcur.models.completion.observed_sums import Observed
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import Posterior


@dataclass(frozen=True)
class Filler:
    """Data ≈ factor · `weights`. Its methods take prepared values, with NaN in the gaps."""

    model: FiberModel  # of the data with each slab divided by its unit
    units: Array  # NaN for a slab that was never observed
    smoothing: Smoothing | None = None
    slabs: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # whole ones, for CUR+
    mixing: Array | None = None  # for CUR+: the factor is those slabs times this

    @staticmethod
    def of_whole_fibers(
        R: Array, slabs: Indices, mixing: Array, W: Array, units: Array
    ) -> "Filler":
        """For CUR+. Its whole fibers, R, tell what to expect of a fiber that lacks those slabs."""
        rows = R[:, slabs] @ mixing
        noise = max(energy(R - rows @ W.T), 1e-30 * (energy(R) or 1)) / R.size
        prior = Posterior.sure(rows).totals(np.ones(len(rows))).prior()
        model = FiberModel(Posterior.sure(W), prior, noise, np.ones(len(W)))
        return Filler(model, units, None, slabs, mixing)

    @property
    def weights(self) -> Array:
        return self.model.slabs.means.T * self.units

    def factor(self, fibers: Array) -> Array:
        """For whole fibers. It is NaN for those without an observation."""
        values, seen = self._entries(fibers)
        factor = np.full((len(values), self.model.rank), np.nan, self._dtype(values))
        todo = seen.any(axis=1)
        if self.mixing is not None:
            direct = seen[:, self.slabs].all(axis=1)
            factor[direct] = values[np.ix_(direct, self.slabs)] @ self.mixing
            todo &= ~direct
        if todo.any():
            values, seen = values[todo], seen[todo]
            factor[todo] = self.model.factor(values, self.model.trusted(values, seen))
        return factor

    def terms(self, piece: Array, columns: Indices) -> Array:
        """For a piece of each fiber. `factor_from` takes the sum over the pieces."""
        return self.model.terms(Observed(*self._entries(piece, columns)), columns)

    def factor_from(self, terms: Array) -> Array:
        return np.where(terms[:, -1:] == 0, np.nan, self.model.factor_from(terms))

    def gross(self, residuals: Array) -> Array:
        """Which of the residuals of whole fibers mark outliers."""
        assert self.model.threshold is not None
        return outliers.gross(*self._entries(residuals), self.model.threshold)

    def _entries(self, raw: Array, columns: Indices | slice = slice(None)) -> tuple[Array, Array]:
        with np.errstate(invalid="ignore"):
            values = raw / self.units[columns]
        seen = np.isfinite(values)
        return np.where(seen, values, 0), seen

    def _dtype(self, values: Array) -> np.dtype[Any]:
        return double(np.result_type(values, self.model.slabs.means))


@dataclass(frozen=True)
class HeldOut:
    """Observed entries, and by how much a fit without them missed each."""

    fibers: Indices
    slabs: Indices
    values: Array
    missed: Array  # adjusted to how hard the real gaps are, beside these


@dataclass(frozen=True)
class Completed:
    route: str
    filler: Filler
    held_out: HeldOut
    built_on: str
    fibers: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # whole ones, for CUR+
    notes: dict[str, Any] = field(default_factory=dict)
