"""Leverage scores, ColumnSelect, CX and AlgorithmCUR.

Mahoney and Drineas, "CUR matrix decompositions for improved data analysis", PNAS 2009.

1. The score of column j is π_j = (1/k) Σ_{t≤k} |v_t[j]|², from the top k right singular vectors.
2. ColumnSelect keeps column j, independently, with probability min(1, c·π_j). Rows likewise.
3. CX sets X = C⁺A, and AlgorithmCUR sets U = C⁺AR⁺.

With c = O(k log k / ε²) the error is at most (1 + ε/2)‖A − A_k‖_F for CX and
(2 + ε)‖A − A_k‖_F for CUR, with high probability.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.cores import solve
from dcur.linalg.factor import Directions
from dcur.linalg.keyed_random import uniforms
from dcur.linalg.matrices import Array, Indices, largest, row_energies
from dcur.linalg.projection import Projection
from dcur.models.cur.core import ChosenIndices, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.models.cur.sampling.tensor_cur import sample_sizes
from dcur.models.cur.sampling.weighted_draws import COLUMN_STREAM, ROW_STREAM
from dcur.passes.projection import project, project_with_rows
from dcur.passes.svd import ProductPass, leading_directions
from dcur.standardize.matrix import Standardized

_TINY_SCORE = 1e-300  # is added to each score, so that chance can order scores of zero
_LEAST_PROBABILITY = 1e-16  # keeps the scale 1/√p finite


def slab_scores(top: Directions) -> Array:
    """Return the leverage score of each column, (n,). They sum to one."""
    return row_energies(top.vectors) / max(len(top.values), 1)


def fiber_scorer(top: Directions) -> Array:
    """Return the M, (n, k), for which ‖row·M‖² is a row's leverage score: u_t = A·v_t / σ_t."""
    return top.vectors / (top.values * np.sqrt(len(top.values)))


@dataclass(frozen=True)
class _Scored:
    """The numbers of some columns or rows, with their leverage scores."""

    ids: Indices
    scores: Array

    @staticmethod
    def join(parts: Sequence["_Scored"]) -> "_Scored":
        ids = np.concatenate([part.ids for part in parts])
        return _Scored(ids, np.concatenate([part.scores for part in parts]))


@dataclass(frozen=True)
class _ColumnSelect:
    """One trial of ColumnSelect, for ``count`` columns on average. It serves for rows too.

    Without ``sample`` it keeps the ``count`` highest scores. Applied to parts of the columns and
    again to what they keep, it keeps the same ones as from all at once.
    """

    count: int
    key: list[int]
    sample: bool

    def __call__(self, columns: _Scored) -> _Scored:
        ids = columns.ids
        scores = columns.scores
        if not ids.size:
            return columns
        if self.sample:
            # A margin is at least 1 with probability min(1, c·π_j). If none is, the largest stays.
            margins = self.count * (scores + _TINY_SCORE) / uniforms(self.key, ids)
            (kept,) = np.nonzero(margins >= min(1, margins.max()))
        else:
            (kept,) = np.nonzero(scores >= scores[largest(scores, self.count)].min())
            kept = kept[np.lexsort((ids[kept], -scores[kept]))[: self.count]]  # ties go by number
        return _Scored(ids[kept], scores[kept])

    def scales(self, kept: _Scored) -> Array | None:
        """Return 1/√p for the probability p that each column had, or None if none was drawn."""
        if not self.sample:
            return None
        return 1 / np.sqrt((self.count * kept.scores).clip(_LEAST_PROBABILITY, 1))


class _RowSelectPass(ProductPass):
    """A pass that scores every row, and returns the rows that each of the ``trials`` keeps."""

    label = "leverage scores"

    def __init__(self, top: Directions, trials: list[_ColumnSelect]) -> None:
        super().__init__(fiber_scorer(top))
        self.trials = trials

    def finish(self, ids: Indices, products: Array, present: Array) -> list[_Scored]:
        rows = _Scored(ids[present], row_energies(products)[present])
        return [select(rows) for select in self.trials]

    def merge(self, summaries: Sequence[list[_Scored]]) -> list[_Scored]:
        by_trial = zip(self.trials, zip(*summaries, strict=True), strict=True)
        return [select(_Scored.join(parts)) for select, parts in by_trial]


def algorithm_cur(A: Standardized, request: Request) -> Decomposition:
    """Run AlgorithmCUR ``n_trials`` times, and return the trial of least error."""
    c, r = sample_sizes(request, default_core="optimal")
    column_trials = _trials(c, COLUMN_STREAM, request)
    row_trials = _trials(r, ROW_STREAM, request)
    top, columns_by_trial = _select_columns(A, column_trials, request)
    rows_by_trial: list[_Scored] = A.run(_RowSelectPass(top, row_trials))
    # One pass for the columns and rows of all trials gives the error of each.
    all_columns = np.unique(_Scored.join(columns_by_trial).ids)
    all_rows = np.unique(_Scored.join(rows_by_trial).ids)
    projection, kept_rows = project_with_rows(A, all_columns, all_rows)

    def decomposition(columns: _Scored, rows: _Scored) -> Decomposition:
        column_scales = column_trials[0].scales(columns)
        choice = ChosenIndices(columns.ids, rows.ids, column_scales, row_trials[0].scales(rows))
        own = projection.keep(np.searchsorted(all_columns, columns.ids))
        return assemble(A, choice, request.core or "optimal", kept_rows.rows(rows.ids), own)

    trials = map(decomposition, columns_by_trial, rows_by_trial)
    return min(trials, key=lambda found: found.error or 0.0)


def leverage_slabs(A: Standardized, request: Request) -> tuple[Indices, Projection]:
    """Run ColumnSelect alone, for CX. Return the best trial's columns, and A projected on them."""
    c, _ = sample_sizes(request)
    _, columns_by_trial = _select_columns(A, _trials(c, COLUMN_STREAM, request), request)
    all_columns = np.unique(_Scored.join(columns_by_trial).ids)
    projection = project(A, all_columns)
    projections = [
        projection.keep(np.searchsorted(all_columns, columns.ids)) for columns in columns_by_trial
    ]
    errors = [own.error(solve(own.columns, own.data)) for own in projections]
    best = errors.index(min(errors))
    return columns_by_trial[best].ids, projections[best]


def _select_columns(
    A: Standardized, trials: Sequence[_ColumnSelect], request: Request
) -> tuple[Directions, list[_Scored]]:
    """Return the top singular values and right vectors, and the columns that each trial keeps."""
    assert request.rank is not None
    top = leading_directions(A, request.rank, request.seed)
    columns = _Scored(A.present_columns, slab_scores(top)[A.present_columns])
    return top, [select(columns) for select in trials]


def _trials(count: int, stream: int, request: Request) -> list[_ColumnSelect]:
    keys = [[request.seed, stream, trial] for trial in range(request.n_trials)]
    return [_ColumnSelect(count, key, request.sample) for key in keys]
