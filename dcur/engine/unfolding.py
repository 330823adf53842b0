"""A tensor seen as a matrix of blocks. The algorithms are written against this view."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np

from dcur.engine.block import SAFE_DOUBLE, Block, Loader
from dcur.engine.checksums import Checksums
from dcur.engine.graphs import FAN_IN, GraphBuilder
from dcur.engine.grid import BlockRange, BlockRanges, Partition
from dcur.engine.pass_graph import merged, run_pass
from dcur.engine.passes import Pass, TwoStagePass
from dcur.engine.source import Reader, Reading, Source
from dcur.engine.validity import Place, Validity, ValidityCounts, first_place
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, Matrix, dense, place_columns, transposed
from dcur.settings import check_limit

Namer = Callable[[tuple[int, ...]], str]
STRAY_GAPS_MESSAGE = (
    "{found} outside the slabs and fibers that are missing throughout; one is at {where}. For "
    "data with gaps use dcur.complete (dcur complete on the command line), which takes dense data, "
    "or fill or drop them first."
)
_LEAST_EXPONENT = -1000  # keeps the overflow factor itself finite
_GATHER_COPIES = 1.5  # rows from one block are held once, and those from several twice
_MOST_LEVELS_HELD = 4  # the summaries of a deeper tree are spread over a cluster


@dataclass
class _SharedState:
    """What an unfolding and its transpose have in common."""

    name_place: Namer
    allow_gaps: bool
    stray_gaps: str
    overflow_factor: float = 1.0
    checksum_axis: int | None = None  # the slabs' axis, until a pass has taken their checksums
    checksums: Checksums = field(default_factory=Checksums)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"name_place": str}  # labels may be as long as the data


@dataclass
class _Missing:
    """What one view knows to be NaN."""

    row_count: int = 0
    columns: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    column_gaps: Mapping[int, int] | None = None  # known after a pass over this view


@dataclass(frozen=True)
class PartialPass:
    """A pass's summary of a few panels. `Unfolding.run` can go on from it."""

    panels: Sequence[BlockRange]
    summary: Any
    counts: ValidityCounts
    overflow_factor: float

    @property
    def is_clean(self) -> bool:
        """Whether the values are all finite, not all zero, and in no danger of overflow."""
        counts = self.counts
        return not (counts.column_gaps or counts.infinities) and _is_safe(counts.magnitude)


