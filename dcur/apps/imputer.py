"""A scikit-learn imputer that fills missing values by low-rank matrix completion."""

import warnings
from typing import Any, Self

import numpy as np

import dcur
from dcur.apps.seeding import draw_seed
from dcur.errors import InputError, require

require("sklearn", extra="sklearn", purpose="Imputer")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill each sample's missing values from its other features, by `dcur.complete`.

    Missing values are NaN, or masked. Features may be in different units. A sample without any
    value gets the features' means. A feature never seen in `fit` is filled with 0, or the
    bound nearest to that, with a warning.

    Parameters
    ----------
    rank
        The rank of the model. By default it is chosen by validation.
    outliers
        Replace values that are grossly at odds with the rest of their sample, too.
    bounds
        The least and the greatest possible value of all features, such as ``(0, None)``.
    random_state
        Seeds the choice of entries to validate on.

    Attributes
    ----------
    model_
        The `dcur.Completion`.
    rank_
        Its rank.
    means_
        Each feature's mean.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> table = np.outer(np.arange(1.0, 9), [1, 2, 3])
    >>> dcur.apps.Imputer().fit(table).transform([[10, np.nan, 30]]).round(6).tolist()
    [[10.0, 20.0, 30.0]]
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        outliers: bool = False,
        bounds: tuple[float | None, float | None] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.outliers = outliers
        self.bounds = bounds
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn from samples × features, with or without gaps. ``y`` is ignored."""
        X = self._validated(X, reset=True)
        counts = (~np.isnan(X)).sum(axis=0)
        if not counts.any():
            raise InputError("Every value of X is missing. Fit on data with some values.")
        if not counts.all():
            warnings.warn(
                f"The features {np.flatnonzero(counts == 0).tolist()} have no observed value, and "
                "will be filled with 0, or the nearest bound. Drop them, or fit on more samples.",
                stacklevel=2,
            )
        seed = draw_seed(self.random_state)
        self.model_ = dcur.complete(
            X, self.rank, outliers=self.outliers, bounds=self.bounds, seed=seed
        )
        self.rank_ = self.model_.rank
        inliers = np.where(self.model_.outliers(X), np.nan, X) if self.outliers else X
        n_inliers = np.maximum((~np.isnan(inliers)).sum(axis=0), 1)
        self.means_ = np.nansum(inliers, axis=0, dtype=float) / n_inliers
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of ``X``, samples × features, with every gap filled."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        filled = self.model_.fill(X, new_slabs=False).to_numpy()
        means = self.model_._bounds[None].clip(self.means_)
        return np.where(np.isnan(filled), means, filled).astype(X.dtype)

    def _validated(self, X: Any, reset: bool) -> Any:
        """Return ``X`` as a matrix of floats with NaN for its gaps, or refuse it."""
        if np.ma.isMaskedArray(X):  # scikit-learn would read the values under the mask
            X = np.ma.filled(X.astype(np.result_type(X, np.float32)), np.nan)
        floats = [np.float64, np.float32]
        return validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
