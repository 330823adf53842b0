"""Slabs that leave the least squared error when each slab is replaced by the nearest of them.

A factor of the Gram matrix has the slabs' distances, after one pass. Where that would be too large
or chunks split the fibers, a sketch gives a shortlist, and a projection on it the exact distances.
"""

from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import AxisConstraints, require_present
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.linalg.matrices import Array, Indices, dense, double, row_energies, transposed
from dcur.linalg.projection import Projection
from dcur.models.representatives.medoids import medoids
from dcur.passes.gram_and_sketch import gram_factor, sketch, sketch_height, suits_gram
from dcur.passes.projection import project
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_COSTS = 2**23  # distances that are held at once
_ROUNDS = 4  # where not all slabs can compete at once
_RIVALS = 64  # on the shortlist, beside twice the count


@dataclass(frozen=True)
class Clusters:
    slabs: Indices  # ascending
    members: Indices  # for each slab, its place in ``slabs``; -1 if it is missing
    error: float


def represent(
    A: Standardized, count: int, weights: Array, rules: AxisConstraints, seed: int
) -> Clusters:
    """``weights`` multiply the slabs' squared errors."""
    n, rng = A.shape[1], np.random.default_rng(seed)
    check_limit("factor", 32 * count * n, f"The distances of {n:,} slabs", "Ask for fewer")
    height = sketch_height(A, min(count, 32))
    is_exact = suits_gram(A) or height >= A.shape[0]
    if suits_gram(A):
        features = gram_factor(A, None)[0]
    else:
        check_limit("summary", 8 * height * n, f"A sketch of {n:,} slabs", "Choose another dim")
        features = dense(sketch(A, height, seed))
    present = A.present_columns
    require_present(A, count, 1)
    rules.require_some(present, count)
    weights = np.where(np.isin(np.arange(n), present), weights, 0)
    points = features.T.astype(double(features.dtype))
    allowed = np.union1d(present[rules.may_join(present)], rules.kept)
    picks = _search(points, weights, allowed, count, rules, rng)
    rules.require_room(len(picks), count)
    outside = 0.0  # no choice from the shortlist changes it
    if not is_exact:
        listed = _contenders(points, weights, allowed, picks, 2 * count + _RIVALS)
        projection, _ = project(A, listed)
        points = projection.data.T
        picks = _among(points, weights, listed, picks, count, rules, rng)
        outside = _weighted_outside(A, projection, weights)
    picks = np.sort(picks)
    members = _squared_distances(points[picks], points).argmin(axis=0)
    members[picks] = np.arange(len(picks))  # also where two of them are alike
    missed = weights @ row_energies(points - points[picks[members]]) + outside
    total = weights @ row_energies(points) + outside
    members[A.missing_columns] = -1
    return Clusters(picks, members, float(np.sqrt(missed / (total or 1))))


def _weighted_outside(A: Standardized, projection: Projection, weights: Array) -> float:
    """A projection knows only the sum over the slabs, so uneven weights take one more pass."""
    if np.ptp(own := weights[A.present_columns]) == 0:
        return float(own[0] * projection.outside)
    return max(
        float(weights @ (A.run(_SlabEnergies(len(weights))) - row_energies(projection.data.T))), 0
    )


@dataclass
class _SlabEnergies(Reduction):
    length: int
    label = "norms"

    def block(self, block: Block, prepared: None) -> Array:
        energies = np.zeros(self.length)
        energies[block.columns.ids()] = row_energies(transposed(block.values))
        return energies


def _search(
    points: Array,
    weights: Array,
    allowed: Indices,
    count: int,
    rules: AxisConstraints,
    rng: np.random.Generator,
) -> Indices:
    room, picks = max(_COSTS // len(points), 3 * count), rules.kept
    if len(allowed) <= room:
        return _among(points, weights, allowed, picks, count, rules, rng)
    field = picks
    for _ in range(_ROUNDS):
        # Half by their spread, or a few odd slabs would never compete.
        spreads = _squared_distances(points[picks], points[allowed]).min(axis=0, initial=np.inf)
        odds = weights[allowed] * (spreads if picks.size else row_energies(points[allowed]))
        keys = (odds + (odds.mean() or 1)) / rng.standard_exponential(len(allowed))
        field = np.union1d(field, allowed[np.argsort(-keys)[: room - len(field)]])
        picks = _among(points, weights, field, picks, count, rules, rng)
        field = _contenders(points, weights, allowed, picks, room // 2)
    return picks


def _among(
    points: Array,
    weights: Array,
    field: Indices,
    start: Indices,
    count: int,
    rules: AxisConstraints,
    rng: np.random.Generator,
) -> Indices:
    """The best of the ascending ``field``, which holds ``start``."""
    costs = _squared_distances(points[field], points) * weights
    begun = np.searchsorted(field, start).tolist()
    return field[medoids(costs, count, rules.feasible(field), rng, begun)]


def _contenders(
    points: Array, weights: Array, allowed: Indices, picks: Indices, length: int
) -> Indices:
    """The picks, and the slabs nearest to the mean of each one's group: its best stand-ins."""
    members = _squared_distances(points[picks], points).argmin(axis=0)
    shares = (members == np.arange(len(picks))[:, None]) * weights
    means = shares @ points / shares.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    nearest = np.argsort(_squared_distances(means, points[allowed]), axis=1)
    return np.union1d(picks, allowed[nearest[:, : max(length // len(picks) - 1, 1)]])


def _squared_distances(some: Array, others: Array) -> Array:
    squares = (-2 * some.conj() @ others.T).real
    squares += row_energies(some)[:, None]
    squares += row_energies(others)
    return np.maximum(squares, 0, out=squares)
