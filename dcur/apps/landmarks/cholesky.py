"""Choose k landmarks among n points for a Nyström approximation, from 6kn values of the kernel.

The landmarks should leave as little as possible of the trace of the kernel matrix K.

1. Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber) builds a factor F of up to 5k
   columns with K ≈ F Fᵀ. It draws each pivot in proportion to the residual diagonal, that of
   K − F Fᵀ. Pivots are proposed in blocks and thinned by rejection sampling, so that one pass over
   the points adds many.
2. The rows of F then serve as coordinates of the points, and column subset selection on Fᵀ picks
   k of them.

The points are split into panels of rows. Each panel keeps its rows of F where they were computed.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dcur.engine.workers.resident import ResidentRows
from dcur.errors import InputError
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import EPS, Array, Indices, row_energies
from dcur.linalg.subset import search as subset
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.subspace import Subspace
from dcur.linalg.subset.volume import filled_by_volume
from dcur.progress_bars import searching
from dcur.settings import check_limit

# The fit computes at most this many kernel values for each point and landmark.
_VALUES_PER_LANDMARK = 6
# F has up to this many columns for each landmark, which leaves the rest of that budget for the
# diagonal and the proposals.
_PIVOTS_PER_LANDMARK = 5
# Pivots beyond the number of landmarks. More cost much time and gain little.
_MAX_EXTRA_PIVOTS = 800
# A block of proposals is this many times smaller than the width of F. Larger blocks need fewer
# passes, but more of their proposals are rejected.
_BLOCKS_PER_FACTOR = 6
# A proposal must keep at least this share of its residual, since a tiny pivot magnifies rounding.
_MIN_PIVOT_SHARE = 1e-3
# Points drawn uniformly to compete with the pivots. The search is done in memory over these.
_EXTRA_CANDIDATES = 3000
# The search for k landmarks fits the leading 2k directions of F and this many more.
_EXTRA_DIRECTIONS = 20
# Among more landmarks than this, swaps take most of the time and gain about 2%.
_MAX_SWAPPED = 256
# FᵀF is summed over this many rows at a time, so that F is never copied whole.
_GRAM_ROWS = 4096
# With ε the precision of the kernel, a residual under ε^0.8 of its diagonal entry counts as zero.
_NEGLIGIBLE_EXPONENT = 0.8
# Small pivots magnify rounding, so only a relative defect over ε^0.25 proves a kernel indefinite.
_TOLERANCE_EXPONENT = 0.25


class Kernel(Protocol):
    """A positive semidefinite kernel k(x, y), evaluated on the rows of matrices.

    ``ids`` are row numbers in the training data, by which a precomputed kernel is looked up.
    """

    @property
    def rounding(self) -> float:
        """The relative precision of the kernel's values."""

    def checked(self, points: Any) -> Any:
        """Return the points as a finite matrix of floats, or refuse them."""

    def diagonal(self, points: Any, ids: Indices) -> Array:
        """Return k(x, x) for each point."""

    def between(self, points: Any, others: Any, other_ids: Indices) -> Array:
        """Return k(x, y) as a new array of points × others."""


class NystromBasis(NamedTuple):
    """The k landmarks, with the matrix that turns kernel values against them into features."""

    ids: Indices  # their row numbers
    points: Any  # k × features
    inverse_root: Array  # k × k: the inverse square root of the kernel among them


class _PanelState(NamedTuple):
    """The state of the factorisation on one panel of m points."""

    ids: Indices
    points: Any  # m × features
    diagonal: Array  # of K
    residual: Array  # the diagonal of K − F Fᵀ
    strips: tuple[Array, ...]  # F in blocks of columns, so that adding one copies nothing

    def factor_rows(self, rows: Indices) -> Array:
        """Return these rows of F as one array."""
        return np.hstack([np.zeros((len(rows), 0)), *(strip[rows] for strip in self.strips)])

    def draw(self, rows: Indices, keys: Array) -> "_DrawnPoints":
        """Return the points at ``rows``, given a random key for each of the panel's points."""
        return _DrawnPoints(
            ids=self.ids[rows],
            points=self.points[rows],
            residual=self.residual[rows],
            factor=self.factor_rows(rows),
            keys=keys[rows],
        )


