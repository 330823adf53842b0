"""Choose the columns that leave the least squared error when each is replaced by the nearest.

A factor of the Gram matrix has the columns' distances, after one pass. Where that would be too
large or chunks split the rows, a sketch gives a shortlist, and a projection on it exact distances.

Either way the n columns become ``points`` of shape (n, d), with the same distances. The search then
holds the distances of some candidates from all points. Where those are too many, `lloyd` searches.
"""

from dataclasses import dataclass, replace

import numpy as np

from dcur.constraints.axis import AxisConstraints, require_present
from dcur.engine.block import Block
from dcur.engine.passes import Reduction
from dcur.engine.threads import idle_cores
from dcur.linalg.matrices import Array, Indices, dense, double, row_energies, slices, transposed
from dcur.linalg.projection import Projection
from dcur.models.representatives.assignment import distances_to
from dcur.models.representatives.coordinates import VALUES_PER_POINT, Whitening, as_points, measure
from dcur.models.representatives.lloyd import LloydSearch
from dcur.models.representatives.medoids import medoids
from dcur.models.representatives.scores import Scores, principal_scores
from dcur.passes.gram import gram_factor
from dcur.passes.projection import project
from dcur.passes.routes import is_large, suits_gram
from dcur.passes.sketch import sketch, sketch_height
from dcur.progress_bars import tracked
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_MOST_COSTS = 2**23  # distances that are held in one round
_ROOM_FOR_ALL = 2  # times as many are held, if that saves the rounds
_LEAST_SINGLE_COSTS = 2**18  # so many are held in single precision, which halves a search's time
_LARGEST_SINGLE_COST = 1e25  # their unit leaves room for sums above, and for small costs below
_TILE_COSTS = 2**20  # distances that are formed at once, in double precision
_LEAST_CANDIDATES_PER_PICK = 3  # however many distances that takes, so that there is a choice
_LARGE_PRODUCT = 2**30  # multiplications, from which a product is worth all cores
_ROUNDS = 4  # where not all columns can be candidates at once
_EXTRA_SHORTLIST = 64  # columns on the shortlist, beside twice the count
_MOST_SKETCH_RANK = 32  # a sketch has only to tell near from far
_ROUGH_LOSS = 1e-3  # of the energy; float32 products resolve an error that is this large
_VALUES_PER_PAIR = 4  # that the swaps hold for each pick and column
_MOST_PAIRS = 2**22  # of a pick and a column; with more, the swaps have too few candidates


@dataclass(frozen=True)
class Clusters:
    """The k chosen columns among n, and the relative error of replacing each by the nearest."""

    medoids: Indices  # (k,), ascending
    members: Indices  # (n,): the number of each column's medoid, or −1 if the column is missing
    error: float
    scores: Scores
    whitening: Whitening | None = None


def find_clusters(
    A: Standardized,
    count: int,
    weights: Array,
    rules: AxisConstraints,
    seed: int,
    *,
    whiten: bool = False,
) -> Clusters:
    """Choose ``count`` medoids. The ``weights``, (n,), multiply the columns' squared errors."""
    has_many_pairs = count * A.shape[1] > _MOST_PAIRS
    if not (whiten or has_many_pairs):
        points, is_exact = _compressed(A, count, seed)
        return _by_swaps(A, points, is_exact, count, weights, rules, seed)

    coordinates, outside, basis = as_points(A, seed, whiten=whiten)
    if has_many_pairs:
        found = _by_lloyd(A, coordinates, outside, count, weights, rules, seed)
    else:
        found = _by_swaps(A, coordinates, True, count, weights, rules, seed)
    if basis is None:
        return found

    # Whitened distances decide the clusters, but the error is that of the data.
    members, errors, energies = measure(A, found.medoids, found.members if whiten else None)
    members[A.missing_columns] = -1
    error = float(np.sqrt(weights @ errors / (weights @ energies or 1)))
    if not whiten:
        return Clusters(found.medoids, members, error, found.scores)
    chosen = coordinates[found.medoids] / A.overflow_factor
    return Clusters(found.medoids, members, error, found.scores, Whitening(basis, chosen))


def _usable(
    A: Standardized, count: int, weights: Array, rules: AxisConstraints
) -> tuple[Array, Indices]:
    """Return, after a pass, the weights without the missing columns, and those that may join."""
    present = A.present_columns
    require_present(A, count, 1)
    rules.require_some(present, count)
    weights = weights.copy()
    weights[A.missing_columns] = 0
    return weights, present[rules.may_join(present)]


