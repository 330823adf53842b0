"""Save a pass: find the mean and the scale in the read that needs them, and correct afterwards.

That is possible for a Gram matrix, a sketch and a regression. Each class here serves one of them,
so that the pass itself need not know whether any statistic is still unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block, suits_single
from dcur.engine.passes import Pass
from dcur.engine.unfolding import PartialPass
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    is_scipy,
    is_sparse,
    place_columns,
    product,
    row_energies,
    tiles,
)
from dcur.linalg.moments import Moments
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.matrix import Standardized, StandardizedBlock
from dcur.standardize.moments import GroupMoments
from dcur.standardize.plan import PassPlan, ProvisionalStandardizer
from dcur.standardize.rows import standardize_rows
from dcur.standardize.tables import GroupTable


@dataclass(frozen=True)
class PartialStatistics:
    """The statistics of some rows alone, with which their Gram matrix was formed."""

    group_moments: GroupMoments
    centres: GroupMoments | None
    factors: Array  # of the columns

    @staticmethod
    def of(deferred: ProvisionalStandardizer, width: int) -> "PartialStatistics":
        assert isinstance(deferred.moments, GroupMoments)
        return PartialStatistics(
            deferred.moments, deferred.centres, _column_factors(deferred.standardizer, width)
        )

    @staticmethod
    def merge(
        parts: Sequence["PartialStatistics"], plan: PassPlan
    ) -> tuple["PartialStatistics", MatrixStandardizer]:
        """Return the statistics of all the parts' rows, and the standardiser of just those rows."""
        group_moments = sum((part.group_moments for part in parts[1:]), parts[0].group_moments)
        own = [part.centres for part in parts if part.centres is not None]
        standardizer = plan.standardizer.learn(plan.pending, group_moments, plan.width)
        centres = sum(own[1:], own[0]) if own else None
        return PartialStatistics(
            group_moments, centres, _column_factors(standardizer, plan.width)
        ), standardizer

    def moved(self, moments: Moments, to: "PartialStatistics") -> Moments:
        """Return the ``moments`` as if they had been formed with the statistics ``to``."""
        return self._about(moments, to.centres.mean if to.centres else None, to.factors)

    def final(self, moments: Moments, standardizer: MatrixStandardizer) -> Moments:
        """Return the moments of all rows about the true mean, not the weighted one."""
        if self.centres is None or standardizer.mean is None:
            return moments
        means = standardizer.mean.known[
            :, standardizer.mean.columns.of(np.arange(len(self.factors)))
        ]
        return self._about(moments, means, self.factors)

    def _about(self, moments: Moments, means: Array | None, factors: Array) -> Moments:
        """Rescale the columns, and add the row √count · (own mean − ``means``) to the data."""
        between = np.zeros((0, len(factors)))
        if self.centres is not None:
            between = np.sqrt(self.centres.count) * (self.centres.mean - means) * factors
        return moments.changed(factors * inverse(self.factors), between)


def _corrected_sketch(A: Standardized, plan: PassPlan, pieces: Sequence[tuple[Any, ...]]) -> Matrix:
    """Return S·A from a pass under ``plan``, in which the pending statistics were left out.

    Each piece has some columns' numbers, their sketch, and that of a shared mean's left factor.
    """
    before = _column_factors(replace(plan.standardizer, weights=None), plan.width)
    after = _column_factors(A.standardizer, plan.width)
    sketched = place_columns([piece[:2] for piece in pieces])
    if "mean" in plan.pending:
        mean = A.standardizer.mean
        assert mean is not None
        columns = np.arange(plan.width)
        present = np.isin(columns, A.present_columns)[:, None]
        if mean.rows.is_each:  # the sketch of the rows' means is the mean of the sketch's rows
            members = mean.columns.indicator(columns).toarray() * present
            left = product(sketched, members * inverse(before)[:, None])
            right = _dual(members, mean) * before[:, None]
            sketched = _minus_low_rank(sketched, left, right)
        else:
            right = mean.known.T[mean.columns.of(columns)] * present * before[:, None]
            sketched = place_columns(
                [(ids, _minus_low_rank(part, left, right[ids])) for ids, part, left in pieces]
            )
    return _scaled_columns(sketched, after * inverse(before))


