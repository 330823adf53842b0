"""The slabs' first two principal components, which a fit keeps to draw its picks among them."""

from typing import NamedTuple

import numpy as np

from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import Array, Indices, row_energies

_MOST_SLABS = 5000  # beside the picks; more dots would hide each other


class Scores(NamedTuple):
    """Where m of the slabs, all picks among them, lie in the plane in which they differ most."""

    slabs: Indices  # (m,), ascending
    values: Array  # (m, 2), in units of the root-mean-square distance from the mean

    def of(self, slabs: Indices) -> Array:
        """Return the rows of `values` for some of the `slabs`."""
        return self.values[np.searchsorted(self.slabs, slabs)]


def principal_scores(points: Array, members: Indices, picks: Indices) -> Scores:
    """Project the picks and evenly spaced others of the (n, d) ``points`` that are not missing."""
    present = np.flatnonzero(members >= 0)
    step = -(-len(present) // _MOST_SLABS)
    slabs = np.union1d(present[::step], picks)
    centred = np.ascontiguousarray(points[slabs]).view(points.real.dtype)
    centred = centred - centred.mean(axis=0)
    values = np.zeros((len(slabs), 2))
    if centred.any():
        centred /= np.abs(centred).max()
        centred /= np.sqrt(row_energies(centred).mean())
        vectors = top_directions(centred, min(2, *centred.shape)).vectors
        values[:, : vectors.shape[1]] = centred @ vectors
    # The signs are free, so the farthest slab is put on the positive side.
    farthest = values[np.abs(values).argmax(axis=0), [0, 1]]
    return Scores(slabs, np.where(farthest < 0, -values, values))
