"""Where slabs are many: how long a shortlist must be for a ``tol``, judged on the sketch.

A guess that proves too low after the projection costs another read. One that the sketch itself
shows to be too low costs none, so the sketch is asked first.
"""

from collections.abc import Iterator

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.engine.threads import idle_cores
from dcur.linalg.factor import GRAM_RESOLUTION, gram, gram_values, singular_values, tail_shares
from dcur.linalg.matrices import Array, Indices, Matrix, double, energy, is_single, row_energies
from dcur.linalg.projection import PanelBasis
from dcur.linalg.subset.search import MANY
from dcur.models.cur.default.shortlist import Shortlist, shortlist_on_sketch
from dcur.passes.gram_and_sketch import generous, sketch, sketch_height
from dcur.standardize.matrix import Standardized

_ROWS_PER_SLAB = 4  # a shorter sketch overrates the slabs that were chosen on it


def shortlists_for(
    A: Standardized, tol: float, seed: int, rules: AxisConstraints
) -> Iterator[Shortlist]:
    """A shortlist that should meet ``tol``; then, in case it does not, ever longer ones."""
    height, count = 0, max(len(rules.kept), 1)
    while True:
        # A long list is too dear to make on a sketch that may well prove too short for it.
        if height < min(_ROWS_PER_SLAB * count + 2 * max(count - 2 * MANY, 0), A.shape[0]):
            height = sketch_height(A, count)
            sketched = sketch(A, height, seed)
            with idle_cores(min(sketched.shape) > 8 * MANY):
                forecast = _Forecast(sketched, tol, height >= A.shape[0])
            rank = forecast.svd_rank()  # a long list is cut later, which is cheaper than a new one
            count = min(max(count, generous(rank) + rank // 2 * (rank > MANY)), *A.present_shape)
            continue
        # Swaps would suit the slabs to this count, but the rank will be a lower one.
        listed = shortlist_on_sketch(
            A, sketched, count, seed, rules, swaps=False, known=forecast.gram
        )
        if count == min(A.present_shape) or len(listed.best) < count:
            yield listed
            return
        slabs = listed.slabs[listed.best]
        needed = forecast.needed(slabs)
        if needed <= count - count // (32 if needed > MANY else 8):  # the rest are the margin
            if needed > MANY:
                some = slabs[: needed + needed // 6]
                listed = Shortlist.of(some, needed, listed.rough)
            yield listed
            count *= 3  # that miss cost a read
        else:
            count = max(needed + needed // 4, 2 * min(count, MANY))
        count = min(count, *A.present_shape)


class _Forecast:
    """What a sketch says of the errors on the data, if it ``is_whole`` or not."""

    def __init__(self, sketched: Matrix, tol: float, is_whole: bool) -> None:
        self.sketched, self.tol = sketched, max(tol, 1e-6 if is_single(sketched.dtype) else 1e-14)
        self.height, self.gram = np.inf if is_whole else sketched.shape[0], None
        if sketched.shape[0] >= sketched.shape[1] and self.tol**2 >= GRAM_RESOLUTION:
            self.gram = gram(sketched)
            self.tails = tail_shares(gram_values(self.gram, self.tol))
        else:
            self.tails = tail_shares(singular_values(sketched, self.tol))

    def svd_rank(self) -> int:
        # Each direction fits a row of the sketch, and is itself fitted to the sketch.
        unfitted = 1 - np.arange(len(self.tails)) / self.height
        return max(1, int(np.argmax(self.tails <= (self.tol * unfitted.clip(0.5)) ** 2)))

    def needed(self, slabs: Indices) -> int:
        """How many of these slabs, and of their like after them, should meet the tolerance."""
        errors = self._errors(slabs)
        if errors[-1] <= self.tol:
            return int(np.argmax(errors <= self.tol)) + 1
        # The error runs at a fairly steady multiple of the least possible.
        least = self.tails[min(len(slabs), len(self.tails) - 1)] * (self.tol / errors[-1]) ** 2
        return int(np.clip(np.argmax(self.tails <= least), len(slabs) + 1, 2 * len(slabs)))

    def _errors(self, slabs: Indices) -> Array:
        """With each beginning of the list, if as many fibers lose as much to the SVD as it does."""
        sketched, total, counts = self.sketched, energy(self.sketched), np.arange(len(slabs)) + 1
        inside, missed = PanelBasis(sketched[:, slabs], double(sketched.dtype)).project(
            sketched, total
        )
        falls = np.zeros(len(slabs))
        falls[: len(inside) - 1] = np.cumsum(row_energies(inside)[:0:-1])[::-1]
        shares = (
            2 * (missed + falls) / (total or 1) - self.tails[counts.clip(max=len(self.tails) - 1)]
        )
        # Each slab fits one row of a sketch exactly, whatever it would do on the data.
        return np.sqrt(shares.clip(0) / (1 - counts / self.height))
