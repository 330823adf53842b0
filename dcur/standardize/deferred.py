"""Correct a Gram matrix or a sketch for a mean and a scale that only its own pass finds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dcur.engine.unfolding import Unfolding
from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import Array, Matrix, place_columns
from dcur.linalg.moments import Moments
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.moments import GroupMoments
from dcur.standardize.plan import Deferred, PassPlan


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


def corrected_sketch(A: Unfolding, plan: PassPlan, pieces: Sequence[tuple[Matrix, ...]]) -> Matrix:
    """From a pass under ``plan``: each piece's columns, its sketch, and that of what it carried."""
    before, after = (_column_gains(steps, plan.width) for steps in (plan.steps, A.steps))
    if "mean" in plan.awaited:
        present = np.isin(np.arange(plan.width), A.present_columns)
        right = plan.right_factor(A.steps, present) * before[:, None]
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
