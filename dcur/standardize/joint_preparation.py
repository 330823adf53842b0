"""How the variables of a Dataset were prepared, each by itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dcur.engine.stacking import JoinedUnfolding
from dcur.labels.variables import DatasetFrame
from dcur.standardize.standardizer import Preparation


@dataclass(frozen=True, kw_only=True)
class JointPreparation(Preparation):
    """The variables agree in all that concerns the slabs. For that the first one speaks."""

    whole: DatasetFrame
    parts: Sequence[Preparation]

    @staticmethod
    def of(whole: DatasetFrame, parts: Sequence[Preparation]) -> "JointPreparation":
        words = max(parts, key=lambda part: len(part.frame.dims)).words
        return JointPreparation(**vars(replace(parts[0], words=words)), whole=whole, parts=parts)

    @property
    def mean_size(self) -> int:
        return sum(part.mean_size for part in self.parts)

    def unfolding(self, array: Any, **options: Any) -> JoinedUnfolding:
        steps = [part.steps() for part in self.parts]
        return JoinedUnfolding(array, self.whole.axes, steps, self.whole.name_place_in)

    def learned_from(self, A: JoinedUnfolding) -> "JointPreparation":
        parts = [part.learned(A.own_steps(n), A.arrays[n]) for n, part in enumerate(self.parts)]
        return JointPreparation.of(self.whole, parts)

    def labelled(self, name: str) -> Any:
        if getattr(self, name) is None:
            return None
        arrays: list[Any] = [part.labelled(name) for part in self.parts]
        return self.whole.dataset(zip(self.whole.parts, arrays, strict=True))
