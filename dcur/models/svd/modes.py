"""The k leading singular triplets of A, (m, n), and how accurate their values are.

A Gram matrix gives them exactly. Otherwise they are those of QQᴴA, where Q is an orthonormal basis
of some combinations of A's columns. The left vectors are as long as the data, so they are held as
such combinations. Either way they are orthogonal, and the stated error is exact.

Subspace iteration finds Q, with a shift that costs no pass.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.factor import OVERSAMPLING, Directions, exact_directions, thin_qr, top_directions
from dcur.linalg.matrices import Array, Indices, adjoint, double, energy, is_single
from dcur.linalg.projection import Projection
from dcur.passes.gram import gram_factor
from dcur.passes.projection import project_on_product
from dcur.passes.routes import is_large, suits_gram
from dcur.passes.sketch import sketch, sketch_height
from dcur.passes.svd import transposed_product
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

TOLERANCE = 1e-3  # the relative error of the singular values at which the iteration stops
_MOST_STEPS = 5  # each is a pass
_VECTORS_PER_MODE = 2  # further vectors widen the gap that the convergence depends on
_BASIS_COPIES = 5  # the last basis, its product with A, and the factors and workspace of an SVD
# In a flat spectrum, the nearest eigenvalue lies about one residual above a Ritz value.
_RESIDUALS_TO_EIGENVALUE = 2
_SAFETY = 2  # the factor by which an estimated error is raised


@dataclass(frozen=True)
class Spectrum:
    """The singular ``values`` σ, (k,), which may lie below the true ones by the ``errors``."""

    values: Array
    errors: Array
    explained: Array  # σ² / ‖A‖_F²
    error: float  # ‖A − UΣVᴴ‖_F / ‖A‖_F

    @property
    def relative_errors(self) -> Array:
        return self.errors / np.where(self.values > 0, self.values, np.inf)


@dataclass(frozen=True)
class Vectors:
    """The ``right`` vectors V, and the ``combinations`` T with A·T = UΣ. Both are (n, k).

    Past the numerical rank of A, their columns are zero.
    """

    right: Array
    combinations: Array


def leading_modes(A: Standardized, k: int, seed: int) -> tuple[Spectrum, Vectors]:
    """Return k modes, by the route that suits A."""
    if suits_gram(A):
        return from_gram(A, gram_factor(A, k), k)
    if suits_gram(A.T):
        spectrum, of_transpose = from_gram(A, gram_factor(A.T, k), k)
        return spectrum, from_transpose(A, of_transpose)
    return _subspace_iteration(A, k, seed)


def from_gram(A: Standardized, factor: Array, k: int) -> tuple[Spectrum, Vectors]:
    """Return the modes of the matrix, A or Aᵀ, whose Gram matrix has this factor."""
    found = exact_directions(factor)
    top = found.resolved().leading(k)
    spectrum = _spectrum(A, found.values, np.zeros(len(top.values)), 0.0, k)
    return spectrum, _padded(Vectors(top.vectors, top.vectors), k)


def from_transpose(A: Standardized, of_transpose: Vectors) -> Vectors:
    """Return the vectors of A from the exact ones of Aᵀ, in one pass."""
    conjugates = of_transpose.right  # of the left vectors U
    k = conjugates.shape[1]
    conjugates = conjugates[:, conjugates.any(axis=0)]
    scaled = adjoint(transposed_product(A.T, conjugates))  # V·Σ
    # Rounding leaves some of the strong vectors in the weak ones, which A would magnify.
    right, _ = np.linalg.qr(scaled)
    return _padded(Vectors(right, right), k)


def from_columns(
    A: Standardized, columns: Indices, projection: Projection, k: int
) -> tuple[Spectrum, Vectors]:
    """Return the modes within the span of some ``columns``, given A's ``projection`` on them.

    Their errors are bounds: σ_i(A)² ≤ σ_i(QᴴA)² + ‖A − QQᴴA‖², by Weyl's inequality.
    """
    found, weights, outside = _within(projection)
    top = found.leading(k)
    combinations = np.zeros_like(top.vectors)
    combinations[columns] = weights[:, :k]
    errors = np.sqrt(top.values**2 + outside) - top.values
    spectrum = _spectrum(A, found.values, errors, outside, k)
    return spectrum, _padded(Vectors(top.vectors, combinations), k)


def _subspace_iteration(A: Standardized, k: int, seed: int) -> tuple[Spectrum, Vectors]:
    """Start from a sketch, and multiply by AᴴA until the values are accurate enough."""
    width = min(_VECTORS_PER_MODE * k + OVERSAMPLING, *A.shape)
    nbytes = 8 * width * A.shape[1]
    what = f"A basis of rank {width}"
    check_limit("summary", nbytes, what, "Use a lower rank", peak=_BASIS_COPIES * nbytes)
    sketched = sketch(A, sketch_height(A, k), seed)
    basis = top_directions(sketched.astype(double(sketched.dtype)), width).vectors
    del sketched
    dtype = np.result_type(A.dtype, np.float32)
    dtype = dtype if is_single(dtype) and is_large(A) and not A.is_sparse else basis.dtype

    for _ in range(_MOST_STEPS):
        basis = basis.astype(dtype)
        projection = project_on_product(A, basis)
        found, weights, outside = _within(projection)
        combinations = basis @ weights
        errors = _estimated_errors(projection, found.values, outside)[:k]
        if (errors <= TOLERANCE * found.values[:k]).all():
            break
        # These columns span (AᴴA − shift)·basis. The shift centres the unwanted eigenvalues on 0.
        shift = found.values[-1] ** 2 / 2
        basis, _ = thin_qr(found.vectors - combinations * (shift / found.values**2))
    spectrum = _spectrum(A, found.values, errors, outside, k)
    return spectrum, _padded(Vectors(found.vectors[:, :k], combinations[:, :k]), k)


def _within(projection: Projection) -> tuple[Directions, Array, float]:
    """Return the directions of A within the span of C, the W with C·W = UΣ, and what is outside."""
    columns = projection.columns.astype(double(projection.columns.dtype))
    data = projection.data.astype(columns.dtype)
    # Where C is rank deficient, its basis has further vectors, which are no combinations of C.
    span = exact_directions(columns).resolved()
    to_basis = span.vectors / span.values
    basis, upper = np.linalg.qr(columns @ to_basis)
    inside = adjoint(basis) @ data
    outside = projection.outside + energy(data - basis @ inside)
    if not inside.size:
        return Directions(np.zeros(0), adjoint(inside)), to_basis, outside
    found = exact_directions(inside).resolved()
    return found, to_basis @ np.linalg.solve(upper, inside @ found.vectors), outside


def _estimated_errors(projection: Projection, values: Array, outside: float) -> Array:
    """Estimate how far the singular ``values`` of QᴴA lie below A's, where Q spans A·basis.

    A Ritz value θ of AᴴA on the basis, with residual r, has risen to σ² by about r² / θ. Such
    *gains* fall geometrically, by the ratio of the first eigenvalue outside the basis to σ², and
    what is left is their sum. Without that gap, the residual itself is the measure.
    """
    if not values.size:
        return values
    squares = values**2
    ritz = np.linalg.svd(projection.columns, compute_uv=False)[: len(values)] ** 2
    gains = np.abs(squares - ritz)
    without_gap = _RESIDUALS_TO_EIGENVALUE * np.sqrt(gains) * values
    first_outside = squares[-1] + without_gap[-1]
    gaps = squares - first_outside
    with_gap = _SAFETY * gains * first_outside / np.where(gaps > 0, gaps, np.nan)
    shortfalls = np.fmin(with_gap, without_gap).clip(max=outside)
    return shortfalls / (np.sqrt(squares + shortfalls) + values)


def _spectrum(A: Standardized, values: Array, errors: Array, outside: float, k: int) -> Spectrum:
    """Return the first k ``values`` in the data's scale. Those that have no error become zero."""
    count = len(errors)
    total = (outside + energy(values)) or 1.0
    error = np.sqrt((outside + energy(values[count:])) / total)
    values = np.pad(values[:count], (0, k - count))
    errors = np.pad(errors, (0, k - count))
    factor = A.overflow_factor
    return Spectrum(values / factor, errors / factor, values**2 / total, float(error))


def _padded(vectors: Vectors, k: int) -> Vectors:
    padding = (0, 0), (0, k - vectors.right.shape[1])
    return Vectors(np.pad(vectors.right, padding), np.pad(vectors.combinations, padding))
