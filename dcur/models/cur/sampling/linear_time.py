"""Tensor-CUR, which on a matrix is LinearTimeCUR.

Mahoney, Maggioni and Drineas, "Tensor-CUR decompositions for tensor-based data", KDD 2006.

1. Draw c slabs and r fibers in proportion to their squared norms, with replacement.
2. With σ_t and y_t the singular values and right vectors of C·D_C, Φ = Σ_{t≤k} y_t y_tᴴ / σ_t².
3. U = D_C Φ (D_R W D_C)ᴴ D_R.

With c = 4k(1 + √(8 ln(2/δ)))²/ε⁴ and r = 4k/(δ²ε²), the error is at most
‖A − A_k‖_F + ε‖A‖_F with probability 1 − δ.
"""

import math

from dcur.engine.cluster.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import Core
from dcur.linalg.factor import exact_directions
from dcur.linalg.matrices import Array, adjoint
from dcur.models.cur.request import Decomposition, Request
from dcur.models.cur.sampling.tensor_cur import as_choice, draw_counts, from_sample, sample_sizes
from dcur.models.cur.sampling.weighted_draws import draw
from dcur.passes.projection import project
from dcur.standardize.matrix import Standardized

_DEFAULT_DELTA = 0.1
_MOST_DRAWS = 10**15


def linear_time(A: Standardized, request: Request) -> Decomposition:
    assert request.rank is not None
    sample = draw(A, *_sample_sizes(request.rank, request), request, by_norm=True)
    if request.core is not None:
        return from_sample(A, sample, request)
    choice = as_choice(sample)
    projection, pool = project(A, choice.slabs, fibers=choice.fibers)
    rows = pool.rows(choice.fibers)
    values = A.standardize_rows(rows, choice.fibers)
    factors = projection.slabs, choice.intersection(values) * A.overflow_factor
    scales = sample.slabs.scales, sample.fibers.scales
    core, built_on = build_core(_core, *factors, *scales, request.rank)
    core = Core(core.left, core.right * A.overflow_factor)
    error = projection.error(core.apply(values))
    notes = draw_counts(sample)
    return Decomposition(choice.slabs, choice.fibers, rows, core, built_on, error, notes=notes)


def _sample_sizes(k: int, request: Request) -> tuple[int, int]:
    if request.epsilon is None:
        return sample_sizes(request)
    epsilon, delta = request.epsilon, request.delta or _DEFAULT_DELTA
    if min(epsilon**4, (delta * epsilon) ** 2) < 1000 * k / _MOST_DRAWS:
        raise InputError("epsilon and delta ask for too many draws to count. Use larger values.")
    c = 4 * k * (1 + math.sqrt(8 * math.log(2 / delta))) ** 2 / epsilon**4
    r = 4 * k / (delta * epsilon) ** 2
    return request.n_slabs or math.ceil(c), request.n_fibers or math.ceil(r)


def _core(C: Array, W: Array, D_C: Array, D_R: Array, k: int) -> Core:
    """``C`` may be given in any orthonormal basis that holds it."""
    # Φ divides by σ², so it can only use directions down to the root of the rounding.
    top = exact_directions(C * D_C).resolved(1e-8).leading(k)
    if not top.values.size:
        return Core(0 * D_C[:, None], 0 * D_R[None])
    half = top.vectors / top.values  # Φ = half · halfᴴ
    return Core(D_C[:, None] * half, adjoint((D_R[:, None] * W * D_C) @ half) * D_R)
