"""The kernels of scikit-learn, behind the interface that pivoted Cholesky needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import Kernel
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_array
from sklearn.utils.extmath import row_norms

from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices

# These kernels have the same k(x, x) at every point.
_CONSTANT_DIAGONAL = ("rbf", "laplacian", "chi2", "additive_chi2")


@dataclass(frozen=True)
class PairwiseKernel:
    """A kernel that ``pairwise_kernels`` evaluates, or a precomputed kernel matrix.

    Values are computed in double precision, because the factorisation takes small differences of
    them. For a precomputed kernel, a point is its row of the kernel matrix.
    """

    metric: str | Callable[..., float]
    options: Mapping[str, Any]  # keyword arguments of the metric
    n_jobs: int | None
    rounding: float  # the relative precision of the values
    sparse_kind: Callable[[Any], Any] = sp.csr_array  # the class in which a function gets rows

    def checked(self, points: Any) -> Any:
        """Return the points as a dense or CSR matrix of finite floats, or refuse them."""
        floats = [np.float64, np.float32]
        return check_array(points, accept_sparse="csr", dtype=floats, ensure_min_samples=0)

    def between(self, points: Any, others: Any, other_ids: Indices) -> Array:
        """Return k(x, y) as points × others. ``other_ids`` are the row numbers of ``others``."""
        if self.metric == "precomputed":
            values = points[:, other_ids]
            return (values.toarray() if sp.issparse(values) else values).astype(float)
        points = self._as_given(points)
        others = self._as_given(others)
        if self.metric == "rbf" and not (sp.issparse(points) or sp.issparse(others)):
            # scikit-learn expands ‖x − y‖², which loses the digits of points far from the origin.
            centre = np.median(others, axis=0)
            points = points - centre
            others = others - centre
        return self._pairwise(points, others)

    def diagonal(self, points: Any, ids: Indices) -> Array:
        """Return k(x, x) for each point, without computing any value off the diagonal."""
        n_points = len(ids)
        if self.metric == "precomputed":
            return np.asarray(points[np.arange(n_points), ids], float).ravel()
        points = self._as_given(points)
        if isinstance(self.metric, Kernel):  # these take matrices of points, not single ones
            return _check_finite(self.metric.diag(points))
        if callable(self.metric):
            rows = (points[[i]] if sp.issparse(points) else points[i] for i in range(n_points))
            return _check_finite(np.ravel([self.metric(x, x, **self.options) for x in rows]))
        if self.metric in _CONSTANT_DIAGONAL:
            return np.repeat(self._pairwise(points[:1], points[:1]), n_points)
        squared_norms = row_norms(points, squared=True)
        if self.metric == "cosine":
            return (squared_norms > 0).astype(float)
        # The other kernels are functions of x · y, so k(x, x) = k(‖x‖² e₁, e₁).
        n_features = points.shape[1]
        first_column = (np.arange(n_points), np.zeros(n_points, int))
        along_e1 = sp.csr_array((squared_norms, first_column), (n_points, n_features))
        return self._pairwise(along_e1, np.eye(1, n_features))[:, 0]

    def _as_given(self, points: Any) -> Any:
        """Return points in double precision, and sparse ones in the caller's class."""
        points = points.astype(float)
        return self.sparse_kind(points) if sp.issparse(points) else points

    def _pairwise(self, points: Any, others: Any) -> Array:
        """Call scikit-learn, with one error in the place of NumPy's warnings of overflow."""
        with np.errstate(all="ignore"):
            values = pairwise_kernels(
                points, others, self.metric, filter_params=True, n_jobs=self.n_jobs, **self.options
            )
        return _check_finite(values)


def _check_finite(values: Array) -> Array:
    """Return kernel values in double precision, and refuse NaN and infinity."""
    if not np.isfinite(values).all():
        raise InputError("The kernel gave NaN or infinity. Scale the data, or change the kernel.")
    return values.astype(float, copy=False)