def _dual(members: Array, mean: GroupTable) -> Array:
    """Return M(MᵀM)⁺ for the columns' shares M in the groups, of which only a trend's overlap."""
    if mean.is_trend:
        return np.linalg.pinv(members).T
    return members * inverse(members.sum(axis=0))


def _column_factors(standardizer: MatrixStandardizer, width: int) -> Array:
    return standardizer.side_factors(np.arange(0), np.arange(width))[1]


def _minus_low_rank(sketched: Matrix, left: Array, right: Array) -> Matrix:
    if is_scipy(sketched):
        return Corrected(sketched.astype(np.result_type(sketched.dtype, float)), left, right)
    result = np.empty_like(dense(sketched))
    for rows in tiles(result.shape, 1):  # so that no product in double precision is held whole
        result[rows] = sketched[rows] - left[rows] @ right.T
    return result


def _scaled_columns(sketched: Matrix, factors: Array) -> Matrix:
    if (factors == 1).all() and not is_sparse(sketched):
        return sketched
    if isinstance(sketched, Corrected):
        right = sketched.right * factors[:, None]
        return Corrected(sketched.base @ sp.diags_array(factors), sketched.left, right)
    if is_sparse(sketched):
        return sketched @ sp.diags_array(factors)
    scaled = sketched * factors
    return scaled.astype(sketched.dtype, copy=False) if suits_single(scaled) else scaled


@dataclass(frozen=True)
class PartialGram:
    """The second moments of some standardised rows, perhaps about those rows' own statistics."""

    moments: Moments
    provisional: PartialStatistics | None


class GramCorrection:
    """Merges Gram matrices of blocks that were each standardised by their own statistics."""

    def __init__(self, A: Standardized) -> None:
        A.find_statistics(can_correct=True)
        self._plan = A.plan

    def run(self, A: Standardized, job: Pass) -> Any:
        """Make a pass that forms its Gram matrix through `of` and `merge`."""
        return A.run(job, deferral="own")

    def of(self, block: Block, moments: Moments) -> PartialGram:
        """Wrap the ``moments`` of a block's values."""
        deferred = _deferred(block)
        return PartialGram(
            moments, PartialStatistics.of(deferred, self._plan.width) if deferred else None
        )

    def merge(self, parts: Sequence[PartialGram]) -> tuple[PartialGram, MatrixStandardizer]:
        """Return the parts' sum, and the standardiser for rows that go with it."""
        moments = [part.moments for part in parts]
        own = [part.provisional for part in parts if part.provisional]
        if not own:
            return PartialGram(Moments.merge(moments), None), self._plan.standardizer
        common, standardizer = PartialStatistics.merge(own, self._plan)
        moved = [old.moved(part, common) for old, part in zip(own, moments, strict=True)]
        return PartialGram(Moments.merge(moved), common), standardizer

    def final(self, A: Standardized, whole: PartialGram) -> Moments:
        """Return, after the pass, the moments of A itself."""
        if whole.provisional is None:
            return whole.moments
        return whole.provisional.final(whole.moments, A.standardizer)


class SketchCorrection:
    """Turns a sketch of values that lacked their mean and scale into the sketch of A."""

    def __init__(self, A: Standardized) -> None:
        A.find_statistics(can_correct=True)
        self._plan = A.plan

    def run(self, A: Standardized, job: Pass, begun: Sequence[PartialPass] = ()) -> Any:
        """Make or finish a pass that sketches each of a block's `terms`."""
        return A.run(job, begun, deferral="skip")

    @staticmethod
    def terms(block: Block) -> list[Matrix]:
        """Return the matrices to sketch, which have the block's rows: first its values."""
        deferred = _deferred(block)
        if deferred is None or deferred.carried is None:
            return [block.values]
        return [block.values, deferred.carried]

    @staticmethod
    def row_factors(block: Block) -> Array | float:
        """Return what the rows of the `terms` are yet to be multiplied by."""
        deferred = _deferred(block)
        return 1 if deferred is None or deferred.row_roots is None else deferred.row_roots

    def final(self, A: Standardized, pieces: Sequence[tuple[Any, ...]]) -> Matrix:
        """Return S·A from pieces that each hold some columns' numbers and sketched `terms`."""
        # A pass that had to be made again, with an overflow factor, knew the statistics by then.
        if self._plan.pending and A.overflow_factor == 1:
            return _corrected_sketch(A, self._plan, pieces)
        return place_columns(pieces)


