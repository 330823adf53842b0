"""Constraints and a target as algorithms see them: by the numbers of columns and rows.

Everything can be looked up for any few of those numbers, so a worker needs no labels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from dcur.constraints.groups import Partition, joined
from dcur.errors import InputError
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, take_rows
from dcur.linalg.subset.feasible import Feasible, Spacing
from dcur.linalg.subset.prescreen import prescreen
from dcur.standardize.tables import ALL, Groups, Lookup

EARTH_RADIUS = 6371.0088  # km, the mean
_PRICE_BANDS = 3  # beside that of the very cheapest
_WIDEST_PRICE_RATIO = 1000  # so that a price near zero does not stretch the bands
_LEAST_SCREENED = 4  # a group with a smaller share of the candidates gets random ones
_BEYOND_THE_DIAMETER = 3  # of the unit sphere: no two points are this far apart


def on_unit_sphere(latitudes: Array, longitudes: Array) -> Array:
    """Return the points, (n, 3), at n latitudes and longitudes in degrees."""
    lat = np.deg2rad(latitudes)
    lon = np.deg2rad(longitudes)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True)
class DistanceMetric:
    """A least ``distance``: in a straight line, or ``on_globe`` in km by latitude and longitude."""

    coordinates: tuple[Lookup, ...]
    distance: float
    on_globe: bool = False

    def __call__(self, ids: Indices) -> Array:
        """Return a point for each of ``ids``, scaled so that the least distance becomes 1.

        The shape is (len(ids), coordinates). On the globe it is (len(ids), 3), and the chord
        stands for the arc.
        """
        values = np.array([coordinate(ids) for coordinate in self.coordinates], float)
        if not self.on_globe:
            return values.T / self.distance
        half = self.distance / EARTH_RADIUS / 2
        chord = 2 * np.sin(half) if half <= np.pi / 2 else _BEYOND_THE_DIAMETER
        return on_unit_sphere(*values) / chord


@dataclass(frozen=True)
class AxisConstraints:
    """What limits the choice along one axis: forced picks, masks, spacing, a quota and a budget.

    The `require_` methods are the only checks of feasibility. An algorithm calls each when it has
    what that needs: the count before any pass, the candidates after one, and at last its picks.
    """

    noun: str = "picks"
    kept: Indices = field(default_factory=lambda: np.zeros(0, np.intp))  # the forced picks
    kept_names: tuple[str, ...] = ()  # their labels, for messages
    masks: tuple[Lookup, ...] = ()
    metrics: tuple[DistanceMetric, ...] = ()
    cost: Lookup | None = None
    budget: float = np.inf
    price_range: tuple[float, float] = (0.0, 0.0)  # of those that may be added
    most: int | None = None  # no more than this can be bought
    partitions: tuple[Partition, ...] = ()  # of the quota

    @property
    def names(self) -> list[str]:
        """The options that are in force, for messages."""
        given = len(self.kept), self.masks, self.metrics, self.partitions, self.cost
        names = "keep", "allow", "spacing", "quota", "budget"
        return [name for name, rule in zip(names, given, strict=True) if rule]

    @property
    def fewest(self) -> int:
        """The number of picks that the forced ones and the lower bounds call for, at least."""
        return max((own.fewest(self.kept) for own in self.partitions), default=len(self.kept))

    def __bool__(self) -> bool:
        return bool(self.names)

    def feasible(self, ids: Indices) -> Feasible:
        """Return the constraints among the candidates ``ids``, as the search takes them."""
        allowed = np.ones(len(ids), bool)
        for mask in self.masks:
            allowed &= mask(ids)
        spacing = Spacing(tuple(metric(ids) for metric in self.metrics)) if self.metrics else None
        kept = np.flatnonzero(np.isin(ids, self.kept))
        cost = self.cost(ids) if self.cost else None
        quota = joined(self.partitions, ids) if self.partitions else None
        return Feasible(allowed, kept, spacing, cost, self.budget, quota=quota)

    def may_join(self, ids: Indices) -> Array:
        """Flag those of ``ids`` that could be added to the forced picks."""
        count = len(self.kept)
        free = self.feasible(np.append(self.kept, ids)).additions(range(count))[count:]
        return free & ~np.isin(ids, self.kept)

    def prescreen(
        self,
        parts: Sequence[Matrix],
        ids: Indices,
        directions: Directions,
        count: int,
        keys: Array,
    ) -> Indices:
        """Keep about ``count`` of the rows ``ids``, which ``parts`` hold one below the other.

        This is `dcur.linalg.subset.prescreen.prescreen`, but it always keeps the forced picks, and
        gives each band of prices a share. Under a quota it adds a share for each group. The result
        is positions in ``ids``.
        """
        if not self:
            return prescreen(parts, directions, count, keys)

        def best_of(some: Indices, count: int) -> Indices:
            found = [some[:0]]
            bands = self._price_bands(ids[some])
            groups = sorted((some[bands == band] for band in np.unique(bands)), key=len)
            for done, group in enumerate(groups):
                share = max(count // (len(groups) - done), 2)
                if len(group) > share:
                    rows = parts if len(group) == len(ids) else [take_rows(parts, group)]
                    spacing = self.feasible(ids[group]).spacing
                    group = group[prescreen(rows, directions, share, keys[group], spacing)]
                found.append(group)
                count -= len(group)
            return np.concatenate(found)

        free = np.flatnonzero(self.may_join(ids))
        is_found = np.isin(ids, self.kept)
        is_found[best_of(free, count)] = True
        if self.partitions and len(free) > count:
            quota = joined(self.partitions, ids)
            drawn = free[np.argsort(keys[free])]
            shares = quota.held(quota.leading(drawn, count))
            is_short = quota.held(np.flatnonzero(is_found)) < shares
            for group in np.flatnonzero(is_short & (shares >= _LEAST_SCREENED)):
                members = free[quota.groups[quota.partitions[group], free] == group]
                is_found[best_of(members, shares[group])] = True
            # Prescreening may keep fewer than it was asked to, and it passes over small shares.
            is_found[quota.leading(drawn[np.argsort(~is_found[drawn], kind="stable")], count)] = (
                True
            )
            if self.cost:
                is_found[quota.leading(drawn[np.argsort(self.cost(ids[drawn]))], 0)] = True
        elif self.partitions:
            is_found[free] = True
        return np.flatnonzero(is_found)

    def require_count(self, count: int) -> None:
        """Refuse a number of picks that is too small for the forced ones or for the quota."""
        if len(self.kept) > count:
            raise InputError(
                f"keep names {len(self.kept)} {self.noun}, but only {count} would fit in the "
                f"number asked for. Kept picks count, so ask for at least {len(self.kept)}."
            )
        for own in self.partitions:
            needed = own.fewest(self.kept)
            if needed > count:
                with_kept = ", with those in keep" if needed > own.least.sum() else ""
                raise InputError(
                    f"quota needs {needed:,} {self.noun} for {own.named(np.flatnonzero(own.least))}"
                    f"{with_kept}, but only {count:,} were asked for. Ask for at least "
                    f"{needed:,}, or lower the quota."
                )

    def require_some(self, ids: Indices, wanted: int) -> None:
        """Refuse candidates from which no choice can be made."""
        self.require_kept(ids)
        for own in self.partitions:
            if short := own.first_short(np.append(self.kept, ids[self.may_join(ids)])):
                group, least, held = short
                raise InputError(
                    f"quota needs {least:,} of the {self.noun} with {group}, but only {held:,} "
                    "hold data and fit the rules. Give that group a lower quota of its own."
                )
        if self and not self.kept.size and not self.may_join(ids).any():
            self.require_choice(ids[:0], wanted)

    def require_kept(self, ids: Indices) -> None:
        """Refuse candidates that lack a forced pick. Only a missing one is ever left out."""
        lacking = np.flatnonzero(~np.isin(self.kept, ids))
        if lacking.size:
            raise InputError(
                f"keep names {self.kept_names[lacking[0]]}, where the data is NaN throughout. "
                "Leave it out of keep, or fill the data there."
            )

    def require_choice(self, picks: Indices, wanted: int) -> None:
        """Refuse picks that miss the quota, or are too few."""
        others = [name for name in self.names if name != "quota"]
        others += ["the other quotas"] * (len(self.partitions) > 1)
        full = []
        for own in self.partitions:
            if short := own.first_short(picks):
                group, least, held = short
                under = f" under {' and '.join(others)}" if others else ""
                raise InputError(
                    f"quota needs {least:,} of the {self.noun} with {group}, but the search found "
                    f"room for only {held:,}{under}. Lower that quota, or loosen the other rules."
                )
            held_by_group = own.held(picks)
            assert (held_by_group <= own.most).all()
            if (is_full := held_by_group == own.most).any():
                full.append(own.named(np.flatnonzero(is_full)))
        note = f" The quota is used up for {' and for '.join(full)}." if full else ""
        self.require_room(len(picks), wanted, note)

    def require_room(self, found: int, wanted: int, note: str = "") -> None:
        """Refuse a choice that the constraints have cut short. A budget needs to buy only one."""
        if found >= (wanted if self.cost is None else 1):
            return
        rules = [name for name in self.names if name != "keep"] or ["keep"]
        named = " and ".join(rules) + (" leave" if len(rules) > 1 else " leaves")
        remedy = f"Ask for at most {found:,}, or loosen" if found else "Loosen"
        needed = f", and {wanted:,} are needed" if self.cost is None else ""
        raise InputError(
            f"{named} room for {'only ' * bool(found)}{found:,} of the {self.noun} that hold data"
            f"{needed}.{note} {remedy} {' or '.join(rules)}."
        )

    def _price_bands(self, ids: Indices) -> Array:
        """Number the band of each one's price: 0 for the least, and then in geometric steps."""
        least, most = self.price_range
        if self.cost is None or most <= least:
            return np.zeros(len(ids), int)
        edges = np.geomspace(max(least, most / _WIDEST_PRICE_RATIO), most, _PRICE_BANDS + 1)[1:-1]
        return np.searchsorted([least, *edges], self.cost(ids))


