"""The groups of slabs or of fibers that a quota bounds, and the errors that name them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.quota import Quota
from dcur.standardize.tables import Lookup

_MOST_NAMED = 12  # groups in a message


@dataclass(frozen=True)
class Partition:
    """The groups by the g ``labels`` of one coordinate, with the bounds on their picks.

    ``least`` and ``most`` have shape (g + 1,): a last group, without bounds, is for the unlabelled.
    """

    name: Hashable
    labels: Array
    codes: Lookup  # the group of each slab or fiber
    least: Array
    most: Array

    def held(self, ids: Indices) -> Indices:
        """Return how many of ``ids`` are in each group."""
        return np.bincount(self.codes(ids), minlength=len(self.least))

    def fewest(self, kept: Indices) -> int:
        """Return how many picks the lower bounds and the ``kept`` ones call for together."""
        return int(np.maximum(self.least, self.held(kept)).sum())

    def named(self, groups: Sequence[int] | Indices) -> str:
        """Return some groups in words, such as ``batch = a, b``."""
        return f"{text(self.name)} = {listed(self.labels[groups], _MOST_NAMED)}"

    def first_short(self, ids: Indices) -> tuple[str, int, int] | None:
        """Return the first group with too few among ``ids``: its name, bound and number."""
        held = self.held(ids)
        for group in np.flatnonzero(held < self.least)[:1]:
            return self.named([group]), int(self.least[group]), int(held[group])
        return None


def joined(partitions: Sequence[Partition], ids: Indices) -> Quota:
    """Return the quota among the candidates ``ids``, with the groups of all partitions in a row."""
    sizes = [len(own.least) for own in partitions]
    offsets = np.cumsum([0, *sizes[:-1]])
    return Quota(
        groups=np.array([own.codes(ids) for own in partitions]) + offsets[:, None],
        partitions=np.repeat(np.arange(len(sizes)), sizes),
        least=np.concatenate([own.least for own in partitions]),
        most=np.concatenate([own.most for own in partitions]),
    )
