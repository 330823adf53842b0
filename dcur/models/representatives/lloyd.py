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
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.repair import repaired
from dcur.models.representatives.assignment import (
    Assignment,
    assign,
    distances_to,
    nearest,
    nearest_rows,
    reassign,
)
from dcur.progress_bars import track

_SEEDS_GROWTH = 0.5  # seeds are drawn in batches, each of this share of those so far
_MOVED_SHARES = np.geomspace(0.2, 0.025, 6)  # of the centres, in each round
# A moved centre starts this far from a cluster's centre towards one of its points. On the point
# itself it would, in many dimensions, attract no other.
_TOWARDS_THE_POINT = 0.3
_SPARE_SHARE = 0.3  # of further points that compete with those nearest to the centres
_CONSTRAINED_ROUNDS = 4  # rules refuse some of the nearest points, so the others have to adapt
_SETTLING_STEPS = 8  # of Lloyd's, once a quota has moved centres
_OFFERS = 8  # times that a cluster offers another point, as the groups of a quota fill up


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
            found: list[Medoids] = []
            for done in range(n_rounds):
                report(len(_MOVED_SHARES) + done + 1)
                if found and self.rules.partitions:
                    found.append(self._next_under_quota(found))
                else:
                    found.append(self._at_points(self._means(centres, members), members))
                centres = self.points[found[-1].picks]
                members = found[-1].members
        return min(found, key=self._rating)

    def _rating(self, found: Medoids) -> tuple[int, int, float]:
        """Return what the picks lack for the quota and for the count, and then their error."""
        shortfall = self.rules.feasible(found.picks).shortfall(np.arange(len(found.picks)))
        return shortfall, self.count - len(found.picks), float(self.weights @ found.distances)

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
        if len(picks) < self.count and self.rules.partitions:
            picks = self._with_stand_ins(picks, centres, members)
        if len(picks) < self.count:
            others = self._draw(self.weights * now.distances, len(self.points))
            picks = self._admitted(picks, others[self.allowed[others]], is_final=True)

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

    def _with_stand_ins(self, picks: Indices, centres: Array, members: Indices) -> Indices:
        """Add, for clusters whose best point the quota has refused, the best that it admits."""
        distances = distances_to(self.points, centres, members) + self.outside
        quota = self.rules.feasible(np.arange(len(self.points))).quota
        assert quota is not None
        for _ in range(_OFFERS):
            is_open = quota.after(picks).admits(slice(None), self.count - len(picks))
            is_open &= self.allowed & ~np.isin(members, members[picks])
            n_before = len(picks)
            picks = self._admitted(picks, _best_members(distances, members, is_open))
            if len(picks) in (n_before, self.count):
                break
        return picks

    def _next_under_quota(self, found: list[Medoids]) -> Medoids:
        """Return another choice, made from the best so far.

        The first choice has moved centres between the groups, so all have to settle again. After
        that, each pick moves to the best point of its cluster that shares its groups.
        """
        earlier = min(found, key=self._rating)
        members = earlier.members
        centres = self._means(self.points[earlier.picks], members)
        if len(found) == 1:
            for _ in range(_SETTLING_STEPS):
                members = reassign(self.points, centres, members).members
                centres = self._means(centres, members)
            return self._at_points(centres, members)
        quota = self.rules.feasible(np.arange(len(self.points))).quota
        assert quota is not None
        is_alike = (quota.groups == quota.groups[:, earlier.picks[members]]).all(axis=0)
        is_open = is_alike & self.allowed & (members >= len(self.rules.kept))
        distances = distances_to(self.points, centres, members) + self.outside
        picks = self._admitted(self.rules.kept, _best_members(distances, members, is_open))
        if len(picks) < self.count:  # the spacing has refused some
            return self._at_points(centres, members)
        now = assign(self.points, self.points[picks], self.outside[picks])
        now.members[picks] = np.arange(len(picks))  # also where two of them are alike
        return Medoids(picks, now.members, now.distances)

    def _admitted(self, picks: Indices, order: Indices, *, is_final: bool = False) -> Indices:
        """Return the ``picks``, and then as many of the points in ``order`` as the rules admit.

        If no further points will be offered, some picks may give way so that the quota is met.
        """
        ids = _distinct(np.append(picks, order))
        if set(self.rules.names) <= {"keep", "allow"}:
            return ids[: self.count]
        limits = self.rules.feasible(ids)
        positions = np.arange(len(ids))
        admitted = limits.filled(range(len(picks)), positions, self.count)
        return ids[repaired(limits, admitted, positions, self.count) if is_final else admitted]

    def _draw(self, chances: Array, size: int) -> Indices:
        """Draw distinct points, in turn and in proportion to their ``chances``."""
        # Where no error is left, any point that counts will do.
        chances = chances + np.finfo(np.float32).tiny * (self.weights > 0)
        keys = -chances / self.rng.standard_exponential(len(chances))
        drawn = np.argpartition(keys, max(size - 1, 0))[:size]
        return drawn[np.argsort(keys[drawn])]


def _best_members(distances: Array, members: Indices, is_open: Array) -> Indices:
    """Return of each cluster the open point with the least distance, the nearest of all first."""
    (order,) = np.nonzero(is_open)
    order = order[np.argsort(distances[order], kind="stable")]
    return order[np.sort(np.unique(members[order], return_index=True)[1])]


def _distinct(ids: Indices) -> Indices:
    """Return the first occurrence of each, in their order."""
    return ids[np.sort(np.unique(ids, return_index=True)[1])]
