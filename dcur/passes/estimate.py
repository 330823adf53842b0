"""The error of an approximation from a sample of entries, without reading every chunk.

Entries *at hand* are those of the chunks in memory; of a function or an array in memory, all. They
are drawn by importance. Of the other, *distant* chunks a few are drawn uniformly. Each of those
counts as one observation, so the interval allows for how much chunks differ, and does not rest on
the chunks that the method chose to read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.entries import Axes, Entries, Index
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import Array, Indices, double, row_energies, squared

# A sample takes this share of the entries read so far, and of the distant chunks, within limits.
# So it adds little to the cost of the method.
_COST_SHARE = 0.25
_FEWEST_ENTRIES = 1000
_MOST_ENTRIES = 10_000
_FEWEST_OF_SMALL_DATA = 64  # where that share of the whole tensor is less than the above
_FEWEST_CHUNKS = 4
_MOST_CHUNKS = 32
_LEAST_SHARE_AT_HAND = 0.05  # bounds the draws that are made up for those in distant chunks
_ON_DIAGONAL = 0.1  # the share of a square matrix's sample that lies on its diagonal


@dataclass(frozen=True)
class AxisScores:
    """A score for each combination of positions along some ``axes``, in C order."""

    axes: Axes
    scores: Array


@dataclass(frozen=True)
class EntrySample:
    """k entries at paired positions. Each array has shape (k,).

    Each entry stands for ``weights`` entries of the tensor. Those with one number in ``groups``
    make one observation; the observations are independent and identically distributed.
    """

    index: tuple[Indices, ...]
    values: Array
    weights: Array
    groups: Indices

    def estimate(self, approximations: Array) -> ErrorEstimate | None:
        """Estimate the relative error, or return None if nearly all of the sample is missing."""
        present = ~np.isnan(self.values)
        if present.sum() < 2:
            return None
        values = self.values[present].astype(double(self.values.dtype))
        approximations = approximations[present]
        unit = max(np.abs(values).max(), np.abs(approximations).max()) or 1.0  # against overflow

        def group_norms(entries: Array) -> Array:
            energies = self.weights[present] * squared(entries / unit)
            return np.sqrt(np.bincount(self.groups[present], energies, self.groups.max() + 1))

        norms = group_norms(values)
        # As an imaginary part, a tiny residual is not lost in rounding when it is added.
        return estimate(norms, norms + 1j * group_norms(values - approximations))


def leverage(lines: Array, rank: int) -> Array:
    """Return the leverage score, (n,), of each position of some ``lines``, (k, n).

    That of position j is Σ_{t≤rank} |v_t[j]|², for their right singular vectors. NaNs count as 0.
    """
    lines = np.nan_to_num(lines.astype(double(lines.dtype)))
    peak = np.abs(lines).max(initial=0)
    if not peak:
        return np.zeros(lines.shape[1])
    return row_energies(top_directions(lines / peak, rank).resolved().vectors)


def cheap_to_read(entries: Entries, index: Index) -> Array:
    """Flag those of some entries that are at hand, and the first few of the others."""
    is_cheap = entries.is_at_hand(index)
    is_cheap[np.flatnonzero(~is_cheap)[:_FEWEST_CHUNKS]] = True
    return is_cheap


def draw_sample(
    entries: Entries,
    importance: Sequence[AxisScores],
    rng: np.random.Generator,
    *,
    thorough: bool = False,
) -> EntrySample:
    """Draw and read a sample, the largest if ``thorough``. ``importance`` has each axis once."""
    size = float(np.prod(entries.shape, dtype=float))
    wanted = np.clip(_COST_SHARE * entries.asked, _FEWEST_ENTRIES, _MOST_ENTRIES)
    wanted = _MOST_ENTRIES if thorough else wanted
    count = int(max(min(wanted, _COST_SHARE * size), _FEWEST_OF_SMALL_DATA))

    corners, shapes = entries.distant_chunks()
    share_at_hand = 1 - np.prod(shapes, axis=1, dtype=float).sum() / size
    draws = int(count / max(share_at_hand, _LEAST_SHARE_AT_HAND))
    index, probabilities = _by_importance(entries.shape, importance, draws, rng)
    at_hand = entries.is_at_hand(list(index))
    index = index[:, at_hand]
    weights = 1 / (draws * probabilities[at_hand])
    groups = np.flatnonzero(at_hand)

    if len(corners):
        n_chunks = np.clip(int(_COST_SHARE * len(corners)), _FEWEST_CHUNKS, _MOST_CHUNKS)
        visited = rng.permutation(len(corners))[:n_chunks]
        rounds, visits = np.divmod(np.arange(count), len(visited))
        chunks = visited[visits]  # of each entry; the visited chunks take turns
        distant = corners[chunks] + rng.integers(shapes[chunks])
        index = np.concatenate([index, distant.T], axis=1)
        weights = np.concatenate([weights, shapes[chunks].prod(axis=1) * len(corners) / count])
        if len(visited) < len(corners):
            groups = np.concatenate([groups, visits]) % len(visited)
        else:
            # The choice of chunks adds no variance, so an observation is an entry from each.
            groups = np.concatenate([groups, rounds]) % (count // len(visited))
    return EntrySample(tuple(index), entries.at(list(index)), weights, groups)


def _by_importance(
    shape: tuple[int, ...], importance: Sequence[AxisScores], count: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """Draw positions, (d, count), and return them with the probability of each, (count,)."""
    marginals = []
    for group in importance:
        # Mostly uniform, so that no entry's weight is over four times a uniform sample's.
        mixed = group.scores / (group.scores.sum() or 1) + (len(importance) - 1) / len(group.scores)
        marginals.append(mixed / mixed.sum())
    drawn = [rng.choice(len(p), count, p=p) for p in marginals]

    # A kernel or a covariance often has a diagonal unlike the rest, which chance would miss.
    is_square = len(marginals) == 2 and len(marginals[0]) == len(marginals[1])
    share = _ON_DIAGONAL if is_square else 0
    if is_square:
        moved = rng.random(count) < share
        drawn[1][moved] = drawn[0][moved]
    independent = np.prod([p[at] for p, at in zip(marginals, drawn, strict=True)], axis=0)
    probabilities = (1 - share) * independent
    probabilities += share * (drawn[0] == drawn[1]) * marginals[0][drawn[0]]

    index = np.zeros((len(shape), count), np.intp)
    for group, at in zip(importance, drawn, strict=True):
        index[list(group.axes)] = np.unravel_index(at, [shape[axis] for axis in group.axes])
    return index, probabilities
