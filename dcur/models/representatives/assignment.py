"""The two nearest centres of each of many points, without an array of centres by points.

Distances are squared throughout. Products are taken in single precision, a tile at a time on
Dask's threads, and the distances that are returned are exact.
"""

from typing import NamedTuple

import numpy as np

from dcur.engine.execute import map_on_threads
from dcur.linalg.matrices import Array, Indices, row_energies, slices

_TILE_ENTRIES = 2**18  # distances in a tile, so that it stays in the cache
_LEAST_TILE_ROWS = 128  # so that a tile is still worth a call to BLAS
_TASK_ENTRIES = 2**24  # distances in a task, beside which its overhead is small
_TASK_POINTS = 2**15  # points in a task at most, since it copies them
_TILES_IN_A_TASK = 8  # of a local step
_NEIGHBOURS = 32  # centres to which a point may move in a local step


class Assignment(NamedTuple):
    """Each of n points' nearest and second nearest centre, and its distances from them."""

    members: Indices
    distances: Array
    runners_up: Indices
    second_distances: Array


def nearest(points: Array, centres: Array, count: int, offsets: Array | float = 0.0) -> Indices:
    """Return the ``count`` nearest of the centres, (k, d), to each point: shape (count, n).

    ``offsets``, (k,), are added to the distances. With too few centres, some are repeated.
    """
    # A last column of ones in the points adds the centres' own terms within the product.
    own_terms = row_energies(centres) + offsets
    weights = np.column_stack([-2 * centres, own_terms]).astype(np.float32).T
    step = max(_TILE_ENTRIES // len(centres), _LEAST_TILE_ROWS)

    def of_run(run: slice) -> Indices:
        own = np.ones((len(points[run]), len(weights)), np.float32)
        own[:, :-1] = points[run]
        found = [_least(own[tile] @ weights, count)[0] for tile in slices(len(own), step)]
        return np.hstack(found)

    length = int(np.clip(_TASK_ENTRIES // len(centres), step, _TASK_POINTS))
    return np.hstack(map_on_threads(of_run, slices(len(points), length), "distances"))


def nearest_rows(centres: Array, points: Array, offsets: Array) -> Indices:
    """Return the two nearest of many points, with these (n,) ``offsets``, to each centre: (2, k).

    The points are taken a run at a time, so that no copy of all of them is made.
    """
    found = []
    for run in slices(len(points), _TASK_POINTS):
        found.append(run.start + nearest(centres, points[run], 2, offsets[run]))
    rows = np.vstack(found)
    distances = [row_energies(centres - points[own]) + offsets[own] for own in rows]
    return np.take_along_axis(rows, np.argsort(distances, axis=0, kind="stable")[:2], axis=0)


def distances_to(points: Array, centres: Array, members: Indices) -> Array:
    """Return each point's distance from the centre that ``members`` gives it: shape (n,)."""
    runs = slices(len(points), max(_TILE_ENTRIES // points.shape[1], 1))
    return np.concatenate([row_energies(points[run] - centres[members[run]]) for run in runs])


def assign(points: Array, centres: Array, offsets: Array) -> Assignment:
    """Compare every point with every centre. The (k,) ``offsets`` are added to the distances."""
    first, second = nearest(points, centres, 2, offsets)
    near, far = (distances_to(points, centres, own) + offsets[own] for own in (first, second))
    is_swapped = far < near  # by the rounding of single precision
    first, second = np.where(is_swapped, [second, first], [first, second])
    return Assignment(first, np.minimum(near, far), second, np.maximum(near, far))


def reassign(points: Array, centres: Array, members: Indices) -> Assignment:
    """Compare each point only with the centres that are nearest to its present one.

    That takes O(nd) and never raises a distance. Differences are taken from the present centre, so
    clusters that are tiny beside their distance from the origin lose no digits.
    """
    neighbours = _neighbours(centres)
    rows, clusters = _batches_by_cluster(members, len(centres))
    indices = np.empty((2, len(points)), np.intp)
    distances = np.empty((2, len(points)))

    def of_batches(run: slice) -> None:
        own = centres[clusters[run], None]
        near = neighbours[clusters[run]]
        shifts = (centres[near] - own).astype(np.float32)
        offsets = (points[rows[run]] - own).astype(np.float32)
        scores = offsets @ (-2 * shifts.transpose(0, 2, 1))
        scores += np.einsum("bcd,bcd->bc", shifts, shifts)[:, None]
        found, least = _least(scores.reshape(-1, near.shape[1]), 2)
        batch = np.arange(len(near)).repeat(rows.shape[1])
        indices[:, rows[run].ravel()] = near[batch, found]
        distances[:, rows[run].ravel()] = least + np.einsum("bmd,bmd->bm", offsets, offsets).ravel()

    def of_task(run: slice) -> None:
        for start in range(run.start, min(run.stop, len(rows)), step):
            of_batches(slice(start, start + step))

    step = max(_TILE_ENTRIES // (rows.shape[1] * points.shape[1]), 1)
    map_on_threads(of_task, slices(len(rows), _TILES_IN_A_TASK * step), "distances")
    distances.clip(0, out=distances)
    return Assignment(indices[0], distances[0], indices[1], distances[1])


def _batches_by_cluster(members: Indices, n_clusters: int) -> tuple[Indices, Indices]:
    """Return the points in b batches of equal length, (b, m), and the one cluster of each, (b,).

    A cluster's last batch repeats its last point, so that one product serves many batches.
    """
    length = int(np.clip(len(members) // (2 * n_clusters), _NEIGHBOURS // 2, _LEAST_TILE_ROWS))
    sizes = np.bincount(members, minlength=n_clusters)
    ends = sizes.cumsum()
    n_batches = -(-sizes // length)
    clusters = np.arange(n_clusters).repeat(n_batches)
    within = np.arange(len(clusters)) - (n_batches.cumsum() - n_batches)[clusters]
    starts = (ends - sizes)[clusters] + length * within
    positions = np.minimum(starts[:, None] + np.arange(length), ends[clusters, None] - 1)
    return np.argsort(members)[positions], clusters


def _neighbours(centres: Array) -> Indices:
    """Return for each centre itself and then the others that are nearest to it."""
    count = min(_NEIGHBOURS, len(centres))
    single = centres.astype(np.float32)
    energies = row_energies(single)

    def of_run(run: slice) -> Indices:
        scores = energies - (2 * single[run]) @ single.T
        own = np.arange(len(centres))[run]
        scores[np.arange(len(own)), own] = np.inf
        others = np.argpartition(scores, max(count - 2, 0), axis=1)[:, : count - 1]
        return np.column_stack([own, others])

    length = max(4 * _TILE_ENTRIES // len(centres), 1)
    return np.vstack(map_on_threads(of_run, slices(len(centres), length), "distances"))


def _least(scores: Array, count: int) -> tuple[Indices, Array]:
    """Return the positions and values of each row's ``count`` least scores, which are spoilt."""
    rows = np.arange(len(scores))
    positions = np.empty((count, len(scores)), np.intp)
    values = np.empty(positions.shape, scores.dtype)
    for rank in range(count):
        positions[rank] = scores.argmin(axis=1)
        values[rank] = scores[rows, positions[rank]]
        scores[rows, positions[rank]] = np.inf
    return positions, values
