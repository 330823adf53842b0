"""From the singular vectors of A = diag(a)·(data − mean)·diag(b) to factors in the data's units.

With n slabs, the *loadings* are √n·Vᴴ·diag(b)⁻¹ and the *patterns* (data − mean)·diag(b)·T / √n,
which is diag(a)⁻¹·UΣ / √n. So their product is the anomalies, and a fiber of weight zero still has
its values in each pattern.
"""

from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.linalg.matrices import Array
from dcur.models.svd.modes import Vectors
from dcur.problem.problem import Problem
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.rows import fiber_products

_TIE = 1e-4  # loadings that are within this share of the largest count as equally large


def patterns_and_loadings(
    problem: Problem, slab_factors: Array, vectors: Vectors
) -> tuple[list[Any], Array]:
    """Return each variable's patterns, lazy if the data is, and the loadings, (k, slabs)."""
    A = problem.A
    root = np.sqrt(A.present_shape[1])
    loadings = root * vectors.right.conj().T * inverse(slab_factors)
    phases = _phases(loadings)
    loadings = loadings * phases.conj()[:, None]
    loadings[:, A.missing_columns] = np.nan
    matrix = slab_factors[:, None] * vectors.combinations * phases / root

    found = problem.standardizer.split(A.standardizer, problem.stacked.stacking)
    axes = problem.frame.variable_axes(problem.axis)
    patterns = [
        fiber_products(array, matrix, axis, MatrixStandardizer(own.mean))
        for array, axis, own in zip(problem.arrays, axes, found, strict=True)
    ]
    if not any(map(lazy.is_lazy, problem.arrays)):
        patterns = [own.compute(scheduler="threads") for own in patterns]
    return patterns, loadings


def _phases(loadings: Array) -> Array:
    """Return the sign, or the phase, of the first of each mode's largest loadings."""
    sizes = np.abs(loadings)
    first = (sizes >= (1 - _TIE) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    largest = loadings[np.arange(len(loadings)), first]
    return np.where(largest == 0, 1, largest * inverse(np.abs(largest)))
