"""The ridge for choosing columns that predict numbers, by generalised cross-validation (GCV).

GCV estimates a regression's error on new rows as RSS / (1 − df / m)², from its residual sum of
squares, its degrees of freedom df and the number m of rows. Columns that were chosen among many fit
the noise better than their own df tell. So df is multiplied by 1 + 2·log(D / df), as in the
modified risk inflation criterion, where D is the df of all candidates under the same ridge.
"""

from collections.abc import Callable

import numpy as np

from dcur.linalg.matrices import Array, Indices, adjoint, row_energies

_RIDGES = np.logspace(0, -10, 11)  # shares of each column's variance
_NEGLIGIBLE = 0.1  # a ridge under this share of the least eigenvalue hardly changes a regression
_LEAST_RSS = 1e-15  # of the target's scatter; less is rounding


def cross_validated_ridge(
    products: Array, cross: Array, total: float, n_rows: int, choose: Callable[[float], Indices]
) -> float:
    """Return the ridge under which the columns that ``choose`` takes should predict best.

    For standardised columns X and targets Y, ``products`` is XᴴX, (c, c), ``cross`` is XᴴY, (c, t),
    and ``total`` is ‖Y‖². Columns of zeros have to be left out.
    """
    spectrum = np.linalg.eigvalsh(products).clip(0)
    n_useful = np.count_nonzero(_NEGLIGIBLE * spectrum.min(initial=1) < _RIDGES) + 1

    def expected_error(ridge: float) -> float:
        picks = choose(ridge)
        values, vectors = np.linalg.eigh(products[np.ix_(picks, picks)])
        values = values.clip(0)
        gains = row_energies(adjoint(vectors) @ cross[picks]) * (values + 2 * ridge)
        rss = max(total - gains @ (values + ridge) ** -2, _LEAST_RSS * total)
        own = _freedom(values, ridge)
        freedom = own * (1 + 2 * np.log(max(_freedom(spectrum, ridge) / (own or 1), 1)))
        left = 1 - (freedom + 1) / n_rows  # the intercept takes one more
        return rss / left**2 if left > 0 else np.inf

    return float(min(_RIDGES[:n_useful], key=expected_error))


def _freedom(eigenvalues: Array, ridge: float) -> float:
    return float((eigenvalues / (eigenvalues + ridge)).sum())
