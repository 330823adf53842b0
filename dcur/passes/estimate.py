"""The error of an approximation from a sample of entries, without reading every chunk.

Entries at hand (all of them, for a function or an array in memory) are drawn by importance. Of
the other chunks a few are drawn uniformly, and each counts as one observation, so the interval
allows for how much chunks differ. It does not rest on chunks that the method chose to read.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.reading.entries import Axes, Entries
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import Array, Indices, double, row_energies, squared

_FEWEST_POINTS, _MOST_POINTS = 1000, 10_000
_FEWEST_CHUNKS, _MOST_CHUNKS = 4, 32
_ON_DIAGONAL = 0.1

Leverages = Sequence[tuple[Axes, Array]]  # scores over groups of axes that cover the tensor


@dataclass(frozen=True)
class Sample:
    """Entries, each with the number that it stands for. Groups are independent and alike."""

    index: tuple[Indices, ...]
    values: Array
    weights: Array
    groups: Indices

    def estimate(self, approximations: Array) -> ErrorEstimate | None:
        """The relative error; None if nearly every entry drawn is missing."""
        present = ~np.isnan(self.values)
        if present.sum() < 2:
            return None
        values = self.values[present].astype(double(self.values.dtype))
        unit = max(np.abs(values).max(), np.abs(approximations[present]).max()) or 1.0

        def norms(parts: Array) -> Array:
            energies = self.weights[present] * squared(parts / unit)
            return np.sqrt(np.bincount(self.groups[present], energies, self.groups.max() + 1))

        whole = norms(values)
        # Set at right angles to the norm, a tiny miss is not lost in rounding.
        return estimate(whole, whole + 1j * norms(values - approximations[present]))


def leverage(lines: Array, rank: int) -> Array:
    """How much each position weighs in the leading directions of some lines."""
    lines = np.nan_to_num(lines.astype(double(lines.dtype)))
    peak = np.abs(lines).max(initial=0)
    if not peak:
        return np.zeros(lines.shape[1])
    return row_energies(top_directions(lines / peak, rank).resolved().vectors)


def draw_sample(
    entries: Entries, leverages: Leverages, rng: np.random.Generator, *, thorough: bool = False
) -> Sample:
    """A sample that costs a quarter of what was read so far, within limits."""
    size = float(np.prod(entries.shape, dtype=float))
    count = _MOST_POINTS if thorough else np.clip(entries.asked / 4, _FEWEST_POINTS, _MOST_POINTS)
    count = int(max(min(count, size / 4), 64))
    corners, shapes = entries.distant_chunks()
    share_at_hand = 1 - np.prod(shapes, axis=1, dtype=float).sum() / size
    draws = int(count / max(share_at_hand, 0.05))
    index, chances = _by_importance(entries.shape, leverages, draws, rng)
    near = entries.is_at_hand(list(index))
    index, weights = index[:, near], 1 / (draws * chances[near])
    groups = np.flatnonzero(near)
    if len(corners):
        wanted = np.clip(len(corners) // 4, _FEWEST_CHUNKS, _MOST_CHUNKS)
        visited = rng.permutation(len(corners))[:wanted]
        visit = np.arange(count) % len(visited)
        corners, shapes, stands_for = corners[visited[visit]], shapes[visited[visit]], len(corners)
        index = np.concatenate([index, (corners + rng.integers(shapes)).T], axis=1)
        weights = np.concatenate([weights, shapes.prod(axis=1) * stands_for / count])
        # When every distant chunk is visited, none of the spread comes from choosing among them.
        observations = len(visited) if len(visited) < stands_for else count // len(visited)
        order = visit if len(visited) < stands_for else np.arange(count) // len(visited)
        groups = np.concatenate([groups, order]) % observations
    return Sample(tuple(index), entries.at(list(index)), weights, groups)


def scout(entries: Entries, index: Sequence[Indices]) -> Array:
    """Which of some entries to read to look around: those at hand, and a few others."""
    near = entries.is_at_hand(index)
    near[np.flatnonzero(~near)[:_FEWEST_CHUNKS]] = True
    return near


def _by_importance(
    shape: tuple[int, ...], leverages: Leverages, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Positions, with a row for each axis, and the chance that each had."""
    # Mostly uniform, so that no entry's weight is over four times a uniform sample's.
    mixed = [s / (s.sum() or 1) + (len(leverages) - 1) / len(s) for _, s in leverages]
    mixed = [weights / weights.sum() for weights in mixed]
    drawn = [rng.choice(len(p), count, p=p) for p in mixed]
    # A kernel or a covariance often has a diagonal unlike the rest, which chance would miss.
    share = _ON_DIAGONAL if len(mixed) == 2 and len(mixed[0]) == len(mixed[1]) else 0
    if share:
        moved = rng.random(count) < share
        drawn[1][moved] = drawn[0][moved]
    chances = (1 - share) * np.prod([p[at] for p, at in zip(mixed, drawn, strict=True)], axis=0)
    chances += share * (drawn[0] == drawn[1]) * mixed[0][drawn[0]]
    index = np.zeros((len(shape), count), np.intp)
    for (axes, _), at in zip(leverages, drawn, strict=True):
        index[list(axes)] = np.unravel_index(at, [shape[axis] for axis in axes])
    return index, chances
