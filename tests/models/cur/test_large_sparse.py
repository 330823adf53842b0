"""The shortcuts for large sparse data, against NumPy on the dense matrix."""

import numpy as np
import pytest
import scipy.sparse as sp

import dcur
from dcur.engine import chunks
from dcur.linalg.corrected import Corrected
from dcur.linalg.count_sketch import fold, fold_into
from dcur.linalg.projection import PanelBasis
from dcur.passes import routes


def counts(shape, dtype=np.float32, density=0.2):
    return sp.random_array(shape, density=density, rng=0, format="csr", dtype=dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize(("rows", "offset"), [(5, 9), (100, 0), (100, 37)])
def test_a_dense_fold_is_the_fold_of_the_dense_block(rows, offset, dtype):
    block = counts((rows, 30), dtype)
    before = block.toarray()
    found = fold_into(np.full((11, 30), np.nan, dtype), block, offset, 3)
    np.testing.assert_allclose(found, fold(before, 11, offset, 3), atol=1e-5)
    np.testing.assert_array_equal(block.toarray(), before)


def test_csr_is_labelled_and_unfolded_without_a_copy_of_its_values(monkeypatch):
    monkeypatch.setattr(chunks, "_RUN_ENTRIES", 100)
    values = counts((50, 200)).toarray()
    values[[0, 7, 8, 49]] = 0
    matrix = sp.csr_array(values)
    labelled = chunks.to_coo(matrix)
    np.testing.assert_array_equal(labelled.coords, np.nonzero(values))
    unfolded = chunks.unfold(labelled, [0], [1])
    assert np.shares_memory(unfolded.data, matrix.data)
    np.testing.assert_array_equal(unfolded.toarray(), values)
    np.testing.assert_array_equal(chunks.unfold(labelled, [1], [0]).toarray(), values.T)


def test_entries_in_order_of_rows_alone_are_sorted_and_left_as_they_were():
    columns = np.arange(20, dtype=np.int32)[::-1].copy()
    values = np.arange(20.0)
    matrix = chunks.unfold_entries([np.zeros(20, np.int32), columns], values, (1, 20), [0], [1])
    np.testing.assert_array_equal(matrix.data, np.arange(20)[::-1])
    np.testing.assert_array_equal(values, np.arange(20))


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(("offset", "size"), [(0, 1), (1e4, 1), (0, 1e-30)])
def test_a_rough_projection_keeps_six_digits(offset, size, dtype):
    values = counts((300, 40), dtype).toarray().astype(np.result_type(dtype, float)) * size
    values[:, 20] += offset
    mean = values.mean(axis=0)
    block = Corrected(sp.csr_array(values), np.ones((300, 1)), mean[:, None])
    values -= mean
    basis = PanelBasis(values[:, :5].copy(), values.dtype, rough=True)
    inside, outside = basis.project(block, np.linalg.norm(values) ** 2)
    np.testing.assert_allclose(inside, basis.basis.conj().T @ values, atol=1e-5 * size)
    expected = np.linalg.norm(values - basis.basis @ inside) ** 2
    np.testing.assert_allclose(outside, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"center": "dim_0"}, {"center": "dim_0", "scale": "dim_0"}]
)
def test_the_stated_error_is_exact_with_all_shortcuts(monkeypatch, options):
    monkeypatch.setattr(routes, "LARGE_ENTRIES", 0)
    matrix = counts((2000, 1400))
    values = matrix.toarray().astype(float)
    fit = dcur.cx(matrix, 5, **options)
    if "center" in options:
        values -= values.mean(axis=0)
    if "scale" in options:
        values /= values.std(axis=0)
    basis, _ = np.linalg.qr(values[:, fit.indices["dim_1"]])
    expected = np.linalg.norm(values - basis @ (basis.T @ values)) / np.linalg.norm(values)
    assert fit.error == pytest.approx(expected, rel=1e-7)
