"""Tell whether a choice has passed the numerical rank, and say so.

A *surplus* pick lies in the span of the others. It cannot lower the error, so the error says
nothing of how well it was chosen.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.linalg.factor import gram, triangular
from dcur.linalg.matrices import Matrix, dense, is_sparse, transposed
from dcur.linalg.rounding import rounding
from dcur.linalg.subset.subspace import unit_columns

KEY = "rank_passed"  # in the provenance
_ABOVE_ROUNDING = 4  # a singular value counts if it is this many times the data's rounding
_CLEARLY_INDEPENDENT = 1e-8  # of the largest eigenvalue; a Gram matrix resolves this well
_LARGEST_FACTORED = 2048  # a larger factorisation could cost more than the fit


def numerical_rank(columns: Matrix, dtype: np.dtype, growth: float = 1.0) -> int:
    """Return the rank of k picks, (m, k), of data that came in this ``dtype``.

    Each pick counts with norm 1, as in the search. ``growth`` is the factor by which standardising
    has magnified the data's rounding. If m and k are both in the thousands, they give a bound.
    """
    height, count = columns.shape
    most = min(height, count)
    if most > _LARGEST_FACTORED:
        return most
    if not is_sparse(columns):
        columns = unit_columns(dense(columns))
    eigenvalues = np.linalg.eigvalsh(gram(columns if count <= height else transposed(columns)))
    if eigenvalues[0] > _CLEARLY_INDEPENDENT * eigenvalues[-1]:
        return most
    values = np.linalg.svd(unit_columns(triangular(columns)), compute_uv=False)
    return int(np.count_nonzero(values > _ABOVE_ROUNDING * growth * rounding(dtype) * values[0]))


def provenance_of(sides: Mapping[str, tuple[int, int]]) -> dict[str, Any]:
    """Return the provenance's entry, if any, from the count and the rank of each kind of pick."""
    passed = {
        noun: {"picks": count, "rank": rank}
        for noun, (count, rank) in sides.items()
        if count > rank
    }
    return {KEY: passed} if passed else {}


def note(provenance: Mapping[str, Any]) -> str | None:
    """Return what a result says of its surplus picks, if it has any."""
    if not (passed := provenance.get(KEY)):
        return None
    spans = " and ".join(
        f"the {side['picks']:,} {noun} have rank {side['rank']:,} at most"
        for noun, side in passed.items()
    )
    return (
        f"the numerical rank was passed: {spans}. A small error does not show that the surplus "
        "picks are good. For samples that stand for the rest, use dcur.apps.representatives "
        "(dcur representatives)"
    )
