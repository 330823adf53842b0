"""Whether two samples of panels speak for all of the data.

Before the projection, only the samples can be compared. The projection then measures two things
in every panel: how much the samples' slabs miss there, and how much of that a few other slabs could
take. The second matters where rows are normalised, so that any panel leaves about as much.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from dcur.engine.block import cleaned
from dcur.engine.grid import BlockRange
from dcur.engine.unfolding import PartialPass
from dcur.linalg.factor import gram, top_directions
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    adjoint,
    energy,
    row_energies,
    safe_row_norms,
)
from dcur.linalg.projection import PanelBasis, Projection
from dcur.linalg.rounding import spread
from dcur.passes.gram_and_sketch import is_large
from dcur.passes.projection import OnSlabs, Prepared
from dcur.passes.rows import RowScreen
from dcur.standardize.matrix import Standardized

_UNFORESEEN = 0.03  # the share of the squared error that may depart from the samples' forecast
_PROBES = 16


def sampled_panels(A: Standardized, height: int, count: int) -> list[list[BlockRange]]:
    """Panels for two samples, one from each half; none if they would not save much."""
    panels, usual = A.panels, A.shape[0] / len(A.panels)
    each = math.ceil(1.5 * height / usual)
    if not A.allows_partial_pass:
        return []
    # In a short panel the shortlist would explain nearly anything.
    if A.is_sparse or not is_large(A) or 8 * each > len(panels) or usual < 8 * count + 4 * _PROBES:
        return []
    spaced = [panels[(2 * i + 1) * len(panels) // (4 * each)] for i in range(2 * each)]
    groups = [spaced[:each], spaced[each:]]
    return groups if all(height <= _height(group) <= A.shape[0] / 4 for group in groups) else []


def _height(panels: Sequence[BlockRange]) -> int:
    return sum(panel.size for panel in panels)


def _rounding(A: Standardized) -> float:
    """The share of the energy that is only rounding."""
    return (64 * float(np.finfo(np.result_type(A.dtype, np.float32)).eps)) ** 2


def look_alike(A: Standardized, samples: Sequence[PartialPass], count: int) -> bool:
    """Whether two samples hold like energies along their leading directions, and outside them.

    This only spares a projection that would be in vain, so some of the columns will do.
    """
    if not all(sample.is_clean for sample in samples):
        return False
    parts = []
    for sample in samples:
        step = spread(sum(len(ids) for ids, _ in sample.summary), max(512, 8 * count))
        some = np.hstack([piece[:, step] for _, piece in sample.summary])
        parts.append(cleaned(some, _height(sample.panels) ** -0.5))
    vectors = top_directions(np.concatenate(parts), count).vectors
    along = np.array([row_energies((part @ vectors).T) for part in parts])
    residuals = [part - part @ vectors @ adjoint(vectors) for part in parts]
    outside = np.array([energy(residual) for residual in residuals])
    # How far two sketches of the same residual differ: more, the fewer directions it has.
    chance = 2 * np.sqrt(energy(gram(residuals[0])) / len(parts[0]))
    noise = _rounding(A) * energy(parts[0])
    return bool(
        (along.max(axis=0) <= 1.5 * along.min(axis=0) + noise).all()
        and np.ptp(outside) <= _UNFORESEEN * outside.min() + 2 * chance + noise
    )


@dataclass(frozen=True)
class _Left:
    """What is left of one panel."""

    height: int
    missed: float  # the energy outside the best slabs
    within_reach: float  # the most that as many further directions could take, past the shortlist


def project_if_foreseen(
    A: Standardized, job: "Checked", samples: Sequence[PartialPass]
) -> tuple[Projection, Any] | None:
    """The projection and the pool, unless some panels differ from the samples."""
    (projection, pool), left = A.run(job)
    is_sampled = np.isin(
        [panel.offset for panel in A.panels], [p.offset for s in samples for p in s.panels]
    )
    heights, missed, within_reach = np.array([astuple(panel) for panel in left]).T
    # A panel's own weights fit as many of its rows as there are slabs.
    free, whole = (heights - job.rank).clip(0), projection.missed(job.best)
    rate, reach = (v[is_sampled].sum() / free[is_sampled].sum() for v in (missed, within_reach))
    # Panel by panel, so that an excess in one cannot hide behind a lack in another. The last gap
    # is the price of one set of weights for all.
    gaps = missed - rate * free
    gaps = np.append(gaps, whole - rate * (heights.sum() - job.rank) - gaps.sum())
    # A few probes are uncertain by about a third.
    hidden = (within_reach - 1.6 * reach * free).clip(0).sum()
    unforeseen = max(gaps.clip(0).sum(), -gaps.clip(max=0).sum(), hidden)
    allowed = _UNFORESEEN * whole + _rounding(A) * projection.total
    return (projection, pool) if unforeseen <= allowed else None


class Checked(OnSlabs):
    """The projection, with what is left of each panel by the ``best`` of the slabs.

    Random probes join the slabs in each panel's basis. Their rows of the projection are a sketch
    of the residual, for little more arithmetic.
    """

    def __init__(
        self, A: Standardized, slabs: Indices, best: Indices, scout: RowScreen | None, rough: bool
    ) -> None:
        super().__init__(A, slabs, None, scout, len(best), rough)
        self.best = best

    def basis(self, slabs: Matrix, present: Array | None, rows: BlockRange) -> PanelBasis:
        probes = np.random.default_rng(rows.offset).standard_normal((len(slabs), _PROBES), "f")
        if present is not None:
            probes[~present] = 0
        return super().basis(np.hstack([slabs, probes]), present, rows)

    def close(self, part: Any, rows: BlockRange, prepared: Prepared) -> tuple[Any, Any]:
        projection, pool = super().close(part, rows, prepared)
        count = len(self.slabs)
        overlaps = np.triu(gram(adjoint(projection.data[count:])), 1).reshape(1, -1)
        # Overlaps of the probes give Σσ⁴ of the residual, and k values of σ² add up to at most
        # √(k·Σσ⁴).
        typical = safe_row_norms(overlaps)[0] / math.sqrt(math.comb(_PROBES, 2))
        reach = math.sqrt(self.rank) * max(prepared.height - count, 0) * typical
        projection = projection.keep(np.arange(count))
        return (projection, pool), [_Left(prepared.height, projection.missed(self.best), reach)]

    def merge(self, summaries: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
        found, left = zip(*summaries, strict=True)
        return super().merge(found), [panel for some in left for panel in some]