class _DrawnPoints(NamedTuple):
    """A random sample: the points with the smallest random keys.

    A key depends only on the seed and the row number, so the sample is the same however the
    points are split into panels.
    """

    ids: Indices
    points: Any
    residual: Array  # their entries of the diagonal of K − F Fᵀ
    factor: Array  # their rows of F
    keys: Array

    def take(self, rows: Any) -> "_DrawnPoints":
        """Return the points at these positions of the sample."""
        return _DrawnPoints(*(field[rows] for field in self))

    @staticmethod
    def merge(count: int, samples: Sequence["_DrawnPoints"]) -> "_DrawnPoints":
        """Return the ``count`` points with the smallest keys, in the order of their keys."""
        joined = _DrawnPoints(*map(_stack_rows, zip(*samples, strict=True)))
        return joined.take(np.lexsort([joined.ids, joined.keys])[:count])


class _PivotBlock(NamedTuple):
    """The b pivots that were accepted in one round."""

    pivots: _DrawnPoints
    lower: Array  # b × b: the Cholesky factor of K − F Fᵀ among them


class _SelectionInput(NamedTuple):
    """All that the choice of landmarks needs from the panels."""

    gram: Array  # FᵀF
    candidates: _DrawnPoints  # the pivots first, then points drawn uniformly


