"""Whether candidates that were collected without a constraint are enough for a choice under it.

They are if nothing that the constraint admits is lacking, or each pick had many alternatives, or
the constraint cost next to nothing. Otherwise a fit of the data might do much better, and the
request is refused.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.errors import InputError
from dcur.linalg.cores import solve
from dcur.linalg.matrices import Indices
from dcur.linalg.rounding import evenly_spaced
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.select import ROUNDING_ERROR
from dcur.models.cur.request import Decomposition, Request, SlabChoice
from dcur.models.cur.summary.state import SummaryState
from dcur.passes.rows import LEAST_ROWS, ROWS_PER_RANK, MultiRankScreen

Found = TypeVar("Found", Decomposition, SlabChoice)

_HARMLESS = 1.02  # the factor by which a constraint may raise the error, however few the candidates
_MOST_EXAMINED = 2**20  # of a longer side, a constraint is evaluated at only this many


def choose_if_covered(
    state: SummaryState,
    candidates: Candidates,
    request: Request,
    choose: Callable[[Request], Found],
) -> Found:
    """Return ``choose(request)``, or refuse constraints for which the candidates are too few."""
    _require_forced(state, candidates, request)
    sides = _coverages(state, candidates, request)
    try:
        found = choose(request)
    except InputError as error:
        if any(side.is_in_doubt for side in sides):
            raise InputError(
                f"Among the summary's candidates: {error} Or fit the data itself, which has more."
            ) from None
        raise

    picks = [found.slabs, found.fibers] if isinstance(found, Decomposition) else [found.slabs]
    scarce = []
    for side, own in zip(sides, picks, strict=False):
        if side.lacks_cheaper(own):
            raise side.refusal()
        if not side.has_alternatives(own):
            scarce.append(side)
    if not scarce:
        return found

    column_constraints, row_constraints = (
        side.relaxed if side in scarce else side.rules for side in sides
    )
    relaxed = replace(
        request,
        rank=None,
        tol=None,
        n_slabs=len(picks[0]),
        n_fibers=len(picks[-1]),
        column_constraints=column_constraints,
        row_constraints=row_constraints,
    )
    if _loss(found) > _HARMLESS * _loss(choose(relaxed)) + ROUNDING_ERROR:
        raise scarce[0].refusal()
    return found


@dataclass(frozen=True, eq=False)
class _Coverage:
    """The candidates ``ids`` of one side, out of ``total``, and the constraints on that side."""

    rules: AxisConstraints
    ids: Indices
    total: int
    has_all: bool  # whether all that hold data are candidates

    @cached_property
    def is_in_doubt(self) -> bool:
        """Whether the constraints exclude candidates, and admit some that are no candidates."""
        rules = self.rules
        is_masked = not all(mask(self.ids).all() for mask in rules.masks)
        if self.has_all or not (rules.metrics or rules.partitions or rules.cost or is_masked):
            return False
        return self.total > _MOST_EXAMINED or not np.isin(self._admitted, self.ids).all()

    @property
    def relaxed(self) -> AxisConstraints:
        """The constraints without any but ``keep``."""
        return AxisConstraints(self.rules.noun, self.rules.kept, self.rules.kept_names)

    def has_alternatives(self, picks: Indices) -> bool:
        """Tell whether a typical pick had as many alternatives as a fit of the data collects."""
        free = np.setdiff1d(picks, self.rules.kept)
        if not self.is_in_doubt or not free.size:
            return True
        chosen = np.flatnonzero(np.isin(self.ids, picks))
        replaceable = np.flatnonzero(np.isin(self.ids, free))
        for own in self.rules.partitions:
            # A group's picks compete only with each other, so each group is judged by itself.
            enough = np.minimum(ROWS_PER_RANK * own.held(free), own.held(self._admitted))
            if (own.held(self.ids) < enough).any():
                return False
        feasible = replace(self.rules, partitions=()).feasible(self.ids)
        alternatives = feasible.exchanges(chosen, replaceable).sum(axis=1)
        return bool(np.median(alternatives) >= max(ROWS_PER_RANK * len(picks), LEAST_ROWS))

    def lacks_cheaper(self, picks: Indices) -> bool:
        """Tell whether the data has, and the candidates lack, as many again at half the price."""
        if not self.is_in_doubt or (cost := self.rules.cost) is None:
            return False
        half_price = cost(picks).mean() / 2
        n_held = np.count_nonzero(cost(self.ids[self.rules.may_join(self.ids)]) < half_price)
        n_examined = np.count_nonzero(cost(self._admitted) < half_price)
        n_in_data = n_examined * max(self.total / _MOST_EXAMINED, 1)
        return bool(n_held < len(picks) <= n_in_data / 2)

    def refusal(self) -> InputError:
        """Return the error that names the constraints and the remedy."""
        names = [name for name in self.rules.names if name != "keep"]
        remedy = "Give allow to summarize, or fit" if names == ["allow"] else "Fit"
        return InputError(
            f"Too few of the summary's {len(self.ids):,} candidate {self.rules.noun} suit "
            f"{' and '.join(names)}, so the data may hold a much better choice. {remedy} the data "
            "itself, which collects candidates under the rules."
        )

    @cached_property
    def _admitted(self) -> Indices:
        examined = np.arange(self.total)[evenly_spaced(self.total, _MOST_EXAMINED)]
        return examined[self.rules.may_join(examined)]


def _coverages(
    state: SummaryState, candidates: Candidates, request: Request
) -> tuple[_Coverage, _Coverage]:
    """Return the coverage of the slabs, and that of the fibers."""
    B = state.matrix
    request = state.orient(request)
    columns = candidates.columns
    rows = candidates.row_sample.ids
    height, width = B.present_shape
    has_all_rows = len(rows) == height or MultiRankScreen.over(B, 1, 0).never_thins(len(rows))
    return state.orient.pair(
        _Coverage(request.column_constraints, columns, B.shape[1], len(columns) == width),
        _Coverage(request.row_constraints, rows, B.shape[0], has_all_rows),
    )


def _require_forced(state: SummaryState, candidates: Candidates, request: Request) -> None:
    """Refuse a pick in ``keep`` that is no candidate. The search itself refuses a missing one."""

    def require(rules: AxisConstraints, known: Indices, remedy: str) -> None:
        if (lacking := np.flatnonzero(~np.isin(rules.kept, known))).size:
            raise InputError(
                f"keep names {rules.kept_names[lacking[0]]}, which is not among the summary's "
                f"candidates. {remedy}."
            )

    request = state.orient(request)
    columns = np.union1d(candidates.columns, state.matrix.missing_columns)
    require(request.column_constraints, columns, "Fit the data itself")
    remedy = "If it holds data, summary.with_data(data) lets it be read"
    require(request.row_constraints, candidates.row_sample.ids, remedy)


def _loss(found: Decomposition | SlabChoice) -> float:
    """Return the error that the choice was made to lower: the target's, or the data's."""
    if found.for_target is not None:
        return float(found.for_target.errors[-1])
    if isinstance(found, Decomposition):
        return found.error or 0.0
    return found.projection.error(solve(found.projection.columns, found.projection.data))
