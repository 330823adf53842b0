"""A scikit-learn feature selector."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

import dcur
from dcur.errors import InputError, check_count, require
from dcur.labels.gaps import gaps_as_nan

require("sklearn", extra="sklearn", purpose="CURSelector")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

_AXES = {"sample": 0, "feature": 1, "dim_0": 0, "dim_1": 1}
_FEW_CLASSES = 20


class CURSelector(SelectorMixin, BaseEstimator):
    """Keep the features from which all the others are best rebuilt, or ``y`` best predicted.

    Parameters
    ----------
    n_features_to_select
        How many features to keep; by default half, but no more than there are samples.
    method
        ``"auto"``, ``"deim"`` or ``"leverage"`` (the highest scores), as for `dcur.cx`.
    rank
        For ``"leverage"``: how many singular vectors to score by; by default as many as features
        are kept.
    center, scale
        True, or ``"sample"``, subtracts each feature's mean over the samples, or divides by its
        spread, for the choice only. Sparse data stays sparse. ``"feature"`` does so within each
        sample. They also take arrays, as in `dcur.cx`.
    weights
        Of the squared error: one for each sample, or one for each feature.
    supervised
        Choose the features that predict ``y``. Text, booleans and whole numbers with few distinct
        values are classes; other numbers, in one column or several, are regressed on.
    mix
        If supervised: the share of the aim that is still to rebuild the data, from 0 to 1.
    random_state
        Seeds the sketch that large data needs.

    Attributes
    ----------
    support_
        A mask of the features kept.
    components_
        Kept features × all features: ``transform(X) @ components_`` approximates ``X``.
        After centring that holds for ``X - mean_``.
    mean_, scale_
        What ``center`` and ``scale`` found, in a shape that broadcasts to ``X``; or None.
    ranking_
        For each feature, 1 if it is the most important, 2 for the next, and so on; 0 if not kept.
    error_
        The relative Frobenius error on the training data, as it was prepared.
    summary_
        After `partial_fit`: the `dcur.Summary` of the batches. It holds some of their samples.

    Examples
    --------
    >>> import pandas as pd, dcur
    >>> table = pd.DataFrame({"a": [1, 2, 3], "twice a": [2, 4, 6], "b": [1, 0, 1]})
    >>> dcur.apps.CURSelector(2).fit(table).get_feature_names_out().tolist()
    ['a', 'b']
    """

    summary_: "dcur.Summary"
    _are_classes: bool

    def __init__(
        self,
        n_features_to_select: int | None = None,
        *,
        method: str = "auto",
        rank: int | None = None,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        supervised: bool = False,
        mix: float = 0.0,
        random_state: Any = 0,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.method = method
        self.rank = rank
        self.center = center
        self.scale = scale
        self.weights = weights
        self.supervised = supervised
        self.mix = mix
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose among the columns of samples × features, dense or sparse. Only a
        ``supervised`` selector looks at ``y``."""
        X = validate_data(self, gaps_as_nan(X), accept_sparse="csr", dtype=[np.float64, np.float32])
        count = self._count(*X.shape)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        matrix = sp.csr_array(X) if sp.issparse(X) else X
        options = {
            "center": _statistic("center", self.center),
            "scale": _statistic("scale", self.scale),
            "weights": self.weights,
            "target": _target(y, X.shape[0]) if self.supervised else None,
            "mix": self.mix,
            "seed": seed,
        }
        if self.method == "leverage":
            rank = min(count, X.shape[0])
            rank = rank if self.rank is None else self.rank
            fit = dcur.cx(matrix, rank, n_slabs=count, method="leverage", sample=False, **options)
        elif self.rank is not None:
            raise InputError('rank applies only to method="leverage". Leave one of them out.')
        else:
            fit = dcur.cx(matrix, count, method=self.method, **options)
        if hasattr(self, "summary_"):
            del self.summary_
        return self._adopt(fit)

    @available_if(lambda self: self.method == "auto" and self.rank is None)
    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of samples, and choose again as `fit` would from all the batches so far.

        Memory grows with the square of the number of features. ``weights``, and arrays for
        ``center`` and ``scale``, must be for the features. The first batch decides whether ``y``
        holds classes or numbers.
        """
        is_new, summary = not hasattr(self, "support_"), getattr(self, "summary_", None)
        kinds = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
        X = validate_data(self, gaps_as_nan(X), reset=is_new, **kinds)
        matrix, seen = sp.csr_array(X) if sp.issparse(X) else X, summary.shape[0] if summary else 0
        count, target = self._count(seen + X.shape[0], X.shape[1]), None
        if self.supervised:
            target = _target(y, X.shape[0], self._are_classes if summary else None)
        if summary is None:
            if not is_new:
                warnings.warn(
                    "partial_fit starts anew after fit, which keeps no summary.", stacklevel=2
                )
            summary = self._summarize(matrix, target)
        else:
            summary = summary.update(matrix, target=target)
        self._adopt(dcur.cx(summary, count, mix=self.mix))
        self.summary_ = summary.with_data(None)
        self._are_classes = isinstance(target, pd.Categorical)
        return self

    def _summarize(self, matrix: Any, target: Any) -> "dcur.Summary":
        n = matrix.shape[1]
        options = {"center": _statistic("center", self.center), "weights": self.weights}
        options["scale"] = _statistic("scale", self.scale)
        for name in [name for name, value in options.items() if np.ndim(value)]:
            if np.shape(options[name]) not in ((n,), (1, n)):
                raise InputError(f"For partial_fit, give {name} one value for each feature.")
            options[name] = np.reshape(np.asarray(options[name]), (1, n))
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        most = self._count(n, n)
        return dcur.summarize(
            matrix, max_rank=most, grows="dim_0", target=target, seed=seed, **options
        )

    def _adopt(self, fit: "dcur.CX") -> Self:
        chosen = fit.table()[fit.dim]
        self.support_ = np.isin(np.arange(fit.shape[1]), chosen)
        self.ranking_ = np.zeros(fit.shape[1], int)
        self.ranking_[chosen] = np.arange(len(chosen)) + 1
        self.mean_, self.scale_ = _broadcastable(fit.mean), _broadcastable(fit.scale)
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
        tags.target_tags.required = bool(self.supervised)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _statistic(name: str, value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return 0 if value else None
    if not isinstance(value, str):
        return value
    if (axis := _AXES.get(value.removesuffix("s"))) is None:
        raise InputError(f'{name}={value!r} is not known. Use True, "sample" or "feature".')
    return axis


def _broadcastable(term: Any) -> Any:
    if term is None:
        return None
    return term.to_numpy()[:, None] if term.dims == ("dim_0",) else term.to_numpy()


def _target(y: Any, n_samples: int, are_classes: bool | None = None) -> Any:
    """``are_classes`` is what an earlier batch has decided."""
    if y is None:
        raise InputError("supervised=True requires y to be passed, but the target y is None.")
    values = np.asarray(y.toarray() if sp.issparse(y) else y)
    if values.shape[:1] != (n_samples,) or (n_samples == 1 and are_classes is None):
        raise InputError(
            f"y has shape {values.shape}, and X has n_samples={n_samples}. Give a value for each "
            "of several samples."
        )
    if isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
        return pd.Categorical(y)
    if values.size > n_samples:
        return values.astype(float) if values.dtype == bool else values
    values = values.ravel()
    if are_classes or values.dtype.kind not in "iuf":
        return pd.Categorical(values) if are_classes else values
    if are_classes is not None:
        return values
    distinct = np.unique(values[~np.isnan(values)])
    few = max(_FEW_CLASSES, 0 if values.dtype.kind == "f" else min(n_samples // 4, 1024))
    are_classes = len(distinct) <= few and (distinct == distinct.round()).all()
    return pd.Categorical(values) if are_classes else values
