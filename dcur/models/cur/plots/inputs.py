"""The records that the pictures of a CUR or a CX are drawn from."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from dcur.constraints.record import ConstraintRecord
from dcur.drawing.leeway import Leeway
from dcur.drawing.thinning import Thinned
from dcur.drawing.ticks import label_at, short
from dcur.drawing.views import View
from dcur.drawing.words import Words
from dcur.errors import InputError
from dcur.labels.frame import FiberIndex, Frame
from dcur.linalg.matrices import Array, Indices, Matrix, dense
from dcur.linalg.subset.order import PickOrder
from dcur.models.cur.target_regression import TargetRegression
from dcur.models.names import name_coordinates
from dcur.models.product import Product, term_in_box
from dcur.problem.problem import Problem
from dcur.standardize.broadcast import Broadcast


@dataclass(frozen=True)
class ChosenFibers:
    """The r chosen fibers of a CUR.

    ``kept``, of shape (r,), flags those that ``keep`` asked for. ``rows`` returns R, of shape
    (r, slabs), or if it is told so its anomalies. ``ranks`` returns each fiber's row in the fit's
    table. Both are functions because R may have to be read.
    """

    positions: FiberIndex
    kept: Array
    rows: Callable[[bool], Matrix]
    ranks: Callable[[], Indices]

    def __len__(self) -> int:
        return len(self.kept)

    def subset(self, which: Indices, positions: FiberIndex) -> "ChosenFibers":
        """Return the fibers numbered ``which``, at their ``positions`` in their own variable."""
        return ChosenFibers(
            positions,
            self.kept[which],
            lambda anomalies: self.rows(anomalies)[which],
            lambda: self.ranks()[which],
        )

    def leading(self, most: int) -> Indices:
        """Return the numbers of up to ``most`` fibers, the most important first."""
        return np.argsort(self.ranks())[:most]

    def names(self, frame: Frame, axes: Sequence[int], which: Indices) -> list[str]:
        """Return the names of the fibers numbered in ``which``, or their labels along some axes."""
        along = {axis: self.positions[frame.dims[axis]] for axis in axes}
        if len(axes) == 1 and (named := name_coordinates(frame, frame.dims[axes[0]])):
            return [short(name) for name in next(iter(named.values()))[along[axes[0]][which]]]
        return [
            ", ".join(label_at(frame, axis, at[n]) for axis, at in along.items()) for n in which
        ]


@dataclass(frozen=True)
class FittedTarget:
    """A target's error down to each row of the fit's table, and its regression, which reads C."""

    errors: Array
    regression: Callable[[], TargetRegression]


@dataclass(frozen=True)
class PlotInputs:
    """The factors and the picks of a model. ``is_whole`` is False for one variable of several."""

    product: Product
    constraints: ConstraintRecord
    error: float | None
    pick_order: Callable[[str], PickOrder]
    find_leeway: Callable[[str, float], Leeway]  # of a side, within a share of the error
    target: FittedTarget | None = None
    fibers: ChosenFibers | None = None
    svd_error: float | None = None
    is_whole: bool = True
    wants_anomalies: bool = True
    allowed_rise: float | None = None  # the share of the error within which stand-ins are shaded

    def leeway(self, side: str) -> Leeway | None:
        """Return the stand-ins of one side that are to be shaded, if any are."""
        return None if self.allowed_rise is None else self.find_leeway(side, self.allowed_rise)

    @property
    def words(self) -> Words:
        return Words.of(self.product.frame, self.product.axis)

    @property
    def shows_anomalies(self) -> bool:
        """Whether pictures show the data less its mean, as the fit saw it."""
        return self.wants_anomalies and self.product.standardizer.along_slabs.mean is not None

    @property
    def quantity_word(self) -> str:
        """What follows the data's name in a label, such as "anomaly"; empty for the data itself."""
        if not self.shows_anomalies:
            return ""
        return "anomaly" if self._shown_scale is None else "scaled anomaly"

    @property
    def _shown_scale(self) -> Broadcast | None:
        """The scale of one variable, if that is a table whose columns may be in any units.

        Without it, the column with the largest numbers would flatten the others.
        """
        own = self.product.standardizer.along_slabs
        is_table = len(own.frame.dims) == 2 and "units" not in own.frame.attrs
        if not (self.shows_anomalies and is_table and own.scale):
            return None
        return own.scale if own.scale.varies_by_slab or own.scale.varies_by_fiber else None

    def shown_rows(self, which: Indices) -> Matrix:
        """Return the rows of R that are numbered in ``which``, centred and scaled as shown."""
        fibers = self.require_fibers()
        rows = fibers.rows(self.shows_anomalies)[which]
        if (scale := self._shown_scale) is None:
            return rows
        index = [at[which] for at in fibers.positions.values()]
        return dense(rows) / scale.rows(index, scale.codes(rows.shape[1]))

    def shown_slabs(self, view: View, which: Indices) -> Thinned:
        """Read the slabs of C numbered in ``which``, in C's order, centred and scaled as shown."""
        (factor,) = self.product.factors.values()
        C = factor.anomalies() if self.shows_anomalies else factor.values
        slabs = view.read(C, np.sort(which))
        if (scale := self._shown_scale) is None:
            return slabs
        positions = list(slabs.positions)
        positions[view.axis] = self.slabs[positions[view.axis]]
        return slabs.with_values(slabs.values / term_in_box(scale, positions))

    def leading_slabs(self, most: int) -> Indices:
        """Return the numbers of up to ``most`` chosen slabs, the most important first."""
        return self.pick_order("slabs").order[:most]

    @property
    def slabs(self) -> Indices:
        """The positions of the chosen slabs."""
        assert self.product.positions is not None
        return self.product.positions

    @property
    def rank(self) -> int:
        """The number of chosen slabs or of chosen fibers, whichever is less."""
        return len(self.slabs) if self.fibers is None else min(len(self.slabs), len(self.fibers))

    @property
    def naming_axes(self) -> list[int]:
        """The axes whose labels name a fiber: if possible, only those longer than 1."""
        shape = self.product.frame.shape
        axes = [axis for axis in range(len(shape)) if axis != self.product.axis]
        return [axis for axis in axes if shape[axis] > 1] or axes

    def require_fibers(self) -> ChosenFibers:
        """Return the chosen fibers, or refuse a picture of them if there are none."""
        if self.fibers is not None:
            return self.fibers
        if self.is_whole:
            raise InputError("A CX chooses no fibers. Plot its weights, or fit with dcur.cur.")
        raise InputError("The fit has no fibers in this variable. Plot its slabs or its weights.")

    def require_whole(self) -> None:
        """Refuse, for one variable of several, a picture that concerns them all."""
        if not self.is_whole:
            raise InputError("This concerns all variables together. Use fit.plot, without a name.")

    def problem(self, data: Any) -> Problem:
        """Return ``data`` standardised as the fitted data was."""
        self.require_whole()
        return Problem.of(self.product.standardizer, self.product.frame.values_of(data))

    def of_variable(self, name: Hashable) -> "PlotInputs":
        """Return one variable's slabs and weights, with the chosen fibers that lie in it."""
        frame = self.product.frame
        if name not in frame.variables:
            known = ", ".join(map(repr, frame.variables))
            raise InputError(f"The fit has no variable {name!r}. Use one of {known}.")

        def find_leeway(side: str, share: float) -> Leeway:
            found = self.find_leeway(side, share)
            return found.of_variable(frame, name) if side == "fibers" else found

        return replace(
            self,
            product=self.product.of_variable(name),
            find_leeway=find_leeway,
            fibers=self._fibers_in(name),
            is_whole=self.is_whole and len(frame.variables) == 1,
        )

    def _fibers_in(self, name: Hashable) -> ChosenFibers | None:
        """Return the chosen fibers that lie in one variable, or None if none do."""
        if (fibers := self.fibers) is None:
            return None
        for variable, which, positions in self.product.frame.split_fibers(fibers.positions):
            if variable == name:
                return fibers.subset(which, positions)
        return None


class HasPlotInputs(Protocol):
    """A `CUR` or a `CX`, whose classes import the pictures and so cannot be imported by them."""

    def _plot_inputs(self) -> PlotInputs: ...
