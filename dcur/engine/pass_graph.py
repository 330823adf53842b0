"""The task graph of a pass: read the blocks, join each panel's, and merge up a fixed tree."""

from collections.abc import Iterable, Sequence
from typing import Any

from dcur.engine.block import Block, Loader
from dcur.engine.graphs import FAN_IN, Builder, GraphBuilder
from dcur.engine.grid import BlockRange, BlockRanges, Partition
from dcur.engine.passes import IterativePass, Pass, TwoStagePass
from dcur.engine.source import Reader, Reading, Source
from dcur.engine.validity import ValidityCounts
from dcur.settings import count_setting

_STRIP = 2048  # columns; chunks that are at least this wide are used one by one
_FEWEST_RUNS = 8  # remote data is read in runs only if that leaves this many tasks
Checked = tuple[Any, ValidityCounts]  # a pass's summary, and the counts that go with it


def run_pass(
    source: Source,
    grid: tuple[Partition, Partition],
    job: Pass,
    loader: Loader,
    groups: Sequence[Sequence[BlockRange]],
) -> list[Checked]:
    """Run a pass, and return one merged summary for each group of panels."""
    rows, columns = grid
    _, fine = source.fine_grid(rows.axes, columns.axes)
    look_ranges: list[BlockRange] = []  # the columns that a first stage reads by itself
    is_split = len(columns.spans) > 1
    if is_split and isinstance(job, TwoStagePass):
        look_ranges = (
            list(columns.spans) if job.looks_at is None else source.holding(fine, job.looks_at)
        )
    # A strip is the range of columns of one block. Wide chunks that share a task each make a strip
    # of their own, which saves copying them together.
    in_strips = not (is_split or job.needs_whole_rows or source.is_sparse)
    strips = list((fine.joined(_STRIP) if in_strips else columns).spans)

    builder = GraphBuilder(source, job.label)
    # These go into the graph once, and tasks refer to them.
    job_ref = builder.value(job)
    loader_ref = builder.value(loader)
    rows_ref = builder.value(rows)
    ranges_ref = builder.value((look_ranges, strips))

    def run(panels: BlockRanges, in_one_task: bool) -> Any:
        if is_split and not in_one_task:
            across = look_ranges, strips, job.merges_in_pairs
            return _split_panel(builder, job_ref, loader_ref, panels[0], *across)
        work = _split_panels if is_split else _panels
        args = job_ref, loader_ref, rows_ref, panels.numbers, ranges_ref
        return builder.read_panels(work, panels, look_ranges + strips, *args)

    def summary(panels: BlockRanges) -> Any:
        tasks = len(look_ranges + strips) if is_split else 1
        length = 0 if isinstance(job, IterativePass) else run_length(source, len(panels), tasks)
        step = max(length, 1)
        runs = [run(panels[at : at + step], length > 0) for at in range(0, len(panels), step)]
        if not isinstance(job, IterativePass):
            return builder.tree(merged, job_ref, runs, job.merges_in_pairs)
        decided = None
        for _ in range(job.rounds):
            votes = [builder.task(_vote, job_ref, summary, decided) for summary in runs]
            decided = builder.task(_decide, job_ref, builder.tree(merged, job_ref, votes), decided)
        return decided

    return builder.run([summary(BlockRanges.of(rows, spans)) for spans in groups])


def run_length(source: Source, panels: int, tasks_in_panel: int) -> int:
    """Return how many panels one task works through; 0 for a task to each block.

    Such a *run* is a whole branch of the tree of merges, so its length does not change the result.
    """
    most = count_setting("blocks.tasks")
    if tasks_in_panel > 1:  # its blocks then take turns, which needs panels for all workers
        wants_runs = panels * tasks_in_panel > most and panels > most / FAN_IN
    else:  # within a run, reads can go ahead of the arithmetic
        wants_runs = panels > most or (source.is_remote and panels >= FAN_IN * _FEWEST_RUNS)
    if not (wants_runs and source.allows_runs):
        return 0
    length = 1 if tasks_in_panel > 1 else FAN_IN
    while panels > length * most:
        length *= FAN_IN
    return length


