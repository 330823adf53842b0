"""Find the nearest representative of each new slab, a chunk at a time.

With z a standardised slab and r a standardised representative, ‖z − r‖² = ‖z‖² + ‖r‖² − 2·Re⟨z, r⟩.
The first term is the same for every r, so the *score* that is compared leaves it out. The other two
are sums over the fibers, to which each chunk adds its share, and sparse data stays sparse in them.
Whitened distances have M·r in place of one r in each term, where M is the metric.
"""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.engine.block import floating, without_gaps
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    product,
)
from dcur.models import new_slabs
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.coordinates import Whitening
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.rows import standardize_part


def nearest_representatives(clustering: Clustering, data: Any) -> xr.DataArray:
    """Return the number of each slab's nearest representative, or −1 if it has no value.

    The result runs over the slabs of ``data``, with their labels, and is lazy if ``data`` is.
    """
    frame = clustering.picks.frame
    arrays = []
    scores = []
    first_fiber = 0
    parts = zip(frame.variables, clustering.standardizer.variables, clustering.tensors, strict=True)
    for name, own, tensor in parts:
        given = frame.variable_of(data, name)
        with frame.concerning(name):
            array = new_slabs.as_slabs(own, given)
            of_new = new_slabs.standardizer_for(own, array, clustering.slab_statistics)
        n_fibers = own.frame.size // own.frame.shape[own.axis]
        if whitening := clustering.whitening:
            whitening = whitening._replace(basis=whitening.basis[first_fiber:][:n_fibers])
        first_fiber += n_fibers
        maps = (new_slabs.by_slab(of_new), new_slabs.by_slab(own))
        scorer = _Scorer(*maps, clustering.positions, whitening)
        arrays.append(array)
        scores.append(scorer.scores(array.data, tensor, own.axis))
    total = sum(scores[1:], scores[0])
    members = da.where(total[:, -1] > 0, total[:, :-1].argmin(axis=1), -1)
    if not any(lazy.is_lazy(array.data) for array in arrays):
        members = members.compute(scheduler="threads")
    return Frame.of(arrays[0]).label(members, [clustering.picks.dim], is_data=False)


@dataclass(frozen=True)
class _Scorer:
    """One variable's share of the scores of s new slabs against k representatives."""

    of_new: MatrixStandardizer
    of_fitted: MatrixStandardizer
    positions: Indices  # (k,): of the representatives among the fitted slabs
    whitening: Whitening | None  # with the rows of this variable's fibers

    def scores(self, values: Any, representatives: Any, axis: int) -> da.Array:
        """Return, lazily, the k scores of each slab, and last how many values they rest on."""
        width = len(self.positions) + 1
        return new_slabs.sum_over_fibers(
            self._of_rows, values, representatives, axis, width, float, self.of_new
        )

    def _of_rows(self, new: Matrix, slabs: Indices, fitted: Array, fibers: Indices) -> Array:
        """Return the scores of ``new``, (s, m), against ``fitted``, (k, m): shape (s, k + 1).

        Only the fibers count at which both have a value.
        """
        _, gaps, infinities = without_gaps(floating(new))
        if infinities is not None:
            raise InputError("The data has infinite values. Replace or clip them first.")
        z = standardize_part(new, slabs, fibers, self.of_new)
        r = dense(standardize_part(fitted, self.positions, fibers, self.of_fitted)).T
        dual = r.conj()
        if self.whitening is not None:
            dual = self.whitening.basis[fibers] @ self.whitening.coordinates.conj().T
        by_fiber = np.column_stack([(r * dual).real, ~np.isnan(fitted[0])])
        sums = np.tile(by_fiber.sum(axis=0), (len(slabs), 1))
        if gaps is not None:
            sums -= product(gaps, by_fiber)
        sums[:, :-1] -= 2 * product(z, dual).real
        return sums
