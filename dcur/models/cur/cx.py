"""Results of the form C ×_dim weights, where C holds actual slabs."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints import store as stored_rules
from dcur.constraints.record import ConstraintRecord
from dcur.engine import lazy
from dcur.engine.unfolding import Unfolding
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices, dense, double
from dcur.linalg.rounding import spread
from dcur.linalg.subset.order import PickOrder
from dcur.models import picking
from dcur.models import readings as prediction
from dcur.models.base import listed
from dcur.models.cur import ranking
from dcur.models.cur.ranking import Ranking
from dcur.models.product import ProductResult
from dcur.passes.slab_errors import sparse_norms
from dcur.standardize import store as preparation
from dcur.standardize import unseen as new_means
from dcur.standardize.blocks import inverse
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Preparation
from dcur.store.result_store import Contents, Stored

if TYPE_CHECKING:
    from dcur.plot import Plots


class SlabResult(ProductResult):
    """Every slab as a combination of the chosen ones."""

    _sides: ClassVar[tuple[str, ...]] = ("slabs",)
    _ranking: Ranking | None = None  # if a pass has related the picks to the whole
    _predates_tables = False
    _rules = ConstraintRecord()

    def __init__(
        self,
        frame: Frame,
        axis: int,
        positions: Indices,
        slabs: Any,
        error: float | None,
        provenance: dict[str, Any],
        preparation: Preparation | None = None,
    ) -> None:
        super().__init__(frame, axis, slabs, error, provenance, preparation)
        self._slab_positions = positions

    @property
    def indices(self) -> dict[Hashable, Indices]:
        return {self.dim: self._slab_positions.copy()}

    @cached_property
    def C(self) -> xr.DataArray:
        """The chosen slabs, as they are in the data; lazy if the data is."""
        dims = ["slab" if dim == self.dim else dim for dim in self.dims]
        return self._frame.label(self._slabs, dims, self._picks)

    @property
    def plot(self) -> "Plots":
        """Pictures of what was chosen and of how well it fits. Needs the ``plot`` extra."""
        from dcur.plot import Plots

        return Plots(self)

    @property
    def rules(self) -> dict[str, Any]:
        """The rules and the target of the fit, as the options that would give them again."""
        keep, selected = {}, self.selected
        for dim, (name, _) in self._picks.items():
            if f"{name}s" in self._rules.kept:
                keep[dim] = selected[dim][self._is_kept(f"{name}s")]
        return ({"keep": keep} if keep else {}) | self._rules.as_given()

    def _is_kept(self, side: str) -> Array:
        return np.isin(self._slab_positions, self._rules.kept.get(side, []))

    def table(self, side: str = "slabs") -> pd.DataFrame:
        """The chosen ``"slabs"`` or ``"fibers"``, a row for each, the most important first.

        The columns are the picks' labels, and ``error``: the relative error of the picks down to
        that row, with all picks of the other side and the best core. It is NaN for a method that
        did not measure its error. No data is read. Rules add the columns ``kept`` and ``cost``.
        With a target, the slabs are in order of their use to it, and ``target_error`` is the
        relative error of its linear regression on them.

        >>> import numpy as np, dcur
        >>> dcur.cx(np.diag([1.0, 5.0, 2.0]), rank=2).table().round(2)
           dim_1  error
        0      1   0.41
        1      2   0.18
        """
        standing, figures = self._standing(side), {}
        if side == "slabs" and self._ranking and (aim := self._ranking.for_target):
            figures["target_error"] = aim.errors
        if side in self._rules.kept:
            figures["kept"] = self._is_kept(side)[standing.order]
        if side in self._rules.costs:
            figures["cost"] = np.array(self._rules.costs[side])[standing.order]
        return ranking.as_table(self._labels_of(side), figures, standing)

    def pick(self, data: Any, side: str = "slabs") -> Any:
        """``data`` at the chosen ``"slabs"`` or ``"fibers"``, in the order of `selected`.

        The picks are found by their labels, so it may be other data: a new scene with the same
        bands, or later times on the same grid. Slabs keep the dimension `dim`, and fibers run over
        ``fiber``. The result is lazy if ``data`` is.
        """
        ranking.check_side(side, self._sides)
        return self._picked(data, side)

    def _picked(self, data: Any, side: str) -> Any:
        return picking.slabs_of(data, self._frame, self._axis, self._slab_positions)

    def _standing(self, side: str) -> PickOrder:
        ranking.check_side(side, self._sides)
        return (self._ranking or self._late_ranking)[side]

    @cached_property
    def _late_ranking(self) -> Ranking:
        assert self.error is not None
        return Ranking.by_factors(self._slabs, self._axis, self._weights, None, self.error)

    def _labels_of(self, side: str) -> dict[Hashable, Any]:
        """The picks' own labels, and the other coordinates that run over them."""
        name, selected = side.removesuffix("s"), self.selected
        labels = {dim: selected[dim] for dim in self.dims if self._picks.get(dim, "?")[0] == name}
        count = len(next(iter(labels.values())))
        coords = self._frame.label(np.zeros(count), [name], self._picks, is_data=False).coords
        others = (key for key in coords if key not in labels and coords[key].dims == (name,))
        return labels | {key: coords[key].to_index().array for key in others}

    def predict_fibers(self, values: Any) -> xr.DataArray:
        """Whole new fibers from their values at the chosen slabs: a spectrum from a few bands.

        ``values`` runs over ``slab``, or over all of `dim`, in which case only the chosen slabs
        are looked at. Other dimensions are kept. The result is lazy if ``values`` is.

        If each fiber was centred on its own mean, that of a new fiber is estimated from its
        values, which reads C.
        """
        chosen = prediction.at_slabs(values, self._frame, self._axis, self._slab_positions)
        dtype = prediction.result_dtype(chosen, self._frame)
        axis = chosen.get_axis_num("slab")
        if self._preparation.mean is None:
            fibers = lazy.mode_product(chosen.data, self._weights, axis, dtype)
        else:
            about = replace(self._preparation, axis=axis, mean=self._mean_of_fibers(chosen))
            anomalies = about.centred(chosen.data, self._slab_positions)
            anomalies = lazy.mode_product(anomalies, self._weights, axis, double(dtype))
            fibers = about.uncentred(anomalies).astype(dtype)
        dims = [self.dim if dim == "slab" else dim for dim in chosen.dims]
        return prediction.labelled(fibers, dims, self._frame, [self.dim], chosen, "slab")

    def _new_slabs(self, weights: Array, blend: Array | None, chosen: xr.DataArray) -> xr.DataArray:
        """Slabs from their weights, labelled like the values over ``fiber`` that led to them."""
        about = self._preparation if blend is None else new_means.blended(self._preparation, blend)
        slabs = self._blended(weights, about, prediction.result_dtype(chosen, self._frame))
        return prediction.as_slabs(
            slabs, self._frame, self._axis, chosen, lazy.is_lazy(self._slabs)
        )

    def _mean_of_fibers(self, chosen: xr.DataArray) -> Broadcast:
        """Their own for fibers that were fitted, which are known by their place and values."""
        mean, axis = self._preparation.mean, chosen.get_axis_num("slab")
        assert mean is not None
        if not mean.varies_by_fiber:
            shape = [-1 if a == axis else 1 for a in range(chosen.ndim)]
            return Broadcast.of(mean.values.reshape(shape), axis, mean.groups)
        values = lazy.densified(chosen.data, axis)
        means = new_means.estimated_for_fibers(values, axis, *self._fibers_with_means)
        if (places := new_means.places_of(chosen, self.C)) is not None:
            C, whole = self.C.dims, [*self.shape]
            whole[self._axis] = mean.shape[self._axis]
            own = np.broadcast_to(lazy.as_lazy(mean.values), whole)
            fitted, own = (
                xr.Variable(C, array).isel(places).transpose(*chosen.dims).data
                for array in (lazy.densified(self._slabs, self._axis), own)
            )
            means = np.where((values == fitted).all(axis, keepdims=True), own, means)
        return Broadcast.of(means, axis, mean.groups)

    @cached_property
    def _fibers_with_means(self) -> tuple[Array, Array]:
        """Some fibers, spread over the data: their values at the chosen slabs, and their means."""
        slabs, mean = Unfolding(self._slabs, [self._axis]), self._preparation.mean
        assert mean is not None
        width = max(slabs.shape[1], mean.shape[self._axis])
        some = np.arange(slabs.shape[0])[spread(slabs.shape[0], max(2**21 // width, 8 * width))]
        return dense(slabs.rows(some)), mean.rows(self._unravel(some))

    def _anomalies(self) -> Any:
        return self._preparation.centred(self._slabs, self._slab_positions)

    def _anomalies_at(self, fibers: Indices) -> Array:
        values, mean = super()._anomalies_at(fibers), self._preparation.mean
        if mean is None:
            return values
        codes = mean.codes(self.shape[self._axis])[self._slab_positions]
        return values - mean.rows(self._unravel(fibers), codes)

    def _slab_norms(self, array: Any) -> Array:
        if not (lazy.holds_sparse(array) and lazy.holds_sparse(self._slabs)):
            return super()._slab_norms(array)
        positions, gains = self._slab_positions, self._preparation.slab_gains()
        weights = inverse(gains[positions])[:, None] * self._weights * gains
        steps = self._preparation.steps()
        return sparse_norms(array, self._slabs, weights, self._axis, steps, positions)

    @property
    def _picks(self) -> dict[Hashable, tuple[str, Indices]]:
        return {self.dim: ("slab", self._slab_positions)}

    def _describe_choice(self) -> dict[str, str]:
        labels = self._frame.labels(self.dim, self._slab_positions)
        lines = {"slabs": f"{len(labels)} along {text(self.dim)}: {listed(labels)}"}
        coords = self._frame.coords
        for name in ("band", "band_number", "band_name"):  # a raster's own names for them
            if name != self.dim and name in coords and coords[name].dims == (self.dim,):
                labels = self._frame.labels(name, self._slab_positions)
                lines[name.replace("_", " ")] = listed(labels)
        return lines

    def _describe_reference(self) -> dict[str, str]:
        return {**super()._describe_reference(), **self._rules.describe()}

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        arrays, facts = self._stored_slabs()
        arrays["slab_index"] = Stored(["slab"], self._slab_positions)
        ruled, recorded = stored_rules.to_store(self._rules, self._frame)
        arrays, facts = arrays | ruled, facts | recorded
        if not self._predates_tables:
            facts["ranking"] = self._ranking and self._ranking.to_facts(self._sides)
        return arrays, {**facts, "axis": self._axis}

    def _stored_slabs(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        """C, and the preparation."""
        dims = ["slab" if axis == self._axis else axis for axis in range(len(self.dims))]
        arrays, facts = preparation.to_store(self._preparation)
        return {**arrays, "C": Stored(dims, self._slabs, is_data=True)}, facts

    @classmethod
    def _load(cls, contents: Contents) -> Self:
        result, known = super()._load(contents), contents.facts.get("ranking")
        result._ranking = known and Ranking.from_facts(known)
        result._rules = stored_rules.from_store(contents, result._frame)
        result._predates_tables = "ranking" not in contents.facts
        return result

    @staticmethod
    def _loaded_slabs(contents: Contents) -> tuple[Any, ...]:
        """The frame, and what `_stored_slabs` wrote."""
        about = preparation.from_store(contents, contents.frame, contents.facts["axis"])
        return contents.frame, contents.arrays["C"].values, about

    @classmethod
    def _stored_arguments(cls, contents: Contents) -> tuple[Any, ...]:
        facts, (frame, slabs, about) = contents.facts, cls._loaded_slabs(contents)
        chosen = facts["axis"], contents.small("slab_index"), slabs
        return frame, *chosen, facts["error"], facts["provenance"], about


class CX(SlabResult):
    """``data ≈ C ×_dim X``, with actual slabs C and X = C⁺A. `dcur.cx` makes it.

    After centring it is ``data ≈ mean + (C − mean) ×_dim X``. X is in the data's own units.
    """

    _kind = "cx"

    def __init__(self, *common: Any, weights: Array | Callable[[], Array]) -> None:
        super().__init__(*common)
        self._given_weights = weights

    @cached_property
    def _weights(self) -> Array:  # type: ignore[override]
        return self._given_weights() if callable(self._given_weights) else self._given_weights

    def _factor_entries(self) -> int:
        weights = len(self._slab_positions) * self.shape[self._axis]
        return self._slab_entries + weights + self._preparation.mean_size

    @cached_property
    def X(self) -> xr.DataArray:
        """The weight of each chosen slab in each slab of the data."""
        weights = xr.DataArray(self._weights, dims=("slab", self.dim))
        return weights.assign_coords(self._frame.label(self._weights[0], [self.dim]).coords)

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        arrays, facts = super()._to_store()
        return {**arrays, "X": Stored(["slab", self._axis], self._weights)}, facts

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        return cls(*cls._stored_arguments(contents), weights=contents.small("X"))
