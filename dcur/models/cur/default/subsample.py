"""A shortcut for large data whose rows are much alike: sketch only a few of its panels.

The sketch begins with two samples of panels, far apart. If they agree, the projection follows at
once, and measures two things in every panel: how much the samples' columns miss there, and how much
of that a few other columns could take. The second matters where rows are normalised, so that any
panel leaves about as much. If the samples were not typical, the sketch is finished after all.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.engine.block import cleaned
from dcur.engine.grid import BlockRange
from dcur.engine.unfolding import PartialPass
from dcur.linalg.factor import gram, top_directions
from dcur.linalg.matrices import (
    Array,
    Matrix,
    adjoint,
    dense,
    energy,
    row_energies,
    safe_row_norms,
)
from dcur.linalg.projection import PanelBasis, Projection
from dcur.linalg.rounding import evenly_spaced
from dcur.models.cur.default.shortlist import Shortlist
from dcur.passes.projection import PanelSetup, Projected, ProjectionPass
from dcur.passes.routes import is_large
from dcur.passes.rows import RowSample, RowScreen
from dcur.standardize.matrix import Standardized

_SAMPLE_ROWS = 1.5  # in each sample, for each row of the sketch
_LEAST_PANELS = 8  # for each panel in a sample; with fewer the shortcut saves too little
_LEAST_ROWS_PER_PICK = 8  # in a shorter panel, the shortlist would explain nearly anything
_LEAST_ROWS_PER_PROBE = 4
# The samples are compared only to spare a projection in vain, so some of the columns will do.
_LEAST_COMPARED = 512
_COMPARED_PER_PICK = 8
_MOST_ENERGY_RATIO = 1.5  # between the samples, along any of their leading directions
_MOST_DEPARTURE = 0.03  # the share of the squared error that may depart from the samples' forecast
_PROBES = 16
_PROBE_MARGIN = 1.6  # so few probes are uncertain by about a third
_ROUNDING_UNITS = 64  # of the data's precision, in a relative error


def sampled_panels(A: Standardized, height: int, count: int) -> list[list[BlockRange]]:
    """Return the panels of two samples, one from each half of A, or none if they would not pay.

    Each sample can fill a sketch of this ``height``, on which ``count`` columns are to be chosen.
    """
    if not A.allows_partial_pass or A.is_sparse or not is_large(A):
        return []
    panels = A.panels
    panel_height = A.shape[0] / len(panels)
    each = math.ceil(_SAMPLE_ROWS * height / panel_height)
    least_height = _LEAST_ROWS_PER_PICK * count + _LEAST_ROWS_PER_PROBE * _PROBES
    if len(panels) < _LEAST_PANELS * each or panel_height < least_height:
        return []
    # The middle panels of equal stretches of A.
    spaced = [panels[(2 * i + 1) * len(panels) // (4 * each)] for i in range(2 * each)]
    groups = [spaced[:each], spaced[each:]]
    return groups if all(height <= _height(group) <= A.shape[0] / 4 for group in groups) else []


def look_alike(A: Standardized, samples: Sequence[PartialPass], count: int) -> bool:
    """Tell whether two sketches hold like energies along their leading directions, and outside."""
    if not all(sample.is_clean for sample in samples):
        return False
    sketches = [_some_columns(sample, count) for sample in samples]
    vectors = top_directions(np.concatenate(sketches), count).vectors
    along = np.array([row_energies((part @ vectors).T) for part in sketches])
    residuals = [part - part @ vectors @ adjoint(vectors) for part in sketches]
    outside = np.array([energy(residual) for residual in residuals])
    # How far two sketches of the same residual differ: more, the fewer directions it has.
    chance = 2 * np.sqrt(energy(gram(residuals[0])) / len(sketches[0]))
    rounding = _rounding_share(A) * energy(sketches[0])
    agree_along = (along.max(axis=0) <= _MOST_ENERGY_RATIO * along.min(axis=0) + rounding).all()
    agree_outside = np.ptp(outside) <= _MOST_DEPARTURE * outside.min() + 2 * chance + rounding
    return bool(agree_along and agree_outside)


def project_if_typical(
    A: Standardized, shortlist: Shortlist, screen: RowScreen | None, samples: Sequence[PartialPass]
) -> Projected | None:
    """Project A on the samples' shortlist. Return None if some panels differ from the samples."""
    found = A.run(_ProbedProjectionPass(A, shortlist, screen))
    sampled = [panel.offset for sample in samples for panel in sample.panels]
    is_sampled = np.isin([panel.offset for panel in A.panels], sampled)
    missed = found.projection.missed(shortlist.best)
    departure = _departure(found.residuals, is_sampled, len(shortlist.best), missed)
    if departure <= _MOST_DEPARTURE * missed + _rounding_share(A) * found.projection.total:
        return Projected(found.projection, found.rows)
    return None


