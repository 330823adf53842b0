"""One choice of columns for two aims at once, each of which sees the columns in its own way."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.feasible import Picks
from dcur.linalg.subset.subspace import Subspace


class _Sum:
    """Spans, or their tableaus, that move together. Their losses and gains add up."""

    def __init__(self, parts: Sequence[Any]) -> None:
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

    def swap_gains(self, *places: list[int]) -> Array:
        return np.add.reduce([part.swap_gains(*places) for part in self.parts])

    def holdings(self) -> Array:
        return np.add.reduce([part.holdings() for part in self.parts])

    def pivot(self, column: int) -> None:
        for part in self.parts:
            part.pivot(column)


class Blend(_Sum):
    """Acts as a `Subspace` does. The parts' weights add up to 1.

    Columns that are independent in the first part must be so in the others.
    """

    noise = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.parts[0], name)

    def among(self, field: Indices) -> "Blend":
        return Blend([part.among(field) for part in self.parts])

    def loss_of(self, columns: Picks) -> float:
        return sum(part.loss_of(columns) for part in self.parts)

    def settle(self, chosen: Picks) -> None:
        for part in self.parts:
            part.settle(chosen)

    def extend(self, columns: Picks) -> None:
        for part in self.parts:
            part.extend(columns)

    def additions(self, rivals: Indices) -> _Sum:
        return _Sum([part.additions(rivals) for part in self.parts])

    def contest(self, rivals: Indices) -> _Sum:
        return _Sum([part.contest(rivals) for part in self.parts])


def blend(first: Subspace, second: Subspace, weights: tuple[float, float]) -> Any:
    """The weighted sum of two losses. The columns of ``first`` must be independent, or zero."""
    share = weights[0] / sum(weights)
    # A trace of a direction of its own makes each column independent in the second too.
    count = len(second.energies)
    columns = np.concatenate([second.candidates, 1e-6 * np.eye(count)])
    target = np.pad(second.target, ((0, count), (0, 0)))
    return Blend(
        [Subspace(first.candidates, first.target, share), Subspace(columns, target, 1 - share)]
    )
