"""Whether candidates that were collected without a rule are enough for a choice under it.

They are if nothing that the rule admits is lacking, or each pick had many rivals, or the rule cost
next to nothing. Otherwise a fit of the data might do much better.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.errors import InputError
from dcur.linalg.matrices import Indices
from dcur.linalg.rounding import spread

HARMLESS = 1.02  # the factor by which a rule may raise the error, however few the candidates
_RIVALS, _LEAST_RIVALS = 16, 96  # for each pick, and in all: what a fit itself collects at least
_LOOKED_AT = 2**20


@dataclass(frozen=True, eq=False)
class Supply:
    """The candidates of one side, out of ``total``. ``has_all`` is of those that hold data."""

    rules: AxisConstraints
    ids: Indices
    total: int
    has_all: bool

    @cached_property
    def is_in_doubt(self) -> bool:
        rules = self.rules
        if self.has_all or not (rules.metrics or rules.cost or self._has_closed):
            return False
        return self.total > _LOOKED_AT or not np.isin(self._admitted, self.ids).all()

    def is_ample(self, picks: Indices) -> bool:
        """For picks by their own numbers."""
        if not self.is_in_doubt or not (free := np.setdiff1d(picks, self.rules.kept)).size:
            return True
        at = [np.flatnonzero(np.isin(self.ids, some)) for some in (picks, free)]
        rivals = self.rules.feasible(self.ids).exchanges(*at).sum(axis=1)
        return bool(np.median(rivals) >= max(_RIVALS * len(picks), _LEAST_RIVALS))

    def lacks_bargains(self, picks: Indices) -> bool:
        """Whether the data has, and the candidates lack, as many again at half the price."""
        if not self.is_in_doubt or (cost := self.rules.cost) is None:
            return False
        price, held = cost(picks).mean() / 2, self.ids[self.rules.may_join(self.ids)]
        in_data = np.count_nonzero(cost(self._admitted) < price) * max(self.total / _LOOKED_AT, 1)
        return bool(np.count_nonzero(cost(held) < price) < len(picks) <= in_data / 2)

    @property
    def loosened(self) -> AxisConstraints:
        return AxisConstraints(self.rules.noun, self.rules.kept, self.rules.kept_names)

    def refusal(self) -> InputError:
        names = [name for name in self.rules.names if name != "keep"]
        remedy = "Give allow to summarize, or fit" if names == ["allow"] else "Fit"
        return InputError(
            f"Too few of the summary's {len(self.ids):,} candidate {self.rules.noun} suit "
            f"{' and '.join(names)}, so the data may hold a much better choice. {remedy} the data "
            "itself, which collects candidates under the rules."
        )

    @property
    def _has_closed(self) -> bool:
        return not all(mask(self.ids).all() for mask in self.rules.masks)

    @cached_property
    def _admitted(self) -> Indices:
        some = np.arange(self.total)[spread(self.total, _LOOKED_AT)]
        return some[self.rules.may_join(some)]
