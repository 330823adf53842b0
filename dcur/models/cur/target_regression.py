"""The linear regression of a fit's target on its chosen slabs, for use on new fibers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dcur.constraints.record import ConstraintRecord
from dcur.engine import lazy
from dcur.engine.streaming import chunks_in_turn
from dcur.errors import InputError
from dcur.linalg.matrices import Array, dense
from dcur.models import readings
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.product import LeftFactor
from dcur.standardize.fiber_groups import ByFiberGroup

TARGET_DIM = "target"


@dataclass(frozen=True)
class TargetRegression:
    """target ≈ values·coefficients + intercepts, for the values of a fiber at k slabs."""

    factor: LeftFactor
    coefficients: Array  # (k, t); with classes there is a column of scores for each
    intercepts: Array  # (g, t), for each group of fibers that was centred by itself, or for all
    names: Sequence[str] | None  # of the t targets
    classes: Array | None

    @staticmethod
    def fit(factor: LeftFactor, record: ConstraintRecord) -> "TargetRegression":
        """Regress by least squares, which reads the chosen slabs once."""
        own = factor.standardizer
        mean = own.mean if isinstance(own.mean, ByFiberGroup) else None
        if any(
            term and term is not mean and term.varies_by_fiber for term in (own.mean, own.scale)
        ):
            raise InputError(
                "This fit gave each fiber a mean or a scale of its own, which new fibers lack. "
                "Apply those to both sets of data yourself, and fit without them."
            )
        labels = record.target_values(factor.frame, factor.axis)
        weights = np.ones(labels.shape[:-1])
        if own.weights is not None and own.weights.varies_by_fiber:
            weights = weights * np.asarray(own.weights.values).squeeze(factor.axis)
        members = np.broadcast_to(mean.members.squeeze(factor.axis) if mean else 0, weights.shape)
        numbers = np.arange(len(mean.table) if mean else 1)

        # Classes share their rows, and each number has its own.
        columns = np.arange(labels.shape[-1])
        groups = [columns] if record.classes is not None else list(columns[:, None])
        parts: list[list[TargetMoments]] = [[] for _ in groups]
        slabs: Any = lazy.densified(factor.values, factor.axis)
        for place, chunk in chunks_in_turn(np.moveaxis(slabs, factor.axis, -1), "regression"):
            values = dense(chunk.reshape(-1, chunk.shape[-1]))
            known = labels[place[:-1]].reshape(len(values), -1)
            roots = np.sqrt(weights[place[:-1]]).reshape(-1, 1)
            intercepts = roots * (members[place[:-1]].reshape(-1, 1) == numbers)
            for found, group in zip(parts, groups, strict=True):
                rows = ~np.isnan(values[:, 0] + known[:, group[0]] + roots[:, 0])
                pair = (roots[rows] * values[rows], roots[rows] * known[rows][:, group])
                found.append(TargetMoments.of(*pair, intercepts[rows]))
        pairs = zip(parts, groups, strict=True)
        fitted = [TargetMoments.merge(own).coefficients(len(at)) for own, at in pairs]
        slopes, offsets = (np.hstack(arrays) for arrays in zip(*fitted, strict=True))
        return TargetRegression(factor, slopes, offsets, record.target_names, record.classes)

    def predict(self, values: Any) -> xr.DataArray:
        """Return the target of each fiber; lazy if the values are."""
        factor = self.factor
        assert factor.positions is not None
        chosen = readings.at_slabs(values, factor.frame, factor.axis, factor.positions)
        axis = chosen.get_axis_num("slab")
        dtype = np.result_type(self.coefficients, chosen.dtype)
        scores: Any = lazy.mode_product(chosen.data, self.coefficients, axis, dtype)
        members: Any = 0
        if factor.standardizer.fiber_grouping:
            members = factor.standardizer.groups_of_fibers(chosen).squeeze(axis)
        scores = np.moveaxis(scores, axis, -1).real + self.intercepts.real[members]
        dims = [dim for dim in chosen.dims if dim != "slab"]
        if self.classes is not None:
            labels = np.array([*self.classes, None], object)
            best: Any = np.where(np.isnan(scores[..., 0]), -1, scores.argmax(axis=-1))
            scores = best.map_blocks(labels.take, meta=labels[:0])
        elif self.intercepts.shape[1] == 1:
            scores = scores[..., 0]
        else:
            dims.append(TARGET_DIM)
        if not lazy.is_lazy(chosen.data):
            scores = scores.compute(scheduler="synchronous")
        coords = chosen.coords.to_dataset().drop_dims("slab", errors="ignore").coords
        if self.names is not None:
            coords = coords.assign({TARGET_DIM: list(self.names)})
        return xr.DataArray(scores, coords, dims, name="prediction")
