"""The files in deploy/ and docker-compose.yml. tests/containers runs them."""

import re
import shutil
from pathlib import Path

import pytest
import typer
import yaml

from dcur.cli import app
from tests.engine.cluster.support import HOST, run

ROOT = Path(__file__).parents[3]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def with_defaults(text):
    return re.sub(r"\$\{\w+:-(\w+)\}", r"\1", text)


def test_compose_accepts_the_file():
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose: apt-get install docker-compose")
    ran = run(["docker-compose", "--profile", "notebook", "config"], cwd=ROOT)
    assert ran.returncode == 0, ran.stderr
    assert set(yaml.safe_load(ran.stdout)["services"]) == set(SERVICES)


def test_services_are_unprivileged_and_publish_on_loopback_only():
    published = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert list(map(with_defaults, published)) == [f"{HOST}:8787:8787", f"{HOST}:8888:8888"]
    for service in SERVICES.values():
        assert service["user"] == "1000:1000"
        assert service["volumes"] == ["data:/data"]
    assert not {"ports", "container_name"} & set(SERVICES["worker"])  # either would stop --scale
    assert "token" not in SERVICES["notebook"]["command"].lower()  # so it cannot be turned off


def test_the_kubernetes_job_is_a_valid_command_for_its_own_cluster():
    job = yaml.safe_load((ROOT / "deploy/kubernetes.yaml").read_text())
    (container,) = job["spec"]["job"]["spec"]["containers"]
    _, name, *arguments = container["args"]
    parsed = typer.main.get_command(app).commands[name].make_context(name, arguments).params
    assert parsed["scheduler"] == "$(DASK_SCHEDULER_ADDRESS)"
    selector = job["spec"]["cluster"]["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == job["metadata"]["name"]
