"""What a method tells the engine to do in one pass over the blocks.

Blocks that share their rows form a *panel*. A pass maps each block to a part, joins the parts of
a panel, closes the panel to a summary and merges the summaries up a tree, in a fixed order.
Everything here runs on the workers, so it must be picklable and leave its arguments unchanged.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Indices


class Pass:
    """One read of all blocks. A subclass defines `block`, and the other steps where they differ."""

    label = "reading"  # shown beside the progress bar
    needs_whole_rows = False  # only for an unfolding that `has_whole_rows`
    merges_in_pairs = False  # for large summaries that merge as cheaply two at a time

    def block(self, block: Block, prepared: Any) -> Any:
        """Return the part for one block. ``prepared`` is None except in a `TwoStagePass`."""
        raise NotImplementedError

    def join(self, parts: Sequence[Any]) -> Any:
        """Return one part from those of blocks side by side. By default parts are lists."""
        return [item for part in parts for item in part]

    def close(self, part: Any, rows: BlockRange, prepared: Any) -> Any:
        """Return the summary of a whole panel, given its joined parts."""
        return part

    def merge(self, summaries: Sequence[Any]) -> Any:
        """Return one summary from those of several panels. By default summaries are lists."""
        return [item for summary in summaries for item in summary]


class Reduction(Pass):
    """A pass in which blocks combine as panels do. By default their parts are added."""

    def join(self, parts: Sequence[Any]) -> Any:
        return self.merge(parts)

    def merge(self, summaries: Sequence[Any]) -> Any:
        return sum(summaries[1:], summaries[0])


class TwoStagePass(Pass):
    """A pass in which each block needs something made from its whole panel.

    Where one block spans the panel this costs no extra read.
    """

    looks_at: Indices | None = None  # the columns that `look` needs; None for all

    def look(self, block: Block) -> Any:
        """Return what the first stage takes from one block."""
        raise NotImplementedError

    def combine(self, looks: Sequence[Any]) -> Any:
        """Return one look from those of blocks side by side. By default looks are lists."""
        return [item for look in looks for item in look]

    def prepare(self, look: Any, rows: BlockRange) -> Any:
        """Return what `block` and `close` get as ``prepared``, and leave the look unchanged."""
        return look


class IterativePass(Pass):
    """A pass whose panel summaries stay on the workers and vote in several rounds."""

    rounds = 1

    def vote(self, summary: Any, decided: Any) -> Any:
        """Return a panel's vote, given what is decided (None at first). `merge` counts votes."""
        raise NotImplementedError

    def decide(self, winner: Any, decided: Any) -> Any:
        """Return what is decided after a round, given the merged votes."""
        raise NotImplementedError


def fuse(*passes: Pass) -> Pass:
    """Return a pass that makes all of these on one read. Its summary is the tuple of theirs.

    Either none or all of them have two stages. In that case they must look at the same thing, which
    is then gathered only once.
    """
    first = passes[0]
    return _FusedTwoStagePass(passes) if isinstance(first, TwoStagePass) else _FusedPass(passes)


class _FusedPass(Pass):
    """Several passes, whose parts and summaries travel side by side in tuples."""

    def __init__(self, passes: Sequence[Any]) -> None:
        self.passes = passes
        self.label = passes[0].label
        self.needs_whole_rows = any(job.needs_whole_rows for job in passes)
        self.merges_in_pairs = all(job.merges_in_pairs for job in passes)

    def block(self, block: Block, prepared: Any) -> tuple[Any, ...]:
        return tuple(job.block(block, own) for job, own in self._with_prepared(prepared))

    def join(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(job.join(own) for job, *own in zip(self.passes, *parts, strict=True))

    def close(self, part: Any, rows: BlockRange, prepared: Any) -> tuple[Any, ...]:
        pairs = zip(self._with_prepared(prepared), part, strict=True)
        return tuple(job.close(own_part, rows, own) for (job, own), own_part in pairs)

    def merge(self, summaries: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(job.merge(own) for job, *own in zip(self.passes, *summaries, strict=True))

    def _with_prepared(self, prepared: Any) -> Iterator[tuple[Pass, Any]]:
        return zip(self.passes, prepared or [None] * len(self.passes), strict=True)


class _FusedTwoStagePass(_FusedPass, TwoStagePass):
    """Several passes that share the look of the first."""

    def __init__(self, passes: Sequence[Any]) -> None:
        super().__init__(passes)
        self.looks_at = passes[0].looks_at

    def look(self, block: Block) -> Any:
        return self.passes[0].look(block)

    def combine(self, looks: Sequence[Any]) -> Any:
        return self.passes[0].combine(looks)

    def prepare(self, look: Any, rows: BlockRange) -> tuple[Any, ...]:
        return tuple(job.prepare(look, rows) for job in self.passes)
