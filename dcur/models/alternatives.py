"""`Alternatives`: the stand-ins for a model's picks, as a table and in a store."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dcur.drawing.leeway import Leeway
from dcur.drawing.words import Words
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.linalg.matrices import Indices
from dcur.linalg.subset.alternatives import NO_STAND_IN, StandIns, Swaps
from dcur.models.picks import Picks
from dcur.store.result_store import Contents, Stored, StoreRecord


class Alternatives:
    """The stand-ins for each side of the ``picks`` that is among the ``sides``.

    Those that are given as `Swaps` are rated when they are first needed, so a fit does not pay for
    them. The search's candidates are held until then.
    """

    def __init__(self, picks: Picks, sides: Mapping[str, Swaps | StandIns]) -> None:
        self._picks = picks
        self._sides = dict(sides)

    def __getitem__(self, side: str) -> StandIns:
        """Return one side's stand-ins, with a row for each of `Picks.numbers`."""
        picks = self._picks.numbers(side)
        if side not in self._sides:
            raise InputError(
                "This result was saved by an earlier release, which kept no alternatives. Fit "
                "the data again, with the same options."
            )
        found = self._sides[side]
        if isinstance(found, Swaps):
            with single_threaded_blas():
                found = found.best(picks)
            self._sides[side] = found
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the stand-ins, which are far smaller than the candidates."""
        return Alternatives, (self._picks, {side: self[side] for side in self._sides})

    def table(self, side: str, order: Indices) -> pd.DataFrame:
        """Return a row for each stand-in. ``order`` is that of the picks in their own table."""
        ids, figures = self[side]
        ranks, places = np.nonzero(ids[order] != NO_STAND_IN)
        at = (order[ranks], places)
        columns = {"pick": ranks + 1} | {name: values[at] for name, values in figures.items()}
        table = self._as_picks(side, ids[at]).table(side, np.arange(len(ranks)), columns)
        table.insert(0, "pick", table.pop("pick"))
        return table

    def leeway(self, side: str, order: Indices, error: float, share: float) -> Leeway:
        """Return the stand-ins that raise ``error``, which the picks were chosen for, by little."""
        ids, figures = self[side]
        is_near = figures.get("target_error", figures["error"]) <= (1 + share) * error
        picks = self._picks.numbers(side)
        regions = (np.append(picks[at], ids[at, is_near[at]]) for at in order)
        positions = (self._as_picks(side, region).positions(side) for region in regions)
        noun = getattr(Words.of(self._picks.frame, self._picks.axis), side)
        return Leeway(dict(enumerate(positions)), share, noun)

    def record(self) -> StoreRecord:
        """Return the arrays and metadata that `stored` reads."""
        arrays = {}
        names = {}
        for side in self._sides:
            ids, figures = self[side]
            name = side.removesuffix("s")
            dims = [name, f"{name}_stand_in"]
            stacked = np.stack(list(figures.values()), axis=-1)
            arrays[f"{name}_alternatives"] = Stored(dims, ids)
            arrays[f"{name}_alternative_figures"] = Stored([*dims, f"{name}_figure"], stacked)
            names[side] = list(figures)
        return StoreRecord(arrays, {"alternatives": names} if names else {})

    @staticmethod
    def stored(contents: Contents) -> dict[str, StandIns]:
        """Return the ``sides`` that `record` has saved. Older stores have none."""
        sides = {}
        for side, names in contents.metadata.get("alternatives", {}).items():
            name = side.removesuffix("s")
            stacked = np.moveaxis(contents.small(f"{name}_alternative_figures"), -1, 0)
            figures = dict(zip(names, stacked, strict=True))
            sides[side] = StandIns(contents.small(f"{name}_alternatives"), figures)
        return sides

    def _as_picks(self, side: str, ids: Indices) -> Picks:
        """Return some stand-ins in the form that has their positions and labels."""
        numbers: dict[str, Any] = {side: ids}
        return Picks(self._picks.frame, self._picks.axis, **numbers)
