"""Runs of chunks, reading ahead, and inputs that are derived or annotated."""

import threading

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import dcur
from dcur.engine.reading.ahead import ahead
from tests.support import Counted, Tasks, low_rank, separate_blocks

VALUES = low_rank((400, 12), 4, noise=0.05)


@pytest.mark.parametrize("chunks", [(4, 12), (8, 6)])
def test_runs_change_the_number_of_tasks_and_nothing_else(chunks):
    fits, counts, reads = [], [], []
    for most in (8192, 8):
        data = Counted(VALUES, chunks)
        with separate_blocks(), dask.config.set({"dcur.blocks.tasks": most}), Tasks() as tasks:
            fits.append(dcur.cur(data.lazy * 2, 3))
        counts.append(tasks.most)
        reads.append(sorted(data.corners))
    np.testing.assert_array_equal(fits[0].U, fits[1].U)
    assert fits[0].provenance == fits[1].provenance
    assert reads[0] == reads[1]
    assert counts[1] < counts[0] / 5


def test_a_million_chunks_make_a_small_graph():
    def read():
        raise EOFError

    data = da.map_blocks(read, chunks=((10**5,) * 10**6, (200,)), meta=np.zeros((0, 0), "f4"))
    with Tasks() as tasks, pytest.raises(EOFError):
        dcur.cur(data, 4)
    assert 1000 < tasks.most < 11_000


def test_reads_go_ahead_within_their_window():
    threes = [threading.Barrier(3, timeout=60) for _ in range(3)]
    begun = []

    def call(number):
        begun.append(number)
        threes[number // 3].wait()
        return number

    calls = (lambda number=number: call(number) for number in range(9))
    for expected, number in enumerate(ahead(calls, 4)):
        assert number == expected
        assert len(begun) <= number + 5


@pytest.mark.parametrize("method", ["auto", "cross"])
def test_the_mean_in_a_derived_input_is_computed_once_and_counted(method):
    data = Counted(VALUES, (40, 4))
    fit = dcur.cur(data.lazy - data.lazy.mean(), 3, method=method)
    assert fit.provenance["passes"] == pytest.approx(data.passes, 0.01)
    assert 1 < data.passes <= 2


def test_retries_hold_on_a_cluster(tmp_path):
    def fails_once(chunk):
        if not (tmp_path / "failed").exists():
            (tmp_path / "failed").touch()
            raise OSError("a passing fault")
        return chunk

    plain = da.from_array(VALUES, (200, 12))
    with dask.annotate(retries=2):
        data = plain.map_blocks(fails_once, meta=plain)
    local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with Client(n_workers=1, processes=False, **local):
        assert dcur.cur(data, 3).error == pytest.approx(dcur.cur(plain, 3).error)
    assert (tmp_path / "failed").exists()
