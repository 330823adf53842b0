"""What a fit saw of its chosen slabs, to compare with what is read from the source later."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.engine import chunks
from dcur.engine.block import cleaned, nan_flags, stored
from dcur.engine.checksums import slab_sums
from dcur.engine.chunk_runs import ChunkObserver
from dcur.engine.identity import local_stamps
from dcur.engine.writing import observe_chunks
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, Matrix, dense, is_single, is_sparse, row_energies

# Shares of a slab's norm, well above what rounding does to its checksum.
_SINGLE_TOLERANCE = 2e-5
_DOUBLE_TOLERANCE = 1e-11


class Crossing(NamedTuple):
    """Where the chosen fibers cross the chosen slabs."""

    fibers: Sequence[Indices]  # paired positions along the other axes
    values: Matrix  # those fibers × the slabs


class ChunkChecksums(NamedTuple):
    """One chunk's share of the checksums of the slabs from ``first`` on."""

    first: int
    sums: Array
    tolerance: Array


@dataclass
class Fingerprint:
    """Checksums or entries of ``slabs``, which run along ``axis``, in the data's own values."""

    slabs: Any
    axis: int
    checksums: Array | None = None  # from `Checksums.at`, if a pass read all the data
    crossing: Crossing | None = None  # all that was seen otherwise
    sources: Sequence[Any] = ()  # the lazy arrays that the slabs come from
    stamps: str | None = None  # `local_stamps` of those, when the slabs were last seen to agree

    @property
    def observe(self) -> ChunkObserver:
        """The function that takes a chunk's checksums, on the worker that has it."""
        return partial(_chunk_checksums, self.axis, self.crossing)

    def confirm(self, parts: Sequence[ChunkChecksums] | None = None) -> None:
        """Refuse slabs that have changed, by `observe` of each chunk, or else by reading them."""
        if not self.matches(parts):
            raise _changed()

    def confirm_if_written(self) -> None:
        """Call `confirm` if a local file of the sources has been written since the last look.

        Files that were only touched or appended to still hold the values, so those decide.
        """
        if self.stamps is not None and (stamps := local_stamps(self.sources)) != self.stamps:
            self.confirm()
            self.stamps = stamps

    def matches(self, parts: Sequence[ChunkChecksums] | None = None) -> bool:
        """Tell whether the checksums agree. A `Crossing` that differs raises as it is read."""
        if parts is None:
            parts = observe_chunks(self.slabs, self.observe, "checking the data", pooled)
        if self.checksums is None:
            return True
        sums = np.zeros(self.checksums.shape, complex)
        tolerance = np.zeros(len(sums.T))
        with np.errstate(over="ignore", invalid="ignore"):
            for seen in parts:
                slabs = slice(seen.first, seen.first + len(seen.tolerance))
                sums[:, slabs] += seen.sums
                tolerance[slabs] = np.hypot(tolerance[slabs], seen.tolerance)
            differences = np.abs(sums - self.checksums)
        # A sum that overflowed in the fit says nothing.
        agree = (differences[0] <= tolerance) | ~np.isfinite(self.checksums[0])
        return bool(agree.all() and not differences[1].any())


def pooled(parts: Sequence[ChunkChecksums]) -> list[ChunkChecksums]:
    """Return the checksums with those of the same slabs added up."""
    by_first: dict[int, ChunkChecksums] = {}
    with np.errstate(over="ignore", invalid="ignore"):
        for seen in parts:
            if (known := by_first.get(seen.first)) is not None:
                tolerance = np.hypot(known.tolerance, seen.tolerance)
                by_first[seen.first] = ChunkChecksums(seen.first, known.sums + seen.sums, tolerance)
            else:
                by_first[seen.first] = seen
    return list(by_first.values())


def _chunk_checksums(
    axis: int, crossing: Crossing | None, chunk: Any, corner: Sequence[int]
) -> ChunkChecksums:
    raw = chunks.unfold_along(chunk, axis)
    first = corner[axis]
    starts = np.delete(corner, axis)
    shape = np.delete(chunk.shape, axis)
    precision = np.result_type(raw.dtype, np.float32)
    tolerance = _SINGLE_TOLERANCE if is_single(precision) else _DOUBLE_TOLERANCE
    if crossing is not None:
        local = np.array(crossing.fibers).T - starts
        (inside,) = np.nonzero(((local >= 0) & (local < shape)).all(axis=1))
        now = dense(raw[np.ravel_multi_index(tuple(local[inside].T), tuple(shape))])
        then = dense(crossing.values[inside][:, first : first + raw.shape[1]])
        peak = np.abs(stored(cleaned(crossing.values))).max(initial=0)
        if not np.allclose(now * 1.0, then * 1.0, 0, tolerance * peak, equal_nan=True):
            raise _changed()
    values = cleaned(raw)
    sums = slab_sums(values, nan_flags(raw), starts.tolist(), shape.tolist())
    underflow = float(np.finfo(precision).smallest_subnormal) * raw.shape[0]
    return ChunkChecksums(first, sums, _share_of_norms(values, tolerance) + underflow)


def _share_of_norms(values: Matrix, share: float) -> Array:
    """Return a share of each column's norm. An infinity gives NaN, which matches nothing."""
    magnitudes = abs(sp.csr_array(values)) if is_sparse(values) else np.abs(values)
    peaks = dense(magnitudes.max(axis=0)).ravel()
    units = np.where(peaks > 0, peaks, 1.0).clip(np.finfo(float).tiny)
    with np.errstate(invalid="ignore"):
        scaled = values @ sp.diags_array(1 / units) if sp.issparse(values) else values / units
        return share * np.sqrt(row_energies(scaled.T)) * units


def _changed() -> InputError:
    return InputError(
        "The data has changed since it was fitted: it no longer holds the values "
        "that the fit and its error rest on. Fit again, or restore the data. "
        "If it is computed anew at each read, as random numbers are, persist or store it first."
    )
