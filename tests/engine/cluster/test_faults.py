"""Faults either change nothing or get a clear message."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Status, get_worker

import dcur
from dcur.engine.cluster import health
from dcur.store.export import export
from tests.engine.cluster.support import (
    WITHOUT_DCUR,
    ReadLog,
    assert_same_fit,
    cube,
    local_cluster,
    scheduler_process,
    tapped,
    wait_until,
    worker_process,
)


@pytest.fixture
def no_workers():
    with local_cluster(0) as cluster, Client(cluster) as client:
        yield client


def waiting(timeout):
    return dask.config.set({"dcur.cluster.timeout": timeout})


def test_a_worker_killed_in_a_pass_or_a_save_changes_nothing(tmp_path):
    trigger = tmp_path / "trigger"

    def die_once(block_id):
        if block_id == (2, 0, 0) and trigger.exists():
            trigger.unlink()
            os.kill(os.getpid(), signal.SIGKILL)

    expected = dcur.cur(cube(), 4)
    with local_cluster(2) as cluster, Client(cluster):
        trigger.touch()
        fit = dcur.cur(tapped(cube(), die_once), 4)
        assert not trigger.exists()
        trigger.touch()
        fit.save(tmp_path / "fit.zarr")
        assert not trigger.exists()
    assert_same_fit(fit, expected)
    np.testing.assert_array_equal(dcur.load(tmp_path / "fit.zarr").C, expected.C)


def test_workers_that_join_late_change_nothing(no_workers, tmp_path):
    log, address = ReadLog(tmp_path / "reads"), no_workers.scheduler.address

    def hold_until_two_read(block_id):
        log(block_id)
        wait_until(lambda: len(set(log.readers)) == 2)

    with waiting("2 minutes"), ThreadPoolExecutor() as pool:
        fitting = pool.submit(dcur.cur, tapped(cube(), hold_until_two_read), 4)
        wait_until(lambda: no_workers.cluster.scheduler.tasks)
        with worker_process(address):
            wait_until(lambda: log.readers)
            with worker_process(address):
                fit = fitting.result()
    with dask.config.set(scheduler="threads"):
        assert_same_fit(fit, dcur.cur(cube(), 4))


def test_an_adaptive_cluster_is_asked_for_a_worker():
    expected = dcur.cur(cube(), 4)
    with local_cluster(0, processes=False) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=100)
        assert_same_fit(dcur.cur(cube(), 4), expected)


def test_no_workers(no_workers):
    message = r"has had no workers for 0\.3 s.*dcur\.cluster\.timeout"
    with waiting("300ms"), pytest.raises(dcur.InputError, match=message):
        dcur.cur(cube(), 4)
    wait_until(lambda: not no_workers.cluster.scheduler.tasks)


@pytest.mark.parametrize(
    ("allowed", "message"), [(3, "has had no workers"), (0, "Workers keep dying.*smaller chunks")]
)
def test_the_last_worker_dies(no_workers, allowed, message):
    no_workers.cluster.scheduler.allowed_failures = allowed
    data = tapped(cube(), lambda block_id: os.kill(os.getpid(), signal.SIGKILL))
    with worker_process(no_workers.scheduler.address):
        no_workers.wait_for_workers(1)
        with waiting("2s"), pytest.raises(dcur.InputError, match=message):
            dcur.cur(data, 4)


def test_paused_workers_are_an_error_once_they_run_nothing(no_workers):
    def pause(block_id):
        get_worker().loop.add_callback(setattr, get_worker(), "status", Status.paused)
        time.sleep(3)  # longer than the wait for paused workers

    with worker_process(no_workers.scheduler.address, "--memory-limit", 0):
        no_workers.wait_for_workers(1)
        started = time.monotonic()
        with waiting("200ms"), pytest.raises(dcur.InputError, match=r"paused for 2 s.*memory"):
            dcur.cur(tapped(cube(), pause), 4)
    assert time.monotonic() - started > 4


def test_a_worker_without_dcur_is_named_and_survives(no_workers):
    with worker_process(no_workers.scheduler.address, *WITHOUT_DCUR), waiting("2 minutes"):
        for _ in ("while it starts", "once it is there"):
            with pytest.raises(dcur.InputError, match=r"worker .*cannot import dcur.*Install dcur"):
                dcur.cur(cube(), 4)
        assert no_workers.submit(abs, -1).result() == 1


def test_workers_with_another_version(client):
    def set_version(version):
        dcur.__version__ = version

    client.run(set_version, "0.0.1")
    try:
        with pytest.raises(dcur.InputError, match=r"The worker at .* has dcur 0\.0\.1"):
            dcur.cur(cube(), 4)
    finally:
        client.run(set_version, dcur.__version__)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_a_scheduler_that_dies_or_freezes(fault):
    with scheduler_process() as (address, scheduler), ThreadPoolExecutor() as pool:
        client = Client(address)
        with waiting("1s" if fault == signal.SIGSTOP else "2 minutes"):
            if fault == signal.SIGSTOP:
                scheduler.send_signal(fault)
            fitting = pool.submit(dcur.cur, cube(), 4)
            if fault == signal.SIGKILL:
                wait_until(lambda: client.futures)
                scheduler.send_signal(fault)
            try:
                with pytest.raises(dcur.InputError, match=r"scheduler at .* does not answer"):
                    fitting.result(60)
            finally:
                scheduler.kill()
                client.close(timeout=1)


def test_the_timeout_setting():
    for value, seconds in [("2h", 7200), (45, 45), ("inf", np.inf), (None, np.inf)]:
        with waiting(value):
            assert health.timeout() == seconds
    for value in ("soon", "", 0, -1, [1]):
        with waiting(value), pytest.raises(dcur.InputError, match="set it to a time"):
            health.timeout()


@pytest.fixture
def only_here(client, tmp_path, monkeypatch):
    """A path that leads to a folder in this process only, as if workers had another disk."""
    if not Path("/proc/self/cwd").exists():
        pytest.skip("needs /proc")
    monkeypatch.chdir(tmp_path)
    return Path("/proc/self/cwd")


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "open_store",
    [
        dcur.open,
        lambda path: da.from_zarr(path, "cube"),
        lambda path: da.from_zarr(path, "cube", inline_array=True) + 1,
        lambda path: xr.open_zarr(path, consolidated=False).cube,
    ],
)
def test_workers_that_cannot_see_a_zarr_store(open_store, zarr_format, only_here):
    cube().compute().to_zarr(only_here / "cube.zarr", consolidated=False, zarr_format=zarr_format)
    data = open_store(only_here / "cube.zarr")
    with pytest.raises(dcur.InputError, match=r"cannot see the Zarr array .*cube\.zarr"):
        dcur.cur(data, 4)
    with dask.config.set(scheduler="threads"):
        fit = dcur.cur(data, 4)
    with pytest.raises(dcur.InputError, match="cannot see"):
        fit.save(only_here / "fit.zarr")
    assert os.listdir(only_here) == ["cube.zarr"]


def test_an_opened_store_is_guarded_outside_a_fit_too(only_here):
    cube().compute().to_zarr(only_here / "cube.zarr", consolidated=False)
    with pytest.raises(dcur.InputError, match="every worker must see it"):
        dcur.slab_norms(dcur.open(only_here / "cube.zarr")).compute()


@pytest.mark.parametrize("name", ["cube.nc", "cube.npy"])
def test_workers_that_cannot_see_a_file(name, only_here):
    values = cube().compute()
    values.to_netcdf(only_here / name) if name == "cube.nc" else np.save(only_here / name, values)
    with pytest.raises(dcur.InputError, match="every worker must see it"):
        dcur.cur(dcur.open(only_here / name), 4)


def test_workers_that_cannot_see_a_file_that_xarray_opened(only_here):
    cube().compute().to_netcdf(only_here / "cube.nc")
    with pytest.raises(dcur.InputError, match=r"A worker cannot see .*cube\.nc"):
        dcur.cur(xr.open_dataarray(only_here / "cube.nc", chunks={}), 4)


def test_scattered_data_that_is_gone(client):
    future = client.scatter(np.eye(4))
    data = da.from_delayed(future, (4, 4), float)
    future.cancel()
    wait_until(lambda: not client.cluster.scheduler.tasks)
    with pytest.raises(dcur.InputError, match="load it again"):
        dcur.cur(data, 2)


def test_workers_that_cannot_see_the_output(only_here, monkeypatch):
    monkeypatch.setattr(Path, "resolve", lambda path: path)
    fit = dcur.cur(cube(), 4)
    for target in (only_here / "out" / "fit.zarr", "memory://out/fit.zarr"):
        with pytest.raises(dcur.InputError, match="cannot see the store being written"):
            fit.save(target)
        with pytest.raises(dcur.InputError, match=r"does not exist|did not finish"):
            dcur.load(target)
    with pytest.raises(dcur.InputError, match="cannot see the file being written"):
        export(fit.reconstruct(), str(only_here / "out" / "cube.nc"), False)
    assert os.listdir(only_here / "out") == []
