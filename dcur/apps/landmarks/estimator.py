"""A scikit-learn transformer that approximates a kernel from chosen points."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from dcur.apps.landmarks.cholesky import NystromBasis, choose_landmarks
from dcur.apps.seeding import draw_seed
from dcur.engine import lazy
from dcur.engine.threads import single_threaded_blas
from dcur.engine.workers.resident import map_rows
from dcur.errors import InputError, check_count, check_size, require
from dcur.labels.gaps import gaps_as_nan
from dcur.models import surplus

require("sklearn", extra="sklearn", purpose="Landmarks")

from sklearn.base import (  # noqa: E402
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.metrics.pairwise import kernel_metrics  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from dcur.apps.landmarks.kernels import PairwiseKernel  # noqa: E402

# Kernel values are computed for this many samples at a time, which bounds the temporary arrays.
_BATCH_ROWS = 2**14


class Landmarks(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Features whose inner products approximate a kernel, from a few well-chosen points.

    It stands in for scikit-learn's ``Nystroem``, which draws its points uniformly. For k landmarks
    among n points it computes at most 6kn kernel values, and holds up to 5kn numbers while it
    fits. The points may be a Dask array: under a cluster those numbers then stay on the workers,
    and ``transform`` is lazy.

    Parameters
    ----------
    kernel
        A name that ``sklearn.metrics.pairwise_kernels`` knows, or a function of two points. It has
        to be positive semidefinite. With ``"precomputed"``, ``fit`` takes the kernel matrix, and
        ``transform`` the kernel between new points and all those of the fit.
    gamma, coef0, degree
        Parameters of a named kernel that has them. The defaults are scikit-learn's.
    kernel_params
        Further keyword arguments of the kernel.
    n_components
        How many landmarks, and so how many features.
    random_state
        The same seed gives the same landmarks, whatever the chunks.
    n_jobs
        As for ``pairwise_kernels``. Blocks of rows run on Dask's threads in any case.

    Attributes
    ----------
    components_
        The landmarks, as landmarks × features. They are rows of the training data.
    component_indices_
        Their row numbers. Past the numerical rank of the kernel, they go by the gain in volume.
    normalization_
        The inverse square root of the kernel among them, as landmarks × landmarks.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> points = np.array([[0.0]] * 98 + [[5.0], [9.0]])
    >>> sorted(dcur.apps.Landmarks(n_components=3).fit(points).components_.ravel().tolist())
    [0.0, 5.0, 9.0]
    """

    def __init__(
        self,
        kernel: str | Callable[..., float] = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose among the rows of samples × features: dense, sparse or lazy. ``y`` is ignored."""
        count = check_count("n_components", self.n_components)
        X = self._validated(X, reset=True)
        kernel = self._kernel(X)
        n = X.shape[0]
        if self.kernel == "precomputed" and X.shape[1] != n:
            raise InputError(f"A precomputed kernel has to be square; this one is {X.shape}.")
        if count > n:
            warnings.warn(
                f"n_components={count} is more than the {n} samples, so all of them are landmarks.",
                stacklevel=2,
            )
        seed = draw_seed(self.random_state)
        rows = sp.csr_array(X) if sp.issparse(X) else X
        with single_threaded_blas():
            basis, width = choose_landmarks(rows, kernel, min(count, n), seed)
        if note := surplus.note(surplus.provenance_of({"landmarks": (len(basis.ids), width)})):
            warnings.warn(f"For this kernel, {note}.", stacklevel=2)
        self.component_indices_ = basis.ids
        self.normalization_ = basis.inverse_root
        # Indexing X keeps the caller's kind of sparse matrix.
        self.components_ = X[basis.ids] if sp.issparse(X) else basis.points
        self._n_features_out = len(basis.ids)
        return self

    def transform(self, X: Any) -> Any:
        """Return features Z, samples × landmarks, with ``Z @ Z.T`` close to the kernel matrix.

        The result is lazy if ``X`` is.
        """
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        dtype = np.float32 if X.dtype == np.float32 else np.float64
        basis = NystromBasis(self.component_indices_, self.components_, self.normalization_)
        features = partial(_nystrom_features, self._kernel(X), basis, dtype)
        return map_rows(X, features, len(basis.ids), dtype) if lazy.is_lazy(X) else features(X)

    def _validated(self, X: Any, reset: bool) -> Any:
        """Return ``X`` as scikit-learn checks it. Lazy values are checked only when read."""
        X = gaps_as_nan(X)
        X = X.data if isinstance(X, xr.DataArray) and X.chunks else X
        if not lazy.is_lazy(X):
            floats = [np.float64, np.float32]
            return validate_data(self, X, accept_sparse="csr", dtype=floats, reset=reset)
        if X.ndim != 2 or not X.shape[1] > 0 or (reset and not X.shape[0] > 0):
            raise InputError(
                f"The data has shape {X.shape}. It has to be samples × features, with some of "
                "each; for sizes that are unknown, call compute_chunk_sizes() first."
            )
        return validate_data(self, X, skip_check_array=True, reset=reset)

    def _kernel(self, X: Any) -> PairwiseKernel:
        """Check the kernel's parameters, and return the kernel for data of this dtype and class."""
        named = {"gamma": self.gamma, "coef0": self.coef0, "degree": self.degree}
        given = {name: value for name, value in named.items() if value is not None}
        if callable(self.kernel) or self.kernel == "precomputed":
            if given:
                raise InputError(
                    f"{next(iter(given))} applies only to named kernels. Leave it out; a function "
                    "gets its arguments from kernel_params."
                )
        elif not isinstance(self.kernel, str) or self.kernel not in kernel_metrics():
            raise InputError(
                f"kernel={self.kernel!r} is not known. Use one of {sorted(kernel_metrics())}, "
                "'precomputed' or a function."
            )
        for name in given.keys() - {"coef0"}:
            check_size(name, given[name])
        # Only a precomputed kernel can have less than double precision.
        is_single = self.kernel == "precomputed" and X.dtype == np.float32
        rounding = float(np.finfo(np.float32 if is_single else np.float64).eps)
        options = {**(self.kernel_params or {}), **given}
        # For a csr_matrix, unlike a csr_array, * is the matrix product.
        sparse_kind = sp.csr_matrix if isinstance(X, sp.spmatrix) else sp.csr_array
        return PairwiseKernel(self.kernel, options, self.n_jobs, rounding, sparse_kind)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = self.kernel == "precomputed"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _nystrom_features(kernel: PairwiseKernel, basis: NystromBasis, dtype: Any, points: Any) -> Any:
    """Return K(points, S) K(S, S)^(−1/2) for the landmarks S, as points × landmarks."""
    points = kernel.checked(points)
    features = np.empty((points.shape[0], len(basis.ids)), dtype)
    for start in range(0, len(features), _BATCH_ROWS):
        rows = slice(start, start + _BATCH_ROWS)
        features[rows] = kernel.between(points[rows], basis.points, basis.ids) @ basis.inverse_root
    return features
