"""AᴴA summed over blocks of rows, each in the cheapest precision that resolves its error.

A rank-k approximation of the whole leaves, in every block, at least that block's own rank-k
tail. So if each block's rounding is far below its tail, the sum resolves the error of the whole,
and nothing has to be read again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dcur.linalg.factor import (
    GRAM_RESOLUTION,
    GRAM_TILE_ROWS,
    Directions,
    exact_directions,
    gram,
    gram_directions,
    gram_root,
    is_small_gram,
    top_directions,
    triangular,
)
from dcur.linalg.matrices import (
    Array,
    Matrix,
    adjoint,
    double,
    energy,
    is_single,
    is_sparse,
    repeated,
    tiles,
)
from dcur.linalg.rounding import evenly_spaced, single_resolution

_CHEAP_QR = 2**24  # below this many operations, precision costs nothing
_MOST_ADDED_ENERGY = 16  # times its trace: what a Gram matrix can take in and keep its resolution
_SINGLE_ASPECT = 16  # rows for each column, above which float32 repays its trial on a sample
_SAMPLE_ASPECT = 4  # rows for each column, so that a sample has about the block's spectrum
_LEAST_SAMPLE = 1024  # rows, so that rounding adds up in a sample as it does in the block
_SAMPLE_MARGIN = 2  # the factor by which the block may differ from its sample


class _GramAttempt(NamedTuple):
    """A way to form a block's Gram matrix, and the least share of the energy that it resolves."""

    compute: Callable[[], Array]
    resolution: float


@dataclass(frozen=True)
class Moments:
    """The second moments AᴴA = gram + rootᴴ·root, of shape (n, n). Either term may be absent.

    Blocks that a Gram matrix cannot resolve go into the root, which keeps twice as many digits.
    """

    gram: Array | None = None
    root: Array | None = None

    @staticmethod
    def merge(parts: Sequence["Moments"]) -> "Moments":
        """Return the moments of the parts' rows together."""
        grams = [part.gram for part in parts if part.gram is not None]
        roots = [part.root for part in parts if part.root is not None]
        return Moments(
            sum(grams[1:], grams[0]) if grams else None,
            triangular(np.concatenate(roots)) if roots else None,
        )

    def changed(self, factors: Array, rows: Array) -> "Moments":
        """Return the moments of A·diag(factors), with the further ``rows``, (k, n), below it."""
        products = None if self.gram is None else self.gram * np.outer(factors, factors)
        roots = [] if self.root is None else [self.root * factors]
        if products is not None and energy(rows) <= _MOST_ADDED_ENERGY * products.trace().real:
            products += gram(rows)
        elif rows.any():
            roots.append(rows)
        return Moments(products, np.concatenate(roots) if roots else None)

    def factor(self) -> Array:
        """Return F with FᴴF = AᴴA. It can replace A wherever only columns are combined."""
        roots = [] if self.gram is None else [gram_root(self.gram)]
        if self.root is not None:
            roots.append(self.root)
        return triangular(np.concatenate(roots))

    def directions(self, rank: int | None) -> Directions:
        """Return about the leading ``rank`` directions of A, or with None exactly all of them."""
        if self.root is not None:
            factor = self.factor()
            return exact_directions(factor) if rank is None else top_directions(factor, rank)
        assert self.gram is not None
        if rank is None or is_small_gram(len(self.gram), rank):
            return gram_directions(self.gram).leading(rank or len(self.gram))
        found = top_directions(self.gram, rank)
        return Directions(np.sqrt(found.values), found.vectors)


def block_moments(block: Matrix, rank: int | None, *, rough: bool) -> tuple[Moments, Directions]:
    """Return moments that resolve the error at ``rank`` (None: at any rank), and their directions.

    A float32 Gram matrix is tried if ``rough`` allows it, then a float64 one, and last Householder
    QR.
    """
    rows, n = block.shape
    if rows > n and rows * n * n > _CHEAP_QR:
        attempts = [_GramAttempt(partial(gram, block), GRAM_RESOLUTION)]
        if rough and rows > _SINGLE_ASPECT * n and is_single(block.dtype) and not is_sparse(block):
            attempts = _attempts_in_single(block, rank) + attempts
        for attempt in attempts:
            moments = Moments(attempt.compute())
            directions = moments.directions(rank)
            if _resolves(moments, directions, attempt.resolution):
                return moments, directions
    moments = Moments(root=triangular(block))
    return moments, moments.directions(rank)


