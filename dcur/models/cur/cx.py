"""`CX`, and what it shares with `CUR`: the form C ×_dim weights, where C holds actual slabs."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import pandas as pd
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.drawing.leeway import Leeway
from dcur.errors import InputError
from dcur.linalg.matrices import Indices
from dcur.linalg.subset.alternatives import StandIns, Swaps
from dcur.linalg.subset.order import PickOrder
from dcur.models.alternatives import Alternatives
from dcur.models.base import Chooser
from dcur.models.cur.new_fibers import FiberPredictor, labelled_slabs
from dcur.models.cur.plots.inputs import FittedTarget, PlotInputs
from dcur.models.cur.plots.plots import Plots
from dcur.models.cur.plots.report import report_omissions, report_pictures
from dcur.models.cur.ranking import Ranking
from dcur.models.cur.target_regression import TargetRegression
from dcur.models.picks import Picks
from dcur.models.product import Product, ProductApproximation
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.store.result_store import Contents, Stored, StoreRecord


class SlabApproximation(ProductApproximation, Chooser):
    """An approximation of every slab as a combination of the chosen ones.

    There is a ``ranking`` if a pass has related the picks to the whole. A model from a store that
    ``predates_tables`` has none, and gets one from its factors when that is asked for.
    """

    def __init__(
        self,
        product: Product,
        picks: Picks,
        *,
        ranking: Ranking | None = None,
        predates_tables: bool = False,
        swaps: Mapping[str, Swaps | StandIns] | None = None,
        **errors: Any,
    ) -> None:
        super().__init__(product, **errors)
        self._picks = picks
        self._ranking = ranking
        self._alternatives = Alternatives(picks, swaps or {})
        self._predates_tables = predates_tables
        self._predictors = {name: FiberPredictor(own) for name, own in product.factors.items()}

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The chosen positions along each dimension. Those of fibers pair up."""
        return self._picks.indices

    @property
    def rules(self) -> dict[str, Any]:
        """The rules and the target of the fit, as the options that would give them again."""
        return self._picks.rules

    @property
    def C(self) -> Any:
        """The chosen slabs, as they are in the data; lazy if the data is."""
        self._require_unchanged()
        return self._labelled_slabs

    @cached_property
    def _labelled_slabs(self) -> Any:
        return self._product.each(labelled_slabs)

    @property
    def plot(self) -> Plots:
        """Pictures of what was chosen and of how well it fits. Needs the ``plot`` extra."""
        return Plots(self)

    def table(self, side: str = "slabs") -> pd.DataFrame:
        """List the chosen ``"slabs"`` or ``"fibers"``, a row for each, the most important first.

        The columns are the picks' labels, and ``error``: the relative error of the picks down to
        that row, with all picks of the other side and the best core. It is NaN for a method that
        did not measure its error. No data is read. Rules add the columns ``kept`` and ``cost``.
        With a target, the slabs are in order of their use to it, and ``target_error`` is the
        relative error of its linear regression on them, which `predict_target` applies.

        >>> import numpy as np, dcur
        >>> dcur.cx(np.diag([1.0, 5.0, 2.0]), rank=2).table().round(2)
           dim_1  error
        0      1   0.41
        1      2   0.18
        """
        order, errors = self._pick_order(side)
        figures = {"error": errors}
        if side == "slabs" and self._ranking and self._ranking.for_target:
            figures["target_error"] = self._ranking.for_target.errors
        return self._picks.table(side, order, figures)

    def alternatives(self, side: str = "slabs") -> pd.DataFrame:
        """List the best stand-ins for each of the chosen ``"slabs"`` or ``"fibers"``, best first.

        ``pick`` is the row in `table`, from 1, of the pick that would go. Then come the stand-in's
        labels, and ``error``: the exact relative error after that one swap, with the best core.
        With a target, slabs also have ``target_error``, and are in its order. Stand-ins obey the
        rules, and come from the candidates of the default method's search. No data is read.

        >>> import numpy as np, dcur
        >>> dcur.cx(np.diag([1.0, 5.0, 2.0]), rank=1).alternatives().round(2)
           pick  dim_1  error
        0     1      2   0.93
        1     1      0   0.98
        """
        _require_swap_search(self.provenance["method"])
        return self._alternatives.table(side, self._pick_order(side).order)

    def pick(self, data: Any, side: str = "slabs") -> Any:
        """Return ``data`` at the chosen ``"slabs"`` or ``"fibers"``, in the order of `selected`.

        The picks are found by their labels, so it may be other data: a new scene with the same
        bands, or later times on the same grid. Slabs keep the dimension `dim`, and fibers run over
        ``fiber``. The result is lazy if ``data`` is.
        """
        return self._picks.pick(data, side)

    def predict_fibers(self, values: Any) -> Any:
        """Predict whole fibers from their values at the chosen slabs: a spectrum from a few bands.

        ``values`` runs over ``slab``, or over all of `dim`, in which case only the chosen slabs
        are looked at. Other dimensions are kept. The result is lazy if ``values`` is.

        If each fiber was centred on its own mean, that of a new fiber is estimated from its
        values, which reads C. With groups of fibers, such as ``"cell.batch"``, the values need that
        coordinate, and each fiber gets the fitted mean of its group.
        """
        self._require_unchanged()
        predicted = {}
        for name, own in self._frame.variables_in(values).items():
            with self._frame.concerning(name):
                predicted[name] = self._predictors[name](own, self._product.weights)
        return self._frame.combine_like(values, predicted)

    def predict_target(self, values: Any) -> xr.DataArray:
        """Predict the fit's ``target`` for new fibers, from their values at the chosen slabs.

        It is the least-squares regression whose error is the last ``target_error`` in `table`.
        ``values`` is as for `predict_fibers`. Several targets run over a dimension ``target``, and
        classes give the one with the highest score. The first call reads C.

        With groups of fibers, such as ``"cell.batch"``, each has its own intercept, so the values
        need that coordinate. A group in which no fiber had a label gets NaN, or None as its class.

        >>> import numpy as np, dcur
        >>> table = np.random.default_rng(0).normal(size=(30, 5))
        >>> fit = dcur.cx(table, 1, target=2 * table[:, 3] + 1)
        >>> fit.predict_target([[0, 0, 0, 4, 0]]).values.round(6)
        array([9.])
        """
        return self._target_regression.predict(values)

    @cached_property
    def _target_regression(self) -> TargetRegression:
        self._require_unchanged()
        if "target" not in self.rules:
            raise InputError("This fit has no target to predict. Fit again with one.")
        if len(self._product.factors) > 1:
            raise InputError("A target is predicted from one variable. Fit to that one alone.")
        (factor,) = self._product.factors.values()
        return TargetRegression.fit(factor, self._picks.constraints)

    def _predict(self, data: Any) -> Any:
        return self.predict_fibers(data)

    def _leeway(self, side: str, share: float) -> Leeway:
        """Return the stand-ins that raise the error, or the target's, by at most this share."""
        _require_swap_search(self.provenance["method"])
        for_target = side == "slabs" and self._ranking and self._ranking.for_target
        order, errors = for_target or self._pick_order(side)
        return self._alternatives.leeway(side, order, errors[-1], share)

    def _pick_order(self, side: str) -> PickOrder:
        """Return one side's picks from the most important down, with the error after each."""
        self._picks.check_side(side)
        return (self._ranking or self._ranking_from_factors)[side]

    @cached_property
    def _ranking_from_factors(self) -> Ranking:
        assert self.error is not None
        return Ranking.by_factors(self._product, None, self.error)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {side: self.table(side) for side in self._picks.sides}

    def _paired_dims(self) -> list[list[Hashable]]:
        return [list(self._picks.positions(side)) for side in self._picks.sides]

    def _plot_inputs(self) -> PlotInputs:
        """Return what the pictures are drawn from."""
        self._require_unchanged()
        target = None
        if self._ranking and self._ranking.for_target:
            target = FittedTarget(self._ranking.for_target.errors, lambda: self._target_regression)
        constraints = self._picks.constraints
        return PlotInputs(
            self._product, constraints, self.error, self._pick_order, self._leeway, target
        )

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return report_pictures(self._plot_inputs(), data, self.provenance["passes"])

    def _omissions(self, data: Any) -> str | None:
        return report_omissions(self._plot_inputs(), data)

    def _describe_choice(self) -> dict[str, str]:
        return self._picks.describe()

    def _describe_reference(self) -> dict[str, str]:
        lines = super()._describe_reference() | self._picks.constraints.describe()
        if self._ranking and self._ranking.for_target:
            lines["target error"] = f"{self._ranking.for_target.errors[-1]:.4g}"
        return lines

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"indices": self.indices, "selected": self.selected}

    def _record(self) -> StoreRecord:
        C = VariableTensors("C", "slab", self._product.tensors, is_data=True)
        record = standardizer_record(self._product.standardizer, C) | self._picks.record()
        if not self._predates_tables:
            ranking = self._ranking and self._ranking.to_metadata(self._picks.sides)
            record |= StoreRecord({}, {"ranking": ranking})
        record |= self._alternatives.record() | StoreRecord({}, {"axis": self._product.axis})
        return record | self._right_record() | self._error_record()

    @abstractmethod
    def _right_record(self) -> StoreRecord:
        """Return the record of the factors to the right of C."""

    @classmethod
    def _stored_options(cls, contents: Contents) -> dict[str, Any]:
        """Return the keyword arguments of `__init__` from a store."""
        ranking = contents.metadata.get("ranking")
        return cls._stored_errors(contents) | {
            "ranking": ranking and Ranking.from_metadata(ranking),
            "predates_tables": "ranking" not in contents.metadata,
            "swaps": Alternatives.stored(contents),
        }


