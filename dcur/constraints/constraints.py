"""`Constraints`: all that limits or steers a choice, as algorithms and as models need it."""

from dataclasses import dataclass, field, replace

from dcur.constraints.axis import AxisConstraints, Target
from dcur.constraints.record import ConstraintRecord
from dcur.linalg.matrices import Indices


@dataclass(frozen=True)
class Constraints:
    """Each side's constraints and the target, for a method; and their record, for the model."""

    slabs: AxisConstraints = field(default_factory=lambda: AxisConstraints("slabs"))
    fibers: AxisConstraints = field(default_factory=lambda: AxisConstraints("fibers"))
    target: Target | None = None
    record: ConstraintRecord = field(default_factory=ConstraintRecord)

    def record_for(self, **picks: Indices) -> ConstraintRecord:
        """Return the record with the costs of each side's picks: columns and rows of A."""
        priced = {side: getattr(self, side).cost for side in picks}
        costs = {side: cost(picks[side]).tolist() for side, cost in priced.items() if cost}
        return replace(self.record, costs=costs)
