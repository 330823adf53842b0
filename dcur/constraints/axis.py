"""What a choice must respect and what it is for, by the numbers of slabs and fibers.

All of it can be looked up for any few of them, so a worker needs no labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from dcur.errors import InputError
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, take_rows
from dcur.linalg.subset.feasible import Feasible, Spacing
from dcur.linalg.subset.prescreen import prescreen
from dcur.standardize.tables import Lookup

EARTH_RADIUS = 6371.0088  # km, the mean
_PRICE_BANDS = 3  # beside that of the very cheapest


@dataclass(frozen=True)
class DistanceMetric:
    """A least distance along one coordinate, or in km given the latitude and the longitude."""

    coordinates: tuple[Lookup, ...]
    distance: float

    def __call__(self, ids: Indices) -> Array:
        """Points, a row for each, that are 1 apart in a straight line at just that distance."""
        values = np.array([coordinate(ids) for coordinate in self.coordinates], float)
        if len(values) == 1:
            return values.T / self.distance
        lat, lon = np.deg2rad(values)
        points = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        half = self.distance / EARTH_RADIUS / 2
        return points.T / (2 * np.sin(half) if half <= np.pi / 2 else 3)


@dataclass(frozen=True)
class AxisConstraints:
    """Those of one side."""

    noun: str = "picks"
    kept: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    kept_names: tuple[str, ...] = ()
    masks: tuple[Lookup, ...] = ()
    rulers: tuple[DistanceMetric, ...] = ()
    cost: Lookup | None = None
    budget: float = np.inf
    price_range: tuple[float, float] = (0.0, 0.0)  # of those that may be added
    most: int | None = None  # no more than this can be bought

    @property
    def names(self) -> list[str]:
        given = len(self.kept), self.masks, self.rulers, self.cost
        return [n for n, g in zip(("keep", "allow", "spacing", "budget"), given, strict=True) if g]

    def __bool__(self) -> bool:
        return bool(self.names)

    def feasible(self, ids: Indices) -> Feasible:
        """For a choice among these candidates."""
        allowed = np.ones(len(ids), bool)
        for mask in self.masks:
            allowed &= mask(ids)
        spacing = Spacing(tuple(ruler(ids) for ruler in self.rulers)) if self.rulers else None
        kept = np.flatnonzero(np.isin(ids, self.kept))
        return Feasible(allowed, kept, spacing, self.cost(ids) if self.cost else None, self.budget)

    def may_join(self, ids: Indices) -> Array:
        """Which of these could be added to the kept."""
        count = len(self.kept)
        free = self.feasible(np.append(self.kept, ids)).additions(range(count))[count:]
        return free & ~np.isin(ids, self.kept)

    def prescreen(
        self,
        parts: Sequence[Matrix],
        ids: Indices,
        directions: Directions,
        count: int,
        luck: Array,
    ) -> Indices:
        """`linalg.nominate.nominate` under the rules: the kept, and a share for each price."""
        if not self:
            return prescreen(parts, directions, count, luck)
        free, found = np.flatnonzero(self.may_join(ids)), [np.flatnonzero(np.isin(ids, self.kept))]
        bands = self._price_bands(ids[free])
        groups = sorted((free[bands == band] for band in np.unique(bands)), key=len)
        for done, group in enumerate(groups):
            share = max(count // (len(groups) - done), 2)
            if len(group) > share:
                rows = parts if len(group) == len(ids) else [take_rows(parts, group)]
                spacing = self.feasible(ids[group]).spacing
                group = group[prescreen(rows, directions, share, luck[group], spacing)]
            found.append(group)
            count -= len(group)
        return np.sort(np.concatenate(found))

    def require_count(self, count: int) -> None:
        if len(self.kept) > count:
            raise InputError(
                f"keep names {len(self.kept)} {self.noun}, but only {count} would fit in the "
                f"number asked for. Kept picks count, so ask for at least {len(self.kept)}."
            )

    def require_some(self, ids: Indices, wanted: int) -> None:
        """Refuse candidates from which no choice can be made."""
        self.require_kept(ids)
        if self and not self.kept.size and not self.may_join(ids).any():
            self.require_room(0, wanted)

    def require_kept(self, ids: Indices) -> None:
        """Refuse candidates that lack one of the kept. Only a missing one is ever left out."""
        for lacking in np.flatnonzero(~np.isin(self.kept, ids))[:1]:
            raise InputError(
                f"keep names {self.kept_names[lacking]}, where the data is NaN throughout. Leave "
                "it out of keep, or fill the data there."
            )

    def require_room(self, found: int, wanted: int) -> None:
        """Refuse a choice that the rules have cut short. A budget needs to buy only one."""
        if found >= (wanted if self.cost is None else 1):
            return
        rules = [name for name in self.names if name != "keep"] or ["keep"]
        named = " and ".join(rules) + (" leave" if len(rules) > 1 else " leaves")
        remedy = f"Ask for at most {found:,}, or loosen" if found else "Loosen"
        needed = f", and {wanted:,} are needed" if self.cost is None else ""
        raise InputError(
            f"{named} room for {'only ' * bool(found)}{found:,} of the {self.noun} that hold data"
            f"{needed}. {remedy} {' or '.join(rules)}."
        )

    def _price_bands(self, ids: Indices) -> Array:
        least, most = self.price_range
        if self.cost is None or most <= least:
            return np.zeros(len(ids), int)
        edges = np.geomspace(max(least, most / 1000), most, _PRICE_BANDS + 1)[1:-1]
        return np.searchsorted([least, *edges], self.cost(ids))


@dataclass(frozen=True)
class Target:
    """What the slabs should predict: numbers in some columns, or else the code of a class."""

    columns: tuple[Lookup, ...]  # NaN where a fiber has no label
    n_classes: int = 0
    mix: float = 0.0

    def at(self, fibers: Indices) -> tuple[Indices, Array]:
        """Which of these fibers have labels; and for those, the numbers or the classes' flags."""
        values = np.array([column(fibers) for column in self.columns]).T
        labelled = np.flatnonzero(~np.isnan(values).any(axis=1))
        if self.n_classes:
            return labelled, (values[labelled] == np.arange(self.n_classes)).astype(float)
        return labelled, values[labelled]


class HasPresentShape(Protocol):
    """A matrix that knows how many of its rows and columns are not missing."""

    @property
    def present_shape(self) -> tuple[int, int]: ...


def require_present(A: HasPresentShape, columns: int, rows: int) -> None:
    """Once the mask is known: refuse counts that only missing slabs or fibers could meet."""
    height, width = A.present_shape
    if columns > width or rows > height:
        wanted, present = (columns, width) if columns > width else (rows, height)
        raise InputError(
            f"{wanted} slabs or fibers were asked for, but only {present} of that side are not "
            f"missing. Ask for at most {present}."
        )
