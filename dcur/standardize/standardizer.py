"""`Standardizer`: the owner of ``center``, ``scale`` and ``weights``, for all variables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from dcur.engine.stacking import Stacked, Stacking
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.broadcast import shown
from dcur.standardize.matrix import Standardized
from dcur.standardize.stacked import stack_tables, table_of_variable
from dcur.standardize.tables import ALL, GroupTable
from dcur.standardize.variable import VariableStandardizer

_TERMS = ("mean", "scale", "weights")


@dataclass(frozen=True)
class Standardizer:
    """The map from the data to √weights · (data − mean) / scale, with a part for each variable.

    `bind` gives the matrix that algorithms read, and `fitted` takes over what their passes found.
    """

    frame: Frame
    axis: int
    variables: Sequence[VariableStandardizer]
    words: dict[str, str] = field(default_factory=dict)  # each option, for people

    @staticmethod
    def of(frame: Frame, axis: int, variables: Sequence[VariableStandardizer]) -> "Standardizer":
        """Join the variables' parts. The one with the most dimensions gives the words."""
        fullest = max(variables, key=lambda variable: len(variable.frame.dims))
        return Standardizer(frame, axis, variables, fullest.words)

    def __bool__(self) -> bool:
        return bool(self.along_slabs)

    @property
    def along_slabs(self) -> VariableStandardizer:
        """Any variable's part: all have the same terms, groups of slabs and factors of slabs."""
        return self.variables[0]

    @property
    def mean_size(self) -> int:
        """The number of values in the mean."""
        return sum(math.prod(variable.mean.shape) for variable in self.variables if variable.mean)

    @property
    def estimates_fiber_means(self) -> bool:
        """Whether fibers get means from their own values, which held-out ones must not enter."""
        means = (own.mean for own in self.variables)
        return any(mean and mean.values is None and mean.varies_by_fiber for mean in means)

    def without(self, *names: str) -> "Standardizer":
        """Return a copy without some of the terms. Its words stay the same."""
        dropped: dict[str, Any] = dict.fromkeys(names)
        return replace(self, variables=[replace(own, **dropped) for own in self.variables])

    def for_matrix(self, stacking: Stacking) -> MatrixStandardizer:
        """Return the same map for the one matrix of all variables."""
        parts = [variable.for_matrix() for variable in self.variables]
        tables = ([getattr(part, name) for part in parts] for name in _TERMS)
        return MatrixStandardizer(*(own[0] and stack_tables(stacking, own) for own in tables))

    def bind(self, stacked: Stacked, *, allow_gaps: bool = False) -> Standardized:
        """Return the standardised unfolding of the variables' values. Nothing is read yet."""
        return Standardized(
            stacked.array,
            [stacked.axis],
            self.for_matrix(stacked.stacking),
            name_place=stacked.name_place,
            allow_gaps=allow_gaps,
        )

    def split(self, found: MatrixStandardizer, stacking: Stacking) -> list[MatrixStandardizer]:
        """Return each variable's part of the standardiser of their one matrix."""
        tables = [getattr(found, name) for name in _TERMS]
        return [
            MatrixStandardizer(*(t and table_of_variable(stacking, t, number) for t in tables))
            for number in range(len(self.variables))
        ]

    def fitted(
        self, found: MatrixStandardizer, stacking: Stacking, arrays: Sequence[Any]
    ) -> "Standardizer":
        """Return a copy with the statistics that passes over ``arrays`` have ``found``."""
        parts = zip(self.variables, self.split(found, stacking), arrays, strict=True)
        return replace(self, variables=[own.fitted(part, array) for own, part, array in parts])

    def row_means(self, of_rows: MatrixStandardizer) -> Array | None:
        """Return the mean from `Standardized.standardizer_of`, or None if there is none.

        Its shape is (rows, or 1 if they share it; groups of slabs).
        """
        if of_rows.mean is None:
            return None
        return GroupTable(of_rows.mean.rows, ALL, shown(of_rows.mean, "mean")).spread()

    def labelled(self, name: str) -> Any:
        """Return the ``"mean"``, ``"scale"`` or ``"weights"`` with labels, or None."""
        if getattr(self.along_slabs, name) is None:
            return None
        return self.frame.combine([variable.labelled(name) for variable in self.variables])

    def describe(self) -> str:
        """Say what errors are relative to."""
        words = ", ".join(self.words.values())
        if self.along_slabs.mean:
            return f"the anomalies {words}"
        return f"the data, {words or 'as it is'}"
