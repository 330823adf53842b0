"""Where slabs are many: how long a shortlist must be for a ``tol``, judged on the sketch.

A guess that proves too low after the projection costs another read. One that the sketch itself
shows to be too low costs none, so the sketch is asked first.
"""

from collections.abc import Iterator

import numpy as np

from dcur.engine.unfolding import Unfolding
from dcur.linalg.factor import GRAM_RESOLUTION, gram, rank_for, tail_shares, triangular
from dcur.linalg.matrices import Array, Matrix, double, energy, is_single, transposed
from dcur.linalg.projection import PanelBasis
from dcur.methods.rules import Rules
from dcur.methods.selection.shortlist import Shortlist, shortlist_on_sketch
from dcur.methods.shared.gram_and_sketch import generous, sketch, sketch_height

_ROWS_PER_SLAB = 4  # a shorter sketch overrates the slabs that were chosen on it


def shortlists_for(A: Unfolding, tol: float, seed: int, rules: Rules) -> Iterator[Shortlist]:
    """A shortlist that should meet ``tol``; then, in case it does not, ever longer ones."""
    height, count = 0, max(len(rules.kept), 1)
    while True:
        if height < min(_ROWS_PER_SLAB * count, A.shape[0]):
            height = sketch_height(A, count)
            sketched = sketch(A, height, seed)
            visible = max(tol, 1e-6 if is_single(sketched.dtype) else 1e-14)
            values = _singular_values(sketched, visible)
            count = min(max(count, generous(rank_for(values, visible))), *A.present_shape)
            continue
        # Swaps would suit the slabs to this count, but the rank will be a lower one.
        listed = shortlist_on_sketch(A, sketched, count, seed, rules, swaps=False)
        if count == min(A.present_shape) or len(listed.best) < count:
            yield listed
            return
        if _foreseen_error(sketched, values, listed, height >= A.shape[0]) <= visible:
            yield listed
            count += count // 2  # that miss cost a read, so grow threefold in all
        count = min(2 * count, *A.present_shape)


def _singular_values(sketched: Matrix, least: float) -> Array:
    tall = sketched if sketched.shape[0] >= sketched.shape[1] else transposed(sketched)
    if least**2 < GRAM_RESOLUTION:
        return np.linalg.svd(triangular(tall), compute_uv=False)
    return np.sqrt(np.linalg.eigvalsh(gram(tall))[::-1].clip(0))


def _foreseen_error(sketched: Matrix, values: Array, listed: Shortlist, is_whole: bool) -> float:
    """The error with the first of these slabs, if fibers lose as much to the SVD as they do."""
    slabs = listed.slabs[listed.best]
    slabs = slabs[: len(slabs) - len(slabs) // 8]  # the rest are the margin
    total, tails = energy(sketched), tail_shares(values)
    missed = PanelBasis(sketched[:, slabs], double(sketched.dtype)).project(sketched, total)[1]
    share = 2 * missed / (total or 1) - tails[min(len(slabs), len(values))]
    # Each slab fits one row of a sketch exactly, whatever it would do on the data.
    unfitted = 1 if is_whole else 1 - len(slabs) / sketched.shape[0]
    return float(np.sqrt(max(share, 0) / unfitted))
