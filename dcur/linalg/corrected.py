"""A sparse matrix less a low-rank one, such as its mean, without ever forming the difference."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray


@dataclass(frozen=True, eq=False)
class Corrected:
    """``base − left @ right.T``, in double precision. It acts like the sparse array ``base``."""

    base: Any
    left: NDArray[Any]
    right: NDArray[Any]

    __array_ufunc__ = None  # so that ``array @ corrected`` comes here

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.base.dtype, self.left, self.right)

    @property
    def nnz(self) -> int:
        return self.base.nnz

    @property
    def T(self) -> "Corrected":
        return Corrected(self.base.T, self.right, self.left)

    def conj(self) -> "Corrected":
        return Corrected(self.base.conj(), self.left.conj(), self.right.conj())

    def tocsr(self) -> "Corrected":
        return Corrected(self.base.tocsr(), self.left, self.right)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> "Corrected":
        """Itself: the subtraction needs every digit, and nothing changes it in place."""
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
        adjoint = self.base.conj().T
        half = adjoint @ self.left - self.right.conj() @ (self.left.conj().T @ self.left) / 2
        cross = half @ self.right.T
        return (adjoint @ self.base).toarray() - cross - cross.conj().T

    def row_energies(self) -> NDArray[Any]:
        right = self.right.conj()
        terms = (self.left @ (self.right.T @ right) - 2 * (self.base @ right)) * self.left.conj()
        own = (abs(self.base) ** 2) @ np.ones(self.shape[1])
        return (own + terms.sum(axis=1).real).clip(0)

    @staticmethod
    def stack(parts: Sequence["Corrected"]) -> "Corrected":
        """One above the other."""
        base, first = sp.vstack([part.base for part in parts], format="csr"), parts[0]
        if all(np.array_equal(part.right, first.right) for part in parts):
            return Corrected(base, np.concatenate([part.left for part in parts]), first.right)
        left = scipy.linalg.block_diag(*(part.left for part in parts))
        return Corrected(base, left, np.hstack([part.right for part in parts]))
