"""`Picks`: chosen slabs and fibers, with their labels, their table, and any data's values there."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.record import ConstraintRecord
from dcur.constraints.store import constraints_record, load_constraints
from dcur.errors import InputError
from dcur.labels.frame import Frame, listed, text
from dcur.linalg.matrices import Array, Indices
from dcur.models import names, picking, readings
from dcur.store.result_store import Contents, Stored, StoreRecord

SIDES = ("slabs", "fibers")
_BAND_NAMES = ("band", "band_number", "band_name")  # a raster's own names for its slabs


@dataclass(frozen=True)
class Picks:
    """The numbers of some slabs along ``axis``, of some fibers, or of both, in any order.

    ``constraints`` are those under which they were chosen.
    """

    frame: Frame
    axis: int
    slabs: Indices | None = None
    fibers: Indices | None = None
    constraints: ConstraintRecord = field(default_factory=ConstraintRecord)

    @property
    def dim(self) -> Hashable:
        return self.frame.dims[self.axis]

    @property
    def sides(self) -> tuple[str, ...]:
        """Which of ``"slabs"`` and ``"fibers"`` there are."""
        return tuple(side for side in SIDES if getattr(self, side) is not None)

    def check_side(self, side: Any) -> None:
        """Refuse anything but one of the `sides`."""
        if not isinstance(side, str) or side not in SIDES:
            raise InputError(f'side={side!r} is not known. Use "slabs" or "fibers".')
        if side not in self.sides:
            raise InputError(
                f'This model chooses no {side}. Use "{self.sides[0]}", or fit with dcur.cur.'
            )

    def numbers(self, side: str) -> Indices:
        """Return the picks of one side."""
        self.check_side(side)
        return getattr(self, side)

    def positions(self, side: str) -> dict[Hashable, Indices]:
        """Return one side's positions along each of its dimensions. Those of fibers pair up."""
        numbers = self.numbers(side)
        if side == "slabs":
            return {self.dim: numbers.copy()}
        dims = [dim for dim in self.frame.dims if dim != self.dim]
        return dict(zip(dims, self.frame.unravel(self.axis, numbers), strict=True))

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The `positions` of all sides, in the order of the data's dimensions."""
        along = self.along
        return {dim: along[dim][1] for dim in self.frame.dims if dim in along}

    @property
    def along(self) -> dict[Hashable, tuple[str, Indices]]:
        """The same with the name, ``slab`` or ``fiber``, that `Frame.label` needs for each."""
        return {
            dim: (side.removesuffix("s"), at)
            for side in self.sides
            for dim, at in self.positions(side).items()
        }

    def selected(self, side: str) -> dict[Hashable, Array]:
        """Return the labels at one side's `positions`."""
        return {dim: self.frame.labels(dim, at) for dim, at in self.positions(side).items()}

    def is_kept(self, side: str) -> Array:
        """Flag the picks of one side that ``keep`` asked for."""
        return np.isin(self.numbers(side), self.constraints.kept.get(side, []))

    @property
    def rules(self) -> dict[str, Any]:
        """The constraints, as the options that would give them again."""
        keep = {
            dim: labels[self.is_kept(side)]
            for side in self.sides
            if side in self.constraints.kept
            for dim, labels in self.selected(side).items()
        }
        return ({"keep": keep} if keep else {}) | self.constraints.as_given()

    def table(self, side: str, order: Indices, figures: Mapping[str, Array]) -> pd.DataFrame:
        """Return a row for each pick of one side, in this ``order``.

        The columns are its labels, its other coordinates, the ``figures``, which are in that order
        already, and what the constraints add: ``kept`` and ``cost``.
        """
        figures = dict(figures)
        if side in self.constraints.kept:
            figures["kept"] = self.is_kept(side)[order]
        if side in self.constraints.costs:
            figures["cost"] = np.array(self.constraints.costs[side])[order]
        columns: dict[Hashable, Any] = {}
        for name, labels in self._all_labels(side).items():
            while name in figures or name in columns:
                name = f"{name}_"
            columns[name] = labels[order]
        return pd.DataFrame(columns).assign(**figures)

    def pick(self, data: Any, side: str) -> Any:
        """Return ``data`` at one side's picks, with its own labels; lazy if it is."""
        numbers = self.numbers(side)
        if side == "slabs":
            return picking.slabs_of(data, self.frame, self.axis, numbers)
        return self.frame.take_fibers(picking.fibers_of, data, self.axis, self.positions(side))

    def readings(self, values: Any, *, keep_lazy: bool = False) -> xr.DataArray:
        """Return the values over ``fiber``, from those alone or from whole slabs.

        Those in lazy slabs are read at once, unless ``keep_lazy``. Fibers that were chosen without
        slabs are sensors: those that labelled values lack are dead, and read NaN.
        """
        # Among several variables, one may have lost all its sensors.
        fewest = None if self.slabs is not None else int(len(self.frame.variables) == 1)
        take = partial(readings.at_fibers, keep_lazy=keep_lazy, fewest=fewest)
        positions = self.positions("fibers")
        is_tensor = "fiber" not in getattr(values, "dims", ()) and getattr(values, "ndim", 0) > 2
        if is_tensor or isinstance(values, xr.Dataset):
            return self.frame.take_fibers(take, values, self.axis, positions)
        return take(values, self.frame, self.axis, positions)

    def flag_fibers(self, dead: Any) -> Array:
        """Flag the fibers that ``dead`` gives by name, number, flag, or labels by coordinate."""
        return names.flag_dead(dead, self._all_labels("fibers"))

    def describe(self, fiber_heading: str = "fibers") -> dict[str, str]:
        """Return the lines of a repr that list the picks."""
        lines = {}
        if self.slabs is not None:
            labels = self.frame.labels(self.dim, self.slabs)
            lines["slabs"] = f"{len(labels)} along {text(self.dim)}: {listed(labels)}"
            coords = self.frame.coords
            for name in _BAND_NAMES:
                if name != self.dim and name in coords and coords[name].dims == (self.dim,):
                    lines[name.replace("_", " ")] = listed(self.frame.labels(name, self.slabs))
        if self.fibers is not None:
            positions = self.positions("fibers")
            lines |= self.frame.describe_fibers(fiber_heading, positions)
            for dim, at in positions.items():
                own = names.name_coordinates(self.frame, dim)
                if own and dim not in own and (at >= 0).all():
                    name = next(iter(own))
                    lines.setdefault("named", f"{text(name)}: {listed(own[name][at])}")
        return lines

    def record(self) -> StoreRecord:
        """Return the arrays and metadata that `from_store` reads."""
        arrays = {}
        if self.slabs is not None:
            arrays["slab_index"] = Stored(["slab"], self.slabs)
        if self.fibers is not None:
            index = np.array(self.frame.unravel(self.axis, self.fibers)).T
            arrays["fiber_index"] = Stored(["fiber", "fiber_axis"], index)
        return StoreRecord(arrays) | constraints_record(self.constraints, self.frame)

    @staticmethod
    def from_store(contents: Contents, frame: Frame) -> "Picks":
        axis = contents.metadata["axis"]
        slabs = None
        fibers = None
        if "slab_index" in contents.arrays:
            slabs = np.asarray(contents.small("slab_index"))
        if "fiber_index" in contents.arrays:
            fibers = frame.ravel(axis, tuple(contents.small("fiber_index").T))
        return Picks(frame, axis, slabs, fibers, load_constraints(contents, frame))

    def _all_labels(self, side: str) -> dict[Hashable, Any]:
        """Return the picks' own labels, and the other coordinates that run over them."""
        name = side.removesuffix("s")
        labels = self.selected(side)
        coords = self.frame.label(self.numbers(side), [name], self.along, is_data=False).coords
        others = (key for key in coords if key not in labels and coords[key].dims == (name,))
        return labels | {key: coords[key].to_index().array for key in others}
