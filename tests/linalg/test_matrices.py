"""Each operation gives NumPy's answer on dense, sparse and corrected matrices of random shapes."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from dcur.linalg import matrices
from dcur.linalg.corrected import Corrected
from dcur.linalg.count_sketch import fold
from dcur.linalg.factor import gram, triangular
from dcur.linalg.matrices import dense

pytestmark = pytest.mark.parametrize("kind", ["rows", "columns", "strided", "sparse", "corrected"])


def example(draw, kind, rows, columns):
    """Return a matrix of this kind, and the same values as a plain array."""
    values = draw.normal(rows, columns) * (draw.rng.random((rows, columns)) < 0.4)
    if kind == "sparse":
        return sp.csr_array(values), values
    if kind == "corrected":
        left = draw.normal(rows, 2)
        right = draw.normal(columns, 2)
        return Corrected(sp.csr_array(values), left, right), values - left @ right.T
    if kind == "strided":
        return np.repeat(values, 2, axis=1)[:, ::2], values
    return np.array(values, order="C" if kind == "rows" else "F"), values


def test_norms_and_products(draw, kind):
    matrix, values = example(draw, kind, draw.size(1, 3000), draw.size(1, 90))
    rows, columns = values.shape
    left = draw.normal(rows, 3)
    right = draw.normal(columns, 3)
    products = values.conj().T @ values
    root = triangular(matrix)
    assert matrices.energy(matrix) == pytest.approx(np.linalg.norm(values) ** 2)
    assert_allclose(matrices.row_energies(matrix), np.linalg.norm(values, axis=1) ** 2, atol=1e-10)
    assert_allclose(matrices.product(matrix, right), values @ right, atol=1e-10)
    assert_allclose(matrices.inner(left, matrix), left.conj().T @ values, atol=1e-10)
    assert_allclose(dense(matrices.adjoint(matrix)), values.conj().T, atol=1e-12)
    assert_allclose(gram(matrix), products, atol=1e-9)
    assert_allclose(root.conj().T @ root, products, atol=1e-9)


def test_rows_are_taken_from_several_matrices(draw, kind):
    parts, values = zip(*(example(draw, kind, draw.size(1, 20), 7) for _ in range(3)), strict=True)
    whole = np.vstack(values)
    rows = np.flatnonzero(draw.rng.random(len(whole)) < 0.5)
    assert_allclose(dense(matrices.take_rows(parts, rows)), whole[rows], atol=1e-12)


def test_columns_are_put_in_their_places(draw, kind):
    places = np.split(draw.rng.permutation(40), [draw.size(1, 39)])
    expected = np.empty((9, 40), draw.dtype)
    pieces = []
    for where in places:
        piece, expected[:, where] = example(draw, kind, 9, len(where))
        pieces.append((where, piece))
    assert_allclose(dense(matrices.place_columns(pieces)), expected, atol=1e-12)


def test_a_sketch_adds_each_row_to_one_other_with_a_sign(draw, kind):
    matrix, values = example(draw, kind, draw.size(1, 60), 5)
    offset = draw.size(0, 100)
    embedding = fold(np.eye(len(values)), 7, offset, seed=1)
    assert_allclose(abs(embedding), np.eye(7)[:, (offset + np.arange(len(values))) % 7])
    assert_allclose(dense(fold(matrix, 7, offset, seed=1)), embedding @ values, atol=1e-12)
