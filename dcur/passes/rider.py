"""A second job that is done in another's pass, on the same blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass


@dataclass
class Rider:
    """``summary`` is that of ``job``, once it has ridden."""

    job: Pass
    summary: Any = None

    def run(self, run: Callable[[Pass], Any], host: Pass) -> Any:
        found, self.summary = run(_Both(host, self.job))
        return found


class _Both(Pass):
    def __init__(self, host: Pass, guest: Pass) -> None:
        self.jobs, self.label = (host, guest), host.label
        self.needs_whole_rows = host.needs_whole_rows

    def block(self, block: Block, prepared: None) -> list[Any]:
        return [job.block(block, prepared) for job in self.jobs]

    def join(self, parts: Sequence[Any]) -> list[Any]:
        return [job.join([part[n] for part in parts]) for n, job in enumerate(self.jobs)]

    def close(self, part: Any, rows: BlockRange, prepared: None) -> list[Any]:
        return [job.close(own, rows, prepared) for job, own in zip(self.jobs, part, strict=True)]

    def merge(self, summaries: Sequence[Any]) -> list[Any]:
        return [job.merge([part[n] for part in summaries]) for n, job in enumerate(self.jobs)]