def _panels(
    job: Pass, load: Loader, side: Partition, numbers: Sequence[int], across: Any, reader: Reader
) -> Checked:
    """Work through a run of panels, each of which is read once."""
    (_, strips) = across
    panels = BlockRanges(side, numbers)
    read = reader.blocks((rows, columns) for rows in panels for columns in strips)
    summaries = (
        _whole_panel(job, rows, (load(next(read), rows, columns) for columns in strips))
        for rows in panels
    )
    return Builder(reader).tree(merged, job, summaries, job.merges_in_pairs)


def _whole_panel(job: Pass, rows: BlockRange, blocks: Iterable[Block]) -> Checked:
    """Return the summary of a panel whose blocks are all at hand."""
    prepared = None
    if isinstance(job, TwoStagePass):
        blocks = list(blocks)
        looks = [job.look(block) for block in blocks]
        prepared = job.prepare(job.combine(looks) if len(looks) > 1 else looks[0], rows)
    parts = [(job.block(block, prepared), ValidityCounts.of(block)) for block in blocks]
    return _close(job, _join(job, *parts) if len(parts) > 1 else parts[0], rows, prepared)


def _split_panels(
    job: Pass, load: Loader, side: Partition, numbers: Sequence[int], across: Any, reader: Reader
) -> Checked:
    """Work through a run of panels whose blocks take turns in memory."""
    here = Builder(reader)
    look_ranges, strips = across
    summaries = (
        _split_panel(here, job, load, rows, look_ranges, strips, job.merges_in_pairs)
        for rows in BlockRanges(side, numbers)
    )
    return here.tree(merged, job, summaries, job.merges_in_pairs)


def _split_panel(
    builder: Builder,
    job: Any,
    load: Any,
    rows: BlockRange,
    look_ranges: list[BlockRange],
    strips: list[BlockRange],
    in_pairs: bool,
) -> Any:
    """Build the summary of one panel from a task for each block, in two stages if need be."""
    prepared = None
    if look_ranges:
        seen = (builder.read(_look, rows, part, job, load) for part in look_ranges)
        prepared = builder.task(_prepare, job, builder.tree(_combine, job, seen), rows)
    parts = (builder.read(_block, rows, part, job, load, prepared) for part in strips)
    return builder.task(_close, job, builder.tree(_join, job, parts, in_pairs), rows, prepared)


def _load(load: Loader, reading: Reading, reader: Reader) -> Block:
    return load(reading(reader), reading.rows, reading.columns)


def _look(job: TwoStagePass, load: Loader, reading: Reading, reader: Reader) -> Any:
    return job.look(_load(load, reading, reader))


def _combine(job: TwoStagePass, *looks: Any) -> Any:
    return job.combine(looks)


def _prepare(job: TwoStagePass, look: Any, rows: BlockRange) -> Any:
    return job.prepare(look, rows)


def _block(job: Pass, load: Loader, prepared: Any, reading: Reading, reader: Reader) -> Checked:
    block = _load(load, reading, reader)
    return job.block(block, prepared), ValidityCounts.of(block)


def _join(job: Pass, *parts: Checked) -> Checked:
    values, counts = zip(*parts, strict=True)
    return job.join(values), ValidityCounts.merge(counts)


def _close(job: Pass, part: Checked, rows: BlockRange, prepared: Any) -> Checked:
    return job.close(part[0], rows, prepared), part[1].closed(rows)


def merged(job: Pass, *summaries: Checked) -> Checked:
    """Merge the summaries of some panels, and their counts."""
    values, counts = zip(*summaries, strict=True)
    return job.merge(values), ValidityCounts.merge(counts)


def _vote(job: IterativePass, summary: Checked, decided: Checked | None) -> Checked:
    return job.vote(summary[0], decided and decided[0]), summary[1]


def _decide(job: IterativePass, winner: Checked, decided: Checked | None) -> Checked:
    return job.decide(winner[0], decided and decided[0]), winner[1]