class CX(SlabApproximation):
    """``data ≈ C ×_dim X``, with actual slabs C and X = C⁺A. `dcur.cx` makes it.

    After centring it is ``data ≈ mean + (C − mean) ×_dim X``. X is in the data's own units.
    """

    _kind = "cx"
    _dataset_kind = "dataset_cx"

    @cached_property
    def X(self) -> xr.DataArray:
        """The weight of each chosen slab in each slab of the data."""
        self._require_unchanged()
        weights = self._product.weights
        coords = self._frame.label(weights[0], [self.dim]).coords
        return xr.DataArray(weights, dims=("slab", self.dim)).assign_coords(coords)

    def _factor_entries(self) -> int:
        n_chosen = len(self._picks.numbers("slabs"))
        return self._product.left_entries + n_chosen * self._frame.sizes[self.dim]

    def _right_record(self) -> StoreRecord:
        return StoreRecord({"X": Stored(["slab", self._product.axis], self._product.weights)})

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        standardizer = load_standardizer(contents)
        picks = Picks.from_store(contents, standardizer.frame)
        C = load_tensors(contents, "C")
        product = Product(standardizer, C, contents.small("X"), picks.slabs)
        return cls(product, picks, **cls._stored_options(contents))


def _require_swap_search(method: str) -> None:
    """Refuse a method whose picks have no alternatives."""
    if method != "auto":
        raise InputError(
            f"Alternatives come from a search with swaps, which the method {method!r} does not "
            "make. Fit with the default method."
        )
