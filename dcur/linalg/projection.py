"""A matrix A as seen from the span of c of its columns C, built up from panels of rows.

For any W, ‖A − CW‖_F² = ‖QᴴA − QᴴC·W‖_F² + ‖A − QQᴴA‖_F², where Q is an orthonormal basis that
holds C. So three small quantities give the exact error of every fit, without another read of A.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from dcur.linalg.corrected import Corrected, Sparse, with_entries
from dcur.linalg.factor import GRAM_RESOLUTION, thin_qr
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    adjoint,
    dense,
    double,
    energy,
    inner,
    is_scipy,
    is_single,
    is_sparse,
    precise_row_energies,
    tiles,
)
from dcur.linalg.rounding import single_resolution

_CLEAR_DIFFERENCE = 1e-6  # a difference of energies that keeps nine digits
_STRIP = 512  # columns; with a tile's rows, a residual that stays in the cache
# A sparse product adds its terms one by one, so in float32 they must be few and of moderate size.
_MOST_SINGLE_TERMS = 2**13
_SAFE_ENERGY = 1e20
_LEAST_SINGLE_SHARE = 0.05  # of the energy; a difference this large keeps five digits or more


@dataclass(frozen=True)
class Projection:
    """The coordinates ``columns`` = QᴴC, (q, c), and ``data`` = QᴴA, (q, n), and ‖A − QQᴴA‖_F²."""

    columns: Array
    data: Array
    outside: float = 0.0

    @staticmethod
    def merge(parts: Sequence["Projection"]) -> "Projection":
        """Return the projection of the parts' panels one above the other, by a step of TSQR.

        The stacked QᴴC are factorised again, and each part's QᴴA is rotated into the new basis.
        """
        basis, columns = np.linalg.qr(np.concatenate([part.columns for part in parts]))
        rotations = np.split(basis, np.cumsum([len(part.columns) for part in parts[:-1]]))
        pairs = list(zip(rotations, parts, strict=True))
        n = parts[0].data.shape[1]
        data = np.empty((len(columns), n), np.result_type(basis, parts[0].data))
        strips = list(tiles((n, len(basis))))
        for strip in strips:
            data[:, strip] = sum(
                adjoint(rotation) @ part.data[:, strip] for rotation, part in pairs
            )
        total = sum(part.total for part in parts)
        outside = total - energy(data)
        if outside < _CLEAR_DIFFERENCE * total:
            newly_outside = sum(
                energy(part.data[:, strip] - rotation @ data[:, strip])
                for strip in strips
                for rotation, part in pairs
            )
            outside = sum(part.outside for part in parts) + newly_outside
        return Projection(columns, data, outside)

    @property
    def total(self) -> float:
        """The energy ‖A‖_F²."""
        return self.outside + energy(self.data)

    def keep(self, columns: Indices) -> "Projection":
        """Return the projection with only these of the c columns, in the same basis."""
        return Projection(self.columns[:, columns], self.data, self.outside)

    def missed(self, columns: Indices) -> float:
        """Return the energy of A outside the span of some independent ones of the c columns."""
        basis, _ = np.linalg.qr(self.columns[:, columns], "complete")
        return self.outside + energy(adjoint(basis[:, len(columns) :]) @ self.data)

    def error(self, weights: Array) -> float:
        """Return ‖A − C·weights‖_F / ‖A‖_F, for any weights of shape (c, n)."""
        total = self.total
        missed = self.outside
        for strip in tiles(self.data.T.shape):
            missed += energy(self.data[:, strip] - self.columns @ weights[:, strip])
        return float(np.sqrt(missed / total)) if total else 0.0


class PanelBasis:
    """An orthonormal basis Q for one panel's part of C, whose memory it may take.

    ``columns`` is QᴴC. If C is sparse, Q covers only the rows ``used``. ``rough`` lets a sparse
    block be multiplied in single precision, where that resolves its energy outside Q.
    """

    def __init__(self, columns: Matrix, dtype: DTypeLike, *, rough: bool = False) -> None:
        self.rough = rough
        self.used: Indices | None = None
        if is_scipy(columns):
            # Rows where a sparse C is zero lie outside its span altogether.
            self.used = np.union1d(np.flatnonzero(np.diff(columns.indptr)), [0])
            columns = columns[self.used]
            dtype = double(dtype)
        self.basis, self.columns = thin_qr(dense(columns), dtype, overwrite=True)

    def project(self, block: Matrix, total: float) -> tuple[Array, float]:
        """Return QᴴB and the energy of B outside Q, for a block B of the panel.

        ``total`` is ‖B‖_F² in the precision of B. The energy outside is a difference of two
        energies, unless rounding could hide it.
        """
        untouched = 0.0  # the energy of the rows where a sparse C is zero
        if self.used is not None:
            energies = precise_row_energies(block)
            total = float(energies[self.used].sum())
            energies[self.used] = 0
            untouched = float(energies.sum())
            block = block[self.used]
        elif block.dtype != self.basis.dtype:
            total = float(precise_row_energies(block).sum())
        if self.rough and is_sparse(block) and (found := self._in_single(block, total)):
            return found[0], untouched + found[1]
        inside = inner(self.basis, block)
        outside = total - energy(inside)
        resolution = GRAM_RESOLUTION
        if is_single(self.basis.dtype) and not is_sparse(block):
            resolution = single_resolution(self.basis, block)
        if outside + untouched < resolution * total:
            outside = self._measure_outside(block, inside)
        return inside, untouched + max(outside, 0.0)

    def _in_single(self, block: Sparse | Corrected, total: float) -> tuple[Array, float] | None:
        """Do as `project` with a product in single precision; None if that would not be safe."""
        base = block.base if isinstance(block, Corrected) else block
        stored = energy(base) if isinstance(block, Corrected) else total
        if base.shape[0] > _MOST_SINGLE_TERMS or not 1 / _SAFE_ENERGY < stored < _SAFE_ENERGY:
            return None
        dtype = np.complex64 if self.basis.dtype.kind == "c" else np.float32
        single = with_entries(base, base.data.astype(dtype, copy=False))
        inside = inner(self.basis.astype(dtype), single)
        if isinstance(block, Corrected):
            weights = adjoint(self.basis) @ block.left
            for strip in tiles(inside.T.shape):
                inside.T[strip] -= block.right[strip] @ weights.T
        outside = total - energy(inside)
        # Rounding is in proportion to the stored entries, however much the correction takes away.
        return (inside, outside) if outside > _LEAST_SINGLE_SHARE * stored else None

    def _measure_outside(self, block: Matrix, inside: Array) -> float:
        """Return ‖B − Q·inside‖_F² from the residual itself, which is formed tile by tile."""
        if is_scipy(block):
            used = np.unique(block.indices)
            block = block[:, used]
            inside = inside[:, used]
        inside = inside.astype(self.basis.dtype)
        missed = 0.0
        for start in range(0, block.shape[1], _STRIP):
            strip = block[:, start : start + _STRIP]
            weights = inside[:, start : start + _STRIP]
            for rows in tiles(strip.shape):
                residual = self.basis[rows] @ weights
                residual -= dense(strip[rows])
                missed += energy(residual)
        return missed
