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
from dcur.models.cur.core import Choice, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.models.cur.sampling.tensor_cur import sample_sizes
from dcur.models.cur.sampling.weighted_draws import FIBERS, SLABS
from dcur.passes.projection import project
from dcur.passes.svd import ProductPass, leading_directions
from dcur.standardize.matrix import Standardized


def slab_scores(top: Directions) -> Array:
    return row_energies(top.vectors) / max(len(top.values), 1)


def fiber_scorer(top: Directions) -> Array:
    """The matrix M for which ‖fiber · M‖² is the fiber's score, since u_t = A·v_t / σ_t."""
    return top.vectors / (top.values * np.sqrt(len(top.values)))


@dataclass(frozen=True)
class _Kept:
    ids: Indices
    scores: Array

    @staticmethod
    def join(parts: Sequence["_Kept"]) -> "_Kept":
        ids, scores = zip(*((part.ids, part.scores) for part in parts), strict=True)
        return _Kept(np.concatenate(ids), np.concatenate(scores))


@dataclass(frozen=True)
class _ColumnSelect:
    """Applied to parts of the columns and again to what they keep, it keeps the same ones."""

    count: int
    key: list[int]
    sample: bool

    def __call__(self, columns: _Kept) -> _Kept:
        ids, scores = columns.ids, columns.scores
        if not ids.size:
            return columns
        if self.sample:
            margins = self.count * (scores + 1e-300) / uniforms(self.key, ids)
            # The closest miss stands in if chance keeps none.
            (kept,) = np.nonzero(margins >= min(1, margins.max()))
        else:
            (kept,) = np.nonzero(scores >= scores[largest(scores, self.count)].min())
            kept = kept[np.lexsort((ids[kept], -scores[kept]))[: self.count]]
        return _Kept(ids[kept], scores[kept])

    def scales(self, kept: _Kept) -> Array | None:
        return 1 / np.sqrt((self.count * kept.scores).clip(1e-16, 1)) if self.sample else None


class _SelectFibers(ProductPass):
    label = "leverage scores"

    def __init__(self, top: Directions, trials: list[_ColumnSelect]) -> None:
        super().__init__(fiber_scorer(top))
        self.trials = trials

    def finish(self, ids: Indices, products: Array, present: Array) -> list[_Kept]:
        rows = _Kept(ids[present], row_energies(products)[present])
        return [select(rows) for select in self.trials]

    def merge(self, summaries: Sequence[list[_Kept]]) -> list[_Kept]:
        by_trial = zip(self.trials, zip(*summaries, strict=True), strict=True)
        return [select(_Kept.join(parts)) for select, parts in by_trial]


def algorithm_cur(A: Standardized, request: Request) -> Decomposition:
    c, r = sample_sizes(request, own_core="optimal")
    top, across, slabs = _select_slabs(A, c, request)
    down = _trials(r, FIBERS, request)
    fibers: list[_Kept] = A.run(_SelectFibers(top, down))
    # One pass over all the trials' slabs and fibers gives the error of each trial.
    all_slabs, all_fibers = np.unique(_Kept.join(slabs).ids), np.unique(_Kept.join(fibers).ids)
    projection, pool = project(A, all_slabs, fibers=all_fibers)

    def trial(J: _Kept, I: _Kept) -> Decomposition:  # noqa: E741
        choice = Choice(J.ids, I.ids, across.scales(J), down[0].scales(I))
        own = projection.keep(np.searchsorted(all_slabs, J.ids))
        return assemble(A, choice, request.core or "optimal", pool.rows(I.ids), own)

    return min(map(trial, slabs, fibers), key=lambda found: found.error or 0.0)


def leverage_slabs(A: Standardized, request: Request) -> tuple[Indices, Projection]:
    """ColumnSelect alone, for CX: slabs, and A projected on them."""
    _, _, slabs = _select_slabs(A, sample_sizes(request)[0], request)
    all_slabs = np.unique(_Kept.join(slabs).ids)
    projection, _ = project(A, all_slabs)
    trials = [(J.ids, projection.keep(np.searchsorted(all_slabs, J.ids))) for J in slabs]
    return min(trials, key=lambda trial: trial[1].error(solve(trial[1].slabs, trial[1].data)))


def _select_slabs(
    A: Standardized, count: int, request: Request
) -> tuple[Directions, _ColumnSelect, list[_Kept]]:
    assert request.rank is not None
    top = leading_directions(A, request.rank, request.seed)
    columns = _Kept(A.present_columns, slab_scores(top)[A.present_columns])
    trials = _trials(count, SLABS, request)
    return top, trials[0], [select(columns) for select in trials]


def _trials(count: int, side: int, request: Request) -> list[_ColumnSelect]:
    keys = [[request.seed, side, trial] for trial in range(request.n_trials)]
    return [_ColumnSelect(count, key, request.sample) for key in keys]
