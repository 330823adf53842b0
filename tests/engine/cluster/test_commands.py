"""``--scheduler`` and ``--workers``."""

import json
import os
import re
import signal
import socket
from subprocess import PIPE

import numpy as np
import psutil
import pytest
import zarr
from distributed import Security

import dcur
from dcur.cli.cluster import running
from tests.engine.cluster.support import (
    DCUR,
    HOST,
    VALUES,
    cube,
    process,
    run,
    scheduler_process,
    wait_until,
    worker_process,
)

pytestmark = pytest.mark.end_to_end


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "cube.npy", VALUES)
    return tmp_path / "cube.npy"


def assert_fit_on_cluster(ran, store):
    assert ran.returncode == 0, ran.stderr
    assert ran.stderr.startswith("done in")
    record, expected = json.loads(ran.stdout), dcur.cur(VALUES, 4)
    assert record["provenance"]["core_built_on"] == "scheduler"
    np.testing.assert_equal(record["indices"], expected.indices)
    np.testing.assert_allclose(dcur.load(store).reconstruct(), expected.reconstruct())


def test_workers(source, tmp_path):
    flags = ["--rank", 4, "--json", "-o", "fit.zarr", "--workers", 1]
    assert_fit_on_cluster(
        run([*DCUR, "fit", source.name, *flags], cwd=tmp_path), tmp_path / "fit.zarr"
    )


def test_a_scheduler_behind_tls(source, tmp_path):
    security, env = Security.temporary(), dict(os.environ)
    (tmp_path / "cert.pem").write_text(security.tls_ca_file)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    env["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    env["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = str(tmp_path / "cert.pem")
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        for part in ("cert", "key"):
            env[f"DASK_DISTRIBUTED__COMM__TLS__{role}__{part.upper()}"] = f"{tmp_path}/{part}.pem"
    with (
        scheduler_process(protocol="tls", env=env) as (address, _),
        worker_process(address, "--protocol", "tls", env=env),
    ):
        flags = ["--rank", 4, "--json", "-o", "fit.zarr", "--scheduler", address]
        ran = run([*DCUR, "fit", source.name, *flags], env, cwd=tmp_path)
    assert_fit_on_cluster(ran, tmp_path / "fit.zarr")


def test_an_unreachable_scheduler(source):
    with socket.socket() as reserved:
        reserved.bind((HOST, 0))
        address = f"tcp://{HOST}:{reserved.getsockname()[1]}"
        command = [*DCUR, "fit", source, "--rank", 4, "--scheduler", address]
        ran = run(command, {"DASK_DCUR__CLUSTER__TIMEOUT": "1s"})
    assert ran.returncode == 2
    (message,) = ran.stderr.splitlines()
    assert f"Cannot reach a Dask scheduler at {address} within 1 s" in message


def test_bad_data_on_workers_gets_one_line(tmp_path):
    cube().to_zarr(tmp_path / "cube.zarr", consolidated=False)
    (tmp_path / "cube.zarr/cube/c/1/0/0").write_bytes(b"damaged")
    ran = run([*DCUR, "fit", tmp_path / "cube.zarr", "--rank", 4, "--workers", 1])
    assert ran.returncode == 2
    (message,) = ran.stderr.splitlines()
    assert "cube.zarr: cannot read" in message


@pytest.mark.parametrize(
    ("scheduler", "workers", "message"),
    [
        (f"{HOST}:1", 1, "not both"),
        (None, 0, "1 or more"),
        ("", None, "takes an address"),
        (HOST, None, "takes an address"),
        (f"tcp://{HOST}:port", None, "takes an address"),
        (f"pigeon://{HOST}:1", None, "takes an address"),
    ],
)
def test_bad_flags(scheduler, workers, message):
    with pytest.raises(dcur.InputError, match=message), running(scheduler, workers):
        pass


@pytest.fixture
def endless(tmp_path):
    """A long fit: 100 GB of fill values, in 4,000 chunks."""
    sizes = {"shape": (200_000_000, 128), "chunks": (50_000, 128)}
    zarr.create_array(tmp_path / "a.zarr", dtype="f4", fill_value=1, **sizes)
    return [*DCUR, "fit", tmp_path / "a.zarr", "--rank", 1, "-o", tmp_path / "fit.zarr"]


@pytest.fixture
def interruptible():
    """A shell's background job ignores SIGINT, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def is_alive(member):
    try:
        return member.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("moment", ["starting", "working"])
def test_ctrl_c_leaves_no_process(endless, moment, tmp_path):
    screen, command = tmp_path / "screen", [*endless, "--workers", 1]
    terminal = {**os.environ, "FORCE_COLOR": "1", "TERM": "xterm"}
    with (
        screen.open("w") as stderr,
        process(command, stderr=stderr, env=terminal, start_new_session=True) as started,
    ):
        leader = psutil.Process(started.pid)
        # The children are the worker and Python's resource tracker.
        wait_until(lambda: len(leader.children()) == 2)
        if moment == "working":
            wait_until(lambda: re.search(r"[1-9]\d*/4000", screen.read_text(errors="ignore")))
        family = [leader, *leader.children(recursive=True)]
        sockets = [link for member in family for link in member.net_connections()]
        os.killpg(started.pid, signal.SIGINT)  # as a terminal does
        assert started.wait(120) == 130
    assert not re.search("Traceback|Error|Warning", screen.read_text())
    wait_until(lambda: not any(map(is_alive, family)), 10)
    assert {link.laddr.ip for link in sockets} == {HOST}
    assert sorted(os.listdir(tmp_path)) == ["a.zarr", "screen"]


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_cancels_the_work_on_a_shared_cluster(endless, number, client):
    scheduler = client.cluster.scheduler
    with process([*endless, "--scheduler", scheduler.address], stderr=PIPE) as started:
        wait_until(lambda: len(scheduler.tasks) > 1000)
        started.send_signal(number)
        assert started.communicate(timeout=120)[1] == ""
        assert started.returncode == 128 + number
    wait_until(lambda: not scheduler.tasks)
    assert client.submit(abs, -1).result() == 1
