"""What large data is spared gives the answers of plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.sparse.linalg import svds

import dcur
from dcur.engine.reading.zarr_direct import DirectArray
from dcur.linalg import moments
from dcur.passes import svd as singular_vectors
from dcur.standardize.matrix import Standardized
from dcur.standardize.moments import GroupMoments
from dcur.standardize.tables import ALL, Each, GroupTable
from tests.support import low_rank, picks, separate_blocks


@pytest.mark.parametrize("dtype", ["f4", "c8"])
@pytest.mark.parametrize("mean", [300, 1000])
def test_a_large_mean_leaves_a_single_precision_gram_matrix_its_digits(dtype, mean, monkeypatch):
    values = low_rank((20_000, 40), 5, noise=0.05, dtype=dtype) + mean * (1 + np.arange(40) / 9)
    values = values.astype(dtype)
    whole = []
    monkeypatch.setattr(
        moments, "gram", lambda a, *r, gram=moments.gram, **k: whole.append(len(a)) or gram(a)
    )
    found, _ = moments.block_moments(values, 4, rough=True)
    assert len(values) not in whole
    exact = np.linalg.svd(values.astype(complex), compute_uv=False)
    seen = np.linalg.svd(found.factor(), compute_uv=False)
    assert np.linalg.norm(seen[6:]) == pytest.approx(np.linalg.norm(exact[6:]), rel=1e-3)


@pytest.mark.parametrize("with_gaps", [False, True])
def test_quick_tallies_of_awkward_columns(with_gaps):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((6400, 6)) * [1, 1e-26, 0, 1, 1e6, 1] + [1000, 0, 0.1, 0, 0, 0]
    values[::100, 3] += 1e4  # just the rows that are sampled
    gaps = (rng.random(values.shape) < [0.3, 0.3, 0.3, 0, 0.999, 1]) & with_gaps
    values = np.where(gaps, 0, values).astype("f4")
    found = GroupMoments.quickly(
        values, gaps if with_gaps else None, GroupTable(ALL, Each(6)), spread=True
    )
    known = np.ma.array(values.astype(float), mask=gaps)
    np.testing.assert_array_equal(found.count[0], known.count(axis=0))
    spread = known.std(axis=0).filled(0)
    assert (abs(found.mean[0] - known.mean(axis=0).filled(0)) <= 1e-6 * spread).all()
    np.testing.assert_allclose(found.squares[0], spread**2 * found.count[0], 1e-5)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("decay", [0.5, 4])
def test_lanczos_finds_the_singular_vectors_of_sparse_data(dtype, decay, monkeypatch):
    monkeypatch.setattr(singular_vectors, "is_large", lambda A: True)
    matrix = sp.random_array((2000, 1500), density=0.01, format="csr", dtype=dtype, random_state=0)
    matrix = (matrix @ sp.diags_array((1 + np.arange(1500.0)) ** -decay)).tocsr()
    found = singular_vectors.leading_directions(Standardized(matrix, [1]), 6, 0)
    _, values, vectors = svds(matrix, 6, random_state=0)
    order = np.argsort(-values)
    np.testing.assert_allclose(found.values, values[order], 1e-6)
    np.testing.assert_allclose(abs(vectors[order] @ found.vectors), np.eye(6), atol=1e-4)


def test_only_the_files_own_chunks_are_read_for_a_look(tmp_path, monkeypatch):
    values = low_rank((400, 20, 30), 3, noise=0.01, axis=0)
    data = xr.DataArray(values, dims=("time", "y", "x"), name="v")
    data.to_zarr(tmp_path / "a.zarr", encoding={"v": {"chunks": (2, 20, 30)}}, consolidated=False)
    opened = dcur.open(tmp_path / "a.zarr", chunks={"time": 100}).transpose("y", "x", "time")
    sizes, read = [], DirectArray.__getitem__
    monkeypatch.setattr(
        DirectArray, "__getitem__", lambda *args: sizes.append((got := read(*args)).size) or got
    )
    with separate_blocks():
        fit = dcur.cur(opened, 3, dim="time", method="deim")
        assert fit.provenance["passes"] == pytest.approx(sum(sizes) / values.size, 0.01)
        assert 2 * 600 in sizes
        through_graph = dcur.cur(opened + 0, 3, dim="time", method="deim")
    np.testing.assert_array_equal(picks(fit), picks(through_graph))
    assert fit.error == pytest.approx(through_graph.error)
    assert fit.provenance["passes"] < through_graph.provenance["passes"]
