"""One choice of columns for several subset problems at once, under a weighted sum of their losses.

The problems number their candidates alike, but each has its own X and Y. Gains add up as losses
do, so the search runs unchanged on an object that passes each step on to all.
"""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.feasible import Picks
from dcur.linalg.subset.residuals import Residuals
from dcur.linalg.subset.subspace import Subspace
from dcur.linalg.subset.tableau import Tableau

_Part = TypeVar("_Part", bound=Residuals)
_OWN_DIRECTION = 1e-6  # its square is far above rounding, and far below any loss that matters


class _ResidualSum(Generic[_Part]):
    """Several `Residuals` with the same chosen columns, whose losses and gains are added."""

    def __init__(self, parts: Sequence[_Part]) -> None:
        self.parts = parts

    @property
    def chosen(self) -> list[int]:
        return self.parts[0].chosen

    @property
    def loss(self) -> float:
        return sum(part.loss for part in self.parts)

    @property
    def has_drifted(self) -> bool:
        return any(part.has_drifted for part in self.parts)

    def gains(self) -> Array:
        return np.add.reduce([part.gains() for part in self.parts])


class _TableauSum(_ResidualSum[Tableau]):
    """A sum of tableaus, with the methods of a `Tableau`."""

    @property
    def has_zero_pivot(self) -> bool:
        return any(part.has_zero_pivot for part in self.parts)

    def swap_gains(self, dropped: list[int]) -> Array:
        return np.add.reduce([part.swap_gains(dropped) for part in self.parts])

    def drop_costs(self) -> Array:
        return np.add.reduce([part.drop_costs() for part in self.parts])

    def pivot(self, column: int) -> None:
        for part in self.parts:
            part.pivot(column)


class Blend(_ResidualSum[Subspace]):
    """A sum of subspaces whose weights add up to 1, with the methods of a `Subspace`.

    The first part answers all that is not a sum, such as which columns are independent. So those
    must be independent in the other parts too. Noise is not passed on to the parts.
    """

    noise = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.parts[0], name)

    def has_reached_rank(self, may_join: Array) -> bool:
        return all(part.has_reached_rank(may_join) for part in self.parts)

    def among(self, columns: Indices) -> "Blend":
        return Blend([part.among(columns) for part in self.parts])

    def loss_of(self, columns: Picks) -> float:
        return sum(part.loss_of(columns) for part in self.parts)

    def refactorize(self, chosen: Picks) -> None:
        for part in self.parts:
            part.refactorize(chosen)

    def extend(self, columns: list[int]) -> None:
        for part in self.parts:
            part.extend(columns)

    def swap_gains(self) -> Array:
        return np.add.reduce([part.swap_gains() for part in self.parts])

    def addition_tableau(self, alternatives: Indices) -> _TableauSum:
        return _TableauSum([part.addition_tableau(alternatives) for part in self.parts])

    def swap_tableau(self, alternatives: Indices) -> _TableauSum:
        return _TableauSum([part.swap_tableau(alternatives) for part in self.parts])


def blend(problems: Sequence[Subspace], weights: Sequence[float] | Array) -> Any:
    """Return a `Blend`, to be searched as a subspace, whose loss is the weighted mean of theirs.

    The columns of the first problem must be independent, or zero.
    """
    parts: list[Subspace] = []
    for problem, weight in zip(problems, weights, strict=True):
        for own in problem.parts if isinstance(problem, Blend) else [problem]:
            columns = own.candidates
            target = own.target
            if parts:  # a little of a direction of its own makes each column independent here too
                count = len(own.energies)
                columns = np.concatenate([columns, _OWN_DIRECTION * np.eye(count)])
                target = np.pad(target, ((0, count), (0, 0)))
            parts.append(Subspace(columns, target, own.weight * weight / sum(weights)))
            parts[-1].near_copy = own.near_copy
    return Blend(parts)
