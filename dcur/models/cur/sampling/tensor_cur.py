"""(2+1)-Tensor-CUR, and Tensor-CUR, which on a matrix is LinearTimeCUR.

Mahoney, Maggioni and Drineas, "Tensor-CUR decompositions for tensor-based data", KDD 2006.

Both draw c columns with probabilities p and r rows with probabilities q, with replacement. Let W be
where they cross, D_C = diag(1/√(c·p_j)) and D_R = diag(1/√(r·q_i)). They differ in the core:

- (2+1)-Tensor-CUR sets U = D_C (D_R W D_C)⁺ D_R.
- LinearTimeCUR sets U = D_C Φ (D_R W D_C)ᴴ D_R. Here Φ = Σ_{t≤k} y_t y_tᴴ / σ_t², from the singular
  values σ_t and the right singular vectors y_t of C·D_C.
"""

import math
from dataclasses import replace

from dcur.engine.workers.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import Core
from dcur.linalg.factor import exact_directions
from dcur.linalg.matrices import Array, adjoint
from dcur.models.cur.core import ChosenIndices, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.models.cur.sampling.weighted_draws import DrawnLines, draw
from dcur.passes.projection import project_with_rows
from dcur.standardize.matrix import Standardized

_COLUMNS_PER_RANK = 4  # random columns are worth less than chosen ones
_ROWS_PER_COLUMN = 8  # a core that is fitted on W alone needs W to be much taller than wide
_DEFAULT_DELTA = 0.1
_MOST_DRAWS = 10**15  # up to here, doubles count exactly
_DRAWS_BOUND = 1000  # a generous bound on the constants in the formulas for c and r
_ROOT_OF_ROUNDING = 1e-8  # Φ divides by σ², so it can use no relatively smaller singular value


def by_norm(A: Standardized, request: Request) -> Decomposition:
    """Run (2+1)-Tensor-CUR, with probabilities in proportion to squared norms."""
    return _from_draws(A, draw(A, *sample_sizes(request), request, by_norm=True), request)


def uniformly(A: Standardized, request: Request) -> Decomposition:
    """Run (2+1)-Tensor-CUR with equal probabilities, which takes no pass over the data."""
    return _from_draws(A, draw(A, *sample_sizes(request), request, by_norm=False), request)


def linear_time(A: Standardized, request: Request) -> Decomposition:
    """Run LinearTimeCUR at the request's rank k, with probabilities by squared norms."""
    assert request.rank is not None
    drawn = draw(A, *_linear_time_sizes(request.rank, request), request, by_norm=True)
    if request.core is not None:
        return _from_draws(A, drawn, request)
    choice = _as_choice(drawn)
    projection, kept_rows = project_with_rows(A, choice.slabs, choice.fibers)
    rows = kept_rows.rows(choice.fibers)
    R = A.standardize_rows(rows, choice.fibers)
    # A pass sees the data times the overflow factor, so W has to be scaled as C was.
    W = choice.intersection(R) * A.overflow_factor
    core, built_on = build_core(
        _linear_time_core,
        projection.columns,
        W,
        drawn.columns.scales,
        drawn.rows.scales,
        request.rank,
    )
    core = Core(core.left, core.right * A.overflow_factor)
    error = projection.error(core.apply(R))
    notes = _draw_counts(drawn)
    return Decomposition(choice.slabs, choice.fibers, rows, core, built_on, error, notes=notes)


def sample_sizes(request: Request, default_core: str = "intersection") -> tuple[int, int]:
    """Return the numbers of draws c and r: as given, or else from the rank or from each other."""
    ratio = 1 if (request.core or default_core) == "optimal" else _ROWS_PER_COLUMN
    c = request.n_slabs or _COLUMNS_PER_RANK * (request.rank or 0)
    c = c or max(1, (request.n_fibers or 0) // ratio)
    return c, request.n_fibers or ratio * c


def _linear_time_sizes(k: int, request: Request) -> tuple[int, int]:
    """Return c and r. Given ε, they are c = 4k(1 + √(8 ln(2/δ)))²/ε⁴ and r = 4k/(δ²ε²).

    Then the error is at most ‖A − A_k‖_F + ε‖A‖_F with probability 1 − δ.
    """
    epsilon = request.epsilon
    if epsilon is None:
        return sample_sizes(request)
    delta = request.delta or _DEFAULT_DELTA
    if min(epsilon**4, (delta * epsilon) ** 2) < _DRAWS_BOUND * k / _MOST_DRAWS:
        raise InputError("epsilon and delta ask for too many draws to count. Use larger values.")
    c = 4 * k * (1 + math.sqrt(8 * math.log(2 / delta))) ** 2 / epsilon**4
    r = 4 * k / (delta * epsilon) ** 2
    return request.n_slabs or math.ceil(c), request.n_fibers or math.ceil(r)


def _linear_time_core(C: Array, W: Array, D_C: Array, D_R: Array, k: int) -> Core:
    """Return U = D_C Φ (D_R W D_C)ᴴ D_R, from W, (r, c), and the diagonals D_C and D_R.

    ``C`` may be given in any orthonormal basis that holds its c columns.
    """
    top = exact_directions(C * D_C).resolved(_ROOT_OF_ROUNDING).leading(k)
    if not top.values.size:
        return Core(0 * D_C[:, None], 0 * D_R[None])
    half = top.vectors / top.values  # Φ = half · halfᴴ
    return Core(D_C[:, None] * half, adjoint((D_R[:, None] * W * D_C) @ half) * D_R)


def _from_draws(A: Standardized, drawn: DrawnLines, request: Request) -> Decomposition:
    """Return the decomposition with the request's core, by default that of (2+1)-Tensor-CUR."""
    found = assemble(A, _as_choice(drawn), request.core or "intersection", drawn.row_values)
    return replace(found, notes=_draw_counts(drawn))


def _as_choice(drawn: DrawnLines) -> ChosenIndices:
    return ChosenIndices(drawn.columns.ids, drawn.rows.ids, drawn.columns.scales, drawn.rows.scales)


def _draw_counts(drawn: DrawnLines) -> dict[str, list[int]]:
    """Return, for the provenance, how often each column and row was drawn, in the data's order."""
    by_name = {"slab_draws": drawn.columns, "fiber_draws": drawn.rows}
    return {name: draws.counts[draws.ids.argsort()].tolist() for name, draws in by_name.items()}
