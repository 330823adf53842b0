"""(2+1)-Tensor-CUR, for tensors of any order.

Mahoney, Maggioni and Drineas, "Tensor-CUR decompositions for tensor-based data", KDD 2006.

1. Draw c slabs with probabilities p and r fibers with probabilities q, with replacement.
2. D_C = diag(1/√(c·p_j)), D_R = diag(1/√(r·q_i)), and W is where the slabs and fibers cross.
3. U = D_C (D_R W D_C)⁺ D_R.
"""

from dataclasses import replace

from dcur.models.cur.core import Choice, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.models.cur.sampling.weighted_draws import Sample, draw
from dcur.standardize.matrix import Standardized

SLABS_PER_RANK = 4
# A core that is fitted on the intersection alone needs it to be much taller than wide.
_FIBERS_PER_SLAB = 8


def by_norm(A: Standardized, request: Request) -> Decomposition:
    return from_sample(A, draw(A, *sample_sizes(request), request, by_norm=True), request)


def uniformly(A: Standardized, request: Request) -> Decomposition:
    return from_sample(A, draw(A, *sample_sizes(request), request, by_norm=False), request)


def sample_sizes(request: Request, own_core: str = "intersection") -> tuple[int, int]:
    ratio = 1 if (request.core or own_core) == "optimal" else _FIBERS_PER_SLAB
    c = request.n_slabs or SLABS_PER_RANK * (request.rank or 0)
    c = c or max(1, (request.n_fibers or 0) // ratio)
    return c, request.n_fibers or ratio * c


def from_sample(A: Standardized, sample: Sample, request: Request) -> Decomposition:
    found = assemble(A, as_choice(sample), request.core or "intersection", sample.rows)
    return replace(found, notes=draw_counts(sample))


def as_choice(sample: Sample) -> Choice:
    return Choice(sample.slabs.ids, sample.fibers.ids, sample.slabs.scales, sample.fibers.scales)


def draw_counts(sample: Sample) -> dict[str, list[int]]:
    """How often each slab and fiber was drawn, in the order of the data."""
    sides = {"slab_draws": sample.slabs, "fiber_draws": sample.fibers}
    return {name: side.counts[side.ids.argsort()].tolist() for name, side in sides.items()}
