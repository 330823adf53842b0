"""A matrix as seen from the span of some of its columns, built up from panels of rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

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
    precise_row_energies,
    tiles,
)
from dcur.linalg.rounding import single_resolution

_CLEAR_DIFFERENCE = 1e-6  # a difference of energies that keeps nine digits
_STRIP = 512  # columns; with a tile's rows, a residual that stays in the cache


@dataclass(frozen=True)
class Projection:
    """With Q an orthonormal basis that holds C: QᴴC, QᴴA, and the energy of A outside Q."""

    slabs: Array
    data: Array
    outside: float = 0.0

    @staticmethod
    def merge(parts: Sequence["Projection"]) -> "Projection":
        """Stack panels, in a basis for their slabs alone."""
        basis, slabs = np.linalg.qr(np.concatenate([part.slabs for part in parts]))
        turns = np.split(basis, np.cumsum([len(part.slabs) for part in parts[:-1]]))
        pairs = [(turn, part.data) for turn, part in zip(turns, parts, strict=True)]
        n = parts[0].data.shape[1]
        data = np.empty((len(slabs), n), np.result_type(basis, parts[0].data))
        strips = list(tiles((n, len(basis))))
        for strip in strips:
            data[:, strip] = sum(adjoint(turn) @ held[:, strip] for turn, held in pairs)
        total = sum(part.total for part in parts)
        outside = total - energy(data)
        if outside < _CLEAR_DIFFERENCE * total:
            outside = sum(part.outside for part in parts) + sum(
                energy(held[:, strip] - turn @ data[:, strip])
                for strip in strips
                for turn, held in pairs
            )
        return Projection(slabs, data, outside)

    @property
    def total(self) -> float:
        """‖A‖_F²."""
        return self.outside + energy(self.data)

    def keep(self, columns: Indices) -> "Projection":
        return Projection(self.slabs[:, columns], self.data, self.outside)

    def missed(self, columns: Indices) -> float:
        """The energy of A outside the span of some of the slabs, which should be independent."""
        basis, _ = np.linalg.qr(self.slabs[:, columns], "complete")
        return self.outside + energy(adjoint(basis[:, len(columns) :]) @ self.data)

    def error(self, weights: Array) -> float:
        """‖A − C·weights‖_F / ‖A‖_F, for any weights."""
        total, missed = self.total, self.outside
        for strip in tiles(self.data.T.shape):
            missed += energy(self.data[:, strip] - self.slabs @ weights[:, strip])
        return float(np.sqrt(missed / total)) if total else 0.0


class PanelBasis:
    """An orthonormal basis for one panel's part of C, which it may overwrite."""

    def __init__(self, slabs: Matrix, dtype: DTypeLike) -> None:
        self.used: Indices | None = None
        if is_scipy(slabs):
            # Rows where a sparse C is zero lie outside its span altogether.
            self.used = np.union1d(np.flatnonzero(np.diff(slabs.indptr)), [0])
            slabs, dtype = slabs[self.used], double(dtype)
        self.basis, self.slabs = thin_qr(dense(slabs), dtype, overwrite=True)

    def project(self, block: Matrix, total: float) -> tuple[Array, float]:
        """QᴴB, and the energy of B outside Q. ``total`` is ‖B‖_F² in the precision of B."""
        untouched = 0.0
        if self.used is not None:
            energies = precise_row_energies(block)
            total = float(energies[self.used].sum())
            energies[self.used] = 0
            block, untouched = block[self.used], float(energies.sum())
        elif block.dtype != self.basis.dtype:
            total = float(precise_row_energies(block).sum())
        inside = inner(self.basis, block)
        outside = total - energy(inside)
        resolution = GRAM_RESOLUTION
        if is_single(self.basis.dtype):
            resolution = single_resolution(self.basis, block)
        if outside + untouched < resolution * total:
            outside = self._measure_outside(block, inside)
        return inside, untouched + max(outside, 0.0)

    def _measure_outside(self, block: Matrix, inside: Array) -> float:
        if is_scipy(block):
            used = np.unique(block.indices)
            block, inside = block[:, used], inside[:, used]
        inside, missed = inside.astype(self.basis.dtype), 0.0
        for start in range(0, block.shape[1], _STRIP):
            strip, weights = block[:, start : start + _STRIP], inside[:, start : start + _STRIP]
            for rows in tiles(strip.shape):
                residual = self.basis[rows] @ weights
                residual -= dense(strip[rows])
                missed += energy(residual)
        return missed
