"""Interpolate what the low-rank model leaves, from the observed entries into the gaps beside them.

In the gaps the residual r solves r = Σ reach² · (second difference of r), summed over the smooth
axes: a harmonic interpolation that fades within about a reach. Nothing passes through entries that
stay missing, such as land. A fixed number of Chebyshev steps solves it. Each step looks one entry
further, so a chunk with that much overlap gets the same values as the whole array.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array

_ACCURACY = 0.01
_FADED = 14  # reaches, after which a millionth is left


@dataclass(frozen=True)
class Smoothing:
    reaches: tuple[float, ...]  # in entries, for each axis; 0 where it is not smooth
    gain: float = 1.0  # below 1 where part of the residual is noise

    @property
    def overlaps(self) -> tuple[int, ...]:
        return tuple(min(self._steps, math.ceil(_FADED * reach)) for reach in self.reaches)

    @property
    def _diagonal(self) -> float:
        return 1 + 2 * sum(reach**2 for reach in self.reaches)

    @property
    def _steps(self) -> int:
        return math.ceil(math.log(2 / _ACCURACY) * math.sqrt(self._diagonal / 2))

    def corrections(self, residual: Array) -> Array:
        """What to add in the gaps. The residual is NaN there, and infinite where nothing passes."""
        gaps, found = np.isnan(residual), np.zeros_like(residual)
        neighbours = Neighbours(np.isfinite(residual), gaps, self.reaches)
        found[gaps] = self.interpolate(neighbours, residual)
        return found

    def interpolate(self, neighbours: "Neighbours", residual: Array) -> Array:
        """The correction for each gap, in C order."""
        averaging, pull = neighbours.equations(self.reaches, residual)
        # The eigenvalues of ``averaging`` lie within ±radius.
        radius, weight = 1 - 1 / self._diagonal, 2.0
        before, now = np.zeros_like(pull), pull
        for _ in range(self._steps - 1):
            weight = 1 / (1 - radius**2 * weight / 4)
            after = averaging @ now
            after += pull
            after -= before
            after *= weight
            after += before
            before, now = now, after
        return self.gain * now


class Neighbours:
    """What lies on either side of each gap, along the axes for which ``along`` is not zero."""

    def __init__(self, seen: Array, gaps: Array, along: Sequence[float]) -> None:
        self.places = np.flatnonzero(gaps)
        numbers = np.full(gaps.size, -1, np.int32 if gaps.size < 2**31 else np.intp)
        numbers[self.places] = np.arange(len(self.places))
        self.sides = []
        for axis in np.flatnonzero(along).tolist():
            stride = math.prod(gaps.shape[axis + 1 :])
            position = self.places // stride % gaps.shape[axis]
            for step, edge in ((-stride, 0), (stride, gaps.shape[axis] - 1)):
                inside = position != edge
                beside = self.places + step * inside
                other_gap = np.where(inside, numbers[beside], -1)
                self.sides.append((axis, step, np.flatnonzero(seen.ravel()[beside]), other_gap))

    def equations(self, reaches: Sequence[float], residual: Array) -> tuple[sp.csr_array, Array]:
        """M and b of r = M·r + b."""
        count, flat = len(self.places), residual.ravel()
        total, pull = np.ones(count), np.zeros(count, flat.dtype)
        for axis, step, observed, other_gap in self.sides:
            total += reaches[axis] ** 2 * (other_gap >= 0)
            total[observed] += reaches[axis] ** 2
            pull[observed] += reaches[axis] ** 2 * flat[self.places[observed] + step]
        others = np.column_stack([side[-1] for side in self.sides])
        shares = np.array([reaches[side[0]] ** 2 for side in self.sides]) / total[:, None]
        linked = others >= 0
        starts = np.append(0, np.cumsum(linked.sum(axis=1))).astype(others.dtype)
        parts = shares[linked].astype(flat.real.dtype), others[linked], starts
        return sp.csr_array(parts, (count, count)), (pull / total).astype(flat.dtype)
