"""The data behind a summary, from which results take C: giving it again, and noticing an edit.

A summary refers to the caller's array and does not copy it. So values in memory are compared with
the checksums of the scan whenever a result takes some. Lazy ones are compared if their local
files have been written since, and when a result is saved.
"""

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.block import cleaned
from dcur.engine.checksums import slab_sums
from dcur.engine.entries import Entries
from dcur.engine.fingerprint import ChunkChecksums, Fingerprint
from dcur.engine.identity import local_stamps
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Indices, dense, energy
from dcur.models.cur.summary.state import SummaryState

_ROUNDING = 1e-5  # lazy data in single precision may be computed in another order
_BATCH_ENTRIES = 2**22  # slabs are checked in copies of about this size


def with_data(state: SummaryState, data: Any) -> SummaryState:
    """Return the state with ``data`` at hand, after a check of its labels and of a few values."""
    arrays = stacked_alike(state, state.frame, state.frame.values_of(data))
    state = replace(state, arrays=arrays, stamps=local_stamps(arrays))
    _check_two_values(state)
    checksums = state.validity.checksums
    dtypes = [variable.dtype for variable in state.frame.variables.values()]
    if [array.dtype.newbyteorder("=") for array in arrays] != dtypes:
        checksums = None  # they were rounded in another precision
    if checksums is None and _is_in_memory(state):
        every_slab = np.arange(state.frame.shape[state.axis])
        checksums = np.hstack([seen.sums for _, _, seen in _present_checksums(state, every_slab)])
    if checksums is state.validity.checksums:
        return state
    return replace(state, validity=replace(state.validity, checksums=checksums))


def stacked_alike(state: SummaryState, frame: Frame, arrays: Sequence[Any]) -> list[Any]:
    """Return the variables of ``frame`` in chunks that order their fibers as in the summary."""
    was_split = any(len(sizes) > 1 for own in state.chunks for sizes in own)
    if not state.chunks or not (was_split or any(map(lazy.is_lazy, arrays))):
        return list(arrays)
    rechunked = []
    for array, sizes, axis in zip(
        arrays, state.chunks, frame.variable_axes(state.axis), strict=True
    ):
        along_slabs = array.chunks[axis] if lazy.is_lazy(array) else -1
        sizes = (*sizes[:axis], along_slabs, *sizes[axis + 1 :])
        rechunked.append(lazy.as_lazy(detached(array), sizes))
    return rechunked


def detached(array: Any) -> Any:
    """Return a copy of an array in memory, for use in a lazy one, where an edit would not show.

    A memory-mapped file may be larger than memory, so it stays as it is, like lazy data.
    """
    owner = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return array if lazy.is_lazy(array) or isinstance(owner, mmap.mmap) else array.copy()


def require_unchanged(state: SummaryState, slabs: Indices | None = None) -> None:
    """Refuse data if some ``slabs``, by default any, have been edited since the scan."""
    if state.arrays is None:
        return
    checksums = state.validity.checksums
    slabs = np.arange(state.frame.shape[state.axis]) if slabs is None else slabs
    if not _is_in_memory(state):
        # Files that were only touched or appended to still hold the values, so those decide.
        if state.stamps and state.stamps != local_stamps(state.arrays):
            _compare_lazy(state, slabs)
    elif checksums is not None:
        for batch, fingerprint, seen in _present_checksums(state, slabs):
            if not replace(fingerprint, checksums=checksums[:, batch]).matches([seen]):
                raise _changed()


def _compare_lazy(state: SummaryState, slabs: Indices) -> None:
    """Read the ``slabs`` again. An update leaves no checksums, so then read the candidate rows."""
    if (checksums := state.validity.checksums) is not None:
        stacked = state.problem.stacked
        taken = lazy.take_slabs(stacked.array, slabs, stacked.axis)
        is_same = Fingerprint(taken, stacked.axis, checksums[:, slabs]).matches()
    else:
        sample = state.candidates.row_sample
        then = cleaned(sample.raw)
        now = cleaned(state.matrix.rows(sample.ids))
        sums = [slab_sums(rows, None, [0], [len(sample.ids)]) for rows in (then, now)]
        is_same = np.allclose(sums[0], sums[1], 0, _ROUNDING * np.sqrt(energy(then)))
    if not is_same:
        raise _changed()


def _changed() -> InputError:
    return InputError(
        "The data has changed since it was summarised, so a result would mix old values "
        "with new ones. Summarize it again, or give the old data to summary.with_data. Of a "
        "buffer that is filled anew for each batch, pass a copy."
    )


def _is_in_memory(state: SummaryState) -> bool:
    return state.arrays is not None and not any(map(lazy.is_lazy, state.arrays))


def _present_checksums(
    state: SummaryState, slabs: Indices
) -> Iterator[tuple[Indices, Fingerprint, ChunkChecksums]]:
    """Yield batches of ascending ``slabs`` in memory, each with its values and their checksums."""
    assert state.arrays is not None
    frame = state.frame
    variables = list(zip(state.arrays, frame.variable_axes(state.axis), strict=True))
    step = max(_BATCH_ENTRIES * frame.shape[state.axis] // frame.size, 1)
    for start in range(0, len(slabs), step):
        batch = slabs[start : start + step]
        taken = [chunks.take(array, batch, axis) for array, axis in variables]
        stacked = frame.stack(taken, state.axis)
        fingerprint = Fingerprint(stacked.array, stacked.axis)
        yield batch, fingerprint, fingerprint.observe(stacked.array, (0,) * stacked.array.ndim)


def _check_two_values(state: SummaryState) -> None:
    """Look up the largest entry of the first candidate row, and that of the last."""
    sample = state.candidates.row_sample
    ends = np.array([sample.ids.argmin(), sample.ids.argmax()])
    rows = dense(cleaned(sample.raw[ends]))
    columns = abs(rows).argmax(axis=1)
    B = state.matrix
    now = Entries.of(B.source, keep=False).at(B.index(sample.ids[ends], columns))
    if not np.allclose(np.nan_to_num(now), rows[[0, 1], columns], _ROUNDING, 0):
        raise InputError(
            "The data does not hold the values that were summarised. Pass that very data, before "
            "any centring or scaling, or summarize this."
        )
