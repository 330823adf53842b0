"""What reaches the client and the scheduler follows the small factors, not the data."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from tornado.iostream import IOStream

import dcur
from tests.engine.cluster.support import assert_same_fit

HEIGHT = 300_000


def dense_chunk(block_id=None):
    rng, right = (np.random.default_rng(seed) for seed in (block_id[0] + 1, 0))
    return rng.random((HEIGHT // 2, 4)) @ right.random((4, 8)) + rng.random((HEIGHT // 2, 8)) / 99


def sparse_chunk(block_id=None):
    return sp.csr_array(dense_chunk(block_id))


def tall(make):
    meta = sp.csr_array((0, 0)) if make is sparse_chunk else np.zeros((0, 0))
    return da.map_blocks(make, chunks=((HEIGHT // 2,) * 2, (8,)), meta=meta)


@pytest.fixture
def received(monkeypatch):
    sizes, read = [], IOStream.read_from_fd

    def counted(stream, buffer):
        sizes.append((count := read(stream, buffer)) or 0)
        return count

    monkeypatch.setattr(IOStream, "read_from_fd", counted)
    return sizes


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (sparse_chunk, {"rank": 3}),
        (dense_chunk, {"rank": 3, "method": "maxvol"}),
        (dense_chunk, {"tol": 0.05, "method": "greedy", "center": "dim_0"}),
    ],
)
def test_not_one_slab_arrives(make, options, received, client, tmp_path):
    fit = dcur.cur(tall(make), **options)
    fit.save(tmp_path / "fit.zarr")
    assert 0 < sum(received) < 8 * HEIGHT
    with dask.config.set(scheduler="threads"):
        expected = dcur.cur(tall(make), **options)
        xr.testing.assert_allclose(dcur.load(tmp_path / "fit.zarr").U, expected.U)
    assert_same_fit(fit, expected)
    assert fit.provenance == {**expected.provenance, "core_built_on": "scheduler"}


def test_a_worker_directs_a_search_of_persisted_data_and_errors_keep_their_labels(client):
    data = xr.DataArray(tall(dense_chunk).persist(), dims=("site", "band"))
    with dask.config.set(scheduler="threads"):
        expected = dcur.cur(data.copy(data=tall(dense_chunk)), 2, method="cross")
    assert_same_fit(dcur.cur(data, 2, method="cross"), expected)
    with pytest.raises(dcur.InputError, match=r"infinite.*site"):
        dcur.cur(data * np.inf, 2, method="cross")
