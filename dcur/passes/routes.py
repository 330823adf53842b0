"""The choice between the two ways to compress a matrix: its Gram matrix, or a sketch.

A Gram matrix takes one pass and is exact, but its cost grows with the square of the number of
columns. A sketch serves any width, and needs a second pass to make its findings exact.
"""

from dcur.standardize.matrix import Standardized

MOST_GRAM_COLUMNS = 1280  # up to this many, a Gram matrix costs less than further passes
LARGE_ENTRIES = 2**26  # smaller data takes a fraction of a second either way
_WIDE = 2  # times as wide as high; the transpose has to pay for the further read of R


def is_large(A: Standardized) -> bool:
    """Tell whether shortcuts, such as float32 products, save enough to give up the last digits."""
    return A.shape[0] * A.shape[1] >= LARGE_ENTRIES


def suits_gram(A: Standardized) -> bool:
    """Tell whether AᴴA is small, and can be summed block by block."""
    return A.shape[1] <= MOST_GRAM_COLUMNS and A.has_whole_rows


def prefers_transpose(A: Standardized) -> bool:
    """Tell whether Aᵀ is cheaper to compress, since either way grows with the width."""
    height, width = A.shape
    return not suits_gram(A) and (suits_gram(A.T) or width > _WIDE * height)
