"""Choose the k points whose kernel columns leave the least of the trace, from 6kn kernel values.

Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber) makes a factor F of up to 5k columns,
K ≈ F Fᵀ, drawing each pivot in proportion to the diagonal that is left. Pivots are proposed in
blocks and thinned by rejection, so a pass adds many. Then the rows of F stand in for the points,
and the search that chooses slabs picks k of them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcur.engine.cluster.resident import ResidentRows
from dcur.errors import InputError
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import EPS, Array, Indices, Matrix, row_energies
from dcur.linalg.subset import search as subset
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.subspace import Subspace
from dcur.settings import check_limit

_BUDGET = 6  # kernel values for each point and landmark
_MOST_SPARE = 800  # pivots beyond the landmarks; more cost much time and gain little
_MOST_SWAPPED = 256  # among more landmarks, swaps take most of the time and gain about 2%
_CANDIDATES = 3000  # points drawn to compete with the pivots


class Kernel(Protocol):
    @property
    def rounding(self) -> float:
        """The relative precision of its values."""

    def checked(self, points: Matrix) -> Matrix: ...

    def diagonal(self, points: Matrix, ids: Indices) -> Array: ...

    def between(self, points: Matrix, others: Matrix, other_ids: Indices) -> Array: ...


class _Panel(NamedTuple):
    ids: Indices
    points: Matrix
    diagonal: Array
    left: Array  # the diagonal of K − F Fᵀ
    factor: tuple[Array, ...]  # F in strips, so that adding one copies nothing


class _Points(NamedTuple):
    """Some rows of a panel, with the time at which each was drawn."""

    ids: Indices
    points: Matrix
    left: Array
    factor: Array
    arrival: Array

    def take(self, which: Any) -> "_Points":
        return _Points(*(part[which] for part in self))

    @staticmethod
    def of(panel: _Panel, which: Indices, arrival: Array) -> "_Points":
        factor = np.hstack([np.zeros((len(which), 0)), *(strip[which] for strip in panel.factor)])
        rows = panel.ids[which], panel.points[which], panel.left[which]
        return _Points(*rows, factor, arrival[which])

    @staticmethod
    def earliest(count: int, groups: Sequence["_Points"]) -> "_Points":
        joined = _Points(*map(_stacked, zip(*groups, strict=True)))
        return joined.take(np.lexsort([joined.ids, joined.arrival])[:count])


def _stacked(parts: Sequence[Matrix]) -> Matrix:
    return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def choose_landmarks(
    array: Any, kernel: Kernel, count: int, seed: int
) -> tuple[Indices, Matrix, Array]:
    """The landmarks' row numbers, their rows, and the inverse root of the kernel among them."""
    n = array.shape[0]
    width = min(5 * count, count + _MOST_SPARE, n)
    rows = ResidentRows(array, partial(_begin, kernel), "choosing landmarks")
    if not rows.on_cluster:
        remedy = "Fit on a sample of the rows, or on a Dask array under a cluster"
        check_limit("factor", 8 * n * width, f"A factor of {n:,} × {width:,}", remedy)
    pivots = _factorise(rows, kernel, width, (_BUDGET * count - 1) * n - count**2, seed)
    wanted = min(n, len(pivots) + max(_CANDIDATES, count))
    gram, pool = rows.advance(
        partial(_survey, pivots, wanted, (seed, 0)), partial(_merge_surveys, wanted)
    )
    chosen = pool.take(_best(pool, gram, len(pivots), count))
    among = kernel.between(chosen.points, chosen.points, chosen.ids)
    return chosen.ids, chosen.points, _inverse_root(among, kernel)


