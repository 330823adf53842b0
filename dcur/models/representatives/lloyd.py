"""k-medoids for thousands of picks among millions of points, in O(nkd) time and O(nd) memory.

Medoids that move only within their clusters soon get stuck. So the centres are first found as in
k-means: by Lloyd's steps, between which the centres that are missed least move to where the error
is. Each centre then gives way to the point that is nearest to it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.constraints.axis import AxisConstraints
from dcur.engine.progress import track
from dcur.linalg.matrices import Array, Indices
from dcur.models.representatives.assignment import (
    Assignment,
    assign,
    distances_to,
    nearest,
    nearest_rows,
    reassign,
)

_SEEDS_GROWTH = 0.5  # seeds are drawn in batches, each of this share of those so far
_MOVED_SHARES = np.geomspace(0.2, 0.025, 6)  # of the centres, in each round
# A moved centre starts this far from a cluster's centre towards one of its points. On the point
# itself it would, in many dimensions, attract no other.
_TOWARDS_THE_POINT = 0.3
_SPARE_SHARE = 0.3  # of further points that compete with those nearest to the centres
_CONSTRAINED_ROUNDS = 4  # rules refuse some of the nearest points, so the others have to adapt


class Medoids(NamedTuple):
    """The k picks, and for each of the n points the number of the nearest and its distance."""

    picks: Indices
    members: Indices
    distances: Array


@dataclass(frozen=True)
class LloydSearch:
    """The search for ``count`` medoids of weighted real points, whose largest entry is about 1."""

    points: Array  # (n, d)
    outside: Array  # (n,): each one's energy in the directions that the points lack
    weights: Array  # (n,)
    allowed: Array  # (n,): flags for those that may be added to the kept ones
    count: int
    rules: AxisConstraints
    rng: np.random.Generator

    def run(self) -> Medoids:
        """Return the best medoids found. The rules may leave them fewer than ``count``."""
        n_rounds = 1 if set(self.rules.names) <= {"keep"} else _CONSTRAINED_ROUNDS
        with track("choosing", len(_MOVED_SHARES) + n_rounds + 1) as report:
            centres, members = self._seeds()
            for done, share in enumerate(_MOVED_SHARES, 1):
                report(done)
                centres, members = self._relocated(self._means(centres, members), members, share)
            members = reassign(self.points, self._means(centres, members), members).members
            found = []
            for done in range(n_rounds):
                report(len(_MOVED_SHARES) + done + 1)
                found.append(self._at_points(self._means(centres, members), members))
                centres = self.points[found[-1].picks]
                members = found[-1].members
        return min(found, key=lambda own: (-len(own.picks), self.weights @ own.distances))

    def _seeds(self) -> tuple[Array, Indices]:
        """Return the kept points and others drawn as in k-means++, and each point's nearest."""
        points = self.points
        seeds = self.rules.kept
        if not seeds.size:
            seeds = self._draw(self.weights, 1)
        (members,) = nearest(points, points[seeds], 1)
        distances = distances_to(points, points[seeds], members)
        while len(seeds) < self.count:
            size = min(max(int(_SEEDS_GROWTH * len(seeds)), 1), self.count - len(seeds))
            batch = self._draw(self.weights * distances, size)
            (nearest_new,) = nearest(points, points[batch], 1)
            from_new = distances_to(points, points[batch], nearest_new)
            members = np.where(from_new < distances, len(seeds) + nearest_new, members)
            distances = np.minimum(from_new, distances)
            seeds = np.append(seeds, batch)
        return points[seeds], members

    def _means(self, centres: Array, members: Indices) -> Array:
        """Return the clusters' weighted means. The kept centres, which come first, stay."""
        starts = np.arange(len(members) + 1)
        shares = sp.csc_array((self.weights, members, starts), (len(centres), len(members)))
        totals = np.bincount(members, self.weights, len(centres))
        totals[: len(self.rules.kept)] = 0
        sums = shares @ self.points
        return np.divide(sums, totals[:, None], out=centres.copy(), where=totals[:, None] > 0)

    def _relocated(self, centres: Array, members: Indices, share: float) -> tuple[Array, Indices]:
        """Move the ``share`` of the centres that are missed least, and assign the points again."""
        now = reassign(self.points, centres, members)
        moved = self._least_missed(now, len(centres), round(share * len(centres)))
        is_orphan = np.isin(now.members, moved)
        members = np.where(is_orphan, now.runners_up, now.members)
        distances = np.where(is_orphan, now.second_distances, now.distances)
        drawn = self._draw(self.weights * distances, len(moved))
        starts = centres[members[drawn]]
        centres = centres.copy()
        centres[moved] = starts + _TOWARDS_THE_POINT * (self.points[drawn] - starts)
        members[drawn] = moved
        return centres, reassign(self.points, centres, members).members

    def _losses(self, now: Assignment, n_centres: int) -> Array:
        """Return by how much the error would rise without each centre."""
        rises = self.weights * (now.second_distances - now.distances)
        return np.bincount(now.members, rises, n_centres)

    def _least_missed(self, now: Assignment, n_centres: int, count: int) -> Indices:
        """Return up to ``count`` centres to drop: none that is kept, and none with its stand-in.

        A centre's *stand-in* is the one that would take over most of its points.
        """
        if n_centres < 2:
            return np.zeros(0, np.intp)
        pairs = (np.ones(len(now.members)), (now.members, now.runners_up))
        handed_over = sp.csr_array(pairs, (n_centres, n_centres))
        is_empty = np.diff(handed_over.indptr) == 0
        stand_ins = np.where(is_empty, np.arange(n_centres), handed_over.argmax(axis=1).ravel())
        must_stay = np.arange(n_centres) < len(self.rules.kept)
        dropped: set[int] = set()
        for centre in np.argsort(self._losses(now, n_centres)).tolist():
            if len(dropped) >= count:
                break
            if not must_stay[centre] and stand_ins[centre] not in dropped:
                dropped.add(centre)
                must_stay[stand_ins[centre]] = True
        return np.array(sorted(dropped), np.intp)

    def _at_points(self, centres: Array, members: Indices) -> Medoids:
        """Replace the centres by points, under the rules.

        A cluster's best medoid is the point that is nearest to its mean. The heaviest clusters also
        offer their second nearest, and the candidates that are missed least are left out.
        """
        kept = self.rules.kept
        sizes = np.bincount(members, self.weights, len(centres))[len(kept) :]
        free = centres[len(kept) :][np.argsort(-sizes)]
        pool = kept
        if len(free):
            offered = nearest_rows(free, self.points, np.where(self.allowed, self.outside, np.inf))
            offered = _distinct(offered.ravel()[self.allowed[offered.ravel()]])
            pool = np.append(kept, offered[: round((1 + _SPARE_SHARE) * len(free))])
        now = assign(self.points, self.points[pool], self.outside[pool])
        order = np.argsort(-self._losses(now, len(pool)), kind="stable")
        is_spare = np.isin(order, self._least_missed(now, len(pool), len(pool) - self.count))
        picks = self._admitted(kept, pool[np.append(order[~is_spare], order[is_spare])])
        if len(picks) < self.count:
            others = self._draw(self.weights * now.distances, len(self.points))
            picks = self._admitted(picks, others[self.allowed[others]])

        # Only the points that have lost their nearest, or may have a new one, are looked at again.
        numbers = np.full(len(self.points), -1)
        numbers[picks] = np.arange(len(picks))
        members = numbers[pool[now.members]]
        if not np.isin(picks, pool).all():
            members[:] = -1
        (orphans,) = np.nonzero(members < 0)
        if orphans.size:
            own = self.points if len(orphans) == len(members) else self.points[orphans]
            members[orphans] = assign(own, self.points[picks], self.outside[picks]).members
        members[picks] = np.arange(len(picks))  # also where two of them are alike
        distances = distances_to(self.points, self.points[picks], members)
        return Medoids(picks, members, distances + self.outside[picks[members]])

    def _admitted(self, picks: Indices, order: Indices) -> Indices:
        """Return the ``picks``, and then as many of the points in ``order`` as the rules admit."""
        ids = _distinct(np.append(picks, order))
        if set(self.rules.names) <= {"keep", "allow"}:
            return ids[: self.count]
        limits = self.rules.feasible(ids)
        return ids[limits.filled(range(len(picks)), np.arange(len(ids)), self.count)]

    def _draw(self, chances: Array, size: int) -> Indices:
        """Draw distinct points, in turn and in proportion to their ``chances``."""
        # Where no error is left, any point that counts will do.
        chances = chances + np.finfo(np.float32).tiny * (self.weights > 0)
        keys = -chances / self.rng.standard_exponential(len(chances))
        drawn = np.argpartition(keys, max(size - 1, 0))[:size]
        return drawn[np.argsort(keys[drawn])]


def _distinct(ids: Indices) -> Indices:
    """Return the first occurrence of each, in their order."""
    return ids[np.sort(np.unique(ids, return_index=True)[1])]
