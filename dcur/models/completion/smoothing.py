"""Interpolate what the low-rank model leaves, from the observed entries into the gaps beside them.

In the gaps the residual r solves the screened Poisson equation

    r = Σ reach² · (second difference of r),    summed over the smooth axes,

with the observed residuals as boundary values. That is a harmonic interpolation which fades within
about a reach. Nothing passes through entries that stay missing, such as land.

The equation is written in Jacobi form, r = M·r + b, and solved by a fixed number of Chebyshev
steps. Each step looks one entry further, so a chunk with that much overlap gets the same values as
the whole array.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices

_ACCURACY = 0.01  # of the iteration; the correction is itself only an estimate
_FADING_REACHES = 14  # after this many, exp(−14) is left of a residual: about a millionth


@dataclass(frozen=True)
class Smoothing:
    """The parameters of the interpolation, and its solver."""

    reaches: tuple[float, ...]  # in entries, for each axis; 0 where it is not smooth
    gain: float = 1.0  # multiplies the result; below 1 where part of the residual is noise
    circles: tuple[int, ...] = ()  # the axes that `corrections` needs periodic margins along

    def along(self, axes: Sequence[int | None]) -> "Smoothing":
        """Return the smoothing of an array that has these of our axes. None is not smooth."""
        reaches = tuple(0.0 if axis is None else self.reaches[axis] for axis in axes)
        circles = tuple(at for at, axis in enumerate(axes) if axis in self.circles)
        return Smoothing(reaches, self.gain, circles)

    @property
    def overlaps(self) -> tuple[int, ...]:
        """How many entries a chunk needs from its neighbours, along each axis."""
        faded = (math.ceil(_FADING_REACHES * reach) for reach in self.reaches)
        return tuple(min(self._steps, distance) for distance in faded)

    @property
    def _diagonal(self) -> float:
        """The diagonal d of the equation at a gap that has all its neighbours."""
        return 1 + 2 * sum(reach**2 for reach in self.reaches)

    @property
    def _steps(self) -> int:
        """The s for which the Chebyshev bound 2·exp(−2s/√κ), with κ < 2d, meets the accuracy."""
        return math.ceil(math.log(2 / _ACCURACY) * math.sqrt(self._diagonal / 2))

    def corrections(self, residual: Array) -> Array:
        """Return what to add to the model: an array like ``residual``, zero outside the gaps.

        ``residual`` is NaN in the gaps, and infinite where nothing passes.
        """
        gaps = np.isnan(residual)
        stencil = GapStencil(np.isfinite(residual), gaps, self.reaches)
        corrections = np.zeros_like(residual)
        corrections[gaps] = self.interpolate(stencil, residual)
        return corrections

    def interpolate(self, stencil: "GapStencil", residual: Array) -> Array:
        """Return the correction for each gap in C order, by x⁺ = ω·(M·x + b − x⁻) + x⁻."""
        M, b = stencil.jacobi_form(self.reaches, residual)
        radius = 1 - 1 / self._diagonal  # bounds the eigenvalues of M
        omega = 2.0
        previous = np.zeros_like(b)
        current = b
        for _ in range(self._steps - 1):
            omega = 1 / (1 - radius**2 * omega / 4)
            following = M @ current
            following += b
            following -= previous
            following *= omega
            following += previous
            previous = current
            current = following
        return self.gain * current


class _StencilArm(NamedTuple):
    """What lies next to each of the g gaps, in one direction along one axis."""

    axis: int
    beside_observed: Indices  # the numbers of the gaps whose neighbour is observed
    observed: Indices  # the flat positions of those neighbours
    neighbour_gaps: Indices  # (g,): the neighbour's number if it is a gap too, or −1


class GapStencil:
    """The neighbours of each of g gaps, along the axes for which ``along`` is not zero.

    Gaps are numbered in C order. An entry that is neither ``seen`` nor one of the ``gaps`` is a
    barrier, as is the edge of the array, except that along ``circles`` the two edges meet.
    """

    def __init__(
        self, seen: Array, gaps: Array, along: Sequence[float], circles: Sequence[int] = ()
    ) -> None:
        self.positions = np.flatnonzero(gaps)
        numbers = np.full(gaps.size, -1, np.int32 if gaps.size < 2**31 else np.intp)
        numbers[self.positions] = np.arange(len(self.positions))
        self.arms: list[_StencilArm] = []
        for axis in np.flatnonzero(along).tolist():
            stride = math.prod(gaps.shape[axis + 1 :])
            index = self.positions // stride % gaps.shape[axis]
            for offset, edge in ((-stride, 0), (stride, gaps.shape[axis] - 1)):
                has_neighbour = index != edge
                neighbours = self.positions + offset * has_neighbour
                if axis in circles:
                    neighbours[~has_neighbour] -= offset * (gaps.shape[axis] - 1)
                    has_neighbour[:] = True
                beside_observed = np.flatnonzero(seen.ravel()[neighbours])
                neighbour_gaps = np.where(has_neighbour, numbers[neighbours], -1)
                observed = neighbours[beside_observed]
                self.arms.append(_StencilArm(axis, beside_observed, observed, neighbour_gaps))

    def jacobi_form(self, reaches: Sequence[float], residual: Array) -> tuple[sp.csr_array, Array]:
        """Return M, of shape (g, g), and b, of shape (g,), such that r = M·r + b in the gaps."""
        count = len(self.positions)
        flat = residual.ravel()
        couplings = [reaches[arm.axis] ** 2 for arm in self.arms]
        diagonal = np.ones(count)
        boundary = np.zeros(count, flat.dtype)
        for arm, coupling in zip(self.arms, couplings, strict=True):
            bordering = arm.beside_observed
            diagonal += coupling * (arm.neighbour_gaps >= 0)
            diagonal[bordering] += coupling
            boundary[bordering] += coupling * flat[arm.observed]

        neighbours = np.column_stack([arm.neighbour_gaps for arm in self.arms])
        is_gap = neighbours >= 0
        entries = (np.array(couplings) / diagonal[:, None])[is_gap].astype(flat.real.dtype)
        row_starts = np.append(0, np.cumsum(is_gap.sum(axis=1))).astype(neighbours.dtype)
        M = sp.csr_array((entries, neighbours[is_gap], row_starts), (count, count))
        return M, (boundary / diagonal).astype(flat.dtype)
