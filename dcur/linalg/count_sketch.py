"""A sparse random embedding (CountSketch): rows get random signs and are folded onto few rows."""

import numpy as np
import scipy.sparse as sp

from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import Matrix, is_scipy


def fold(block: Matrix, height: int, offset: int, seed: int) -> Matrix:
    """Add row i, with a random sign, to row (offset + i) mod ``height``.

    The signs depend on the seed and the offset only, so blocks that lie side by side agree.
    """
    if isinstance(block, Corrected):
        base, left = (fold(part, height, offset, seed) for part in (block.base, block.left))
        return Corrected(base, left, block.right)
    rows = block.shape[0]
    bits = np.random.default_rng([seed, offset]).bytes(rows // 8 + 1)
    signs = np.unpackbits(np.frombuffer(bits, np.uint8), count=rows).view(np.int8) * 2 - 1
    if is_scipy(block) or block.flags.c_contiguous:
        layout = ((offset + np.arange(rows)) % height, np.arange(rows + 1))
        embedding = sp.csc_array((signs.astype(block.dtype), *layout), (height, rows))
        return (embedding.tocsr() if is_scipy(block) else embedding) @ block
    # SciPy would first copy a block that is stored by columns.
    folded = np.zeros((height, block.shape[1]), block.dtype, order="F")
    for start in range(0, rows, height):
        run = slice(start, start + height)
        folded[: rows - start] += block[run] * signs[run, None].astype(block.dtype)
    return np.roll(folded, offset, axis=0)


def next_prime(least: int) -> int:
    """A prime height shares no period with the sides of an image."""
    number = max(least, 2)
    while any(number % factor == 0 for factor in range(2, int(number**0.5) + 1)):
        number += 1
    return number
