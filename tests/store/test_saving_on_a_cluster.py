"""Sparse slabs go from the workers to the store."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from distributed import Client
from distributed.comm import tcp

import dcur
from tests.engine.cluster.support import local_cluster

PANELS, WIDTH = 4, 6


@pytest.fixture
def received(monkeypatch):
    """The size of each message to this process, which holds the client and the scheduler."""
    sizes, decode = [], tcp.from_frames

    def counted(frames, *args, **options):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return decode(frames, *args, **options)

    monkeypatch.setattr(tcp, "from_frames", counted)
    with local_cluster(1) as cluster, Client(cluster):
        yield sizes


def sparse_data(height):
    def panel(block_id=None):
        values = np.random.default_rng(block_id[0]).random((height, WIDTH))
        return sp.csr_array(values * (values > 0.5) * (block_id[0] != 1))

    sizes = ((height,) * PANELS, (WIDTH,))
    return da.map_blocks(panel, chunks=sizes, meta=sp.csr_array((0, 0))), panel


def test_the_bytes_that_reach_client_and_scheduler_do_not_follow_the_data(received, tmp_path):
    saving = []
    for height in (20_000, 200_000):
        data, panel = sparse_data(height)
        fit = dcur.cx(data, 3)
        received.clear()
        fit.save(tmp_path / "fit.zarr", overwrite=True)
        saving.append(sum(received))
    received.clear()
    fit.C.compute()
    gathering = sum(received)
    print(f"saving: {saving[0]:,} and {saving[1]:,} bytes; gathering C: {gathering:,}")
    # Heartbeats count too, and their number goes with the time taken.
    assert max(saving) < gathering / 50
    expected = sp.vstack([panel((number, 0)) for number in range(PANELS)]).toarray()
    slabs = dcur.load(tmp_path / "fit.zarr").C.data.todense()
    np.testing.assert_array_equal(slabs, expected[:, fit.indices["dim_1"]])
