"""The files in deploy/ and docker-compose.yml. No container is started."""

import json
import os
import re
import shlex
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import typer
import yaml
from distributed import Client

import dcur
from dcur.cli import app
from tests.engine.cluster.support import HOST, VALUES, free_port, process, run, wait_until

ROOT = Path(__file__).parents[3]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_compose_accepts_the_file():
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose: apt-get install docker-compose")
    ran = run(["docker-compose", "--profile", "notebook", "config"], cwd=ROOT)
    assert ran.returncode == 0, ran.stderr
    assert set(yaml.safe_load(ran.stdout)["services"]) == set(SERVICES)


def test_services_are_unprivileged_and_publish_on_loopback_only():
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert published == [f"{HOST}:8787:8787", f"{HOST}:8888:8888"]
    for service in SERVICES.values():
        assert service["user"] == "1000:1000"
        assert service["volumes"] == ["data:/data"]
    assert not {"ports", "container_name"} & set(SERVICES["worker"])  # either would stop --scale
    assert "token" not in SERVICES["notebook"]["command"].lower()  # so it cannot be turned off


@pytest.fixture
def installed(tmp_path):
    """The environment of a wheel built from just the files that the Dockerfile copies."""
    stage = (ROOT / "deploy/Dockerfile").read_text().split("\nFROM")[1]
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for line in re.findall(r"^COPY (.*) \S+$", stage, re.MULTILINE):
        for name in line.split():
            assert f"!{name}" in (ROOT / ".dockerignore").read_text().split()
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    built = run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source])
    assert built.returncode == 0, built.stderr
    (wheel,) = (source / "dist").glob("*.whl")
    pip = run(
        [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "-t", site, wheel]
    )
    assert pip.returncode == 0, pip.stderr
    path = os.pathsep.join(
        [str(site / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    return {**os.environ, "PATH": path, "PYTHONPATH": str(site), "NO_PROXY": HOST}


def test_the_compose_commands_run_the_demo_from_the_wheel(installed, tmp_path):
    volume = tmp_path / "volume"
    volume.mkdir()
    ports = {port: str(free_port()) for port in ("8786", "8787", "8790")}

    def on_loopback(command):
        text = command if isinstance(command, str) else shlex.join(command)
        text = re.sub(r"\$\{\w+:-(\w+)\}", r"\1", text)
        text = re.sub("|".join(ports), lambda port: ports[port[0]], text)
        text = text.replace("0.0.0.0", HOST).replace("//scheduler:", f"//{HOST}:")
        return shlex.split(text.replace("/data/", f"{volume}/"))

    def succeeds(command):
        return run(command, installed, cwd=volume).returncode == 0

    assert succeeds(["python", "-c", f"import dcur; assert '{tmp_path}/site' in dcur.__file__"])
    with ExitStack() as stack:
        for name, flags in [("scheduler", []), ("worker", ["--host", HOST])]:
            check = on_loopback(SERVICES[name]["healthcheck"]["test"][1:])
            assert not succeeds(check)
            command = [*on_loopback(SERVICES[name]["command"]), *flags]
            stack.enter_context(process(command, env=installed, cwd=volume))
            wait_until(lambda check=check: succeeds(check))
        job = run([*on_loopback(SERVICES["demo"]["command"]), "--json"], installed, cwd=volume)
        tasks_run = stack.enter_context(Client(f"{HOST}:{ports['8786']}")).run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.n_tasks
        )
    assert job.returncode == 0, job.stderr
    assert "Warning" not in job.stderr
    assert tasks_run > 0
    fit, scene = dcur.load(volume / "demo.zarr"), dcur.datasets.indian_pines()
    assert fit.provenance["core_built_on"] == "scheduler"
    assert fit.measure_error(scene) == pytest.approx(json.loads(job.stdout)["error"])
    assert fit.error < 1.5 * fit.svd_error


def test_the_slurm_example_with_a_stand_in_for_sbatch(tmp_path):
    pytest.importorskip("dask_jobqueue")
    scripts = {
        "sbatch": 'cp "$1" job.sh; setsid bash job.sh >job.log 2>&1 & echo Submitted batch job $!',
        "scancel": 'kill -s KILL -- "-$1"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    np.save(tmp_path / "cube.npy", VALUES)
    env = {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "DASK_JOBQUEUE__SLURM__INTERFACE": "lo",
        "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": repr(["--dashboard-address", f"{HOST}:0"]),
    }
    flags = ["--rank", 4, "--jobs", 1, "--cores", 1]
    script = ROOT / "deploy/slurm.py"
    ran = run([sys.executable, script, "cube.npy", "fit.zarr", *flags], env, cwd=tmp_path)
    assert ran.returncode == 0, ran.stderr
    assert f"tls://{HOST}" in (tmp_path / "job.sh").read_text()
    fit = dcur.load(tmp_path / "fit.zarr")
    assert fit.provenance["core_built_on"] == "scheduler"
    np.testing.assert_equal(fit.indices, dcur.cur(VALUES, 4).indices)


def test_the_kubernetes_job_is_a_valid_command_for_its_own_cluster():
    job = yaml.safe_load((ROOT / "deploy/kubernetes.yaml").read_text())
    (container,) = job["spec"]["job"]["spec"]["containers"]
    _, name, *arguments = container["args"]
    parsed = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert parsed["scheduler"] == "$(DASK_SCHEDULER_ADDRESS)"
    selector = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == job["metadata"]["name"]
