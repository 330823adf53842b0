import numpy as np
import pytest


class Draws:
    """Seeded random matrices of one type."""

    def __init__(self, seed, dtype):
        self.rng = np.random.default_rng(seed)
        self.dtype = np.dtype(dtype)

    def size(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def normal(self, *shape):
        real, imaginary = self.rng.standard_normal((2, *shape))
        return real + 1j * imaginary if self.dtype.kind == "c" else real

    def with_values(self, rows, columns, values):
        """Return a matrix with these singular values, and random singular vectors."""
        left = np.linalg.qr(self.normal(rows, len(values)))[0]
        right = np.linalg.qr(self.normal(columns, len(values)))[0]
        return (left * values) @ right.conj().T


@pytest.fixture(params=[(0, float), (1, float), (2, float), (3, complex), (4, complex)], ids=str)
def draw(request):
    return Draws(*request.param)