def _by_lloyd(
    A: Standardized,
    points: Array,
    outside: Array,
    count: int,
    weights: Array,
    rules: AxisConstraints,
    seed: int,
) -> Clusters:
    """Search many points, which lack the energy ``outside``. They are used as work space."""
    weights, joining = _usable(A, count, weights, rules)
    total = weights @ row_energies(points)
    real = points.view(float)
    # Single precision needs the points near the origin, and of moderate size.
    mean = real.mean(axis=0)
    real -= mean
    unit = 2.0 ** np.frexp(max(real.max(), -real.min()))[1]
    real /= unit
    allowed = np.isin(np.arange(len(points)), joining)
    rng = np.random.default_rng(seed)
    found = LloydSearch(real, outside / unit**2, weights, allowed, count, rules, rng).run()
    real *= unit
    real += mean
    rules.require_choice(found.picks, count)

    order = np.argsort(found.picks)
    members = np.argsort(order)[found.members]
    members[A.missing_columns] = -1
    error = float(unit * np.sqrt(weights @ found.distances / (total or 1)))
    picks = found.picks[order]
    return Clusters(picks, members, error, principal_scores(points, members, picks))


def _by_swaps(
    A: Standardized,
    points: Array,
    is_exact: bool,
    count: int,
    weights: Array,
    rules: AxisConstraints,
    seed: int,
) -> Clusters:
    """Search points whose distances are exact, or else those of a sketch of A."""
    weights, joining = _usable(A, count, weights, rules)
    allowed = np.union1d(joining, rules.kept)
    search = _MedoidSearch(points, weights, count, rules, np.random.default_rng(seed))
    picks = search.among_all(allowed)
    rules.require_choice(picks, count)

    outside = 0.0  # the energy outside the shortlist's span, which no choice from it changes
    if not is_exact:
        shortlist = search.near_centroids(allowed, picks, 2 * count + _EXTRA_SHORTLIST)
        rough = is_large(A) and search.loss_of(picks) > _ROUGH_LOSS
        projection = project(A, shortlist, rough=rough)
        points = projection.data.T
        picks = replace(search, points=points).among(shortlist, picks)
        outside = _weighted_outside(A, projection, weights)

    picks = np.sort(picks)
    members = _squared_distances(points[picks], points).argmin(axis=0)
    members[picks] = np.arange(len(picks))  # also where two of them are alike
    missed = weights @ distances_to(points, points[picks], members) + outside
    total = weights @ row_energies(points) + outside
    members[A.missing_columns] = -1
    error = float(np.sqrt(missed / (total or 1)))
    return Clusters(picks, members, error, principal_scores(points, members, picks))


def _compressed(A: Standardized, count: int, seed: int) -> tuple[Array, bool]:
    """Read A once, and return its columns as points, and whether their distances are exact."""
    n = A.shape[1]
    height = sketch_height(A, min(count, _MOST_SKETCH_RANK))
    is_exact = suits_gram(A) or height >= A.shape[0]
    if suits_gram(A):
        features = gram_factor(A)
    else:
        # The sketch is held twice while it becomes the points.
        peak = 8 * n * (2 * height + _VALUES_PER_PAIR * count + VALUES_PER_POINT)
        what = f"A sketch of {n:,} slabs"
        check_limit("summary", 8 * height * n, what, "Choose another dim", peak=peak)
        features = dense(sketch(A, height, seed))
    return features.T.astype(double(features.dtype)), is_exact


def _weighted_outside(A: Standardized, projection: Projection, weights: Array) -> float:
    """Return the weighted energy of the columns outside the span that they were projected on.

    A projection knows only its sum over the columns, so uneven weights take one more pass.
    """
    of_present = weights[A.present_columns]
    if np.ptp(of_present) == 0:
        return float(of_present[0] * projection.outside)
    outside = A.run(_ColumnEnergies(len(weights))) - row_energies(projection.data.T)
    return max(float(weights @ outside), 0)


@dataclass
class _ColumnEnergies(Reduction):
    """The pass that sums the squares in each column."""

    n_columns: int
    label = "norms"

    def block(self, block: Block, prepared: None) -> Array:
        energies = np.zeros(self.n_columns)
        energies[block.columns.ids()] = row_energies(transposed(block.values))
        return energies