class Unfolding:
    """The matrix whose columns run over ``column_axes`` and whose rows run over the other axes.

    Rows and columns are numbered in C order, whatever the chunks. The first pass also checks the
    data: rows and columns that are NaN throughout are left out, and other NaNs are refused unless
    ``allow_gaps`` is set, with the message ``stray_gaps``. Before that pass, nothing counts as
    missing. ``name_place`` puts a position of the tensor into words.
    """

    def __init__(
        self,
        array: Any,
        column_axes: Sequence[int],
        *,
        name_place: Namer = str,
        allow_gaps: bool = False,
        stray_gaps: str = STRAY_GAPS_MESSAGE,
    ) -> None:
        self.source = array if isinstance(array, Source) else Source.of(array)
        self.dtype = self.source.dtype
        self.is_sparse = self.source.is_sparse
        self._set_axes(column_axes)
        self._is_transposed = False
        self._missing = _Missing()
        self._missing_in_transpose = _Missing()
        self._shared = _SharedState(name_place, allow_gaps, stray_gaps)
        if not self.source.in_memory and len(self.column_axes) == 1:
            self._shared.checksum_axis = self.column_axes[0]

    @cached_property
    def T(self) -> Self:
        """The transpose. What a pass over either finds is known to both."""
        # It does not point back: a cycle would hold the data until the garbage collector runs.
        other = copy.copy(self)
        other._set_axes(self.row_axes)
        other._is_transposed = not self._is_transposed
        other._missing = self._missing_in_transpose
        other._missing_in_transpose = self._missing
        return other

    @property
    def has_whole_rows(self) -> bool:
        """Whether each block holds whole rows."""
        return len(self._grid[1].spans) == 1

    @property
    def panels(self) -> BlockRanges:
        """The ranges of rows that blocks share."""
        return self._grid[0].spans

    @property
    def summaries_held(self) -> float:
        """About how many summaries a pass holds at once: one for each level of its tree."""
        return float(np.clip(math.log(len(self.panels), FAN_IN), 1, _MOST_LEVELS_HELD))

    @property
    def overflow_factor(self) -> float:
        """What passes multiply the data by: 1 unless its squares would overflow or underflow."""
        return self._shared.overflow_factor

    @property
    def checksums(self) -> Checksums:
        """The checksums of the slabs of lazy data, which its first pass takes."""
        return self._shared.checksums

    @property
    def missing_row_count(self) -> int:
        return self._missing.row_count

    @property
    def missing_columns(self) -> Indices:
        return self._missing.columns

    @property
    def present_columns(self) -> Indices:
        """The columns that are not missing."""
        return np.delete(np.arange(self.shape[1]), self.missing_columns)

    @property
    def present_shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns that are not missing."""
        return self.shape[0] - self.missing_row_count, self.shape[1] - len(self.missing_columns)

    @property
    def column_gaps(self) -> Array:
        """The number of NaNs in each column, as a pass over this view has counted them."""
        known = self._missing.column_gaps or {}
        gaps = np.zeros(self.shape[1], np.int64)
        gaps[list(known)] = list(known.values())
        return gaps

    @property
    def validity(self) -> Validity:
        """What the passes have found, in a form that can be saved."""
        n_slabs = max(map(sum, self.checksums.runs), default=0)
        return Validity(
            self.missing_row_count,
            self.missing_columns,
            self._missing_in_transpose.columns,
            self.overflow_factor,
            self.checksums.at(np.arange(n_slabs)),
        )

    def take_checksums(self) -> None:
        """Have the first pass take `checksums` of the columns, even if the data is in memory."""
        (self._shared.checksum_axis,) = self.column_axes

    def restore(self, validity: Validity) -> None:
        """Take over the `validity` of the same view of the same data, in place of a pass."""
        self._missing.row_count = validity.missing_row_count
        self._missing.columns = validity.missing_columns
        self._missing_in_transpose.row_count = len(validity.missing_columns)
        self._missing_in_transpose.columns = validity.missing_rows
        self._shared.overflow_factor = validity.overflow_factor
        if (sums := validity.checksums) is not None:
            self._shared.checksums = Checksums({(0, sums.shape[1]): sums})
            self._shared.checksum_axis = None

    def run(self, job: Pass, begun: Sequence[PartialPass] = ()) -> Any:
        """Make one pass, or finish one that was ``begun``, and return its merged summary."""
        summary, counts = self._run_whole(job, self._loader(Block), begun)
        if self._adapt_overflow_factor(counts):  # the squares over- or underflowed, so read again
            return self.run(job)
        return summary

    def run_partial(self, job: Pass, groups: Sequence[Sequence[BlockRange]]) -> list[PartialPass]:
        """Begin a pass, with a summary for each group of panels. Nothing is refused yet."""
        return self._run_groups(job, self._loader(Block), groups)

    def rows(self, ids: Indices) -> Matrix:
        """Read some distinct rows, as they are in the data, from just the chunks that hold them."""
        if not self.is_sparse:
            size = len(ids) * self.shape[1] * self.dtype.itemsize
            what = f"{len(ids):,} fibers or slabs of {self.shape[1]:,} values"
            check_limit("factor", size, what, "Ask for fewer", peak=_GATHER_COPIES * size)
        if self.source.function is not None:
            return self.source.evaluate(self.column_axes, np.unravel_index(ids, self.row_shape))
        builder = GraphBuilder(self.source, "gathering fibers")
        rows, columns = self.source.fine_grid(self.row_axes, self.column_axes)
        found = [(span, *span.find(ids)) for span in self.source.holding(rows, ids)]
        refs = [builder.read(_take, s, c, at) for s, _, at in found for c in columns.spans]
        parts = iter(builder.run(refs))
        column_ids = [span.ids() for span in columns.spans]
        panels = [
            (which, transposed(place_columns([(c, next(parts)) for c in column_ids])))
            for _, which, _ in found
        ]
        return transposed(place_columns(panels))

    def index(self, row_ids: Any, column_ids: Any) -> tuple[Indices, ...]:
        """Return paired rows and columns as positions along each axis of the tensor."""
        down = np.unravel_index(row_ids, self.row_shape)
        across = np.unravel_index(column_ids, self.column_shape)
        along = dict(zip(self.row_axes + self.column_axes, down + across, strict=True))
        return tuple(along[axis] for axis in sorted(along))

    def ids(self, index: Sequence[Indices]) -> tuple[Indices, Indices]:
        """Return the rows and the columns of paired positions along each axis of the tensor."""
        rows = np.ravel_multi_index([index[axis] for axis in self.row_axes], self.row_shape)
        return rows, np.ravel_multi_index([index[a] for a in self.column_axes], self.column_shape)

    def refuse(self, kind: str, count: int, place: Place, *, among: str = "") -> NoReturn:
        """Raise the error for values that cannot be used; ``kind`` is "NaN" or "infinite"."""
        self.refuse_at(kind, count, self.index(*place), among=among)

    def refuse_at(self, kind: str, count: int, index: Any, *, among: str = "") -> NoReturn:
        """Raise the error of `refuse` for a position along each axis."""
        where = self._shared.name_place(tuple(map(int, index)))
        found = f"The data has {count:,} {kind} value{'s' * (count != 1)}{among}"
        if kind == "NaN":
            raise InputError(self._shared.stray_gaps.format(found=found, where=where))
        raise InputError(f"{found}; one is at {where}. Replace or clip infinities first.")

    def _set_axes(self, column_axes: Sequence[int]) -> None:
        shape = self.source.shape
        self.column_axes = tuple(column_axes)
        self.row_axes = tuple(axis for axis in range(len(shape)) if axis not in self.column_axes)
        self.row_shape = tuple(shape[axis] for axis in self.row_axes)
        self.column_shape = tuple(shape[axis] for axis in self.column_axes)
        self.shape = (math.prod(self.row_shape), math.prod(self.column_shape))
        vars(self).pop("_grid", None)  # a copy holds the original's

    @cached_property
    def _grid(self) -> tuple[Partition, Partition]:
        return self.source.grid(self.row_axes, self.column_axes)

    @property
    def _is_checked(self) -> bool:
        """Whether a whole pass has been made over this view."""
        return self._missing.column_gaps is not None

    def _loader(self, make_block: Callable[..., Block], **options: Any) -> Loader:
        return partial(
            make_block,
            overflow_factor=self.overflow_factor,
            checksum_axis=self._shared.checksum_axis,
            **options,
        )

    def _run_groups(
        self, job: Pass, load: Loader, groups: Sequence[Sequence[BlockRange]]
    ) -> list[PartialPass]:
        found = run_pass(self.source, self._grid, job, load, groups)
        return [
            PartialPass(panels, summary, counts, self.overflow_factor)
            for panels, (summary, counts) in zip(groups, found, strict=True)
        ]

    def _run_whole(
        self, job: Pass, load: Loader, begun: Sequence[PartialPass] = ()
    ) -> tuple[Any, ValidityCounts]:
        """Read the panels that no ``begun`` pass has read, and check the data the first time."""
        begun = [part for part in begun if part.overflow_factor == self.overflow_factor]
        unread = self.panels.without(panel for part in begun for panel in part.panels)
        parts = [*begun, *self._run_groups(job, load, [unread])]
        pairs = [(part.summary, part.counts) for part in parts]
        summary, counts = merged(job, *pairs) if begun else pairs[0]
        if not self._is_checked:
            self._check(counts)
        return summary, counts

    def _adapt_overflow_factor(self, counts: ValidityCounts) -> bool:
        """Set the factor if the data turns out to need one, and tell whether to pass again."""
        if self.overflow_factor != 1 or not counts.magnitude or _is_safe(counts.magnitude):
            return False
        exponent = math.frexp(counts.magnitude)[1]
        self._shared.overflow_factor = 2.0 ** -max(exponent, _LEAST_EXPONENT)
        return True

    def _check(self, counts: ValidityCounts) -> None:
        """Record which rows and columns are missing, and refuse other non-finite values."""
        if counts.first_infinity:
            self.refuse("infinite", counts.infinities, counts.first_infinity)
        if self._shared.checksum_axis is not None:
            self._shared.checksums = counts.checksums
            self._shared.checksum_axis = None
        self._missing.row_count = counts.missing_rows
        self._missing.columns = counts.missing_columns(self.shape[0])
        if not min(self.present_shape):
            raise InputError("The data is NaN throughout. Check the variable and its fill value.")
        strays = counts.stray_gaps(*self.shape)
        if strays and not self._shared.allow_gaps:
            job = _FindStrayGap(self.missing_columns)
            (search,) = self._run_groups(job, self._loader(Block), [self.panels])
            self.refuse("NaN", strays, search.summary[0])
        self._missing.column_gaps = counts.column_gaps
        if len(self.row_axes) == 1:
            missing_rows = np.concatenate([np.zeros(0, np.intp), *counts.listed_rows])
            self._missing_in_transpose.columns = missing_rows
            self._missing_in_transpose.row_count = len(self._missing.columns)


def _is_safe(magnitude: float) -> bool:
    return 1 / SAFE_DOUBLE < magnitude < SAFE_DOUBLE


def _take(local: Any, reading: Reading, reader: Reader) -> Matrix:
    return reading(reader)[local]


class _FindStrayGap(TwoStagePass):
    """The pass that locates a NaN outside the missing rows and columns, for the error message."""

    label = "locating a NaN"

    def __init__(self, missing_columns: Indices) -> None:
        self.missing_columns = missing_columns

    def look(self, block: Block) -> Array:
        return block.row_flags

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.logical_or.reduce(looks)

    def block(self, block: Block, prepared: Array) -> list[Place]:
        if block.gaps is None:
            return []
        kept = ~np.isin(block.columns.ids(), self.missing_columns)
        strays = block.gaps * prepared[:, None] * kept
        return [first_place(strays, block)] if dense(strays.sum()) else []
