"""A tensor seen as a matrix of blocks. The methods are written against this view."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from dcur.engine.block import SAFE_DOUBLE, Block, Loader, block_steps, prepared_rows
from dcur.engine.checksums import Checksums
from dcur.engine.graphs import GraphBuilder
from dcur.engine.grid import BlockRange, Partition, Spans
from dcur.engine.pass_graph import merged, run_pass
from dcur.engine.passes import Pass, TwoStagePass
from dcur.engine.reading.source import Reader, Reading, Source
from dcur.engine.validity import Place, ValidityCounts, first_place
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, Matrix, dense, place_columns, transposed
from dcur.settings import check_limit
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.moments import add_tallies
from dcur.standardize.plan import PassPlan, Tallies
from dcur.standardize.tables import GroupTable

Namer = Callable[[tuple[int, ...]], str]
_KEPT = 2**20  # values of a local statistic
_PRECISE = 2**24  # entries; smaller data is prepared in double precision
_PILOT = 16  # columns, at least, by which a rough scale is judged
_STRAY_GAPS = (
    "{found} outside the slabs and fibers that are missing throughout; one is at {where}. For "
    "data with gaps use dcur.complete (dcur complete on the command line), which takes dense data, "
    "or fill or drop them first."
)


@dataclass
class _Shared:
    """What an unfolding and its transpose have in common."""

    source: Source
    name_place: Namer
    allow_gaps: bool
    stray_gaps: str
    steps: MatrixStandardizer  # as the first view sees them
    scale: float = 1.0
    summed_axis: int | None = None  # the slabs' axis, until a pass has taken their checksums
    checksums: Checksums = field(default_factory=Checksums)
    mean_share: tuple[float, float] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"name_place": str}  # labels may be as long as the data

    scaled_roughly: bool = False


@dataclass
class _Missing:
    """What one view knows to be NaN."""

    row_count: int = 0
    columns: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    column_gaps: Mapping[int, int] | None = None  # known after a pass over this view


@dataclass(frozen=True)
class Validity:
    """What passes have learned about the data, apart from the statistics of its steps."""

    missing_row_count: int
    missing_columns: Indices
    missing_rows: Indices  # only if the rows run along one axis
    scale: float = 1.0
    checksums: Array | None = None  # of all the slabs
    mean_share: tuple[float, float] | None = None


@dataclass(frozen=True)
class PartialPass:
    """A pass's summary of a few panels. `Unfolding.run` can go on from it."""

    panels: Sequence[BlockRange]
    summary: Any
    audit: ValidityCounts
    scale: float

    @property
    def is_clean(self) -> bool:
        """Whether the values are all finite, and neither all zero nor in need of a scale."""
        audit = self.audit
        return not (audit.column_gaps or audit.infinities) and _is_safe(audit.magnitude)


