"""Several numeric targets that are known for different rows. Each has a regression of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.constraints.axis import Target
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.blend import blend
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import ranking
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.default.target_moments import TargetMoments, mixed


@dataclass(frozen=True)
class EachTarget:
    """The `TargetMoments` of each target over its own rows, with the same methods as one of those.

    The loss is the mean of the targets' relative losses, so each counts alike.
    """

    parts: Sequence[TargetMoments]

    def among(self, columns: Indices, target: Target) -> "EachTarget":
        return EachTarget([part.among(columns, own) for part, own in self._with_targets(target)])

    def with_groups(self, places: Array) -> "EachTarget":
        return EachTarget([part.with_groups(places) for part in self.parts])

    def objective(
        self, target: Target, count: int, feasible: Feasible, rebuilding: Subspace | None
    ) -> Subspace:
        parts = [part.objective(own, count, feasible, None) for part, own in self._varying(target)]
        return mixed(_mean_of(parts), rebuilding, target.mix, count, feasible)

    def ranked(self, target: Target) -> tuple[Indices, Array]:
        parts = self.least_squares_of_parts(target)
        order = ranking(_mean_of(parts))
        return order, np.sqrt(np.mean([part.losses_along(order) for part in parts], axis=0))

    def least_squares_of_parts(self, target: Target) -> list[Subspace]:
        return [part.least_squares(own) for part, own in self._varying(target)]

    def _with_targets(self, target: Target) -> list[tuple[TargetMoments, Target]]:
        singles = (replace(target, columns=(column,)) for column in target.columns)
        return list(zip(self.parts, singles, strict=True))

    def _varying(self, target: Target) -> list[tuple[TargetMoments, Target]]:
        """Return the targets that are not constant, or else all, which are then refused."""
        for number, part in enumerate(self.parts, 1):
            if not part.count:
                raise InputError(
                    f"Column {number} of target has no label where there is data. Leave it out."
                )
        pairs = self._with_targets(target)
        return [(part, own) for part, own in pairs if part.varies[-1]] or pairs


Moments = TargetMoments | EachTarget


def of_parts(parts: Sequence[TargetMoments]) -> Moments:
    """Return the moments of a target from those of its `Target.parts`."""
    return parts[0] if len(parts) == 1 else EachTarget(parts)


def merged(moments: Sequence[Moments]) -> Moments:
    """Return the moments of several sets of rows together."""
    n_targets = max(len(own.parts) if isinstance(own, EachTarget) else 1 for own in moments)
    split = [
        own.parts if isinstance(own, EachTarget) else _split(own, n_targets) for own in moments
    ]
    return of_parts([TargetMoments.merge(parts) for parts in zip(*split, strict=True)])


def _split(joint: TargetMoments, n_targets: int) -> list[TargetMoments]:
    """Return the moments of each of some targets that share their rows."""
    n_columns = len(joint.scatter) - n_targets
    kept = (np.append(np.arange(n_columns), n_columns + at) for at in range(n_targets))
    return [joint.at(at) for at in kept]


def _mean_of(parts: Sequence[Subspace]) -> Any:
    return blend(parts, np.ones(len(parts)))
