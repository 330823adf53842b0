"""Make a subset problem small: fewer columns in the target Y, and fewer rows in both X and Y."""

import numpy as np
import scipy.sparse as sp

from dcur.linalg.factor import gram, gram_root, top_directions, triangular
from dcur.linalg.matrices import Array, Matrix, adjoint, dense, is_sparse

# Chosen columns also capture part of the directions beyond their number, so the target keeps more.
_DIRECTIONS_PER_PICK = 4
_EXTRA_DIRECTIONS = 20
_NARROW_TARGET = 256  # columns; a target this narrow is cheap to search as it is
_LEAST_SAVING = 2  # a compression must divide the size by this, to repay its own cost


def compressed_factor(data: Matrix, rank: int) -> Array:
    """Return a narrow matrix that can replace ``data``, (m, p), as the target of ``rank`` picks.

    The loss depends on a target only through YYᴴ. So the leading left singular vectors, each
    times its value, give the loss of the best approximation of that width.
    """
    width = _DIRECTIONS_PER_PICK * rank + _EXTRA_DIRECTIONS
    if data.shape[1] <= max(_NARROW_TARGET, _LEAST_SAVING * width):
        return dense(data)
    directions = top_directions(adjoint(data), width)
    return directions.vectors * directions.values


def shorten(candidates: Matrix, target: Array, *, precise: bool) -> tuple[Array, Array]:
    """Return X, (m, n), and Y, (m, p), in an orthonormal basis of their joint span, if m is large.

    That leaves at most n + p rows, and keeps every inner product. ``precise`` asks for Householder
    QR. Otherwise the Gram matrix is used, which is quicker and keeps half of the digits.
    """
    count = candidates.shape[1]
    if len(target) <= _LEAST_SAVING * (count + target.shape[1]):
        return dense(candidates), target
    if not precise:
        cross = (candidates.T @ target.conj()).T
        both = gram_root(np.block([[gram(candidates), adjoint(cross)], [cross, gram(target)]]))
    elif is_sparse(candidates):
        both = triangular(sp.hstack([candidates, target]))
    else:
        both = triangular(np.hstack([candidates, target]))
    return both[:, :count], both[:, count:]