@dataclass(frozen=True)
class RowSketch:
    """The products A·Ω of m rows with a test matrix, over some columns, and the rows' moments."""

    products: Array  # (m, k): of the rows less any known mean
    seen_sums: Array  # (m, k), or (1, k) without gaps: Ω summed over the columns that a row has
    moments: GroupMoments  # (m, 1): about the mean that is not known yet, or else about zero

    def __add__(self, other: "RowSketch") -> "RowSketch":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return RowSketch(*(mine + theirs for mine, theirs in pairs))

    @staticmethod
    def run(A: Standardized, job: Pass) -> Any:
        """Make a pass that adds up `of` each block. It finds a plain mean of each row as well."""
        mean = A.standardizer.unknown.get("mean")
        is_plain = mean is not None and mean.rows.is_each and mean.columns.count == 1
        is_alone = A.standardizer.scale is None and A.standardizer.weights is None
        return A.run(job, deferral="own" if is_plain and is_alone else None)

    @staticmethod
    def of(block: Block, test_matrix: Array) -> "RowSketch":
        """Sketch a dense block by Ω, (n, k). The block may be centred on its own means."""
        values = dense(block.values)
        test_matrix = test_matrix.astype(values.dtype)
        seen_sums = test_matrix.sum(axis=0, keepdims=True, dtype=float)
        count = np.full((len(values), 1), float(values.shape[1]))
        if block.gaps is not None:
            count -= block.gaps.sum(axis=1)[:, None]
        deferred = _deferred(block)
        mean = np.zeros_like(count) if deferred is None else deferred.moments.mean
        if deferred is not None and block.gaps is not None:
            seen_sums = seen_sums - product(block.gaps, test_matrix)
        products = mean * seen_sums
        products += values @ test_matrix
        squares = row_energies(values).astype(float)[:, None]
        return RowSketch(products, seen_sums, GroupMoments(count, mean, squares))

    def final(self) -> tuple[Array, Array, Array]:
        """Return, for whole rows of A, their numbers of values, their energies and A·Ω."""
        moments = self.moments
        assert moments.squares is not None
        products = self.products - moments.mean * self.seen_sums
        return moments.count[:, 0], moments.squares[:, 0], products


class RegressionRows:
    """Gives rows of A up to a shift and a factor for each column, to which a regression is blind.

    A pass that uses it can share a read with the Gram matrix. Make it before that `GramCorrection`.
    A regression ``within_groups`` has an intercept for each of the mean's groups of rows, and so is
    blind to a shift of each.
    """

    def __init__(self, A: Standardized, *, within_groups: bool) -> None:
        A.find_statistics(can_correct=True)
        tables = [None if within_groups else A.standardizer.mean, A.standardizer.scale]
        if "mean" in A.plan.pending and any(table and table.rows.count > 1 for table in tables):
            A.find_statistics()  # such a mean is no shift of whole columns
        self._standardizer = replace(A.standardizer, **dict.fromkeys(A.plan.pending))

    def __call__(self, block: Block, local: Indices) -> Matrix:
        """Return the block's rows at the ascending positions ``local``."""
        is_all = len(local) == block.rows.size
        if _deferred(block) is None or not len(local):
            return block.values if is_all else block.values[local]
        raw = block.raw if is_all else block.raw[local]
        ids = block.rows.ids(local)
        return standardize_rows(raw, ids, self._standardizer, block.overflow_factor, precise=False)


def _deferred(block: Block) -> ProvisionalStandardizer | None:
    assert isinstance(block, StandardizedBlock)
    return block.deferred
