"""A scikit-learn feature selector that keeps the columns of a CX decomposition."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.apps.counts import normalized
from dcur.apps.sample_weights import checked_sample_weight, class_factors
from dcur.apps.seeding import draw_seed
from dcur.engine import chunks
from dcur.errors import InputError, check_count, require
from dcur.labels.gaps import gaps_as_nan
from dcur.labels.inputs import as_labelled
from dcur.models import surplus

require("sklearn", extra="sklearn", purpose="CURSelector")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.feature_selection import SelectorMixin  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

# The names that `center` and `scale` take for the axis over which a statistic is found.
_AXES = {"sample": 0, "feature": 1, "dim_0": 0, "dim_1": 1}
# A target of whole numbers holds classes if it has no more distinct values than this.
_FEW_CLASSES = 20
# With an integer dtype it may have more, as long as the classes have this many samples on average.
_SAMPLES_PER_CLASS = 4
# Each class becomes a column of the target, so their number is bounded.
_MAX_CLASSES = 1024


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
    log_normalize
        The samples hold raw counts: choose from `dcur.apps.log_normalize` of them. True takes the
        median sum for the total, and a number is the total. `transform` still gives raw columns.
    center, scale
        True, or ``"sample"``, subtracts each feature's mean over the samples, or divides by its
        spread, for the choice only. Sparse data stays sparse. ``"feature"`` does so within each
        sample. They also take arrays, as in `dcur.cx`.
    weights
        Of the squared error: one for each sample, or one for each feature. ``"balanced"`` means
        ``class_weight="balanced"``. Under cross-validation, give `fit` a ``sample_weight`` instead.
    class_weight
        If supervised by classes: ``"balanced"`` for each class to count alike, or a dict of their
        weights. These multiply ``sample_weight``.
    supervised
        Choose the features that predict ``y``. Text, booleans and whole numbers with few distinct
        values are classes; other numbers, in one column or several, are regressed on.
    mix
        If supervised: the weight of the data's own error in the objective, from 0 to 1.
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
        What ``center`` and ``scale`` found, in a shape that broadcasts to ``X``; or None. With
        ``batch``, the mean has a row for each batch.
    total_
        The total of ``log_normalize``, or None. The other attributes are of the normalised data.
    ranking_
        For each feature, 1 if it is the most important, 2 for the next, and so on; 0 if not kept.
    error_
        The relative Frobenius error on the training data, after centring, scaling and weighting.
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
    total_: float | None
    _are_classes: bool

    def __init__(
        self,
        n_features_to_select: int | None = None,
        *,
        method: str = "auto",
        rank: int | None = None,
        log_normalize: bool | float = False,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        class_weight: Any = None,
        supervised: bool = False,
        mix: float = 0.0,
        random_state: Any = 0,
    ) -> None:
        self.n_features_to_select = n_features_to_select
        self.method = method
        self.rank = rank
        self.log_normalize = log_normalize
        self.center = center
        self.scale = scale
        self.weights = weights
        self.class_weight = class_weight
        self.supervised = supervised
        self.mix = mix
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, batch: Any = None) -> Self:
        """Choose among the columns of samples × features, dense or sparse.

        Only a ``supervised`` selector looks at ``y``. ``sample_weight`` multiplies each sample's
        squared error. ``batch`` has a label for each sample: the features are then centred within
        each batch, so that the choice ignores what only tells batches apart.
        """
        matrix, total = self._normalized(self._validated(X, reset=True), None)
        n_samples, n_features = matrix.shape
        count = self._count(n_samples, n_features)
        target = _as_target(y, n_samples) if self.supervised else None
        options = {
            "seed": draw_seed(self.random_state),
            **self._standardization(),
            "target": target,
            "mix": self.mix,
        }
        if (weights := self._of_samples(n_samples, target, sample_weight)) is not None:
            options["weights"] = weights
        if batch is not None:
            matrix = _with_batches(matrix, batch, options["center"])
            options["center"] = "dim_0.batch"
        if self.method == "leverage":
            rank = min(count, n_samples) if self.rank is None else self.rank
            fit = dcur.cx(matrix, rank, n_slabs=count, method="leverage", sample=False, **options)
        elif self.rank is not None:
            raise InputError('rank applies only to method="leverage". Leave one of them out.')
        else:
            fit = dcur.cx(matrix, count, method=self.method, **options)
        if hasattr(self, "summary_"):
            del self.summary_
        self._set_fitted_attributes(fit)
        self.total_ = total
        return self

    @available_if(lambda self: self.method == "auto" and self.rank is None)
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch of samples, and choose again as `fit` would from all the batches so far.

        Memory grows with the square of the number of features. ``weights``, and arrays for
        ``center`` and ``scale``, must be for the features. The first batch decides whether ``y``
        holds classes or numbers, and gives the median sum for ``log_normalize``. If any batch has a
        ``sample_weight``, each needs one.
        """
        is_fitted = hasattr(self, "support_")
        summary = getattr(self, "summary_", None)
        batch = self._validated(X, reset=not is_fitted)
        batch, total = self._normalized(batch, self.total_ if summary else None)
        n_samples, n_features = batch.shape
        n_earlier = summary.shape[0] if summary else 0
        count = self._count(n_earlier + n_samples, n_features)
        target = None
        if self.supervised:
            target = _as_target(y, n_samples, self._are_classes if summary else None)
        weights = self._of_samples(n_samples, target, sample_weight, is_batch=True)
        if summary is None:
            if is_fitted:
                warnings.warn(
                    "partial_fit starts anew after fit, which keeps no summary.", stacklevel=2
                )
            summary = self._summarize(batch, target, weights)
        else:
            summary = summary.update(batch, target=target, weights=weights)
        self._set_fitted_attributes(dcur.cx(summary, count, mix=self.mix))
        self.total_ = total
        self.summary_ = summary.with_data(None)
        self._are_classes = isinstance(target, pd.Categorical)
        return self

    def _validated(self, X: Any, reset: bool) -> Any:
        """Return ``X`` as a dense or CSR array of floats, and refuse it if it has gaps."""
        floats = [np.float64, np.float32]
        X = validate_data(self, gaps_as_nan(X), reset=reset, accept_sparse="csr", dtype=floats)
        return sp.csr_array(X) if sp.issparse(X) else X

    def _normalized(self, X: Any, total: float | None) -> tuple[Any, float | None]:
        """Return ``X`` as ``log_normalize`` asks, and its total. An earlier ``total`` holds."""
        is_switch = isinstance(self.log_normalize, bool | np.bool_)
        if is_switch and not self.log_normalize:
            return X, None
        counts = chunks.to_coo(X) if sp.issparse(X) else X
        return normalized(counts, 1, total if is_switch else self.log_normalize)

    def _standardization(self) -> dict[str, Any]:
        """Return ``center``, ``weights`` and ``scale`` as `dcur.cx` takes them."""
        return {
            "center": _as_statistic("center", self.center),
            "weights": self.weights,
            "scale": _as_statistic("scale", self.scale),
        }

    def _of_samples(
        self, n_samples: int, target: Any, sample_weight: Any, is_batch: bool = False
    ) -> Any:
        """Return ``sample_weight`` times the classes' weights, (n_samples, 1), or None."""
        weights, class_weight = self.weights, self.class_weight
        if isinstance(weights, str) and weights == "balanced" and class_weight is None:
            weights, class_weight = None, weights
        if sample_weight is None and class_weight is None:
            return None
        if weights is not None:
            raise InputError(
                "weights does not go with sample_weight or class_weight. Leave it out: multiply "
                "the samples' weights into sample_weight, or give the features 1 / √weights as "
                "scale."
            )
        found = checked_sample_weight(sample_weight, n_samples)
        if class_weight is not None:
            found = found * class_factors(class_weight, target, found, is_batch)
        return found[:, None]

    def _summarize(self, batch: Any, target: Any, of_samples: Any) -> "dcur.Summary":
        """Summarize the first batch, in a form that further samples can be added to."""
        n_features = batch.shape[1]
        options = self._standardization()
        for name, value in options.items():
            if not np.ndim(value):
                continue
            if np.shape(value) not in ((n_features,), (1, n_features)):
                raise InputError(f"For partial_fit, give {name} one value for each feature.")
            options[name] = np.reshape(np.asarray(value), (1, n_features))
        if of_samples is not None:
            options["weights"] = of_samples
        seed = draw_seed(self.random_state)
        # Later batches may bring any number of samples, so only the features bound the count.
        max_rank = self._count(n_samples=n_features, n_features=n_features)
        return dcur.summarize(
            batch, max_rank=max_rank, grows="dim_0", target=target, seed=seed, **options
        )

    def _set_fitted_attributes(self, fit: "dcur.CX") -> None:
        """Copy what scikit-learn's users look for from a decomposition of samples × features."""
        n_features = fit.shape[1]
        by_importance = fit.table()[fit.dim]
        self.support_ = np.isin(np.arange(n_features), by_importance)
        self.ranking_ = np.zeros(n_features, int)
        self.ranking_[by_importance] = np.arange(len(by_importance)) + 1
        self.mean_ = _broadcastable(fit.mean)
        self.scale_ = _broadcastable(fit.scale)
        self.components_ = fit.X.to_numpy()
        self.error_ = fit.error
        if note := surplus.note(fit.provenance):
            warnings.warn(f"Among the features, {note}.", stacklevel=3)

    def transform(self, X: Any) -> Any:
        """Return the selected columns of ``X``."""
        return super().transform(gaps_as_nan(X))

    def inverse_transform(self, X: Any) -> Any:
        """Put the selected columns back in their places, with zeros for the others."""
        return super().inverse_transform(gaps_as_nan(X))

    def _count(self, n_samples: int, n_features: int) -> int:
        """Return how many features to select, and refuse more than data of this shape allows."""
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


