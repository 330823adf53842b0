"""The leading singular vectors of the unfolding, out of core."""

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
from dcur.linalg.matrices import Array, Indices, adjoint, double, inner, place_columns
from dcur.passes.gram_and_sketch import (
    added_pieces,
    gram_factor,
    is_large,
    prefers_transpose,
    sketch,
    sketch_height,
    suits_gram,
)
from dcur.passes.projection import project_on_product, times
from dcur.settings import check_limit, size_setting
from dcur.standardize.matrix import Standardized

_SETTLED = 1e-7  # how far the subspace may still move in a step
_MOST_STEPS = 12
_KRYLOV_STEPS = 10
_RESOLVED = 1e-3  # smaller singular values, over the first, lose digits in products with AᴴA


def leading_directions(A: Standardized, k: int, seed: int) -> Directions:
    """Up to k singular values, and their right vectors. Those that are rounding are left out."""
    if not prefers_transpose(A):
        return _right_vectors(A, k, seed).resolved()
    # The right vectors of Aᵀ are the conjugates of the left vectors of A.
    left = _right_vectors(A.T, k, seed)
    return exact_directions(place_columns(A.T.run(_Collect(left.vectors)))).resolved()


def _right_vectors(A: Standardized, k: int, seed: int) -> Directions:
    if suits_gram(A):
        return exact_directions(gram_factor(A, k)[0]).leading(k)
    return _iterate(A, k, seed)


def _iterate(A: Standardized, k: int, seed: int) -> Directions:
    width = min(4 * k + 20, *A.shape)
    check_limit("summary", 8 * width * A.shape[1], f"A basis of rank {width}", "Use a lower rank")
    sketched = sketch(A, sketch_height(A, k), seed)
    sketched = sketched.astype(double(sketched.dtype))
    narrow = max(2 * k, k + 10)
    room = min(A.shape) // 4, size_setting("limits.summary") // (16 * A.shape[1])
    if A.is_sparse and is_large(A) and narrow * _KRYLOV_STEPS <= min(room):
        found = _lanczos(A, top_directions(sketched, narrow).vectors, k)
        if found.values[k - 1] > _RESOLVED * found.values[0]:
            return exact_directions(project_on_product(A, found.vectors).data).leading(k)
    found = top_directions(sketched, width)
    for _ in range(_MOST_STEPS):
        before = found.vectors[:, :k]
        found = exact_directions(project_on_product(A, found.vectors).data)
        now = found.resolved().vectors[:, :k]
        if np.linalg.norm(now - before @ (adjoint(before) @ now)) < _SETTLED:
            break
    return found.leading(k)


def _lanczos(A: Standardized, start: Array, k: int) -> Directions:
    """Block Lanczos on AᴴA. A sparse pass costs arithmetic for each vector, and little reading, so
    it pays to carry few vectors and to keep those of every step."""
    n, width = start.shape
    basis = np.empty((n, width * _KRYLOV_STEPS), start.dtype, order="F")
    reduced = np.zeros((basis.shape[1],) * 2, start.dtype)  # the upper half of basisᴴ AᴴA basis
    block = start
    for end in range(width, basis.shape[1] + 1, width):
        known, last = basis[:, :end], slice(end - width, end)
        basis[:, last] = block
        block = place_columns(A.run(_NormalPass(block))).T
        reduced[:end, last] = adjoint(known) @ block
        block = block - known @ reduced[:end, last]
        ritz = gram_directions(adjoint(reduced[:end, :end]))
        block, residual = thin_qr(block)
        misses = np.linalg.norm(residual @ ritz.vectors[last, :k], axis=0)
        if (misses <= _SETTLED / 10 * ritz.values[:k] ** 2).all():
            break
        block, _ = thin_qr(block - known @ (adjoint(known) @ block))
    return Directions(ritz.values[: k + 10], known @ ritz.vectors[:, : k + 10])


class _NormalPass(TwoStagePass):
    """(AᴴA·thin)ᵀ, as pieces for `place_columns`."""

    label = "power step"

    def __init__(self, thin: Array) -> None:
        self.thin = np.ascontiguousarray(thin)

    def look(self, block: Block) -> Array:
        return times(block, self.thin)

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def block(self, block: Block, prepared: Array) -> list[tuple[Indices, Array]]:
        return [(block.columns.ids(), inner(prepared, block.values).conj())]

    def merge(self, summaries: Sequence[Any]) -> list[Any]:
        return added_pieces(summaries)


class ProductPass(Pass):
    """A pass that hands each panel's rows of A·thin to `finish`."""

    def __init__(self, thin: Array) -> None:
        self.thin = thin

    def block(self, block: Block, prepared: None) -> tuple[Array, Array]:
        return times(block, self.thin), block.row_flags

    def join(self, parts: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        terms, present = zip(*parts, strict=True)
        return np.add.reduce(terms), np.logical_or.reduce(present)

    def close(self, part: tuple[Array, Array], rows: BlockRange, prepared: None) -> Any:
        return self.finish(rows.ids(), *part)

    def finish(self, ids: Indices, products: Array, present: Array) -> Any:
        raise NotImplementedError


class _Collect(ProductPass):
    label = "singular vectors"

    def finish(self, ids: Indices, products: Array, present: Array) -> list[tuple[Indices, Array]]:
        return [(ids, products.T)]
