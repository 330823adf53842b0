"""A relative error, with its interval, from a sample of entries."""

from typing import NamedTuple

import numpy as np
import scipy.special

from dcur.errors import InputError
from dcur.linalg.matrices import Array, double, squared

_UPPER_QUANTILE = 0.975  # of a two-sided 95% interval
UNCOVERED = (
    "The data has infinities, or values where the fit has none (a slab or fiber that was missing "
    "when it was made). Set those values to NaN to leave them out."
)


class ErrorEstimate(NamedTuple):
    """An estimate of the relative error, with a 95% interval."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"about {self.value:.3g} (95% interval {self.low:.3g} to {self.high:.3g})"


def estimate(values: Array, approximations: Array) -> ErrorEstimate:
    """Estimate ‖A − Â‖_F / ‖A‖_F from the entries of A and Â at a uniform sample of positions.

    Both arrays have shape (samples,). Positions where A is missing are skipped.
    """
    present = ~np.isnan(values)
    values = values[present].astype(double(values.dtype))
    approximations = approximations[present]
    if len(values) < 2:
        raise InputError("Almost every sampled entry is missing. Use a larger n_samples.")
    if not np.isfinite(values).all() or np.isnan(approximations).any():
        raise InputError(UNCOVERED)
    unit = np.abs(values).max() or 1.0  # so that the squares do not overflow
    missed = squared((values - approximations) / unit)
    whole = squared(values / unit)
    if not (missed.any() or whole.any()):
        return ErrorEstimate(0.0, 0.0, 1.0)  # whatever is not zero may all lie elsewhere
    if not missed.any() or not whole.any():
        value = np.inf if missed.any() else 0.0
        return ErrorEstimate(value, 0.0, value)
    # The delta method, on the logarithm of the ratio of two means.
    influence = missed / missed.mean() - whole / whole.mean()
    standard_error = influence.std(ddof=1) / np.sqrt(len(values))
    # When few entries carry the error, the standard error itself is uncertain: use Student's t.
    freedom = max(1.0, (influence**2).sum() ** 2 / ((influence**4).sum() or 1.0))
    margin = np.exp(scipy.special.stdtrit(freedom, _UPPER_QUANTILE) * standard_error / 2)
    value = np.sqrt(missed.sum() / whole.sum())
    return ErrorEstimate(float(value), float(value / margin), float(value * margin))