def _attempts_in_single(block: Array, rank: int | None) -> list[_GramAttempt]:
    """Return the float32 route that a sample of the rows suggests will do, if there is one."""
    rows, n = block.shape
    sample = np.ascontiguousarray(
        block[evenly_spaced(rows, max(_SAMPLE_ASPECT * n, _LEAST_SAMPLE))]
    )
    moments = Moments(gram(sample[evenly_spaced(len(sample), _SAMPLE_ASPECT * n)]))
    directions = moments.directions(rank)
    resolution = single_resolution(sample, sample)
    if _resolves(moments, directions, _SAMPLE_MARGIN * resolution):
        return [_GramAttempt(partial(gram, block, block.dtype), resolution)]
    # Where a mean holds most of the energy, only the rest need be rounded.
    mean = sample.mean(axis=0)
    rest = sample - mean
    share = energy(rest) / (energy(sample) or 1)
    resolution = max(single_resolution(rest, rest) * share, GRAM_RESOLUTION)
    if _resolves(moments, directions, _SAMPLE_MARGIN * resolution):
        return [_GramAttempt(partial(_shifted_gram, block, mean, share), resolution)]
    return []


def _shifted_gram(block: Array, mean: Array, share: float) -> Array:
    """Return AᴴA from single-precision products of D = A − 1·μ, where μ is the row ``mean``.

    AᴴA = DᴴD + X + Xᴴ, with X = μᴴ(1ᵀD + m·μ / 2) for m rows. If D turns out to hold much more than
    ``share`` of the energy, its rounding is too large, and AᴴA is formed again in double precision.
    """
    wide = double(block.dtype)
    products = np.zeros((len(mean), len(mean)), wide)
    sums = np.zeros(len(mean), wide)
    means = repeated(mean, block.shape, GRAM_TILE_ROWS) if block.flags.c_contiguous else mean[None]
    for rows in tiles(block.shape, GRAM_TILE_ROWS):
        tile = block[rows]
        tile = tile - means[: len(tile)]
        products += adjoint(tile) @ tile
        sums += np.ones(len(tile), tile.dtype) @ tile
    shift = mean.astype(wide)
    cross = np.outer(shift.conj(), sums + len(block) / 2 * shift)
    total = products + cross + adjoint(cross)
    if products.trace().real <= _SAMPLE_MARGIN * share * total.trace().real:
        return total
    return gram(block)


def _resolves(moments: Moments, directions: Directions, resolution: float) -> bool:
    """Return whether the energy outside the directions is at least ``resolution`` of the whole."""
    assert moments.gram is not None
    energies = moments.gram.diagonal().real
    # With every non-zero column chosen the error is zero, whatever the rounding.
    kept = directions.values[: max(np.count_nonzero(energies) - 1, 0)]
    return bool(energies.sum() - kept @ kept >= resolution * energies.sum())


def pool_means(weights: Array, means: Array) -> tuple[Array, Array]:
    """Return the mean of several parts, and the rows that moving each part to that mean adds.

    ``means`` has the shape (parts, …, n) and ``weights`` (parts, …, 1). The rows are
    √weight · (a part's mean − the common mean), in the shape of ``means``. The scatter of the whole
    is their Gram matrix plus the parts' own scatters (Chan, Golub and LeVeque).
    """
    has_weight = weights > 0
    means = np.where(has_weight, means, 0)
    # Measured from one of the means, what is constant stays exactly so.
    origin = np.take_along_axis(means, has_weight.argmax(axis=0)[None], 0)[0]
    total = weights.sum(axis=0)
    mean = origin + (weights * (means - origin)).sum(axis=0) / np.where(total > 0, total, 1)
    return mean, np.sqrt(weights) * (means - mean)
