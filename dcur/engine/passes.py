"""What a method tells the engine to do in one pass over the blocks.

Blocks that share their rows form a *panel*. A pass maps each block to a part, joins the parts of
a panel, closes the panel to a summary and merges the summaries up a tree, in a fixed order.
Everything here runs on the workers, so it must be picklable and leave its arguments unchanged.
"""

from collections.abc import Sequence
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Indices


class Pass:
    label = "reading"  # shown beside the progress bar
    needs_whole_rows = False  # only for an unfolding that `has_whole_rows`

    def block(self, block: Block, prepared: Any) -> Any:
        """The part for one block. ``prepared`` is None unless this is a `TwoStagePass`."""
        raise NotImplementedError

    def join(self, parts: Sequence[Any]) -> Any:
        """One part from those of blocks side by side. By default parts are lists."""
        return [item for part in parts for item in part]

    def close(self, part: Any, rows: BlockRange, prepared: Any) -> Any:
        """The summary of a whole panel."""
        return part

    def merge(self, summaries: Sequence[Any]) -> Any:
        """One summary from those of several panels. By default summaries are lists."""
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
        raise NotImplementedError

    def combine(self, looks: Sequence[Any]) -> Any:
        """One look from those of blocks side by side. By default looks are lists."""
        return [item for look in looks for item in look]

    def prepare(self, look: Any, rows: BlockRange) -> Any:
        return look


class IterativePass(Pass):
    """A pass whose panel summaries stay on the workers and vote in several rounds."""

    rounds = 1

    def vote(self, summary: Any, decided: Any) -> Any:
        """A panel's vote, given what has been decided (None at first). `merge` counts votes."""
        raise NotImplementedError

    def decide(self, winner: Any, decided: Any) -> Any:
        raise NotImplementedError
