"""`SVD`, the result of `dcur.svd`."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.engine.fingerprint import Fingerprint
from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array
from dcur.models.product import LeftFactor, Product, ProductApproximation
from dcur.models.svd.modes import Spectrum
from dcur.models.svd.plots import ModePlots
from dcur.models.svd.projection import project
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.store.result_store import Contents, Stored, StoreRecord

MODE = "mode"
_ROUNDING = 1e-14  # a smaller relative error of a singular value is not worth stating
_MOST_LISTED = 8  # values in a line of the repr

Factors = tuple[list[Any], Array]  # each variable's patterns, and the loadings


class SVD(ProductApproximation):
    """``data ≈ mean + (patterns * loadings).sum("mode")``, in the data's own units.

    `dcur.svd` makes it. The modes are those of √weights · (data − mean) / scale, and count from 1.
    Each mode's sign makes its largest loading real and positive; of equally large ones, the first.

    Attributes
    ----------
    error
        The exact relative Frobenius error of these modes, on the prepared data.
    provenance
        How it was made: ``method``, ``seed``, ``passes`` and ``version``.
    """

    _kind = "svd"

    def __init__(
        self,
        standardizer: Standardizer,
        spectrum: Spectrum,
        factors: Factors | Callable[[], Factors],
        provenance: dict[str, Any],
        fingerprint: Fingerprint | None = None,
    ) -> None:
        deferred = _Deferred(factors)
        product = Product(standardizer, deferred.patterns, deferred.loadings)
        error = spectrum.error
        super().__init__(product, provenance=provenance, error=error, fingerprint=fingerprint)
        self._spectrum = spectrum

    @property
    def rank(self) -> int:
        """The number of modes."""
        return len(self._spectrum.values)

    @property
    def singular_values(self) -> xr.DataArray:
        """Those of the prepared data, over ``mode``, the largest first."""
        return self._over_modes(self._spectrum.values, "singular_values")

    @property
    def singular_value_errors(self) -> xr.DataArray:
        """How far above each of `singular_values` the true one may lie. It never lies below.

        They are zero where a Gram matrix gave the values, which are then exact but for rounding.
        Otherwise they are estimates from the residuals, or from a summary bounds.
        """
        return self._over_modes(self._spectrum.errors, "singular_value_errors")

    @property
    def explained(self) -> xr.DataArray:
        """Each mode's share of the prepared data's squared norm; after centring, its variance."""
        return self._over_modes(self._spectrum.explained, "explained")

    @property
    def patterns(self) -> Any:
        """The modes over ``mode`` and the fibers' dimensions; lazy if the data is.

        Each is the anomaly that goes with a loading of 1, in the data's units, with any scale and
        weights of the fibers undone. With those applied again, the patterns are orthogonal, and
        have the norms σ / √slabs. Missing fibers are NaN. To compute them reads the data once.
        """
        self._require_unchanged()
        return self._product.each(self._labelled_patterns)

    @property
    def loadings(self) -> xr.DataArray:
        """The amount of each pattern in each slab, over ``mode`` and `dim`; NaN if it is missing.

        They are orthogonal, and have a mean square of 1. Where the slabs have a scale or weights,
        that holds for √weights · loadings / scale, so the scale's units are in the loadings.
        """
        self._require_unchanged()
        values = self._product.weights.copy()
        return self._numbered(
            self._frame.label(values, [MODE, self.dim], is_data=False), "loadings"
        )

    @property
    def plot(self) -> ModePlots:
        """``plot()`` draws the leading modes and the spectrum. Needs the ``plot`` extra."""
        return ModePlots(self._product, self._spectrum, self._require_unchanged)

    def project(self, data: Any) -> xr.DataArray:
        """Return the loadings of any slabs over the fitted fibers; lazy if ``data`` is.

        They are the least-squares fit of the patterns, under the fit's mean, scale and weights, so
        the fitted data gives `loadings` again. One labelled slab needs no `dim`. A slab that lacks
        a value where the patterns have one gets NaN.

        >>> import numpy as np, dcur
        >>> modes = dcur.svd(np.array([[3.0, 4.0], [-3.0, -4.0]]), rank=1, dim=0)
        >>> modes.project([[6, 8], [4, -3]]).values.round(6) + 0
        array([[2., 0.]])
        """
        self._require_unchanged()
        return self._numbered(project(self._product, self._spectrum.values, data, MODE), "loadings")

    def _predict(self, data: Any) -> xr.DataArray:
        return self.project(data).transpose(..., MODE)

    def _numbered(self, array: xr.DataArray, name: str | None = None) -> xr.DataArray:
        array = array.assign_coords({MODE: np.arange(self.rank) + 1})
        return array if name is None else array.rename(name)

    def _over_modes(self, values: Array, name: str) -> xr.DataArray:
        return self._numbered(xr.DataArray(values.copy(), dims=[MODE]), name)

    def _labelled_patterns(self, factor: LeftFactor) -> xr.DataArray:
        dims = [MODE if dim == self.dim else dim for dim in factor.frame.dims]
        values = factor.values.copy()
        patterns = self._numbered(factor.frame.label(values, dims, is_data=False))
        patterns.name = factor.frame.name
        # The data's other attributes, such as its valid range, do not hold for anomalies.
        scale = factor.standardizer.scale
        if "units" in factor.frame.attrs and not (scale and scale.varies_by_slab):
            patterns.attrs["units"] = factor.frame.attrs["units"]
        return patterns.transpose(MODE, ...)

    def _factor_entries(self) -> int:
        n_slabs = self._frame.sizes[self.dim]
        n_fibers = self._frame.size // n_slabs
        return self.rank * (n_fibers + n_slabs) + self._product.standardizer.mean_size

    def _describe_choice(self) -> dict[str, str]:
        spectrum = self._spectrum
        count = f"{self.rank:,} along {text(self.dim)}"
        if zeros := np.count_nonzero(spectrum.values == 0):
            count += f", of which the last {zeros:,} are zero: they pass the data's rank"
        shares = listed([f"{100 * share:.3g}%" for share in spectrum.explained], _MOST_LISTED)
        return {
            "modes": count,
            "explained": f"{100 * spectrum.explained.sum():.4g}% in all: {shares}",
            "spectrum": listed([f"{value:.4g}" for value in spectrum.values], _MOST_LISTED),
            "accuracy": self._describe_accuracy(),
        }

    def _describe_accuracy(self) -> str:
        errors = 100 * self._spectrum.relative_errors
        if errors.max() < 100 * _ROUNDING:
            return "exact but for rounding"
        kind = "bound" if "summary" in self.provenance else "estimate"
        return f"singular values within {errors.max():.2g}% ({kind})"

    def _figures(self) -> dict[str, Any]:
        names = ("singular_values", "singular_value_errors", "explained")
        return super()._figures() | {name: getattr(self, name).values for name in names}

    def _pictures(self, data: Any) -> Iterator[Picture]:
        yield from self.plot._for_report()
        yield from super()._pictures(data)

    def _record(self) -> StoreRecord:
        self._require_unchanged()
        product = self._product
        spectrum = self._spectrum
        arrays = {
            "loadings": Stored([MODE, product.axis], product.weights),
            "singular_values": Stored([MODE], spectrum.values),
            "singular_value_errors": Stored([MODE], spectrum.errors),
            "explained": Stored([MODE], spectrum.explained),
        }
        patterns = VariableTensors("patterns", MODE, product.tensors)
        record = standardizer_record(product.standardizer, patterns)
        return record | StoreRecord(arrays, {"axis": product.axis}, format=4) | self._error_record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        names = ("singular_values", "singular_value_errors", "explained")
        values, errors, explained = map(contents.small, names)
        spectrum = Spectrum(values, errors, explained, contents.metadata["error"])
        factors = load_tensors(contents, "patterns"), contents.small("loadings")
        return cls(load_standardizer(contents), spectrum, factors, contents.metadata["provenance"])


class _Deferred:
    """The factors of an SVD, or the function that makes both when either is first needed."""

    def __init__(self, factors: Factors | Callable[[], Factors]) -> None:
        self._factors = factors

    def patterns(self) -> list[Any]:
        return self._made()[0]

    def loadings(self) -> Array:
        return self._made()[1]

    def _made(self) -> Factors:
        if callable(self._factors):
            self._factors = self._factors()
        return self._factors
