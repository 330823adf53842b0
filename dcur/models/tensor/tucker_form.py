"""A tensor as a small core times actual fibers along each axis."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.cores import intersection_core, row_space
from dcur.linalg.matrices import Array, Indices, tiles


def unfold(tensor: Array, axis: int) -> Array:
    """The fibers along ``axis`` as rows."""
    return np.moveaxis(tensor, axis, -1).reshape(-1, tensor.shape[axis])


def multiply(core: Array, matrices: Sequence[Array]) -> Array:
    """core ×₁ matrices[0] ×₂ matrices[1] …, in the order that keeps it smallest on the way."""
    for axis in sorted(range(len(matrices)), key=lambda a: len(matrices[a]) / core.shape[a]):
        core = np.moveaxis(np.tensordot(core, matrices[axis], (axis, 1)), -1, axis)
    return core


@dataclass(frozen=True)
class Tucker:
    """core ×₁ bases[0] ×₂ bases[1] …"""

    core: Array
    bases: Sequence[Array]

    def box(self, positions: Sequence[Indices]) -> Array:
        return multiply(self.core, [b[at] for b, at in zip(self.bases, positions, strict=True)])

    def at(self, index: Sequence[Indices]) -> Array:
        """The entries at paired positions."""
        first, *others = self.bases
        matrix, values = self.core.reshape(len(self.core), -1), []
        for tile in tiles((len(index[0]), matrix.shape[1]), 1):
            part = first[index[0][tile]] @ matrix
            for basis, at in zip(others, index[1:], strict=True):
                part = part.reshape(len(part), basis.shape[1], -1)
                part = np.einsum("ij,ijk->ik", basis[at[tile]], part)
            values.append(part[:, 0])
        return np.concatenate(values)


@dataclass(frozen=True)
class FiberCore:
    """The core for factors of actual fibers: small ×₁ mixings[0] ×₂ mixings[1] …

    Multiplied out it can be far larger than the data, and too ill-conditioned to compute with.
    """

    small: Array
    mixings: Sequence[Array]

    def times(self, fibers: Sequence[Array]) -> Tucker:
        """The approximation, from each axis's fibers as rows."""
        return Tucker(self.small, [f.T @ m for f, m in zip(fibers, self.mixings, strict=True)])


def fstd_core(intersection: Array, cutoff: float) -> FiberCore:
    """W ×₁ W₍₁₎⁺ ×₂ W₍₂₎⁺ …, with each W₍ₘ₎⁺ = V·S⁻¹·Uᴴ split between the two parts."""
    axes = range(intersection.ndim)
    inverses = [intersection_core(unfold(intersection, a).T, cutoff=cutoff) for a in axes]
    # Uᴴ goes to W and S⁻¹ to V, so that a small singular value meets only its own direction.
    sizes = [np.abs(inverse.right).max(axis=1) for inverse in inverses]
    turns = [i.right / np.where(s > 0, s, 1)[:, None] for i, s in zip(inverses, sizes, strict=True)]
    mixings = [inverse.left * size for inverse, size in zip(inverses, sizes, strict=True)]
    return FiberCore(multiply(intersection, turns), mixings)


def orthonormalizers(fibers: Sequence[Array]) -> list[Array]:
    """For each axis's fibers, as rows, the M for which fibersᵀ·M is an orthonormal basis."""
    return [row_space(rows)[1].T for rows in fibers]
