"""What a picture needs of a result. The result classes, a layer above, provide it."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol, TypeGuard

from dcur.constraints.record import ConstraintRecord
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.standardize.standardizer import Preparation


class Subject(Protocol):
    _frame: Frame
    error: float | None
    provenance: dict[str, Any]

    @property
    def indices(self) -> dict[Hashable, Indices]: ...

    @property
    def selected(self) -> dict[Hashable, Array]: ...

    def measure_error(self, data: Any) -> float: ...

    def _summary(self) -> dict[str, str]: ...

    def _values_at(self, index: tuple[Indices, ...]) -> Array: ...


class Product(Subject, Protocol):
    """A few slabs, actual or not, times weights."""

    _axis: int
    _slabs: Any
    _weights: Array
    _preparation: Preparation

    def _slab_norms(self, array: Any) -> Array: ...

    @property
    def dim(self) -> Hashable: ...

    @property
    def _fiber_axes(self) -> list[int]: ...


class WithSlabs(Product, Protocol):
    _slab_positions: Indices
    _rules: ConstraintRecord

    def table(self, side: str = ...) -> Any: ...

    def _standing(self, side: str) -> Any: ...


class WithFibers(WithSlabs, Protocol):
    _fibers: Indices
    _rows: Matrix

    def _is_kept(self, side: str) -> Array: ...

    @property
    def _row_values(self) -> Any: ...


class WithModel(Subject, Protocol):
    @property
    def _model(self) -> Any: ...


class WithFactors(WithModel, Protocol):
    """Actual fibers along every dimension."""

    _factors: Sequence[Any]


def is_product(result: Subject) -> TypeGuard[Product]:
    return hasattr(result, "_weights")


def has_slabs(result: Subject) -> TypeGuard[WithSlabs]:
    return hasattr(result, "_slab_positions")


def has_fibers(result: Subject) -> TypeGuard[WithFibers]:
    return hasattr(result, "_fibers")


def has_model(result: Subject) -> TypeGuard[WithModel]:
    return hasattr(result, "_model")


def has_factors(result: Subject) -> TypeGuard[WithFactors]:
    return hasattr(result, "_factors")
