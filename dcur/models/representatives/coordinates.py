"""The columns of A as points with few coordinates, and the exact error of a choice made on those.

Both passes go over Aᵀ, whose rows are the slabs, so a worker sees each slab whole.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    place_columns,
    product,
    row_energies,
    slices,
    squared,
)
from dcur.passes.sketch import sketch, sketch_height
from dcur.passes.svd import leading_directions
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

MOST_COORDINATES = 128  # longer columns are projected on their leading principal directions
_PROJECTED_COORDINATES = 64  # enough to tell near from far, since a last pass is exact
_TILE_ENTRIES = 2**21  # distances that a worker holds at once
# What the estimates of memory count.
VALUES_PER_POINT = 24  # that a search holds beside the coordinates: weights, members, distances
_COORDINATE_COPIES = 1.5  # the pieces from a pass, often in float32, and the array of them all
_PICK_COPIES = 3  # as read, standardised, and transposed


class Whitening(NamedTuple):
    """The map under which distances are taken with ``whiten``, for slabs of N values."""

    basis: Array  # (N, r): each principal direction over the root of its singular value
    coordinates: Array  # (k, r): the standardised representatives times the basis


class Points(NamedTuple):
    """The n columns of A in some basis."""

    coordinates: Array  # (n, d)
    outside: Array  # (n,): the energy that the basis misses and distances have to count
    basis: Array | None  # (N, d); None if the coordinates are the columns themselves


def as_points(A: Standardized, seed: int, *, whiten: bool) -> Points:
    """Read the columns: as they are if they are short, and else in their principal directions."""
    (N, n) = A.shape
    width = min(N, MOST_COORDINATES if whiten or N <= MOST_COORDINATES else _PROJECTED_COORDINATES)
    what = f"{width} coordinates of {n:,} slabs"
    peak = 8 * n * (_COORDINATE_COPIES * width + VALUES_PER_POINT)
    check_limit("summary", 8 * width * n, what, "Take fewer slabs", peak=peak)
    basis = None
    if whiten:
        found = leading_directions(A.T, min(width, n), seed)
        basis = found.vectors / np.sqrt(found.values) if found.values.size else np.zeros((N, 1))
    elif width < N:
        sketched = sketch(A.T, sketch_height(A.T, width), seed)
        basis = top_directions(sketched.astype(double(sketched.dtype)), width).vectors

    pieces = A.T.run(_CoordinatePass(basis))
    coordinates = np.empty((n, pieces[0][1].shape[1]), double(pieces[0][1].dtype))
    outside = np.zeros(n)
    while pieces:  # each is freed as soon as it is copied
        ids, own, energies = pieces.pop()
        coordinates[ids] = own
        if basis is not None and not whiten:
            outside[ids] = (energies - row_energies(own)).clip(0)
    return Points(coordinates, outside, basis)


class Residuals(NamedTuple):
    """For each of n columns its representative's number, its squared error and its own energy."""

    members: Indices
    errors: Array
    energies: Array


def measure(A: Standardized, picks: Indices, members: Indices | None = None) -> Residuals:
    """Compare each column with the pick that ``members`` gives it, or else with the nearest."""
    A.entry_standardizer()
    chosen = A.T.standardize_rows(A.T.rows(picks), picks, A.overflow_factor)
    what = f"{len(picks):,} slabs of {A.shape[0]:,} values"
    nbytes = 8 * len(picks) * A.shape[0]
    check_limit("factor", nbytes, what, "Ask for fewer", peak=_PICK_COPIES * nbytes)
    pieces = A.T.run(_ResidualPass(dense(chosen), members))
    ids, *parts = map(np.concatenate, zip(*pieces, strict=True))
    found = Residuals(*(part[np.argsort(ids)] for part in parts))
    found.members[picks] = np.arange(len(picks))
    found.errors[picks] = 0
    return found


class _WholeRowPass(Pass):
    """A pass whose summary is a list with what `of_rows` makes of each panel."""

    def block(self, block: Block, prepared: None) -> list[tuple[Indices, Matrix]]:
        return [(block.columns.ids(), block.values)]

    def close(self, part: Sequence[Any], rows: BlockRange, prepared: None) -> list[Any]:
        values = part[0][1] if len(part) == 1 else place_columns(part)
        return [(rows.ids(), *self.of_rows(values, rows.ids()))]

    def of_rows(self, values: Matrix, ids: Indices) -> Sequence[Array]:
        raise NotImplementedError


@dataclass
class _CoordinatePass(_WholeRowPass):
    """The pass that gives each row's coordinates and its energy."""

    basis: Array | None
    label = "coordinates"

    def of_rows(self, values: Matrix, ids: Indices) -> Sequence[Array]:
        own = dense(values).copy() if self.basis is None else product(values, self.basis)
        return own, row_energies(values)


@dataclass
class _ResidualPass(_WholeRowPass):
    """The pass that gives `Residuals` against the (k, N) ``chosen`` rows."""

    chosen: Array
    members: Indices | None
    label = "errors"

    def of_rows(self, values: Matrix, ids: Indices) -> Sequence[Array]:
        members = np.zeros(len(ids), np.intp) if self.members is None else self.members[ids]
        errors = np.zeros(len(ids))
        energies = np.zeros(len(ids))
        of_chosen = row_energies(self.chosen)
        adjoint = np.ascontiguousarray(self.chosen.conj().T)
        step = max(_TILE_ENTRIES // max(self.chosen.shape), 1)
        for tile in slices(len(ids), step):
            if self.members is None:
                members[tile] = (of_chosen - 2 * product(values[tile], adjoint).real).argmin(axis=1)
            own = dense(values[tile], self.chosen.dtype)
            errors[tile] = squared(own - self.chosen[members[tile]]).sum(axis=1)
            energies[tile] = row_energies(own)
        return members, errors, energies