def _factorise(rows: ResidentRows, kernel: Kernel, width: int, budget: int, seed: int) -> Indices:
    """Leave F with the panels, and return its pivots."""
    n, rng = rows.source.shape[0], np.random.default_rng(seed)
    block = -(-width // 6)
    pivots, accepted, turn = np.zeros(0, np.intp), None, 0
    while True:
        turn += 1
        room = min(width - len(pivots), (budget - block**2) // n)
        drawn = block if room > 0 else 0
        step = partial(_extend_and_draw, kernel, accepted, drawn, (seed, turn))
        proposed = rows.advance(step, partial(_Points.earliest, drawn))
        if not len(proposed.ids):
            return pivots
        accepted = _thinned(proposed, kernel, room, rng)
        pivots = np.concatenate([pivots, accepted[0].ids])
        budget -= len(proposed.ids) ** 2 + n * len(accepted[0].ids)


def _begin(kernel: Kernel, points: Matrix, ids: Indices) -> _Panel:
    points = kernel.checked(points)
    diagonal = kernel.diagonal(points, ids)
    return _Panel(ids, points, diagonal, _nonnegative(diagonal, diagonal, ids, kernel), ())


def _extend_and_draw(
    kernel: Kernel, accepted: tuple[_Points, Array] | None, count: int, key: Key, panel: _Panel
) -> tuple[_Panel, _Points]:
    if accepted is not None:
        panel = _extended(panel, kernel, *accepted)
    alive = np.flatnonzero(panel.left)
    arrival = np.zeros(len(panel.ids))
    arrival[alive] = np.log(-np.log(uniforms(key, panel.ids[alive]))) - np.log(panel.left[alive])
    return panel, _Points.of(panel, alive[np.argsort(arrival[alive])[:count]], arrival)


def _extended(panel: _Panel, kernel: Kernel, pivots: _Points, lower: Array) -> _Panel:
    columns, start = kernel.between(panel.points, pivots.points, pivots.ids), 0
    for strip in panel.factor:
        columns -= strip @ pivots.factor[:, start : start + strip.shape[1]].T
        start += strip.shape[1]
    strip = scipy.linalg.solve_triangular(lower, columns.T, lower=True, check_finite=False).T
    left = _nonnegative(panel.left - row_energies(strip), panel.diagonal, panel.ids, kernel)
    left[np.isin(panel.ids, pivots.ids)] = 0
    return panel._replace(left=left, factor=(*panel.factor, strip))


def _thinned(
    proposed: _Points, kernel: Kernel, most: int, rng: np.random.Generator
) -> tuple[_Points, Array]:
    """Keep each proposal by the share of its diagonal that those kept before it leave.

    Also returns the Cholesky factor of what was left of the kernel among them.
    """
    left = _symmetric(kernel.between(proposed.points, proposed.points, proposed.ids), kernel)
    left -= proposed.factor @ proposed.factor.T
    np.fill_diagonal(left, proposed.left)
    kept: list[int] = []
    lower = np.zeros_like(left)
    # A tiny pivot would magnify rounding, so a share under a thousandth is never enough.
    for i, bar in enumerate(rng.uniform(1e-3, 1, len(left)) * proposed.left):
        column = left[:, i] - lower[:, : len(kept)] @ lower[i, : len(kept)]
        if column[i] > bar and len(kept) < most:
            lower[:, len(kept)] = column / np.sqrt(column[i])
            kept.append(i)
    return proposed.take(kept), np.tril(lower[kept, : len(kept)])


def _survey(
    pivots: Indices, count: int, key: Key, panel: _Panel
) -> tuple[None, tuple[Array, _Points]]:
    """FᵀF, and the candidates: the pivots first, then points drawn uniformly."""
    arrival = np.where(np.isin(panel.ids, pivots), 0, uniforms(key, panel.ids))
    gram = np.zeros((len(pivots), len(pivots)))
    for start in range(0, len(panel.ids), 4096):
        part = _Points.of(panel, np.arange(start, min(start + 4096, len(arrival))), arrival).factor
        gram += part.T @ part
    return None, (gram, _Points.of(panel, np.argsort(arrival, kind="stable")[:count], arrival))


def _merge_surveys(count: int, surveys: Sequence[tuple[Array, _Points]]) -> tuple[Array, _Points]:
    grams, pools = zip(*surveys, strict=True)
    return sum(grams[1:], grams[0]), _Points.earliest(count, pools)


def _best(pool: _Points, gram: Array, pivots: int, count: int) -> Indices:
    """F is exact on the pivots, so they make the first choice. Any point may then swap in."""
    if pivots <= count:
        return np.arange(count)
    norms = np.sqrt(row_energies(pool.factor) + pool.left)
    norms[norms == 0] = 1
    candidates, unknown = pool.factor.T / norms, np.sqrt(pool.left) / norms
    values, vectors = np.linalg.eigh(gram)
    target = (vectors * np.sqrt(values.clip(0)))[:, -2 * count - 20 :]
    best = subset.search(
        Subspace(candidates[:, :pivots], target), count, Feasible.none(pivots), swaps=False
    )
    if count <= _MOST_SWAPPED:
        best = subset.choose(candidates, target, count, best, unknown)
    return best


def _inverse_root(among: Array, kernel: Kernel) -> Array:
    """Of the kernel among the landmarks. Directions that are only rounding are dropped."""
    among = _symmetric(among, kernel)
    values, vectors = np.linalg.eigh(among)
    if values[0] < -_slack(kernel) * np.abs(values).max():
        raise _indefinite(f"among the landmarks it has the eigenvalue {values[0]:.3g}")
    kept = values > max(4 * EPS, kernel.rounding / 4) * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T


def _slack(kernel: Kernel) -> float:
    """How far rounding, magnified by small pivots, may make a sound kernel look unsound."""
    return float(kernel.rounding**0.25)


def _nonnegative(left: Array, diagonal: Array, ids: Indices, kernel: Kernel) -> Array:
    for i in np.flatnonzero(left < -_slack(kernel) * np.abs(diagonal))[:1]:
        raise _indefinite(f"it gives row {ids[i]} the squared length {left[i]:.3g}")
    return np.where(left > kernel.rounding**0.8 * diagonal, left, 0.0)


def _symmetric(among: Array, kernel: Kernel) -> Array:
    if np.abs(among - among.T).max() > _slack(kernel) * np.abs(among).max():
        raise _indefinite("k(x, y) differs from k(y, x)")
    return (among + among.T) / 2


def _indefinite(evidence: str) -> InputError:
    return InputError(
        f"The kernel is not positive semidefinite on this data: {evidence}. No features have it "
        'as their inner product. Use a kernel that is, such as "rbf", "laplacian" or "chi2"; '
        '"sigmoid", "additive_chi2" and distances are not.'
    )
