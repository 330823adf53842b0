"""Where the core is built."""

import os
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from distributed import Client

import dcur
from dcur.engine.workers.placement import build_core
from tests.engine.cluster.support import (
    VALUES,
    WITHOUT_DCUR,
    assert_same_fit,
    cube,
    local_cluster,
    scheduler_process,
    wait_until,
)


def built_on(data=VALUES, **settings):
    with dask.config.set({f"dcur.core.{key}": value for key, value in settings.items()}):
        return dcur.cur(data, 4).provenance["core_built_on"]


def test_the_size_limit_and_the_setting_decide(client):
    assert built_on() == "scheduler"
    assert built_on(scheduler_limit="100 B") == "client"
    assert built_on(scheduler_limit="100 B", where="scheduler") == "scheduler"
    assert built_on(where="client") == "client"
    with pytest.raises(dcur.InputError, match="'auto', 'scheduler' or 'client'"):
        built_on(where="worker")


def test_a_site_that_blocks_functions_gets_the_same_fit():
    expected = dcur.cur(cube(), 4)
    blocked = {"blocked_handlers": ["run_function", "broadcast", "get_task_status"]}
    with local_cluster(1, processes=False, scheduler_kwargs=blocked) as cluster, Client(cluster):
        fit = dcur.cur(cube(), 4)
        with pytest.raises(dcur.InputError, match="blocks its run_function handler"):
            built_on(where="scheduler")
    assert fit.provenance["core_built_on"] == "client"
    assert_same_fit(fit, expected)


def test_it_is_the_scheduler_that_builds_and_it_keeps_answering(tmp_path):
    def slow_core():
        (tmp_path / "started").touch()
        while not (tmp_path / "answered").exists():
            os.sched_yield()
        return os.getpid()

    with scheduler_process() as (address, scheduler), Client(address), ThreadPoolExecutor() as pool:
        building = pool.submit(build_core, slow_core)
        try:
            wait_until((tmp_path / "started").exists)
            with Client(address, set_as_default=False) as other:
                assert other.nthreads() == {}
        finally:
            (tmp_path / "answered").touch()
        assert building.result() == (scheduler.pid, "scheduler")
        with pytest.raises(ValueError, match="invalid literal"):
            build_core(int, "core")


def test_a_scheduler_without_dcur():
    with scheduler_process(*WITHOUT_DCUR) as (address, _), Client(address):
        assert built_on() == "client"
        with pytest.raises(dcur.InputError, match=r"The scheduler at .* cannot import dcur"):
            built_on(cube())