def _stack_rows(parts: Sequence[Any]) -> Any:
    return sp.vstack(parts, "csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def choose_landmarks(array: Any, kernel: Kernel, count: int, seed: int) -> tuple[NystromBasis, int]:
    """Choose ``count`` landmarks among the rows of a dense, sparse or Dask matrix, read once.

    The width of F comes with them. If it is under ``count``, it is the kernel's numerical rank.
    """
    n = array.shape[0]
    width = min(_PIVOTS_PER_LANDMARK * count, count + _MAX_EXTRA_PIVOTS, n)
    panels = ResidentRows(array, partial(_start_panel, kernel), "choosing landmarks")
    if not panels.on_cluster:
        remedy = "Fit on a sample of the rows, or on a Dask array under a cluster"
        check_limit("factor", 8 * n * width, f"A factor of {n:,} × {width:,}", remedy)

    # The diagonal takes n kernel values, and the kernel among the landmarks count².
    budget = _VALUES_PER_LANDMARK * count * n - n - count**2
    pivots = _factorise(panels, kernel, width, budget, seed)

    n_candidates = min(n, len(pivots) + max(_EXTRA_CANDIDATES, count))
    gram, candidates = panels.advance(
        partial(_selection_input, pivots, n_candidates, (seed, 0)),
        partial(_merge_selection_inputs, n_candidates),
    )
    chosen = candidates.take(_select(candidates, gram, len(pivots), count))
    among = kernel.between(chosen.points, chosen.points, chosen.ids)
    return NystromBasis(chosen.ids, chosen.points, _inverse_root(among, kernel)), len(pivots)


def _factorise(panels: ResidentRows, kernel: Kernel, width: int, budget: int, seed: int) -> Indices:
    """Build F on the panels, and return the row numbers of its pivots.

    It stops at ``width`` columns, after ``budget`` kernel values, or when no residual is left.
    """
    n = panels.source.shape[0]
    rng = np.random.default_rng(seed)
    block_size = math.ceil(width / _BLOCKS_PER_FACTOR)
    pivots = np.zeros(0, np.intp)
    accepted = None
    round_number = 0
    with searching("pivots", width) as report:
        while True:
            report(len(pivots))
            round_number += 1
            # A block of proposals costs block_size² kernel values, and each accepted pivot n more.
            max_accepted = min(width - len(pivots), (budget - block_size**2) // n)
            # The last round proposes nothing, and only adds the columns of the round before it.
            n_proposed = block_size if max_accepted > 0 else 0
            step = partial(_extend_and_propose, kernel, accepted, n_proposed, (seed, round_number))
            proposed = panels.advance(step, partial(_DrawnPoints.merge, n_proposed))
            if not len(proposed.ids):
                return pivots
            accepted = _accept_pivots(proposed, kernel, max_accepted, rng)
            pivots = np.concatenate([pivots, accepted.pivots.ids])
            budget -= len(proposed.ids) ** 2 + n * len(accepted.pivots.ids)


def _start_panel(kernel: Kernel, points: Any, ids: Indices) -> _PanelState:
    """Return the state of a panel while F has no columns, so that the residual is all of K."""
    points = kernel.checked(points)
    diagonal = kernel.diagonal(points, ids)
    residual = _clean_residual(diagonal, diagonal, ids, kernel)
    return _PanelState(ids, points, diagonal, residual, strips=())


def _extend_and_propose(
    kernel: Kernel, accepted: _PivotBlock | None, count: int, key: Key, panel: _PanelState
) -> tuple[_PanelState, _DrawnPoints]:
    """Add the accepted pivots to F, and draw ``count`` points in proportion to their residual.

    The keys are log(E / residual) with E exponentially distributed. The smallest of them make a
    weighted sample without replacement.
    """
    if accepted is not None:
        panel = _extend(panel, kernel, accepted)
    eligible = np.flatnonzero(panel.residual)
    exponentials = -np.log(uniforms(key, panel.ids[eligible]))
    keys = np.zeros(len(panel.ids))
    keys[eligible] = np.log(exponentials) - np.log(panel.residual[eligible])
    smallest = eligible[np.argsort(keys[eligible])[:count]]
    return panel, panel.draw(smallest, keys)


def _extend(panel: _PanelState, kernel: Kernel, block: _PivotBlock) -> _PanelState:
    """Append the columns (K − F Fᵀ)[:, S] L⁻ᵀ to F, for pivots S with Cholesky factor L."""
    pivots, lower = block
    columns = kernel.between(panel.points, pivots.points, pivots.ids)
    start = 0
    for strip in panel.strips:
        stop = start + strip.shape[1]
        columns -= strip @ pivots.factor[:, start:stop].T
        start = stop
    new_strip = scipy.linalg.solve_triangular(lower, columns.T, lower=True, check_finite=False).T
    residual = panel.residual - row_energies(new_strip)
    residual = _clean_residual(residual, panel.diagonal, panel.ids, kernel)
    residual[np.isin(panel.ids, pivots.ids)] = 0
    return panel._replace(residual=residual, strips=(*panel.strips, new_strip))


def _accept_pivots(
    proposed: _DrawnPoints, kernel: Kernel, max_accepted: int, rng: np.random.Generator
) -> _PivotBlock:
    """Thin the proposals by rejection sampling.

    The chance to accept a proposal is the share of its residual that is left once the proposals
    accepted before it have been eliminated.
    """
    residual = _symmetrise(kernel.between(proposed.points, proposed.points, proposed.ids), kernel)
    residual -= proposed.factor @ proposed.factor.T
    np.fill_diagonal(residual, proposed.residual)
    thresholds = rng.uniform(_MIN_PIVOT_SHARE, 1, len(residual)) * proposed.residual
    accepted: list[int] = []
    lower = np.zeros_like(residual)
    for i, threshold in enumerate(thresholds):
        rank = len(accepted)
        column = residual[:, i] - lower[:, :rank] @ lower[i, :rank]
        if column[i] > threshold and rank < max_accepted:
            lower[:, rank] = column / np.sqrt(column[i])
            accepted.append(i)
    return _PivotBlock(proposed.take(accepted), np.tril(lower[accepted, : len(accepted)]))


def _selection_input(
    pivots: Indices, count: int, key: Key, panel: _PanelState
) -> tuple[None, _SelectionInput]:
    """Return the panel's share of FᵀF and its first ``count`` candidates, and drop its state."""
    height = len(panel.ids)
    gram = np.zeros((len(pivots), len(pivots)))
    for start in range(0, height, _GRAM_ROWS):
        rows = panel.factor_rows(np.arange(start, min(start + _GRAM_ROWS, height)))
        gram += rows.T @ rows
    keys = np.where(np.isin(panel.ids, pivots), 0, uniforms(key, panel.ids))
    candidates = panel.draw(np.argsort(keys, kind="stable")[:count], keys)
    return None, _SelectionInput(gram, candidates)


def _merge_selection_inputs(count: int, parts: Sequence[_SelectionInput]) -> _SelectionInput:
    """Add up the panels' Gram matrices, and keep the first ``count`` of all their candidates."""
    gram = sum((part.gram for part in parts[1:]), parts[0].gram)
    return _SelectionInput(gram, _DrawnPoints.merge(count, [part.candidates for part in parts]))


def _select(candidates: _DrawnPoints, gram: Array, n_pivots: int, count: int) -> Indices:
    """Return the positions of the ``count`` candidates whose rows of F best span all its rows.

    F is exact on the pivots, so the greedy choice is made among them. Any candidate may then be
    swapped in, and the part of it that F misses counts as noise.
    """
    if n_pivots <= count:  # the kernel's numerical rank is reached, and F is exact everywhere
        anywhere = Feasible.none(len(candidates.ids))
        return np.array(filled_by_volume(candidates.factor.T, range(n_pivots), count, anywhere))
    norms = np.sqrt(row_energies(candidates.factor) + candidates.residual)
    norms[norms == 0] = 1
    columns = candidates.factor.T / norms
    noise = np.sqrt(candidates.residual) / norms

    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    n_directions = 2 * count + _EXTRA_DIRECTIONS
    target = (eigenvectors * np.sqrt(eigenvalues.clip(0)))[:, -n_directions:]

    among_pivots = Subspace(columns[:, :n_pivots], target)
    best = subset.search(among_pivots, count, Feasible.none(n_pivots), swaps=False)
    if count <= _MAX_SWAPPED:
        best = subset.choose(columns, target, count, best, noise)
    return best


def _inverse_root(among: Array, kernel: Kernel) -> Array:
    """Return V Λ^(−1/2) Vᵀ for the kernel matrix V Λ Vᵀ, without eigenvalues that are rounding."""
    eigenvalues, eigenvectors = np.linalg.eigh(_symmetrise(among, kernel))
    if eigenvalues[0] < -_tolerance(kernel) * np.abs(eigenvalues).max():
        raise _indefinite(f"among the landmarks it has the eigenvalue {eigenvalues[0]:.3g}")
    cutoff = max(4 * EPS, kernel.rounding / 4)
    kept = eigenvalues > cutoff * eigenvalues[-1]
    return eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) @ eigenvectors[:, kept].T


def _tolerance(kernel: Kernel) -> float:
    """Return how far rounding may take a valid kernel from symmetric and semidefinite."""
    return float(kernel.rounding**_TOLERANCE_EXPONENT)


def _clean_residual(residual: Array, diagonal: Array, ids: Indices, kernel: Kernel) -> Array:
    """Return the residual diagonal with zeros for rounding, and refuse one that is negative."""
    negative = np.flatnonzero(residual < -_tolerance(kernel) * np.abs(diagonal))
    if len(negative):
        first = negative[0]
        raise _indefinite(f"it gives row {ids[first]} the squared length {residual[first]:.3g}")
    return np.where(residual > kernel.rounding**_NEGLIGIBLE_EXPONENT * diagonal, residual, 0.0)


def _symmetrise(among: Array, kernel: Kernel) -> Array:
    """Return the symmetric part of a kernel matrix, and refuse one that is far from it."""
    if np.abs(among - among.T).max() > _tolerance(kernel) * np.abs(among).max():
        raise _indefinite("k(x, y) differs from k(y, x)")
    return (among + among.T) / 2


def _indefinite(evidence: str) -> InputError:
    """Return the error for a kernel that is not positive semidefinite."""
    return InputError(
        f"The kernel is not positive semidefinite on this data: {evidence}. No features have it "
        'as their inner product. Use a kernel that is, such as "rbf", "laplacian" or "chi2"; '
        '"sigmoid", "additive_chi2" and distances are not.'
    )