@dataclass(frozen=True)
class _PanelResidual:
    """What the sketch's choice leaves of one panel, with weights that are fitted to that panel."""

    height: int
    missed: float  # the energy outside the chosen columns
    reducible: float  # the most that as many further directions could take, past the shortlist


def _departure(
    residuals: Sequence[_PanelResidual], is_sampled: Array, rank: int, missed_in_all: float
) -> float:
    """Return the energy by which the panels depart from what the sampled ones predict for them."""
    heights = np.array([panel.height for panel in residuals], float)
    missed = np.array([panel.missed for panel in residuals])
    reducible = np.array([panel.reducible for panel in residuals])
    # A panel's own weights fit as many of its rows as there are columns.
    free_rows = (heights - rank).clip(0)
    missed_per_row = missed[is_sampled].sum() / free_rows[is_sampled].sum()
    reducible_per_row = reducible[is_sampled].sum() / free_rows[is_sampled].sum()

    # Panel by panel, so that an excess in one cannot hide behind a lack in another.
    gaps = missed - missed_per_row * free_rows
    price_of_shared_weights = missed_in_all - missed_per_row * (heights.sum() - rank) - gaps.sum()
    gaps = np.append(gaps, price_of_shared_weights)
    hidden = (reducible - _PROBE_MARGIN * reducible_per_row * free_rows).clip(0).sum()
    return float(max(gaps.clip(0).sum(), -gaps.clip(max=0).sum(), hidden))


@dataclass(frozen=True)
class _ProbedProjection:
    """A `Projected`, with the residual of each of its panels."""

    projection: Projection
    rows: RowSample | None
    residuals: list[_PanelResidual]


class _ProbedProjectionPass(ProjectionPass):
    """The projection on a shortlist, which also measures each panel's residual.

    Random probes join the columns in each panel's basis. Their rows of the projection are a sketch
    of the residual for little more arithmetic, whereas a fused pass would need a basis of its own.
    """

    def __init__(self, A: Standardized, shortlist: Shortlist, screen: RowScreen | None) -> None:
        rank = len(shortlist.best)
        super().__init__(A, shortlist.columns, screen=screen, rank=rank, rough=shortlist.rough)
        self.best = shortlist.best

    def basis(self, columns: Matrix, present: Array | None, rows: BlockRange) -> PanelBasis:
        shape = (columns.shape[0], _PROBES)
        probes = np.random.default_rng(rows.offset).standard_normal(shape, np.float32)
        if present is not None:
            probes[~present] = 0
        return super().basis(np.hstack([dense(columns), probes]), present, rows)

    def close(self, part: Any, rows: BlockRange, prepared: PanelSetup) -> _ProbedProjection:
        projection, sample = super().close(part, rows, prepared)
        count = len(self.columns)
        # The probes' overlaps give Σσ⁴ of the residual, and k values of σ² add up to at most
        # √(k·Σσ⁴).
        overlaps = np.triu(gram(adjoint(projection.data[count:])), 1).reshape(1, -1)
        typical = safe_row_norms(overlaps)[0] / math.sqrt(math.comb(_PROBES, 2))
        reducible = math.sqrt(self.rank) * max(prepared.height - count, 0) * typical
        projection = projection.keep(np.arange(count))
        residual = _PanelResidual(prepared.height, projection.missed(self.best), reducible)
        return _ProbedProjection(projection, sample, [residual])

    def merge(self, summaries: Sequence[_ProbedProjection]) -> _ProbedProjection:
        projection, sample = super().merge(summaries)
        residuals = [panel for part in summaries for panel in part.residuals]
        return _ProbedProjection(projection, sample, residuals)


def _some_columns(sample: PartialPass, count: int) -> Array:
    """Return evenly spaced columns of a sample's sketch, scaled to the energy of one row of A."""
    width = sum(len(columns) for columns, _ in sample.summary)
    step = evenly_spaced(width, max(_LEAST_COMPARED, _COMPARED_PER_PICK * count))
    some = np.hstack([piece[:, step] for _, piece in sample.summary])
    return dense(cleaned(some, _height(sample.panels) ** -0.5))


def _height(panels: Sequence[BlockRange]) -> int:
    return sum(panel.size for panel in panels)


def _rounding_share(A: Standardized) -> float:
    """Return the share of the energy that is only rounding."""
    return (_ROUNDING_UNITS * float(np.finfo(np.result_type(A.dtype, np.float32)).eps)) ** 2
