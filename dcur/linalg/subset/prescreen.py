"""Thin out many rows to the few thousand from which a good choice can still be made.

Let V, (n, k), and σ, (k,), be the leading right singular vectors and values. For a row a,

    leverage = ‖aV / σ‖²,    noise = ‖a‖² − ‖aV‖²,    signal-to-noise ratio = leverage / noise.

A good row has a high ratio. But the rows of highest ratio may all point the same way, so they are
shared out among the directions, and as many again are drawn at random by leverage.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dcur.linalg.factor import Directions
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import (
    EPS,
    Array,
    Indices,
    Matrix,
    is_scipy,
    is_single,
    largest,
    product,
    row_energies,
    squared,
    take_rows,
    tiles,
)
from dcur.linalg.subset.feasible import Spacing

_LEAST_KEY = 1e-30  # keys are divided by, and a float32 draw can be zero
_SINGLE_RANGE = 1e-5  # float32 products resolve a direction whose σ is this share of the largest
_LEAST_SINGLE_VALUE = 1e-15  # so that 1/σ² stays within the range of float32
_RATED_PER_PLACE = 2  # rows of high ratio that are compared by direction, for each that is kept
_KEEP_PRODUCTS = 4  # with at most this many rows for each kept, most products are needed twice
_NOISE_ROUNDING = 16  # times ε and a row's energy: a smaller difference is rounding
_LEAST_SHRINKAGE = 1e-3  # of the mean noise, added to each row's, so that no ratio is unbounded
_FEW_DIMENSIONS = 4  # with about this many outside V, the mean says as much as a row's own noise
_WHITENING_FLOOR = 1e-6  # of the largest eigenvalue; whitening would magnify rounding below it


def random_keys_by_position(key: Key, count: int) -> Array:
    """Return a random key for each of ``count`` rows, from the standard exponential law."""
    return np.random.default_rng(key).standard_exponential(count, np.float32) + _LEAST_KEY


def random_keys_by_id(key: Key, ids: Indices) -> Array:
    """Return a standard exponential random key for each row, which depends only on its id.

    This is for rows that were themselves chosen: if rounding adds one, the others keep their keys.
    """
    return -np.log(uniforms(key, ids))


def prescreen(
    parts: Sequence[Matrix],
    directions: Directions,
    count: int,
    random_keys: Array,
    spacing: Spacing | None = None,
) -> Indices:
    """Return at most ``count`` rows, ascending, that between them express the directions well.

    The rows are those of ``parts``, one after another. Half are those with the best ratio along
    each direction. Half have the largest leverage over their exponential ``random_keys``. That is a
    draw by leverage without replacement, which keeps every rare direction and some ordinary rows.
    Under a ``spacing``, the best row of each neighbourhood comes before both.
    """
    height = sum(part.shape[0] for part in parts)
    if height <= count:
        return np.arange(height)
    directions = directions.resolved()
    if not directions.values.size:
        return np.arange(count) * height // count if spacing else np.arange(count)
    vectors, values = _in_working_precision(directions, parts)
    products: list[Array] | None = [] if height <= _KEEP_PRODUCTS * count else None
    leverage, noise = _leverage_and_noise(parts, vectors, values, products)
    ratios = leverage * (noise.mean() / noise)

    local = spacing.local_best(ratios, count // 2) if spacing else np.zeros(0, np.intp)
    count -= len(local)
    drawn = largest(leverage / random_keys, count // 2)
    rated = _union(height, largest(ratios, _RATED_PER_PLACE * count), drawn)
    if products:
        coordinates = take_rows(products, rated)
    else:
        coordinates = product(take_rows(parts, rated), vectors)
    signal = coordinates / values
    signal *= np.sqrt(noise.mean() / noise[rated])[:, None]
    strongest = rated[_strongest_by_direction(signal, count - len(drawn))]
    return _union(height, local, drawn, strongest)


def _in_working_precision(directions: Directions, parts: Sequence[Matrix]) -> tuple[Array, Array]:
    """Return V and σ, in single precision if the rows are and that resolves every direction."""
    vectors = directions.vectors
    values = directions.values
    dtype = np.result_type(*(part.dtype for part in parts))
    if is_single(dtype) and values[-1] > max(_SINGLE_RANGE * values[0], _LEAST_SINGLE_VALUE):
        vectors = vectors.astype(dtype)
    return np.ascontiguousarray(vectors), values.astype(vectors.real.dtype)


def _union(height: int, *parts: Indices) -> Indices:
    """Return the ascending union of some sets of rows, without a sort."""
    is_member = np.zeros(height, bool)
    is_member[np.concatenate(parts)] = True
    return np.flatnonzero(is_member)


def _row_tiles(parts: Sequence[Matrix]) -> Iterator[Matrix]:
    """Yield all rows in order: a sparse part whole, and any other in tiles that fit the cache."""
    for part in parts:
        if is_scipy(part):
            yield part
        else:
            yield from (part[rows] for rows in tiles(part.shape))


def _leverage_and_noise(
    parts: Sequence[Matrix], vectors: Array, values: Array, products: list[Array] | None
) -> tuple[Array, Array]:
    """Return the leverage and the noise of each row. Each tile's aV is appended to ``products``."""
    height = sum(part.shape[0] for part in parts)
    leverage, inside, energies = np.empty((3, height), values.dtype)
    weights = values**-2
    ones = np.ones_like(values)
    start = 0
    for tile in _row_tiles(parts):
        rows = slice(start, start + tile.shape[0])
        start = rows.stop
        energies[rows] = row_energies(tile)  # first: it streams the tile into the cache faster
        coordinates = product(tile, vectors)
        if products is not None:
            products.append(coordinates)
        squares = squared(coordinates)
        leverage[rows] = squares @ weights
        inside[rows] = squares @ ones
    precision = max((np.finfo(part.dtype) for part in parts), key=lambda limits: limits.eps)
    floor = _NOISE_ROUNDING * precision.eps * energies
    noise = np.maximum(energies - inside, floor)
    if precision.eps == EPS and (energies - inside).sum() <= floor.sum():
        # V spans the rows. Their rounding grows with their norms, and would hide the large ones.
        noise[:] = noise.mean()
    # Seen in only a few further dimensions, a row's noise is mostly chance; lean on the mean then.
    shrinkage = (_FEW_DIMENSIONS / (len(vectors) - len(values) + 1)) ** 2
    noise += max(_LEAST_SHRINKAGE, shrinkage) * noise.mean() + precision.tiny
    return leverage, noise


def _strongest_by_direction(signal: Array, count: int) -> Indices:
    """Return ``count`` rows of ``signal``, (rows, k), that are strong once it is whitened.

    Half of the places are shared evenly among the k directions. The rest go by the rows' norms.
    """
    # Whitening stops the directions that most rows share from taking every place.
    eigenvalues, axes = np.linalg.eigh(signal.conj().T @ signal)
    floor = _WHITENING_FLOOR * eigenvalues[-1] + np.finfo(eigenvalues.dtype).tiny
    whitening = (axes / np.sqrt(eigenvalues.clip(floor))) @ axes.conj().T
    squares = squared(signal @ whitening)
    scores = squares.sum(axis=1)
    each = max(1, count // (2 * squares.shape[1]))
    for along_direction in squares.T:
        scores[largest(along_direction, each)] = np.inf
    return largest(scores, count)
