"""The last read of a fit, which regresses every place of the field on the chosen sensors."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.execute import local_thread_count
from dcur.engine.graphs import GraphBuilder
from dcur.engine.grid import BlockRange, Partition
from dcur.engine.source import Reader, Reading, Source
from dcur.engine.streaming import in_memory
from dcur.linalg.matrices import Array, dense, slices
from dcur.models.sensors.maps import MapKernels
from dcur.models.sensors.sums import PartialSums, PlaceSums
from dcur.problem.problem import Problem
from dcur.settings import check_limit
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import GroupTable
from dcur.standardize.variable import VariableStandardizer

_HELD_BYTES = 2**28  # larger maps of lazy data stay lazy
_BLOCK_BYTES = 2**26  # short chunks are joined up to this, or their sums would outweigh them
_PLACES_IN_TASK = 2**12  # whose maps are made together, so that one panel has work for all threads
_SUMS_HELD = 2  # sets of a panel's sums for each thread: its block's, and one that waits


class FieldMaps(NamedTuple):
    """The p + 1 maps of each variable, and the mean that their predictions are about."""

    maps: list[Any]
    centring: Standardizer
    is_held: bool  # whether both are in memory, so that the data is needed no longer


def regress_field(
    problem: Problem, centring: Standardizer, sums: PlaceSums, kernels: MapKernels
) -> FieldMaps:
    """Make the maps of all places: in one read if they are to be held, and otherwise lazily."""
    A = problem.A
    width = len(sums.readings) + 1
    is_held = A.source.in_memory or 8 * width * A.shape[0] <= _HELD_BYTES
    # A lazy graph would keep every chunk in memory until the gaps of its places were filled.
    is_held |= sums.gap_model is not None and not A.has_whole_rows
    # A mean that the passes did not keep is lazy, and shares the read of the lazy maps.
    reads_now = is_held and "mean" not in A.standardizer.unknown

    maps = []
    means: list[Any] = []
    first_id = 0
    for own, array in zip(centring.variables, problem.arrays, strict=True):
        regress = _read_maps if reads_now else _lazy_maps
        own_maps, offsets = regress(own, array, sums, kernels, first_id)
        maps.append(own_maps)
        means.append(own.mean and own.mean.values)
        if kernels.recentres:
            means[-1] = offsets + means[-1]
        first_id += own.frame.size // own.frame.shape[own.axis]

    if is_held and any(map(lazy.is_lazy, [*maps, *means])):
        found = in_memory([*maps, *means], "regression", local=A.source.in_memory)
        maps, means = found[: len(maps)], found[len(maps) :]
    variables = [
        replace(own, mean=own.mean and Broadcast.of(values, own.axis, own.mean.groups))
        for own, values in zip(centring.variables, means, strict=True)
    ]
    return FieldMaps(maps, replace(centring, variables=variables), is_held)


def _lazy_maps(
    own: VariableStandardizer, array: Any, sums: PlaceSums, kernels: MapKernels, first_id: int
) -> tuple[Any, Any]:
    """Return the lazy maps of one variable, and the mean of its anomalies as one slab."""
    axis = own.axis
    width = len(sums.readings) + 2
    anomalies = own.centred(array)
    if sums.gap_model is not None:
        anomalies = lazy.with_whole_axis(anomalies, axis)
    total = lazy.sum_over_pieces(anomalies, axis, sums.of_anomalies, np.real, (width, width), float)
    maps = lazy.map_whole_fibers(total, axis, partial(kernels.maps, first_id), width - 1, float)
    return maps, total[(slice(None),) * axis + (slice(-1, None),)]


@dataclass(frozen=True)
class _Job:
    """What the tasks of `_read_maps` share."""

    sums: PlaceSums
    kernels: MapKernels
    first_id: int
    mean: GroupTable | None


def _read_maps(
    own: VariableStandardizer, array: Any, sums: PlaceSums, kernels: MapKernels, first_id: int
) -> tuple[Array, Array]:
    """Return `_lazy_maps` in memory, from tasks that each read their own block and let it go."""
    source = Source.of(array)
    axes = (tuple(axis for axis in range(array.ndim) if axis != own.axis), (own.axis,))
    rows, _ = source.grid(*axes)
    _, columns = source.fine_grid(*axes)
    columns = columns.joined(_BLOCK_BYTES / source.entry_bytes / rows.widest)
    shape = (own.frame.size // columns.shape[0], len(sums.readings) + 2)
    if not source.in_memory and sums.gap_model is not None:
        peak = _peak_bytes(source, rows, columns, sums)
        what = f"The regression of {shape[0]:,} places with gaps"
        remedy = f"Use chunks that span {own.frame.dims[own.axis]!r}"
        check_limit("factor", 8 * math.prod(shape), what, remedy, peak=peak)

    builder = GraphBuilder(source, "regression")
    job = builder.value(_Job(sums, kernels, first_id, own.for_matrix().mean))
    runs = []
    refs = []
    for panel in rows.spans:
        parts = (builder.read(_sum_block, panel, span, job) for span in columns.spans)
        whole = builder.tree(_join_sums, job, parts, in_pairs=True)
        for run in slices(panel.size, _PLACES_IN_TASK):
            runs.append((panel, run))
            refs.append(builder.task(_map_places, job, whole, panel, run))
    values = np.empty(shape)
    for (panel, run), part in zip(runs, builder.run(refs), strict=True):
        values[panel.ids(np.arange(*run.indices(panel.size)))] = part
    maps, offsets = (
        chunks.fold_along(part, array.shape, own.axis) for part in np.split(values, [-1], axis=1)
    )
    return maps, offsets


def _peak_bytes(source: Source, rows: Partition, columns: Partition, sums: PlaceSums) -> float:
    """Estimate the memory of `_read_maps` for a field with gaps."""
    maps = 8 * math.prod(rows.shape) * (len(sums.readings) + 2)
    flags = rows.widest * columns.shape[0] / 8
    block = rows.widest * (columns.widest * source.entry_bytes + _SUMS_HELD * 8 * sums.width)
    # The maps are held twice only at the end, when the blocks are gone.
    return maps + max(maps, flags + local_thread_count() * block)


def _sum_block(job: _Job, reading: Reading, reader: Reader) -> PartialSums:
    columns = reading.columns.ids()
    mean = job.mean and job.mean.among(reading.rows.ids(), columns)
    return job.sums.of_piece(dense(reading(reader)), columns, mean)


def _join_sums(job: _Job, *parts: PartialSums) -> PartialSums:
    return PartialSums.join(parts)


def _map_places(job: _Job, whole: PartialSums, panel: BlockRange, run: slice) -> Array:
    """Return the maps of a run of m places in a panel, and last their mean: shape (m, p + 2)."""
    sums = job.sums.finish(whole.of_places(run))
    rows = panel.ids(np.arange(*run.indices(panel.size)))
    maps = job.kernels.maps(job.first_id, sums, rows, np.arange(sums.shape[1]))
    return np.column_stack([maps, sums[:, -1]])