class Unfolding:
    """The matrix whose columns run over ``column_axes`` and whose rows run over the other axes.

    Rows and columns are numbered in C order, whatever the chunks. The first pass also audits the
    data: rows and columns that are NaN throughout are left out, and other NaNs are refused unless
    ``allow_gaps`` is set, with the message ``stray_gaps``. ``name_place`` puts a position of the
    tensor into words. Passes see the data as ``steps`` prepare it, and find their statistics.
    """

    def __init__(
        self,
        array: Any,
        column_axes: Sequence[int],
        *,
        name_place: Namer = str,
        allow_gaps: bool = False,
        stray_gaps: str = _STRAY_GAPS,
        steps: MatrixStandardizer | None = None,
    ) -> None:
        source = array if isinstance(array, Source) else Source.of(array)
        self._shared = _Shared(
            source, name_place, allow_gaps, stray_gaps, steps or MatrixStandardizer()
        )
        self._is_transposed = False
        self.column_axes = tuple(column_axes)
        self.row_axes = tuple(a for a in range(len(source.shape)) if a not in self.column_axes)
        self.row_shape = tuple(source.shape[axis] for axis in self.row_axes)
        self.column_shape = tuple(source.shape[axis] for axis in self.column_axes)
        self.shape = (math.prod(self.row_shape), math.prod(self.column_shape))
        self.source, self.dtype, self.is_sparse = source, source.dtype, source.is_sparse
        self._missing, self._missing_across = _Missing(), _Missing()
        if not source.in_memory and len(self.column_axes) == 1:
            self._shared.summed_axis = self.column_axes[0]

    @cached_property
    def T(self) -> "Unfolding":
        # It does not point back: a cycle would hold the data until the garbage collector runs.
        other = Unfolding(self.source, self.row_axes)
        other._shared, other._is_transposed = self._shared, not self._is_transposed
        other._missing, other._missing_across = self._missing_across, self._missing
        return other

    @property
    def missing_row_count(self) -> int:
        return self._missing.row_count

    @property
    def missing_columns(self) -> Indices:
        return self._missing.columns

    @property
    def scale(self) -> float:
        """The factor between a block's ``raw`` and ``values``: 1 unless squares would overflow."""
        return self._shared.scale

    @property
    def steps(self) -> MatrixStandardizer:
        """With the statistics that are known by now."""
        return self._shared.steps.T if self._is_transposed else self._shared.steps

    @property
    def mean_share(self) -> tuple[float, float] | None:
        """About the share of the norm that is left without each row's mean, and without each
        column's. Known after a pass over data that is not centred."""
        share = self._shared.mean_share
        return share[::-1] if share and self._is_transposed else share

    @property
    def scaled_roughly(self) -> bool:
        """Whether a pass has had to make do with a scale from a few chunks, though many
        means had to be judged from them too."""
        return self._shared.scaled_roughly

    @property
    def plan(self) -> PassPlan:
        """How the next pass would prepare its blocks."""
        steps = self.steps
        # Local statistics of very many fibers are found again when needed, to keep memory flat.
        sizes = [field.rows.count * field.columns.count for field in steps.unknown.values()]
        keeps = self.source.in_memory or self._is_transposed or max(sizes, default=0) <= _KEPT
        return PassPlan(steps, self.spans, self.shape[1], keeps, math.prod(self.shape) < _PRECISE)

    @property
    def spans(self) -> bool:
        """Whether each block holds whole rows."""
        return len(self._grid[1].spans) == 1

    @property
    def checksums(self) -> Checksums:
        """Of the slabs of lazy data, in its own values; known after a pass."""
        return self._shared.checksums

    @property
    def panels(self) -> Spans:
        return self._grid[0].spans

    @property
    def present_columns(self) -> Indices:
        """The columns that are not missing; known after a pass."""
        return np.delete(np.arange(self.shape[1]), self.missing_columns)

    @property
    def present_shape(self) -> tuple[int, int]:
        return self.shape[0] - self.missing_row_count, self.shape[1] - len(self.missing_columns)

    @property
    def column_gaps(self) -> Array:
        """The number of NaNs in each column; known after a pass over this view."""
        gaps, known = np.zeros(self.shape[1], np.int64), self._missing.column_gaps or {}
        gaps[list(known)] = list(known.values())
        return gaps

    @property
    def findings(self) -> Validity:
        """Known after a pass."""
        runs = self.checksums.runs
        sums = self.checksums.at(np.arange(max(map(sum, runs), default=0)))
        missing = self.missing_row_count, self.missing_columns, self._missing_across.columns
        return Validity(*missing, self.scale, sums, self.mean_share)

    def recall(self, found: Validity) -> None:
        """Take over the `findings` of the same view of the same data, in place of a pass."""
        shared, share = self._shared, found.mean_share
        self._missing.row_count = found.missing_row_count
        self._missing.columns = found.missing_columns
        self._missing_across.row_count = len(found.missing_columns)
        self._missing_across.columns = found.missing_rows
        shared.scale = found.scale
        shared.mean_share = share[::-1] if share and self._is_transposed else share
        if (sums := found.checksums) is not None:
            shared.checksums, shared.summed_axis = Checksums({(0, sums.shape[1]): sums}), None

    def settle(self, *, deferring: bool = False, local_too: bool = False) -> None:
        """Find the statistics that a pass has to know beforehand, by passes of their own.

        A pass that is ``deferring`` can do without most. ``local_too`` is for reading entries.
        """
        while self.steps.unknown:
            plan = replace(self.plan, keeps_local=True) if local_too else self.plan
            if not (local_too or plan.awaited) or (deferring and plan.can_defer):
                return
            self._check_room(plan)
            (found,) = self._preview(_Statistics(), [self.panels], plan)
            self._accept(found.audit, plan)

    def preview(self, job: Pass, groups: Sequence[Sequence[BlockRange]]) -> list[PartialPass]:
        """Begin a pass, with a summary for each group of panels. Nothing is refused yet."""
        self.settle()
        return self._preview(job, groups, self.plan)

    def run(self, job: Pass, begun: Sequence[PartialPass] = ()) -> Any:
        """Make one pass, or finish one that was ``begun``, and return its merged summary."""
        self.settle(deferring=job.deferral is not None)
        plan = replace(self.plan, deferral=job.deferral)
        self._check_room(plan)
        if "scale" in plan.awaited and plan.steps.unknown["scale"].rows.is_each:
            plan = replace(plan, rough_scale=self._rough_scale(plan))
            self._shared.scaled_roughly = bool(
                plan.steps.mean and plan.steps.mean.columns.count > 1
            )
        begun = [part for part in begun if part.scale == self.scale]
        left = self.panels.without(panel for part in begun for panel in part.panels)
        (rest,) = self._preview(job, [left], plan)
        summary, audit = rest.summary, rest.audit
        if begun:
            summary, audit = merged(job, *((part.summary, part.audit) for part in [*begun, rest]))
        self._accept(audit, plan)
        if self.scale == 1 and audit.magnitude and not _is_safe(audit.magnitude):
            self._shared.scale = 2.0 ** -max(math.frexp(audit.magnitude)[1], -1000)
            return self.run(job)
        return summary

    def prepared(self, raw: Matrix, ids: Indices, scale: float = 1.0) -> Matrix:
        """Whole rows, as `rows` gives them, prepared: in double precision, zero where missing."""
        if any(not field.rows.is_each for field in self.steps.unknown.values()):
            self.settle()
        return prepared_rows(raw, ids, self.steps, scale)

    def steps_of(self, raw: Matrix, ids: Indices) -> MatrixStandardizer:
        """After the passes: the steps of some whole rows, with every statistic known."""
        if not self.steps.unknown:
            return self.steps.among(ids, np.arange(self.shape[1]))
        return block_steps(raw, ids, np.arange(self.shape[1]), self.steps)

    def rows(self, ids: Indices) -> Matrix:
        """Some distinct rows as they are in the data. Only the chunks that hold them are read."""
        if not self.is_sparse:
            size = len(ids) * self.shape[1] * self.dtype.itemsize
            what = f"{len(ids):,} fibers or slabs of {self.shape[1]:,} values"
            check_limit("factor", size, what, "Ask for fewer")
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
        """Paired rows and columns as positions along each axis of the tensor."""
        down = np.unravel_index(row_ids, self.row_shape)
        across = np.unravel_index(column_ids, self.column_shape)
        along = dict(zip(self.row_axes + self.column_axes, down + across, strict=True))
        return tuple(along[axis] for axis in sorted(along))

    def ids(self, index: Sequence[Indices]) -> tuple[Indices, Indices]:
        """The reverse of `index`."""
        rows = np.ravel_multi_index([index[axis] for axis in self.row_axes], self.row_shape)
        return rows, np.ravel_multi_index([index[a] for a in self.column_axes], self.column_shape)

    def refuse(self, kind: str, count: int, place: Place, *, among: str = "") -> NoReturn:
        """Raise the error for values that cannot be used; ``kind`` is "NaN" or "infinite"."""
        self.refuse_at(kind, count, self.index(*place), among=among)

    def refuse_at(self, kind: str, count: int, index: Any, *, among: str = "") -> NoReturn:
        """`refuse`, for a position along each axis."""
        where = self._shared.name_place(tuple(map(int, index)))
        found = f"The data has {count:,} {kind} value{'s' * (count != 1)}{among}"
        if kind == "NaN":
            raise InputError(self._shared.stray_gaps.format(found=found, where=where))
        raise InputError(f"{found}; one is at {where}. Replace or clip infinities first.")

    @cached_property
    def _grid(self) -> tuple[Partition, Partition]:
        return self.source.grid(self.row_axes, self.column_axes)

    def _preview(
        self, job: Pass, groups: Sequence[Sequence[BlockRange]], plan: PassPlan
    ) -> list[PartialPass]:
        is_first = self._missing.column_gaps is None
        watch = is_first and self.steps.mean is None and not self._shared.allow_gaps
        load = partial(
            Block,
            scale=self.scale,
            plan=plan if plan.steps else None,
            watches_means=watch,
            summed_axis=self._shared.summed_axis,
        )
        found = run_pass(self.source, self._grid, job, load, groups)
        return [
            PartialPass(g, *audited, self.scale) for g, audited in zip(groups, found, strict=True)
        ]

    def _check_room(self, plan: PassPlan) -> None:
        for name, wanted in plan.steps.unknown.items():
            if plan.keeps_local or name in plan.awaited:
                count = wanted.rows.count * wanted.columns.count
                remedy = "Use chunks that span dim, so that each finds its own"
                check_limit("factor", 24 * count, f"A {name} of {count:,} values", remedy)

    def _rough_scale(self, plan: PassPlan) -> GroupTable:
        """The scale of each row, judged by a few chunks that are spread over the columns."""
        rows, columns = self._grid[0], self.source.fine_grid(self.row_axes, self.column_axes)[1]
        count = max(min(len(columns.spans) // 16, 16), math.ceil(_PILOT / columns.widest))
        places = ((np.arange(count) + 0.5) * len(columns.spans) / count).astype(int)
        builder = GraphBuilder(self.source, "judging the scale")
        load = builder.value(partial(Block, scale=1.0, plan=replace(plan, deferral=None)))
        tallies = [
            builder.read(_tallies, panel, columns.spans[at], load)
            for panel in rows.spans
            for at in np.unique(places)
        ]
        scale = plan.learned(*builder.run([builder.tree(_added, load, tallies)])).scale
        assert scale is not None
        varying = scale.known[scale.known > 0]
        usual = np.median(varying) if len(varying) else 1.0
        return scale.holding(np.where(scale.known > 0, scale.known, usual))

    def _accept(self, audit: ValidityCounts, plan: PassPlan) -> None:
        if self._missing.column_gaps is None:
            self._learn_mask(audit)
        steps = plan.learned(audit.tallies)
        self._shared.steps = steps.T if self._is_transposed else steps
        if audit.mean_share and (share := audit.mean_share.left()):
            self._shared.mean_share = share[::-1] if self._is_transposed else share

    def _learn_mask(self, audit: ValidityCounts) -> None:
        if audit.first_infinity:
            self.refuse("infinite", audit.infinities, audit.first_infinity)
        if self._shared.summed_axis is not None:
            self._shared.checksums, self._shared.summed_axis = audit.checksums, None
        missing, across = self._missing, self._missing_across
        missing.row_count = audit.missing_rows
        missing.columns = audit.missing_columns(self.shape[0])
        if not min(self.present_shape):
            raise InputError("The data is NaN throughout. Check the variable and its fill value.")
        strays = audit.stray_gaps(*self.shape)
        if strays and not self._shared.allow_gaps:
            job, plain = (
                _FindStrayGap(self.missing_columns),
                replace(self.plan, steps=MatrixStandardizer()),
            )
            (search,) = self._preview(job, [self.panels], plain)
            self.refuse("NaN", strays, search.summary[0])
        missing.column_gaps = audit.column_gaps
        if len(self.row_axes) == 1:
            across.columns = np.concatenate([np.zeros(0, np.intp), *audit.listed_rows])
            across.row_count = len(missing.columns)


def _is_safe(magnitude: float) -> bool:
    return 1 / SAFE_DOUBLE < magnitude < SAFE_DOUBLE


def _take(local: Any, reading: Reading, reader: Reader) -> Matrix:
    return reading(reader)[local]


def _tallies(load: Loader, reading: Reading, reader: Reader) -> Tallies:
    return load(reading(reader), reading.rows, reading.columns).tallies


def _added(load: Loader, *tallies: Tallies) -> Tallies:
    return add_tallies(tallies)


class _Statistics(Pass):
    """Only the audit, which holds the tallies."""

    label = "means and scales"

    def block(self, block: Block, prepared: None) -> list[Any]:
        return []


class _FindStrayGap(TwoStagePass):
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
