"""The leading singular values and right vectors of a matrix that need not fit in memory.

Few columns take one pass for the Gram matrix. Otherwise a sketch gives the start for subspace
iteration, or on large sparse data for block Lanczos, with a pass for each step.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass, TwoStagePass
from dcur.linalg.factor import (
    Directions,
    exact_directions,
    gram_directions,
    thin_qr,
    top_directions,
)
from dcur.linalg.matrices import Array, Indices, adjoint, dense, double, inner, place_columns
from dcur.passes.gram import gram_factor
from dcur.passes.projection import block_product, project_on_product
from dcur.passes.routes import is_large, prefers_transpose, suits_gram
from dcur.passes.sketch import Piece, add_pieces, sketch, sketch_height
from dcur.settings import check_limit, size_setting
from dcur.standardize.matrix import Standardized

_TOLERANCE = 1e-7  # how far the subspace may still move in a step
_MOST_POWER_STEPS = 12  # each is a pass
_MOST_LANCZOS_STEPS = 10  # each is a pass, and its vectors stay in memory
_OVERSAMPLING = 10  # further vectors, which speed up the convergence of the last wanted ones
_RESOLVED = 1e-3  # smaller singular values, over the first, lose digits in products with AᴴA
_BASIS_COPIES = 5  # the last basis, its product with A, and the factors and workspace of an SVD


def leading_directions(A: Standardized, k: int, seed: int) -> Directions:
    """Return up to k singular values and their right vectors, (n, k), without those of rounding."""
    if not prefers_transpose(A):
        return _right_vectors(A, k, seed).resolved()
    # The right vectors of Aᵀ are the conjugates of the left vectors of A.
    left = _right_vectors(A.T, k, seed)
    return exact_directions(transposed_product(A.T, left.vectors)).resolved()


def transposed_product(A: Standardized, thin: Array) -> Array:
    """Return (A·thin)ᵀ, of shape (k, m), from one pass."""
    return dense(place_columns(A.run(_TransposedProductPass(thin))))


def _right_vectors(A: Standardized, k: int, seed: int) -> Directions:
    """Return the k leading directions by the route that suits A, without transposing it."""
    if suits_gram(A):
        return exact_directions(gram_factor(A, k)).leading(k)
    width = min(4 * k + 2 * _OVERSAMPLING, *A.shape)
    nbytes = 8 * width * A.shape[1]
    what = f"A basis of rank {width}"
    check_limit("summary", nbytes, what, "Use a lower rank", peak=_BASIS_COPIES * nbytes)
    sketched = sketch(A, sketch_height(A, k), seed)
    sketched = sketched.astype(double(sketched.dtype))
    lanczos_width = max(2 * k, k + _OVERSAMPLING)
    if _suits_lanczos(A, lanczos_width):
        found = _lanczos(A, top_directions(sketched, lanczos_width).vectors, k)
        if found.values[k - 1] > _RESOLVED * found.values[0]:
            return exact_directions(project_on_product(A, found.vectors).data).leading(k)
    return _subspace_iteration(A, top_directions(sketched, width), k)


def _subspace_iteration(A: Standardized, found: Directions, k: int) -> Directions:
    """Refine some directions until the span of the first k stops moving."""
    for _ in range(_MOST_POWER_STEPS):
        before = found.vectors[:, :k]
        found = exact_directions(project_on_product(A, found.vectors).data)
        now = found.resolved().vectors[:, :k]
        if np.linalg.norm(now - before @ (adjoint(before) @ now)) < _TOLERANCE:
            break
    return found.leading(k)


def _suits_lanczos(A: Standardized, width: int) -> bool:
    """Tell whether to carry few vectors and keep those of every step.

    That pays for sparse data, whose passes cost arithmetic for each vector and little reading.
    """
    fitting_in_memory = size_setting("limits.summary") // (16 * A.shape[1])
    most_vectors = min(min(A.shape) // 4, fitting_in_memory)
    return A.is_sparse and is_large(A) and width * _MOST_LANCZOS_STEPS <= most_vectors


def _lanczos(A: Standardized, start: Array, k: int) -> Directions:
    """Return Ritz pairs from block Lanczos on AᴴA, with full reorthogonalisation.

    ``start``, (n, width), is orthonormal. The first k pairs have converged, if the steps sufficed.
    """
    n, width = start.shape
    basis = np.empty((n, width * _MOST_LANCZOS_STEPS), start.dtype, order="F")
    reduced = np.zeros((basis.shape[1],) * 2, start.dtype)  # the upper half of basisᴴ AᴴA basis
    block = start
    for end in range(width, basis.shape[1] + 1, width):
        last = slice(end - width, end)
        basis[:, last] = block
        known = basis[:, :end]
        block = dense(place_columns(A.run(_NormalPass(block)))).T
        reduced[:end, last] = adjoint(known) @ block
        block = block - known @ reduced[:end, last]
        ritz = gram_directions(adjoint(reduced[:end, :end]))
        block, coupling = thin_qr(block)
        residuals = np.linalg.norm(coupling @ ritz.vectors[last, :k], axis=0)
        if (residuals <= _TOLERANCE / 10 * ritz.values[:k] ** 2).all():
            break
        block, _ = thin_qr(block - known @ (adjoint(known) @ block))
    count = k + _OVERSAMPLING
    return Directions(ritz.values[:count], known @ ritz.vectors[:, :count])


class _NormalPass(TwoStagePass):
    """The pass whose summary is (AᴴA·thin)ᵀ, (k, n), as pieces for `place_columns`."""

    label = "power step"

    def __init__(self, thin: Array) -> None:
        self.thin = np.ascontiguousarray(thin)

    def look(self, block: Block) -> Array:
        return block_product(block, self.thin)

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def block(self, block: Block, prepared: Array) -> list[Piece]:
        return [(block.columns.ids(), inner(prepared, block.values).conj())]

    def merge(self, summaries: Sequence[Sequence[Piece]]) -> list[Piece]:
        return add_pieces(summaries)


class ProductPass(Pass):
    """A pass that hands each panel's rows of A·thin to `finish`."""

    def __init__(self, thin: Array) -> None:
        self.thin = thin

    def block(self, block: Block, prepared: None) -> tuple[Array, Array]:
        return block_product(block, self.thin), block.row_flags

    def join(self, parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        terms, present = zip(*parts, strict=True)
        return np.add.reduce(terms), np.logical_or.reduce(present)

    def close(self, part: tuple[Array, Array], rows: BlockRange, prepared: None) -> Any:
        return self.finish(rows.ids(), *part)

    def finish(self, ids: Indices, products: Array, present: Array) -> Any:
        """Return a panel's summary from its rows' numbers, products and flags for holding data."""
        raise NotImplementedError


class _TransposedProductPass(ProductPass):
    """The pass whose summary is (A·thin)ᵀ, (k, m), as pieces for `place_columns`."""

    label = "product"

    def finish(self, ids: Indices, products: Array, present: Array) -> list[Piece]:
        return [(ids, products.T)]
