"""A scikit-learn feature selector."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp

import dcur
from dcur.errors import InputError, check_count, require
from dcur.labels.gaps import gaps_as_nan

require("sklearn", extra="sklearn", purpose="CURSelector")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402


class CURSelector(SelectorMixin, BaseEstimator):
    """Keep the features from which all the others are best rebuilt. It needs no targets.

    The data is neither centred nor scaled: put a ``StandardScaler`` first where units differ.

    Parameters
    ----------
    n_features_to_select
        How many features to keep; by default half, but no more than there are samples.
    method
        ``"auto"``, ``"deim"`` or ``"leverage"`` (the highest scores), as for `dcur.cx`.
    rank
        For ``"leverage"``: how many singular vectors to score by; by default as many as features
        are kept.
    random_state
        Seeds the sketch that large data needs.

    Attributes
    ----------
    support_
        A mask of the features kept.
    components_
        Kept features × all features: ``transform(X) @ components_`` approximates ``X``.
    error_
        The relative Frobenius error of that on the training data.

    Examples
    --------
    >>> import pandas as pd, dcur
    >>> table = pd.DataFrame({"a": [1, 2, 3], "twice a": [2, 4, 6], "b": [1, 0, 1]})
    >>> dcur.apps.CURSelector(2).fit(table).get_feature_names_out().tolist()
    ['a', 'b']
    """

    def __init__(
        self,
        n_features_to_select: int | None = None,
        *,
        method: str = "auto",
        rank: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.method = method
        self.rank = rank
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose among the columns of samples × features, dense or sparse. ``y`` is ignored."""
        X = validate_data(self, gaps_as_nan(X), accept_sparse="csr", dtype=[np.float64, np.float32])
        count = self._count(*X.shape)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        matrix = sp.csr_array(X) if sp.issparse(X) else X
        if self.method == "leverage":
            rank = min(count, X.shape[0])
            rank = rank if self.rank is None else self.rank
            fit = dcur.cx(matrix, rank, n_slabs=count, method="leverage", sample=False, seed=seed)
        elif self.rank is not None:
            raise InputError('rank applies only to method="leverage". Leave one of them out.')
        else:
            fit = dcur.cx(matrix, count, method=self.method, seed=seed)
        self.support_ = np.isin(np.arange(X.shape[1]), fit.indices[fit.dim])
        self.components_, self.error_ = fit.X.to_numpy(), fit.error
        return self

    def transform(self, X: Any) -> Any:
        """The columns that were kept."""
        return super().transform(gaps_as_nan(X))

    def inverse_transform(self, X: Any) -> Any:
        """The kept columns in their places, with zeros for the others."""
        return super().inverse_transform(gaps_as_nan(X))

    def _count(self, n_samples: int, n_features: int) -> int:
        if self.n_features_to_select is None:
            return max(1, min(n_features // 2, n_samples))
        count = check_count("n_features_to_select", self.n_features_to_select)
        if count > n_features:
            raise InputError(
                f"n_features_to_select={count}, but the data has n_features={n_features}. Ask for "
                "at most that many."
            )
        if count > n_samples and self.method != "leverage":
            raise InputError(
                f"n_features_to_select={count}, but with n_samples={n_samples}, that many features "
                'already span all the others. Ask for at most that many, or use method="leverage".'
            )
        return count

    def _get_support_mask(self) -> Any:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
