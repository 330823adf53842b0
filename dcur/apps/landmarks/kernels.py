"""scikit-learn's kernels, in the form that the search for landmarks takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils import check_array
from sklearn.utils.extmath import row_norms

from dcur.errors import InputError


@dataclass(frozen=True)
class PairwiseKernel:
    """Values are computed in double precision: the search takes small differences of them."""

    metric: str | Callable[..., float]
    options: Mapping[str, Any]
    n_jobs: int | None
    rounding: float

    def checked(self, points: Any) -> Any:
        kept = [np.float64, np.float32]
        return check_array(points, accept_sparse="csr", dtype=kept, ensure_min_samples=0)

    def between(self, points: Any, others: Any, other_ids: NDArray[Any]) -> NDArray[Any]:
        if self.metric == "precomputed":
            values = points[:, other_ids]
            return (values.toarray() if sp.issparse(values) else values).astype(float)
        points, others = points.astype(float), others.astype(float)
        if self.metric == "rbf" and not (sp.issparse(points) or sp.issparse(others)):
            # scikit-learn expands ‖x − y‖², which loses the digits of points far from the origin.
            centre = np.median(others, axis=0)
            points, others = points - centre, others - centre
        return self._pairwise(points, others)

    def diagonal(self, points: Any, ids: NDArray[Any]) -> NDArray[Any]:
        """k(x, x) for each point, and no other value."""
        if self.metric == "precomputed":
            return np.asarray(points[np.arange(len(ids)), ids], float).ravel()
        points = points.astype(float)
        if callable(self.metric):
            rows = (points[[i]] if sp.issparse(points) else points[i] for i in range(len(ids)))
            return _finite(np.ravel([self.metric(x, x, **self.options) for x in rows]))
        if self.metric in ("rbf", "laplacian", "chi2", "additive_chi2"):
            return np.repeat(self._pairwise(points[:1], points[:1]), len(ids))
        lengths = row_norms(points, squared=True)
        if self.metric == "cosine":
            return (lengths > 0).astype(float)
        # The others are functions of x · y, so pairs (‖x‖², 0, …) and (1, 0, …) stand in.
        shape = len(ids), points.shape[1]
        stand_ins = sp.csr_array((lengths, (np.arange(len(ids)), np.zeros(len(ids), int))), shape)
        return self._pairwise(stand_ins, np.eye(1, shape[1]))[:, 0]

    def _pairwise(self, points: Any, others: Any) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            values = pairwise_kernels(
                points, others, self.metric, filter_params=True, n_jobs=self.n_jobs, **self.options
            )
        return _finite(values)


def _finite(values: NDArray[Any]) -> NDArray[Any]:
    if not np.isfinite(values).all():
        raise InputError("The kernel gave NaN or infinity. Scale the data, or change the kernel.")
    return values.astype(float, copy=False)
