"""A sparse random embedding (CountSketch): rows get random signs and are folded onto few rows."""

from typing import overload

import numpy as np
import scipy.sparse as sp

from dcur.linalg.corrected import Corrected, Sparse
from dcur.linalg.matrices import Array, Matrix, is_scipy

Factors = Array | float  # one for each row, or for all


@overload
def fold(block: Array, height: int, offset: int, seed: int, factors: Factors = 1) -> Array: ...
@overload
def fold(block: Sparse, height: int, offset: int, seed: int, factors: Factors = 1) -> Sparse: ...
@overload
def fold(
    block: Corrected, height: int, offset: int, seed: int, factors: Factors = 1
) -> Corrected: ...
def fold(block: Matrix, height: int, offset: int, seed: int, factors: Factors = 1) -> Matrix:
    """Return the sketch of a block, (height, n), which is sparse if the block is.

    Row i is added, times its factor and a random sign, to row (offset + i) mod ``height``. The
    signs depend only on the seed and the offset, so blocks that lie side by side agree.
    """
    if isinstance(block, Corrected):
        base = fold(block.base, height, offset, seed, factors)
        left = fold(block.left, height, offset, seed, factors)
        return Corrected(base, left, block.right)
    rows = block.shape[0]
    signs = _signs(rows, offset, seed) * factors
    if is_scipy(block) or block.flags.c_contiguous:
        targets = (offset + np.arange(rows)) % height
        one_per_column = np.arange(rows + 1)
        embedding = sp.csc_array(
            (signs.astype(block.dtype), targets, one_per_column), (height, rows)
        )
        return (embedding.tocsr() if is_scipy(block) else embedding) @ block
    # SciPy would first copy a block that is stored by columns.
    folded = np.zeros((height, block.shape[1]), block.dtype, order="F")
    for start in range(0, rows, height):
        run = slice(start, start + height)
        folded[: rows - start] += block[run] * signs[run, None].astype(block.dtype)
    return np.roll(folded, offset, axis=0)


def fold_into(out: Array, block: Sparse, offset: int, seed: int, factors: Factors = 1) -> Array:
    """Write the `fold` of a CSR block into ``out``, a C-ordered (height, n) array, and return it.

    Where the sketch fills in, this is several times faster than a sparse product.
    """
    targets = (offset + np.arange(block.shape[0])) % len(out)
    order = np.argsort(targets, kind="stable")
    gathered = block[order]
    signs = (_signs(len(order), offset, seed) * factors).astype(block.dtype)[order]
    gathered.data *= signs.repeat(np.diff(gathered.indptr))
    # Rows with one target now follow each other, and form one row whose repeated entries add up.
    starts = gathered.indptr[np.searchsorted(targets[order], np.arange(len(out) + 1))]
    return sp.csr_array((gathered.data, gathered.indices, starts), out.shape).toarray(out=out)


def _signs(rows: int, offset: int, seed: int) -> Array:
    """Return 1 or −1 for each row of the block at ``offset``."""
    bits = np.random.default_rng([seed, offset]).bytes(rows // 8 + 1)
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=rows).view(np.int8) * 2 - 1


def next_prime(least: int) -> int:
    """Return the first prime from ``least`` on. A prime height shares no period with an image."""
    number = max(least, 2)
    while any(number % factor == 0 for factor in range(2, int(number**0.5) + 1)):
        number += 1
    return number
