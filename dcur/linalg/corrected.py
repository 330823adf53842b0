"""A sparse matrix less a low-rank one, such as its mean, without ever forming the difference."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, overload

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray


class Sparse(Protocol):
    """What dcur uses of SciPy's compressed sparse arrays, for which SciPy ships no types."""

    data: NDArray[Any]
    indices: NDArray[Any]
    indptr: NDArray[Any]

    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def nnz(self) -> int: ...
    @property
    def T(self) -> "Sparse": ...
    def conj(self) -> "Sparse": ...
    def copy(self) -> "Sparse": ...
    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> "Sparse": ...
    def multiply(self, other: "NDArray[Any] | Sparse") -> "Sparse": ...
    def sum(self, axis: int | None = None, dtype: DTypeLike | None = None) -> Any: ...
    def nonzero(self) -> tuple[NDArray[Any], NDArray[Any]]: ...
    def tocsr(self) -> "Sparse": ...
    def tocsc(self) -> "Sparse": ...
    def tocoo(self) -> sp.coo_array: ...
    def toarray(self) -> NDArray[Any]: ...
    def __getitem__(self, key: Any) -> "Sparse": ...
    def __abs__(self) -> "Sparse": ...
    def __add__(self, other: "Sparse") -> "Sparse": ...
    def __mul__(self, factor: float) -> "Sparse": ...
    def __pow__(self, power: float) -> "Sparse": ...
    @overload
    def __matmul__(self, other: NDArray[Any]) -> NDArray[Any]: ...
    @overload
    def __matmul__(self, other: "Sparse") -> "Sparse": ...
    def __rmatmul__(self, other: NDArray[Any]) -> NDArray[Any]: ...


def with_entries(matrix: Sparse, entries: NDArray[Any]) -> Sparse:
    """Return a CSR or CSC array with other stored entries, in the same places."""
    return type(matrix)((entries, matrix.indices, matrix.indptr), matrix.shape)  # type: ignore[call-arg]


def squared_entries(matrix: Sparse) -> Sparse:
    """Return |matrix|², entry by entry. SciPy's operators would copy and sort the indices."""
    return with_entries(matrix, (matrix.data * matrix.data.conj()).real)


@dataclass(frozen=True, eq=False)
class Corrected:
    """The matrix A = B − L·Rᵀ, in double precision, with the interface of a sparse array.

    B is ``base``, sparse and (m, n). L is ``left``, (m, k), and R is ``right``, (n, k). R is
    transposed but not conjugated, so that a transpose of A merely exchanges L and R.
    """

    base: Sparse
    left: NDArray[Any]
    right: NDArray[Any]

    __array_ufunc__ = None  # so that NumPy leaves ``array @ corrected`` to `__rmatmul__`

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.base.dtype, self.left, self.right)

    @property
    def nnz(self) -> int:
        """The number of entries stored in B."""
        return self.base.nnz

    @property
    def T(self) -> "Corrected":
        return Corrected(self.base.T, self.right, self.left)

    def conj(self) -> "Corrected":
        return Corrected(self.base.conj(), self.left.conj(), self.right.conj())

    def tocsr(self) -> "Corrected":
        return Corrected(self.base.tocsr(), self.left, self.right)

    def astype(self, dtype: DTypeLike, *, copy: bool = True) -> "Corrected":
        """Return the matrix as it is: the subtraction needs every digit, and it never changes."""
        return self

    def toarray(self) -> NDArray[Any]:
        return self.base.toarray() - self.left @ self.right.T

    def __getitem__(self, key: Any) -> "Corrected":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        return Corrected(self.base[key], self.left[rows], self.right[columns])

    def __matmul__(self, thin: NDArray[Any]) -> NDArray[Any]:
        return self.base @ thin - self.left @ (self.right.T @ thin)

    def __rmatmul__(self, flat: NDArray[Any]) -> NDArray[Any]:
        return (self.T @ flat.T).T

    def __mul__(self, factor: float) -> "Corrected":
        return Corrected(self.base * factor, self.left * factor, self.right)

    def __add__(self, other: "Corrected") -> "Corrected":
        base = self.base + other.base
        if np.array_equal(self.right, other.right):
            return Corrected(base, self.left + other.left, self.right)
        return Corrected(
            base, np.hstack([self.left, other.left]), np.hstack([self.right, other.right])
        )

    def gram(self) -> NDArray[Any]:
        """Return AᴴA = BᴴB − X − Xᴴ, of shape (n, n), where X = (BᴴL − conj(R)·LᴴL / 2)·Rᵀ."""
        adjoint = self.base.conj().T
        half = adjoint @ self.left - self.right.conj() @ (self.left.conj().T @ self.left) / 2
        cross = half @ self.right.T
        return (adjoint @ self.base).toarray() - cross - cross.conj().T

    def row_energies(self) -> NDArray[Any]:
        """Return ‖b − l·Rᵀ‖² for each row b of B and l of L, by expanding the square."""
        right = self.right.conj()
        terms = (self.left @ (self.right.T @ right) - 2 * (self.base @ right)) * self.left.conj()
        base_energies = squared_entries(self.base) @ np.ones(self.shape[1])
        return (base_energies + terms.sum(axis=1).real).clip(0)

    @staticmethod
    def stack(parts: Sequence["Corrected"]) -> "Corrected":
        """Return the parts one above the other. The rank k grows unless they share their R."""
        base = sp.vstack([part.base for part in parts], format="csr")
        right = parts[0].right
        if all(np.array_equal(part.right, right) for part in parts):
            return Corrected(base, np.concatenate([part.left for part in parts]), right)
        left = scipy.linalg.block_diag(*(part.left for part in parts))
        return Corrected(base, left, np.hstack([part.right for part in parts]))
