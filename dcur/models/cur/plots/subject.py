"""What the pictures of a CUR or a CX are drawn from, for all variables or for one."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Protocol

from dcur.constraints.record import ConstraintRecord
from dcur.errors import InputError
from dcur.labels.frame import FiberIndex
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.models.product import Product


@dataclass(frozen=True)
class ChosenFibers:
    """Where the chosen fibers lie, which of them were ``kept``, and how to get their rows."""

    positions: FiberIndex
    kept: Array
    rows: Callable[[], Matrix]

    def __len__(self) -> int:
        return len(self.kept)


@dataclass(frozen=True)
class Subject:
    """The factors and the picks of a model. ``is_whole`` is False for one variable of several."""

    product: Product
    constraints: ConstraintRecord
    error: float | None
    fibers: ChosenFibers | None = None
    is_whole: bool = True

    @property
    def slabs(self) -> Indices:
        """The positions of the chosen slabs."""
        assert self.product.positions is not None
        return self.product.positions

    def of_variable(self, name: Hashable) -> "Subject":
        """Return one variable's slabs and weights, with the chosen fibers that lie in it."""
        frame = self.product.frame
        if name not in frame.variables:
            known = ", ".join(map(repr, frame.variables))
            raise InputError(f"The fit has no variable {name!r}. Use one of {known}.")
        return replace(
            self,
            product=self.product.of_variable(name),
            fibers=self._fibers_in(name),
            is_whole=self.is_whole and len(frame.variables) == 1,
        )

    def _fibers_in(self, name: Hashable) -> ChosenFibers | None:
        if (fibers := self.fibers) is None:
            return None
        split = self.product.frame.split_fibers(fibers.positions)
        found = {variable: (which, positions) for variable, which, positions in split}
        if name not in found:
            return None
        which, positions = found[name]
        return ChosenFibers(positions, fibers.kept[which], lambda: fibers.rows()[which])


class HasSubject(Protocol):
    """A `CUR` or a `CX`, whose classes import the pictures and so cannot be imported by them."""

    def _subject(self) -> Subject: ...
