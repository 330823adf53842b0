"""Save a pass: find the mean and the scale in the read that needs them, and correct afterwards.

That is possible for a Gram matrix, a sketch and a regression. Each class here serves one of them,
so that the pass itself need not know whether any statistic is still unknown.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block
from dcur.engine.passes import Pass
from dcur.engine.unfolding import PartialPass
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import Array, Indices, Matrix, place_columns
from dcur.linalg.moments import Moments
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.matrix import Standardized, StandardizedBlock
from dcur.standardize.moments import GroupMoments
from dcur.standardize.plan import Deferred, PassPlan
from dcur.standardize.rows import standardize_rows


@dataclass(frozen=True)
class Provisional:
    """What moments were formed with: the statistics of their own rows alone."""

    tally: GroupMoments
    centres: GroupMoments | None
    gains: Array  # of the columns

    @staticmethod
    def of(deferred: Deferred, width: int) -> "Provisional":
        return Provisional(deferred.tally, deferred.centres, _column_gains(deferred.steps, width))

    @staticmethod
    def merge(
        parts: Sequence["Provisional"], plan: PassPlan
    ) -> tuple["Provisional", MatrixStandardizer]:
        """That of all the rows together, and the steps that would prepare just those."""
        tally = sum((part.tally for part in parts[1:]), parts[0].tally)
        own = [part.centres for part in parts if part.centres is not None]
        steps = plan.steps.learn(plan.awaited, tally, plan.width)
        centres = sum(own[1:], own[0]) if own else None
        return Provisional(tally, centres, _column_gains(steps, plan.width)), steps

    def moved(self, moments: Moments, to: "Provisional") -> Moments:
        return self._about(moments, to.centres.mean if to.centres else None, to.gains)

    def final(self, moments: Moments, steps: MatrixStandardizer) -> Moments:
        """The moments of all rows, about the true mean rather than the weighted one."""
        if self.centres is None or steps.mean is None:
            return moments
        means = steps.mean.known[:, steps.mean.columns.of(np.arange(len(self.gains)))]
        return self._about(moments, means, self.gains)

    def _about(self, moments: Moments, means: Array | None, gains: Array) -> Moments:
        between = np.zeros((0, len(gains)))
        if self.centres is not None:
            between = np.sqrt(self.centres.count) * (self.centres.mean - means) * gains
        return moments.changed(gains * inverse(self.gains), between)


def _corrected_sketch(
    A: Standardized, plan: PassPlan, pieces: Sequence[tuple[Matrix, ...]]
) -> Matrix:
    """From a pass under ``plan``: each piece's columns, its sketch, and that of what it carried."""
    before, after = (_column_gains(steps, plan.width) for steps in (plan.steps, A.standardizer))
    if "mean" in plan.awaited:
        present = np.isin(np.arange(plan.width), A.present_columns)
        right = plan.right_factor(A.standardizer, present) * before[:, None]
        carried = [piece[2] for piece in pieces]
        if plan.steps.unknown["mean"].rows.is_each:
            carried = [sum(carried)] * len(carried)
        pieces = [
            (ids, _less(sketched, left, right[ids]))
            for (ids, sketched, _), left in zip(pieces, carried, strict=True)
        ]
    return _times(place_columns([piece[:2] for piece in pieces]), after * inverse(before))


def _column_gains(steps: MatrixStandardizer, width: int) -> Array:
    return steps.side_gains(np.arange(0), np.arange(width))[1]


def _less(sketched: Matrix, left: Array, right: Array) -> Matrix:
    if sp.issparse(sketched):
        return Corrected(sketched.astype(np.result_type(sketched.dtype, float)), left, right)
    return (sketched - left @ right.T).astype(sketched.dtype, copy=False)


def _times(sketched: Matrix, factors: Array) -> Matrix:
    if isinstance(sketched, Corrected):
        right = sketched.right * factors[:, None]
        return Corrected(_times(sketched.base, factors), sketched.left, right)
    if sp.issparse(sketched):
        return sketched @ sp.diags_array(factors)
    return (sketched * factors).astype(sketched.dtype, copy=False)


@dataclass(frozen=True)
class PartialGram:
    """The second moments of some standardised rows, perhaps about those rows' own statistics."""

    moments: Moments
    provisional: Provisional | None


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
        return PartialGram(moments, deferred and Provisional.of(deferred, self._plan.width))

    def merge(self, parts: Sequence[PartialGram]) -> tuple[PartialGram, MatrixStandardizer]:
        """Return the parts' sum, and the standardiser for rows that go with it."""
        moments = [part.moments for part in parts]
        own = [part.provisional for part in parts if part.provisional]
        if not own:
            return PartialGram(Moments.merge(moments), None), self._plan.steps
        common, standardizer = Provisional.merge(own, self._plan)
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

    def final(self, A: Standardized, pieces: Sequence[tuple[Any, ...]]) -> Matrix:
        """Return S·A from pieces that each hold some columns' numbers and sketched `terms`."""
        # A pass that had to be made again, with an overflow factor, knew the statistics by then.
        if self._plan.awaited and A.overflow_factor == 1:
            return _corrected_sketch(A, self._plan, pieces)
        return place_columns(pieces)


class RegressionRows:
    """Gives rows of A up to a shift and a factor for each column, to which a regression is blind.

    A pass that uses it can share a read with the Gram matrix. Make it before that `GramCorrection`.
    """

    def __init__(self, A: Standardized) -> None:
        A.find_statistics(can_correct=True)
        tables = [table for table in (A.standardizer.mean, A.standardizer.scale) if table]
        if "mean" in A.plan.awaited and any(table.rows.count > 1 for table in tables):
            A.find_statistics()  # such a mean is no shift of whole columns
        self._standardizer = replace(A.standardizer, **dict.fromkeys(A.plan.awaited))

    def __call__(self, block: Block, local: Indices) -> Matrix:
        """Return the block's rows at the ascending positions ``local``."""
        is_all = len(local) == block.rows.size
        if _deferred(block) is None or not len(local):
            return block.values if is_all else block.values[local]
        raw = block.raw if is_all else block.raw[local]
        ids = block.rows.ids(local)
        return standardize_rows(raw, ids, self._standardizer, block.overflow_factor, precise=False)


def _deferred(block: Block) -> Deferred | None:
    assert isinstance(block, StandardizedBlock)
    return block.deferred
