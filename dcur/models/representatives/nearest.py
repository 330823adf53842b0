"""Find the nearest representative of each new slab, a chunk at a time.

With z a standardised slab and r a standardised representative, ‖z − r‖² = ‖z‖² + ‖r‖² − 2·Re⟨z, r⟩.
The first term is the same for every r, so the *score* that is compared leaves it out. The other two
are sums over the fibers, to which each chunk adds its share, and sparse data stays sparse in them.
Whitened distances have M·r in place of one r in each term, where M is the metric.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.engine.block import floating, without_gaps
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    product,
    transposed,
)
from dcur.models.readings import renamed
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.coordinates import Whitening
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.rows import standardize_part
from dcur.standardize.variable import VariableStandardizer

_MOST_SCORES = 2**22  # that a task holds
_OPTIONS = {"mean": "center", "scale": "scale"}  # the argument that gives each term
_NEUTRAL = {"mean": 0.0, "scale": 1.0, "weights": 1.0}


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
            array = _as_slabs(own, given)
            of_new = _for_new_slabs(own, array, clustering.slab_statistics)
        n_fibers = own.frame.size // own.frame.shape[own.axis]
        if whitening := clustering.whitening:
            whitening = whitening._replace(basis=whitening.basis[first_fiber:][:n_fibers])
        first_fiber += n_fibers
        maps = (_for_distances(of_new), _for_distances(own))
        scorer = _Scorer(own.frame, own.axis, *maps, clustering.positions, whitening)
        arrays.append(array)
        scores.append(scorer.scores(array.data, tensor))
    total = sum(scores[1:], scores[0])
    members = da.where(total[:, -1] > 0, total[:, :-1].argmin(axis=1), -1)
    if not any(lazy.is_lazy(array.data) for array in arrays):
        members = members.compute(scheduler="threads")
    return Frame.of(arrays[0]).label(members, [clustering.picks.dim], is_data=False)


def _as_slabs(own: VariableStandardizer, data: Any) -> xr.DataArray:
    """Return any number of slabs that match the fitted ones, with the fitted dimensions."""
    frame = own.frame
    array = as_labelled(data, least_order=1)
    if is_labelled(data) and set(array.dims) == set(frame.dims):
        array = array.transpose(*frame.dims)
    shape = list(frame.shape)
    if array.ndim == len(shape):
        shape[own.axis] = array.shape[own.axis]
    coords = frame.coords.drop_dims([frame.dims[own.axis]], errors="ignore")
    replace(frame, shape=tuple(shape), coords=coords).conform(data)
    return renamed(array, frame.dims)


def _for_new_slabs(
    own: VariableStandardizer, array: xr.DataArray, slab_statistics: Sequence[str]
) -> VariableStandardizer:
    """Return the fit's standardiser for the slabs of ``array``.

    A slab takes the mean of its group. Where each fitted slab had a statistic of its own, that is
    left unknown, and found from the new slab's values.
    """
    terms: dict[str, Any] = {}
    for name, term in own.terms():
        if name == "mean" and own.grouping is not None:
            others = tuple(axis for axis in range(array.ndim) if axis != own.axis)
            has_mean = ~np.isnan(np.asarray(term.values)).all(axis=others)
            terms[name] = replace(term, groups=own.grouping.codes(array, has_mean).values)
        elif name in slab_statistics:
            # A length of 1 would mean one statistic for all slabs, which no chunk finds by itself.
            shape = list(term.shape)
            shape[own.axis] = max(array.shape[own.axis], 2)
            terms[name] = replace(term, shape=tuple(shape), values=None)
        elif name in _OPTIONS and term.varies_by_slab:
            try:
                own.frame.conform(array)
            except InputError:
                raise InputError(
                    f"{_OPTIONS[name]} gave a value for each of the fitted slabs, and there is "
                    "none for these. Apply it to both sets of data yourself, and fit without it."
                ) from None
    return replace(own, **terms)


def _for_distances(own: VariableStandardizer) -> MatrixStandardizer:
    """Return the map for a matrix with a row for each slab, under which distances are taken.

    The weights of slabs change no distance. Fibers that the fit never saw get neutral terms.
    """
    terms: dict[str, Any] = {}
    for name, term in own.terms():
        if name == "weights" and term.varies_by_slab:
            terms[name] = None
        elif term.values is not None:
            values = np.nan_to_num(np.asarray(term.values), nan=_NEUTRAL[name])
            terms[name] = replace(term, values=values)
    return replace(own, **terms).for_matrix().T


@dataclass(frozen=True)
class _Scorer:
    """One variable's share of the scores of s new slabs against k representatives."""

    frame: Frame
    axis: int
    of_new: MatrixStandardizer
    of_fitted: MatrixStandardizer
    positions: Indices  # (k,): of the representatives among the fitted slabs
    whitening: Whitening | None  # with the rows of this variable's fibers

    def scores(self, values: Any, representatives: Any) -> da.Array:
        """Return, lazily, the k scores of each slab, and last how many values they rest on."""
        axis = self.axis
        index = tuple(range(values.ndim))
        others = tuple(other for other in index if other != axis)
        values = lazy.as_lazy(values, whole_axis=axis)
        if self.of_new.unknown:
            values = _with_whole_slabs(values, axis)
        values = lazy.with_short_chunks(values, axis, _MOST_SCORES // len(self.positions))
        sizes = tuple(-1 if own == axis else values.chunks[own] for own in index)
        representatives = lazy.densified(representatives, axis).rechunk(sizes)
        their_index = tuple(lazy.EXTRA_AXIS if own == axis else own for own in index)
        places = [(da.arange(values.shape[a], chunks=(values.chunks[a],)), (a,)) for a in index]
        shares = da.blockwise(
            self._of_chunk,
            (*index, lazy.EXTRA_AXIS),
            *(values, index, representatives, their_index, *itertools.chain(*places)),
            adjust_chunks={**dict.fromkeys(others, 1), lazy.EXTRA_AXIS: len(self.positions) + 1},
            align_arrays=False,
            meta=np.zeros((0,) * (values.ndim + 1)),
        )
        return shares.sum(axis=others)

    def _of_chunk(self, chunk: Any, representatives: Array, *places: Indices) -> Array:
        """Return one chunk's share of `scores`, with a length of 1 along each axis of a slab."""
        axis = self.axis
        slabs = places[axis]
        grid = np.ix_(*places[:axis], *places[axis + 1 :])
        fibers = self.frame.ravel(axis, grid).ravel()
        new = transposed(chunks.unfold_along(chunk, axis))
        fitted = dense(chunks.unfold_along(representatives, axis)).T
        shape = [len(slabs) if own == axis else 1 for own in range(chunk.ndim)]
        return self._of_rows(new, slabs, fitted, fibers).reshape(*shape, -1)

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


def _with_whole_slabs(values: da.Array, axis: int) -> da.Array:
    """Rechunk so that each chunk can find the statistics of its slabs."""
    if not lazy.holds_sparse(values):
        return values.rechunk(tuple("auto" if own == axis else -1 for own in range(values.ndim)))
    for other in range(values.ndim):
        if other != axis:
            values = lazy.with_whole_axis(values, other)
    return values