@dataclass(frozen=True)
class Target:
    """What the chosen columns should predict: numbers, or the code of one of ``n_classes``.

    ``mix`` is the share of the objective that is still to rebuild the data. The regression has an
    intercept for each of the ``groups`` of rows.
    """

    columns: tuple[Lookup, ...]  # NaN where a fiber has no label
    n_classes: int = 0
    mix: float = 0.0
    groups: Groups = ALL

    @property
    def parts(self) -> list["Target"]:
        """The target itself, or each of its columns if they have labels for different rows."""
        gaps = [np.isnan(column.table) for column in self.columns]
        if not any(map(np.any, gaps)) or all(np.array_equal(own, gaps[0]) for own in gaps):
            return [self]
        return [replace(self, columns=(column,)) for column in self.columns]

    def at(self, fibers: Indices) -> tuple[Indices, Array]:
        """Return which of these rows have labels, and the labels, of shape (labelled, width).

        A class is given as a row of flags.
        """
        values = np.array([column(fibers) for column in self.columns]).T
        labelled = np.flatnonzero(~np.isnan(values).any(axis=1))
        if self.n_classes:
            return labelled, (values[labelled] == np.arange(self.n_classes)).astype(float)
        return labelled, values[labelled]

    def class_frequencies(self) -> Array:
        """Return each class's share of the labels, of shape (n_classes,)."""
        codes = self.columns[0].table
        sizes = np.bincount(codes[~np.isnan(codes)].astype(int), minlength=self.n_classes)
        return sizes / max(sizes.sum(), 1)


class HasPresentShape(Protocol):
    """A matrix that knows how many of its rows and columns are not missing."""

    @property
    def present_shape(self) -> tuple[int, int]: ...


def require_present(A: HasPresentShape, columns: int, rows: int) -> None:
    """Refuse, once the mask is known, counts that only missing columns or rows could meet."""
    height, width = A.present_shape
    if columns > width or rows > height:
        wanted, present = (columns, width) if columns > width else (rows, height)
        raise InputError(
            f"{wanted} slabs or fibers were asked for, but only {present} of that side are not "
            f"missing. Ask for at most {present}."
        )
