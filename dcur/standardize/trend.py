"""The least-squares line through each fiber, from moments that merge without loss.

A slab's *position* t runs from 0 at the first time of the fit to 1 at the last. A line is held as
its values at those two *ends*, so a trend is a mean with two groups of slabs, between which each
slab lies. Where a climatology has the whole number of each slab's group, a trend has its position.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.matrices import Array, Explicit, Matrix, dense, is_sparse, tiles, transposed
from dcur.standardize.moments import GroupMoments, presence
from dcur.standardize.tables import ALL, Each, GroupTable, Line

_LEAST_VARIANCE = 1e-14  # of a fiber's positions; under it they are all the same but for rounding


@dataclass(frozen=True)
class LineMoments:
    """The moments of the values y of m fibers and of their positions t.

    Each array has the shape (m, 1), or (1, m) if the fibers are columns.
    """

    count: Array
    mean: Array  # of y
    middle: Array  # the mean of t
    squares: Array  # Σ (t − middle)²
    products: Array  # Σ (t − middle)(y − mean)

    @staticmethod
    def of(values: Matrix, gaps: Explicit | None, cells: GroupTable) -> "LineMoments":
        """Take the moments of ``values``, which are zero at the ``gaps``, along the cells' line."""
        if isinstance(cells.columns, Line):
            return _of_rows(values, gaps, cells.columns.positions)
        assert isinstance(cells.rows, Line)
        flags = None if gaps is None else transposed(gaps)
        found = _of_rows(transposed(values), flags, cells.rows.positions)
        return LineMoments(*(array.T for array in vars(found).values()))

    def __add__(self, other: "LineMoments") -> "LineMoments":
        """Merge two sets of moments of the same fibers, by Chan, Golub and LeVeque's update."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        rise = other.mean - self.mean
        run = other.middle - self.middle
        return LineMoments(
            count,
            self.mean + share * rise,
            self.middle + share * run,
            self.squares + other.squares + self.count * share * run**2,
            self.products + other.products + self.count * share * run * rise,
        )

    def ends(self, axis: int) -> Array:
        """Return the lines' two ends along ``axis``. A fiber seen at one time only has no slope."""
        has_slope = self.squares > _LEAST_VARIANCE * self.count
        slopes = self.products * has_slope / np.where(has_slope, self.squares, 1)
        first = self.mean - slopes * self.middle
        return np.concatenate([first, first + slopes], axis)


def fitted_lines(values: Array, seen: Array, positions: Array) -> Array:
    """Return the ends, (m, 2), of the line through the ``seen`` ones of each row's values."""
    return _of_rows(np.where(seen, values, 0), ~seen, positions).ends(axis=1)


def powers(positions: Array) -> Array:
    """Return 1, t and t², (n, 3). Their sums over a fiber's values give `line_variances`."""
    return np.vander(positions, 3, increasing=True)


def line_variances(count: Array, sums: Array, squares: Array, positions: Array) -> Array:
    """Return the variance of a fitted line at some positions, over that of one value.

    The first three arguments are the sums of the `powers`. All broadcast, and may be lazy.
    """
    count = np.maximum(count, 1)
    middle = sums / count
    spread = squares - sums * middle
    spread = np.where(spread > _LEAST_VARIANCE * count, spread, np.inf)
    return 1 / count + (positions - middle) ** 2 / spread


def _of_rows(values: Matrix, gaps: Explicit | None, positions: Array) -> LineMoments:
    """Take the moments of each row, whose n values lie at the ``positions``."""
    cells = GroupTable(Each(values.shape[0]), ALL)
    mean = GroupMoments.of(values, gaps, cells, spread=False).mean
    origin = positions.mean()
    terms = powers(positions - origin)
    if gaps is None or is_sparse(values) or is_sparse(gaps):
        down, across = presence(gaps, values.shape)
        sums = np.outer(down, across @ terms)
    else:
        sums = np.concatenate([~dense(gaps[rows]) @ terms for rows in tiles(values.shape)])
    count, first, second = np.hsplit(sums, 3)

    if is_sparse(values):
        products = values @ terms[:, 1:2] - mean * first
    else:
        products = np.empty_like(mean)
        for rows in tiles(values.shape):
            # About its mean, what is constant gets a slope of exactly zero.
            tile = values[rows] - mean[rows]
            if gaps is not None:
                tile *= ~dense(gaps[rows])
            products[rows] = tile @ terms[:, 1:2]
    shift = first / np.maximum(count, 1)
    return LineMoments(count, mean, origin + shift, second - shift * first, products)