@dataclass(frozen=True)
class _MedoidSearch:
    """The search for ``count`` medoids of weighted points. Sets of points are ascending numbers."""

    points: Array  # (n, d)
    weights: Array  # (n,)
    count: int
    rules: AxisConstraints
    rng: np.random.Generator

    def among_all(self, allowed: Indices) -> Indices:
        """Return the medoids, from all the ``allowed`` points.

        If their distances would not fit in memory, the search goes in rounds. Each round keeps the
        points near the centroids so far as candidates, and draws the others anew.
        """
        room = max(_MOST_COSTS // len(self.points), _LEAST_CANDIDATES_PER_PICK * self.count)
        picks = self.rules.kept
        if len(allowed) <= _ROOM_FOR_ALL * room:
            return self.among(allowed, picks)
        candidates = picks
        for _ in tracked(range(_ROUNDS), "rounds"):
            candidates = np.union1d(candidates, self._draw(allowed, picks, room - len(candidates)))
            picks = self.among(candidates, picks)
            candidates = self.near_centroids(allowed, picks, room // 2)
        return picks

    def among(self, candidates: Indices, start: Indices) -> Indices:
        """Return the medoids, from some ``candidates`` that include those to ``start`` from."""
        with idle_cores(len(candidates) * self.points.size > _LARGE_PRODUCT):
            costs = self._costs(candidates)
        first = np.searchsorted(candidates, start).tolist()
        limits = self.rules.feasible(candidates)
        return candidates[medoids(costs, self.count, limits, self.rng, first)]

    def _costs(self, candidates: Indices) -> Array:
        """Return the weighted distances of the candidates from all points, in some unit."""
        points = self.points
        some = points[candidates]
        if len(candidates) * len(points) < _LEAST_SINGLE_COSTS:
            return _squared_distances(some, points) * self.weights
        weights = self.weights / (self.weights.max() or 1) * _LARGEST_SINGLE_COST
        weights /= 4 * row_energies(points).max() or 1
        costs = np.empty((len(candidates), len(points)), np.float32)
        runs = slices(len(points), max(_TILE_COSTS // len(candidates), 1))
        for run in tracked(list(runs), "distances"):
            np.multiply(_squared_distances(some, points[run]), weights[run], out=costs[:, run])
        return costs

    def loss_of(self, picks: Indices) -> float:
        """Return the share of the weighted energy that these medoids miss."""
        distances = _squared_distances(self.points[picks], self.points).min(axis=0)
        return float(self.weights @ distances / (self.weights @ row_energies(self.points) or 1))

    def near_centroids(self, allowed: Indices, picks: Indices, length: int) -> Indices:
        """Return about ``length`` points: the picks, and those nearest to their clusters' means."""
        points = self.points
        members = _squared_distances(points[picks], points).argmin(axis=0)
        shares = (members == np.arange(len(picks))[:, None]) * self.weights
        centroids = shares @ points / shares.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        nearest = np.argsort(_squared_distances(centroids, points)[:, allowed], axis=1)
        return np.union1d(picks, allowed[nearest[:, : max(length // len(picks) - 1, 1)]])

    def _draw(self, allowed: Indices, picks: Indices, size: int) -> Indices:
        """Draw ``size`` points, half evenly and half by the cost that they have now.

        An even draw alone would miss the few odd points that deserve a medoid of their own. Under
        a quota, more are drawn from each group.
        """
        points = self.points
        if picks.size:
            distances = _squared_distances(self.points[picks], points).min(axis=0)
        else:
            distances = row_energies(points)
        costs = (self.weights * distances)[allowed]
        keys = (costs + (costs.mean() or 1)) / self.rng.standard_exponential(len(allowed))
        order = np.argsort(-keys)
        quota = self.rules.feasible(allowed).quota
        by_group = quota.leading(order, max(size // 2, self.count)) if quota else order[:0]
        return allowed[np.union1d(order[:size], by_group)]


def _squared_distances(some: Array, others: Array) -> Array:
    """Return ‖a − b‖² for each row a of ``some`` and each row b of ``others``."""
    squares = (-2 * some.conj() @ others.T).real
    squares += row_energies(some)[:, None]
    squares += row_energies(others)
    return np.maximum(squares, 0, out=squares)
