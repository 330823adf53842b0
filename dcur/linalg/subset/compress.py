"""Small matrices that stand in for large ones in a choice of columns."""

import numpy as np
import scipy.sparse as sp

from dcur.linalg.factor import gram, gram_root, top_directions, triangular
from dcur.linalg.matrices import Array, Matrix, adjoint, dense, is_scipy


def compressed_factor(data: Matrix, rank: int) -> Array:
    """A narrow matrix that can stand in for ``data`` as the target of a choice of ``rank``."""
    width = 4 * rank + 20
    if data.shape[1] <= max(256, 2 * width):
        return dense(data)
    directions = top_directions(adjoint(data), width)
    return directions.vectors * directions.values


def shorten(candidates: Matrix, target: Array, *, precise: bool) -> tuple[Array, Array]:
    """Long columns rewritten in a basis of their joint span, which keeps all inner products."""
    count = candidates.shape[1]
    if len(target) <= 2 * (count + target.shape[1]):
        return dense(candidates), target
    if precise:
        join = sp.hstack if is_scipy(candidates) else np.hstack
        both = triangular(join([candidates, target]))
    else:
        cross = (candidates.T @ target.conj()).T
        both = gram_root(np.block([[gram(candidates), adjoint(cross)], [cross, gram(target)]]))
    return both[:, :count], both[:, count:]
