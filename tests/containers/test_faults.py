"""A fault between hosts ends in the same result or a clear error, and the old store still loads.

The tests share one cluster, and each leaves it whole.
"""

import time

import pytest

from tests.containers.hosts import Network, source
from tests.containers.jobs import Job, Site

STEPS = ("pass", "save")


@pytest.fixture(scope="module")
def shared_site(images, tmp_path_factory):
    with Network(images) as network:
        yield Site(network, tmp_path_factory.mktemp("faults"))


@pytest.fixture
def site(shared_site):
    started, cluster = time.time(), shared_site.cluster
    yield shared_site
    for host in (cluster.scheduler, *cluster.workers.values()):
        print(f"---- {host.container}\n{host.logs('--since', started)}")


@pytest.mark.parametrize("on_s3", [False, True], ids=["disk", "s3"])
def test_a_worker_is_killed(site, on_s3):
    job = Job(site, on_s3=on_s3)
    for step in STEPS:
        worker = site.cluster.workers[job.halt_in(step)]
        worker.docker("kill")
        job.finish(step)
        worker.docker("start")
    job.assert_succeeds()


def test_a_worker_is_paused_and_wakes_after_the_others_have_done_its_work(site):
    job = Job(site)
    for step in STEPS:
        worker = site.cluster.workers[job.halt_in(step)]
        worker.docker("pause")
        job.order(step)
        job.finish(step)
        worker.docker("unpause")
    site.cluster.await_workers()
    job.assert_succeeds()


@pytest.mark.parametrize("until_given_up", [False, True], ids=["briefly", "for long"])
def test_a_worker_is_cut_off_and_reconnected(site, until_given_up):
    job = Job(site)
    for step in STEPS:
        with site.network.without(site.cluster.workers[job.halt_in(step)]):
            if until_given_up:
                job.finish(step)
            job.order(step)
            time.sleep(3)  # the worker finishes its task, and cannot say so
        job.finish(step)
    site.cluster.await_workers()
    job.assert_succeeds()


def test_a_worker_passes_its_memory_limit(site):
    job = Job(site)
    for step in STEPS:
        worker = site.cluster.workers[job.halt_in(step)]
        before = worker.logs().count("exceeded 95% memory budget")
        job.order(step, "overflow")
        job.finish(step)
        assert worker.logs().count("exceeded 95% memory budget") > before
    job.assert_succeeds()


def test_a_chunk_fits_in_no_worker(site):
    job = Job(site)
    job.pass_through("pass")
    job.halt_in("save")
    job.order("save", "overflow always")
    job.assert_fails("If memory ran out, use smaller chunks")


def test_the_last_worker_stays_paused_for_lack_of_memory(site):
    site.cluster.await_workers()
    job, workers = Job(site, env={"DASK_DCUR__CLUSTER__TIMEOUT": "5s"}), site.cluster.workers
    holder = job.halt_in("pass")
    for name in set(workers) - {holder}:
        workers[name].docker("kill")
    job.order("pass", "leak")
    job.allow("save")  # the leaking task may be the last of the pass
    job.assert_fails("paused for 50 s, for lack of memory")
    workers[holder].docker("kill")
    for worker in workers.values():
        worker.docker("start")


def test_the_scheduler_is_restarted(site):
    job = Job(site, on_s3=True)
    for count, step in enumerate(STEPS):
        job.pass_through(*STEPS[:count])
        job.halt_in(step)
        site.cluster.scheduler.docker("kill")
        site.cluster.scheduler.docker("start")
        job.order(step)
        job.assert_fails("The scheduler at tcp://scheduler:8786")
        job.start_again()
    job.pass_through(*STEPS)
    job.assert_succeeds()


def test_the_client_and_a_worker_are_on_a_slow_link(site):
    link = ["python", "-c", source("slow_link.py"), 0.1, 1e6, "scheduler:8786", "far:9000"]
    relay = site.cluster.start("relay", *link)
    relay.await_log("listening")
    addresses = ["--listen-address", "tcp://0.0.0.0:9000", "--contact-address", "tcp://relay:9000"]
    site.cluster.add_worker("far", "tcp://relay:8786", *addresses)
    job = Job(site, env={"DASK_SCHEDULER_ADDRESS": "tcp://relay:8786"})
    job.pass_through(*STEPS)
    job.assert_succeeds()
    assert "relayed to far" in relay.logs()
    site.cluster.workers.pop("far").docker("stop")
