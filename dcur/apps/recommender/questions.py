"""Choose the questions, which are pairs of items for a user to compare."""

import numpy as np

from dcur.apps.recommender.ratings import answers_to
from dcur.linalg.matrices import Array
from dcur.progress_bars import tracked

# The search holds every user's answer to every candidate pair, so it tries only this many.
_CANDIDATE_PAIRS = 3000
# Answers are computed for this many pairs at a time, which bounds the temporary arrays.
_BATCH_PAIRS = 128
# An answer is taken to have noise of this variance. Without it, a question that nearly repeats
# the others would look useful.
_NOISE_VARIANCE = 0.01


def pair_count(n_items: int) -> int:
    """Return the number of unordered pairs of different items."""
    return n_items * (n_items - 1) // 2


def draw_pairs(n_items: int, count: int, rng: np.random.Generator) -> Array:
    """Draw ``count`` × 2 item positions uniformly, without repeats and without listing all pairs.

    The pair (i, j) with i < j has the number j (j − 1) / 2 + i, and it is numbers that are drawn.
    """
    numbers = rng.choice(pair_count(n_items), count, replace=False)
    starts = np.cumsum(np.arange(n_items))
    second = np.searchsorted(starts, numbers, "right")
    first = numbers - starts[second - 1]
    return np.column_stack([first, second])


def choose_pairs(ratings: Array, merits: Array, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` × 2 item positions, by forward selection for a regression of the merits.

    ``ratings`` and ``merits`` are users × items. Each step adds the pair whose answers explain the
    most of what the earlier pairs leave. This is a pivoted Cholesky factorisation of the answers'
    Gram matrix, which is never formed.
    """
    candidates = _candidate_pairs(merits, max(_CANDIDATE_PAIRS, 2 * count), rng)
    answers = np.empty((len(ratings), len(candidates)), np.float32, order="F")
    for start in range(0, len(candidates), _BATCH_PAIRS):
        batch = slice(start, start + _BATCH_PAIRS)
        answers[:, batch] = centred(answers_to(candidates[batch], ratings))
    noise = _NOISE_VARIANCE * len(ratings)

    # Both of these describe the part of each candidate's answers that the chosen ones leave.
    overlaps = answers.T @ centred(merits)  # candidates × items
    variances = np.einsum("ij,ij->j", answers, answers) + noise
    factor = np.zeros((count, len(candidates)), np.float32)
    chosen: list[int] = []
    for step in tracked(range(count), "choosing questions"):
        gains = np.einsum("ij,ij->i", overlaps, overlaps) / variances
        gains[chosen] = -1
        best = int(gains.argmax())
        chosen.append(best)
        pivot = np.sqrt(variances[best])
        gram_column = answers.T @ answers[:, best] - factor[:step].T @ factor[:step, best]
        factor[step] = gram_column / pivot
        overlaps -= np.outer(factor[step], overlaps[best] / pivot)
        variances = np.maximum(variances - factor[step] ** 2, noise)
    return candidates[chosen]


def centred(values: Array) -> Array:
    """Subtract each column's mean from a matrix, and put zeros in the place of NaN."""
    known = ~np.isnan(values)
    means = values.sum(axis=0, where=known) / known.sum(axis=0).clip(1)
    return np.subtract(values, means.astype(values.dtype), np.zeros_like(values), where=known)


def _candidate_pairs(merits: Array, count: int, rng: np.random.Generator) -> Array:
    """Return ``count`` distinct pairs, or all pairs if there are no more.

    Half are the pairs among the items on which opinions differ most. The rest are drawn from all.
    """
    n_items = merits.shape[1]
    if count >= pair_count(n_items):
        return draw_pairs(n_items, pair_count(n_items), rng)
    by_spread = np.argsort(-np.linalg.norm(centred(merits), axis=0), kind="stable")
    n_disputed = int(np.sqrt(count))  # these make about count / 2 pairs
    disputed = np.sort(by_spread[draw_pairs(n_disputed, pair_count(n_disputed), rng)], axis=1)
    pairs = np.concatenate([disputed, draw_pairs(n_items, count, rng)])
    _, first_occurrences = np.unique(pairs, axis=0, return_index=True)
    return pairs[np.sort(first_occurrences)][:count]
