"""The standardised unfolding, which every algorithm reads.

An algorithm asks for passes, rows or entries, and gets those of √weights · (data − mean) / scale.
This class decides when the mean and the scale are found: by each block for itself, in the
algorithm's own pass if that can be corrected afterwards, or else in a pass beforehand.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dcur.engine.block import (
    SAFE_DOUBLE,
    SAFE_SINGLE,
    Block,
    Loader,
    cleaned,
    floating,
    peak,
    without_gaps,
)
from dcur.engine.graphs import GraphBuilder
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.source import Reader, Reading
from dcur.engine.unfolding import PartialPass, Unfolding
from dcur.errors import InputError
from dcur.linalg.matrices import Indices, Matrix, energy
from dcur.linalg.rounding import evenly_spaced
from dcur.settings import check_limit
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.mean_share import MeanShare
from dcur.standardize.moments import add_moments
from dcur.standardize.plan import Deferral, MomentsByRange, PassPlan, ProvisionalStandardizer
from dcur.standardize.rows import fit_to_rows, standardize_rows
from dcur.standardize.tables import GroupTable

_MOST_KEPT_STATISTICS = 2**20  # a statistic of more rows is found again when needed
_LEAST_SINGLE_ENTRIES = 2**24  # smaller data is standardised in double precision, at little cost
_STATISTIC_BYTES = 24  # a count, a mean and a sum of squares
# A pilot scale is judged by one chunk of columns in so many, within these bounds.
_PILOT_STRIDE = 16
_MOST_PILOT_CHUNKS = 16
_LEAST_PILOT_COLUMNS = 16
_ROUNDING_SAMPLE_ROWS = 64
_MOST_ROUNDING_GROWTH = 1e6


@dataclass(frozen=True)
class BlockStatistics:
    """The moments that some blocks add to the unknown statistics, and to `MeanShare`."""

    moments: MomentsByRange
    mean_share: MeanShare | None

    def merged(self, others: Sequence["BlockStatistics"]) -> "BlockStatistics":
        parts = [self, *others]
        shares = [part.mean_share for part in parts if part.mean_share]
        moments = add_moments([part.moments for part in parts])
        return BlockStatistics(moments, MeanShare.merge(shares) if shares else None)

    def closed(self) -> "BlockStatistics":
        return replace(self, mean_share=self.mean_share and self.mean_share.closed())


class StandardizedBlock(Block):
    """A block whose ``values`` are standardised as the ``plan`` says, if there is one."""

    def __init__(
        self, *block: Any, plan: PassPlan | None, measures_mean_share: bool = False, **options: Any
    ) -> None:
        self._plan = plan
        self._measures_mean_share = measures_mean_share
        self.moments: MomentsByRange = {}
        self.deferred: ProvisionalStandardizer | None = None
        super().__init__(*block, **options)

    def statistics(self) -> Any:
        mean_share = MeanShare.of(self) if self._measures_mean_share else None
        return BlockStatistics(self.moments, mean_share)

    def _transform(self) -> None:
        if (plan := self._plan) is None:
            return
        if not SAFE_SINGLE**-2 < self.energy < SAFE_SINGLE**2:
            plan = replace(plan, precise=True)
            _check_magnitude(peak(self.values), plan.standardizer)
        found = plan(self.values, self.gaps, self.rows, self.columns)
        self.moments = found.moments_by_range
        self.deferred = found.deferred
        self._set_values(found.values)


@dataclass
class _Learned:
    """What the passes over a view and its transpose have found, as the first view sees it."""

    standardizer: MatrixStandardizer
    mean_share: tuple[float, float] | None = None
    used_pilot_scale: bool = False


class Standardized(Unfolding):
    """The unfolding of √weights · (data − mean) / scale. `rows` still gives the data's own."""

    def __init__(
        self,
        array: Any,
        column_axes: Sequence[int],
        standardizer: MatrixStandardizer | None = None,
        **options: Any,
    ) -> None:
        super().__init__(array, column_axes, **options)
        self._learned = _Learned(standardizer or MatrixStandardizer())

    @property
    def standardizer(self) -> MatrixStandardizer:
        """The standardiser of this view, with the statistics that are known by now."""
        standardizer = self._learned.standardizer
        return standardizer.T if self._is_transposed else standardizer

    @property
    def mean_share(self) -> tuple[float, float] | None:
        """The share of the norm that is left without each row's mean, and without each column's.

        The first pass over dense data that is not centred estimates it.
        """
        share = self._learned.mean_share
        return share[::-1] if share and self._is_transposed else share

    @mean_share.setter
    def mean_share(self, share: tuple[float, float] | None) -> None:
        self._learned.mean_share = share[::-1] if share and self._is_transposed else share

    @property
    def used_pilot_scale(self) -> bool:
        """Whether a sketch was of values that were standardised by a few chunks alone."""
        return self._learned.used_pilot_scale

    @property
    def allows_partial_pass(self) -> bool:
        """Whether a few panels can be read without a whole pass before them."""
        return not self.plan.pending

    @property
    def plan(self) -> PassPlan:
        """How the next pass would standardise its blocks. Only this package needs to know."""
        standardizer = self.standardizer
        sizes = [table.rows.count * table.columns.count for table in standardizer.unknown.values()]
        is_small = max(sizes, default=0) <= _MOST_KEPT_STATISTICS
        return PassPlan(
            standardizer,
            self.has_whole_rows,
            self.shape[1],
            keeps_local=self.source.in_memory or self._is_transposed or is_small,
            precise=math.prod(self.shape) < _LEAST_SINGLE_ENTRIES,
        )

    def run(
        self, job: Pass, begun: Sequence[PartialPass] = (), *, deferral: Deferral | None = None
    ) -> Any:
        """Make one pass, as `Unfolding.run` does.

        Only the corrections in `dcur.standardize.deferred` give a ``deferral``.
        """
        self.find_statistics(can_correct=deferral is not None)
        plan = replace(self.plan, deferral=deferral)
        self._check_room(plan)
        standardizer = plan.standardizer
        if "scale" in plan.pending and standardizer.unknown["scale"].rows.is_each:
            plan = replace(plan, pilot_scale=self._pilot_scale(plan))
            has_many_means = standardizer.mean is not None and standardizer.mean.columns.count > 1
            self._learned.used_pilot_scale = has_many_means
        summary, counts = self._run_whole(job, self._loader_for(plan), begun)
        self._learn(counts.statistics, plan)
        if self._adapt_overflow_factor(counts):  # the squares over- or underflowed, so read again
            return self.run(job, deferral=deferral)
        return summary

    def run_partial(self, job: Pass, groups: Sequence[Sequence[BlockRange]]) -> list[PartialPass]:
        self.find_statistics()
        return self._run_groups(job, self._loader_for(self.plan), groups)

    def standardize_rows(self, raw: Matrix, ids: Indices, factor: float = 1.0) -> Matrix:
        """Return what `rows` gave for ``ids``, standardised and times ``factor``.

        The result is in double precision, and zero where the data is missing.
        """
        if any(not table.rows.is_each for table in self.standardizer.unknown.values()):
            self.find_statistics()
        return standardize_rows(raw, ids, self.standardizer, factor)

    def row_standardizer(self) -> MatrixStandardizer:
        """Return what a pass needs in order to standardise whole rows that it has collected."""
        self.find_statistics()
        return self.standardizer

    def entry_standardizer(self) -> MatrixStandardizer:
        """Return a standardiser for single entries. After this, columns can be read too."""
        while self.standardizer.unknown:
            self._statistics_pass(replace(self.plan, keeps_local=True))
        return self.standardizer

    def standardizer_of(self, raw: Matrix, ids: Indices) -> MatrixStandardizer:
        """Return, after the passes, the standardiser of just the whole rows ``ids``."""
        columns = np.arange(self.shape[1])
        if not self.standardizer.unknown:
            return self.standardizer.among(ids, columns)
        return fit_to_rows(raw, ids, columns, self.standardizer)

    def rounding_growth(self, raw: Matrix, ids: Indices) -> float:
        """Estimate, from some rows, by how much standardising magnifies relative rounding errors.

        Centring leaves the rounding of values as large as the mean in what may be much smaller.
        """
        if self.standardizer.mean is None:
            return 1.0
        some = evenly_spaced(len(ids), _ROUNDING_SAMPLE_ROWS)
        raw = raw[some]
        ids = ids[some]
        _, gaps, _ = without_gaps(floating(raw))
        uncentred = replace(self.standardizer_of(raw, ids), mean=None).apply(cleaned(raw), gaps)
        before = energy(uncentred * self.overflow_factor)
        after = energy(self.standardize_rows(raw, ids, self.overflow_factor))
        return float(np.clip(np.sqrt(before / (after or np.inf)), 1, _MOST_ROUNDING_GROWTH))

    def find_statistics(self, *, can_correct: bool = False) -> None:
        """Make passes for the statistics that the next pass has to know beforehand."""
        while (plan := self.plan).pending and not (can_correct and plan.can_defer):
            self._statistics_pass(plan)

    def _statistics_pass(self, plan: PassPlan) -> None:
        self._check_room(plan)
        _, counts = self._run_whole(_StatisticsPass(), self._loader_for(plan))
        self._learn(counts.statistics, plan)

    def _loader_for(self, plan: PassPlan) -> Loader:
        is_uncentred = self.standardizer.mean is None
        measures = is_uncentred and not self._is_checked and not self._shared.allow_gaps
        return self._loader(
            StandardizedBlock,
            plan=plan if plan.standardizer else None,
            measures_mean_share=measures,
        )

    def _learn(self, statistics: BlockStatistics, plan: PassPlan) -> None:
        standardizer = plan.learned(statistics.moments)
        self._learned.standardizer = standardizer.T if self._is_transposed else standardizer
        if statistics.mean_share and (share := statistics.mean_share.left()):
            self.mean_share = share

    def _check_room(self, plan: PassPlan) -> None:
        for name, table in plan.standardizer.unknown.items():
            if plan.keeps_local or name in plan.pending:
                count = table.rows.count * table.columns.count
                what = f"A {name} of {count:,} values"
                remedy = "Use chunks that span dim, so that each finds its own"
                check_limit("factor", _STATISTIC_BYTES * count, what, remedy)

    def _pilot_scale(self, plan: PassPlan) -> GroupTable:
        """Estimate the scale of each row from a few chunks that are spread over the columns."""
        _, columns = self.source.fine_grid(self.row_axes, self.column_axes)
        n_chunks = len(columns.spans)
        count = min(n_chunks // _PILOT_STRIDE, _MOST_PILOT_CHUNKS)
        count = max(count, math.ceil(_LEAST_PILOT_COLUMNS / columns.widest))
        pilots = np.unique(((np.arange(count) + 0.5) * n_chunks / count).astype(int))
        builder = GraphBuilder(self.source, "judging the scale")
        load = builder.value(partial(StandardizedBlock, plan=replace(plan, deferral=None)))
        parts = [
            builder.read(_block_moments, panel, columns.spans[pilot], load)
            for panel in self.panels
            for pilot in pilots
        ]
        (moments,) = builder.run([builder.tree(_added_moments, load, parts)])
        scale = plan.learned(moments).scale
        assert scale is not None
        # A row that is constant in those chunks need not be so in the others.
        varying = scale.known[scale.known > 0]
        usual = np.median(varying) if len(varying) else 1.0
        return scale.holding(np.where(scale.known > 0, scale.known, usual))


class _StatisticsPass(Pass):
    """A pass that does nothing but what every pass does: merge the blocks' statistics."""

    label = "means and scales"
    merges_in_pairs = True

    def block(self, block: Block, prepared: None) -> list[Any]:
        return []


def _block_moments(load: Callable[..., Any], reading: Reading, reader: Reader) -> MomentsByRange:
    return load(reading(reader), reading.rows, reading.columns).moments


def _added_moments(load: Loader, *parts: MomentsByRange) -> MomentsByRange:
    return add_moments(parts)


def _check_magnitude(largest: float, standardizer: MatrixStandardizer) -> None:
    too_small = 0 < largest < SAFE_DOUBLE**-2 and "scale" in standardizer.unknown
    too_large = largest > SAFE_DOUBLE and bool(standardizer.unknown)
    if too_small or too_large:
        raise InputError(
            f"The data has values of size {largest:.1g}, whose spread cannot be computed. "
            "Divide it by a constant first."
        )
