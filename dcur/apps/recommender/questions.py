"""Which pairs of items to ask about."""

import numpy as np

from dcur.apps.recommender.ratings import Array, answers_to

_CANDIDATES = 3000
_NOISE = 0.01  # per user; keeps a question that nearly repeats the others from looking useful


def pair_count(n_items: int) -> int:
    return n_items * (n_items - 1) // 2


def draw_pairs(n_items: int, count: int, rng: np.random.Generator) -> Array:
    """``count`` distinct pairs of positions, uniformly, without listing all pairs."""
    numbers = rng.choice(pair_count(n_items), count, replace=False)
    starts = np.cumsum(np.arange(n_items))
    second = np.searchsorted(starts, numbers, "right")
    return np.column_stack([numbers - starts[second - 1], second])


def choose_pairs(ratings: Array, merits: Array, count: int, rng: np.random.Generator) -> Array:
    """Pairs one after another, each the one whose answers tell most more about the merits."""
    candidates = _candidates(merits, max(_CANDIDATES, 2 * count), rng)
    answers = np.empty((len(ratings), len(candidates)), np.float32, order="F")
    for start in range(0, len(candidates), 128):
        some = slice(start, start + 128)
        answers[:, some] = centred(answers_to(candidates[some], ratings))
    noise = _NOISE * len(ratings)
    # A pivoted Cholesky factorisation of the answers' Gram matrix, which is never formed.
    overlaps = answers.T @ centred(merits)
    variances = np.einsum("ij,ij->j", answers, answers) + noise
    factor = np.zeros((count, len(candidates)), np.float32)
    chosen: list[int] = []
    for step in range(count):
        gains = np.einsum("ij,ij->i", overlaps, overlaps) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        spread = np.sqrt(variances[best])
        shared = answers.T @ answers[:, best] - factor[:step].T @ factor[:step, best]
        factor[step] = shared / spread
        overlaps -= np.outer(factor[step], overlaps[best] / spread)
        variances = np.maximum(variances - factor[step] ** 2, noise)
    return candidates[chosen]


def centred(values: Array) -> Array:
    """Less each column's mean, with zeros for the gaps."""
    known = ~np.isnan(values)
    means = values.sum(axis=0, where=known) / known.sum(axis=0).clip(1)
    return np.subtract(values, means.astype(values.dtype), np.zeros_like(values), where=known)


def _candidates(merits: Array, count: int, rng: np.random.Generator) -> Array:
    """Half from among the items on which opinions differ most, and half from all."""
    n_items = merits.shape[1]
    if count >= pair_count(n_items):
        return draw_pairs(n_items, pair_count(n_items), rng)
    disputed = np.argsort(-np.linalg.norm(centred(merits), axis=0), kind="stable")
    few = int(np.sqrt(count))
    among_few = np.sort(disputed[draw_pairs(few, pair_count(few), rng)], axis=1)
    pairs = np.concatenate([among_few, draw_pairs(n_items, count, rng)])
    return pairs[np.sort(np.unique(pairs, axis=0, return_index=True)[1])][:count]