def _with_batches(matrix: Any, batch: Any, center: Any) -> xr.DataArray:
    """Return the matrix with the coordinate ``batch``, whose means replace those of ``center``."""
    if center is not None and not (isinstance(center, int) and center == 0):
        raise InputError("batch centres each feature within the batches. Leave center out.")
    labels = np.asarray(batch)
    if labels.shape != matrix.shape[:1]:
        raise InputError(
            f"batch has the shape {labels.shape}. Give a label for each of the "
            f"{matrix.shape[0]:,} samples."
        )
    return as_labelled(matrix).assign_coords(batch=("dim_0", labels))


def _as_statistic(name: str, value: Any) -> Any:
    """Translate ``center`` or ``scale`` for `dcur.cx`, with True and names turned into axes."""
    if isinstance(value, bool | np.bool_):
        return 0 if value else None
    if not isinstance(value, str):
        return value
    if (axis := _AXES.get(value.removesuffix("s"))) is None:
        raise InputError(f'{name}={value!r} is not known. Use True, "sample" or "feature".')
    return axis


def _broadcastable(statistic: Any) -> Any:
    """Return a labelled mean or scale as an array that broadcasts to samples × features."""
    if statistic is None:
        return None
    values = statistic.to_numpy()
    return values[:, None] if statistic.dims == ("dim_0",) else values


def _as_target(y: Any, n_samples: int, are_classes: bool | None = None) -> Any:
    """Return ``y`` as a ``target`` for `dcur.cx`, as a Categorical where numbers are classes.

    ``are_classes`` is what an earlier batch has decided. With None, the values decide.
    """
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
    if are_classes is None:
        are_classes = values.dtype.kind in "iuf" and _look_like_classes(values)
    return pd.Categorical(values) if are_classes else values


def _look_like_classes(values: Any) -> bool:
    """Return whether a vector of numbers holds whole numbers with few distinct values."""
    distinct = np.unique(values[~np.isnan(values)])
    limit = _FEW_CLASSES
    if values.dtype.kind != "f":
        limit = max(limit, min(len(values) // _SAMPLES_PER_CLASS, _MAX_CLASSES))
    return len(distinct) <= limit and bool((distinct == distinct.round()).all())
