"""Thin out many rows to the few thousand from which a good choice can still be made."""

from collections.abc import Sequence

import numpy as np

from dcur.linalg.factor import Directions
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import (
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


def luck_by_position(key: Key, count: int) -> Array:
    return np.random.default_rng(key).standard_exponential(count, np.float32) + 1e-30


def luck_by_id(key: Key, ids: Indices) -> Array:
    """For rows that were themselves chosen: if rounding adds one, the others keep their luck."""
    return -np.log(uniforms(key, ids))


def prescreen(
    parts: Sequence[Matrix],
    directions: Directions,
    count: int,
    luck: Array,
    spacing: Spacing | None = None,
) -> Indices:
    """At most ``count`` rows that can, between them, express the leading directions well.

    The rows are those of ``parts``, one after another. Half are the rows with most signal for
    their noise along each direction. The rest are drawn by leverage and each row's ``luck``, which
    keeps every rare direction and also a share of the ordinary rows. Under a ``spacing``, the
    clearest row of each neighbourhood comes before both.
    """
    height = sum(part.shape[0] for part in parts)
    if height <= count:
        return np.arange(height)
    directions = directions.resolved()
    if not directions.values.size:
        return np.arange(count) * height // count if spacing else np.arange(count)
    vectors, values = directions.vectors, directions.values
    dtype = np.result_type(*(part.dtype for part in parts))
    if is_single(dtype) and values[-1] > max(1e-5 * values[0], 1e-15):
        vectors = vectors.astype(dtype)
    vectors = np.ascontiguousarray(vectors)
    values = values.astype(vectors.real.dtype)
    # Where most rows will be looked at twice, their products are worth keeping.
    products: list[Array] | None = [] if height <= 4 * count else None
    leverage, noise = _leverage_and_noise(parts, vectors, values, products)

    clarity = leverage * (noise.mean() / noise)
    local = spacing.local_best(clarity, count // 2) if spacing else np.zeros(0, np.intp)
    count -= len(local)
    drawn = largest(leverage / luck, count // 2)
    field = _union(height, largest(clarity, 2 * count), drawn)
    along = take_rows(products, field) if products else product(take_rows(parts, field), vectors)
    signal = along / values
    signal *= np.sqrt(noise.mean() / noise[field])[:, None]
    return _union(height, local, drawn, field[_spread(signal, count - len(drawn))])


def _union(height: int, *parts: Indices) -> Indices:
    flags = np.zeros(height, bool)
    flags[np.concatenate(parts)] = True
    return np.flatnonzero(flags)


def _leverage_and_noise(
    parts: Sequence[Matrix], vectors: Array, values: Array, products: list[Array] | None
) -> tuple[Array, Array]:
    """Per row: its leverage along the directions, and its energy outside them."""
    leverage, signal, energies = np.empty((3, sum(part.shape[0] for part in parts)), values.dtype)
    weights, ones, done = values**-2, np.ones_like(values), 0
    for part in parts:
        for rows in [part] if is_scipy(part) else (part[tile] for tile in tiles(part.shape)):
            here = slice(done, done := done + rows.shape[0])
            energies[here] = row_energies(rows)  # first: it streams the tile into the cache faster
            shares = squared(along := product(rows, vectors))
            if products is not None:
                products.append(along)
            leverage[here], signal[here] = shares @ weights, shares @ ones
    precision = max((np.finfo(part.dtype) for part in parts), key=lambda kind: kind.eps)
    noise = np.maximum(energies - signal, 16 * precision.eps * energies)
    # Seen in only a few further columns, a row's noise is mostly luck; lean on the mean then.
    doubt = (4 / (len(vectors) - len(values) + 1)) ** 2
    noise += max(1e-3, doubt) * noise.mean() + precision.tiny
    return leverage, noise


def _spread(signal: Array, count: int) -> Indices:
    """The strongest rows, shared out evenly among the directions."""
    # Whitening again stops the directions that most rows share from taking every place.
    strengths, axes = np.linalg.eigh(signal.conj().T @ signal)
    strengths = strengths.clip(1e-6 * strengths[-1] + np.finfo(strengths.dtype).tiny)
    shares = squared(signal @ ((axes / np.sqrt(strengths)) @ axes.conj().T))
    scores = shares.sum(axis=1)
    for column in shares.T:
        scores[largest(column, max(1, count // (2 * shares.shape[1])))] = np.inf
    return largest(scores, count)
