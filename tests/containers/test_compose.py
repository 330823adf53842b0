"""The manual's Compose page, command by command, on the real docker-compose.yml."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import urllib.error
import urllib.request
import uuid

import nbformat
import numpy as np
import pytest
import yaml
from playwright.sync_api import sync_playwright

import dcur
from tests.containers import downloads
from tests.containers.cluster import assert_holds, cube, local_fit
from tests.containers.images import CLASSIC_BUILDER
from tests.containers.support import (
    ARITHMETIC,
    DOWNLOAD_PATIENCE,
    MEMORY,
    PATIENCE,
    ROOT,
    docker,
    remove_labelled,
    run,
    wait_for,
)

PAGE = ROOT / "docs/guides/compose.md"
WORKERS = 3
LARGEST_ADDITION = 1500e6  # bytes that the image may add to its base


class Project:
    """A Compose project with a name and ports of its own, used from an empty folder."""

    def __init__(self, images, folder, env):
        self.name, self.folder = f"dcur-test-{uuid.uuid4().hex[:12]}", folder
        self.label = f"com.docker.compose.project={self.name}"
        changes = {
            "build": {"network": images.build_network},
            "mem_limit": MEMORY,
            "environment": {"DASK_DCUR__CLUSTER__TIMEOUT": f"{PATIENCE}s", **ARITHMETIC},
        }
        services = dict.fromkeys(["scheduler", "worker", "demo", "notebook"], changes)
        (folder / "changes.yml").write_text(yaml.safe_dump({"services": services}))
        self.env = {
            **env,
            **CLASSIC_BUILDER,
            "COMPOSE_FILE": f"{ROOT / 'docker-compose.yml'}:{folder / 'changes.yml'}",
            "COMPOSE_PROJECT_NAME": self.name,
            "DCUR_BASE": images.base,
            "DCUR_DASHBOARD_PORT": "0",
            "DCUR_NOTEBOOK_PORT": "0",
        }

    def run(self, command):
        ran = run(*shlex.split(command), env=self.env, cwd=self.folder, timeout=DOWNLOAD_PATIENCE)
        return ran.stdout

    def run_until(self, command, text):
        """Run a command that stays in the foreground, and press Ctrl-C once it has said this."""
        log, env = self.folder / "foreground.log", {**os.environ, **self.env}
        with log.open("w") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            started = subprocess.Popen(
                shlex.split(command), env=env, cwd=self.folder, process_group=0, **streams
            )
        try:
            wait_for(lambda: started.poll() is not None or re.search(text, log.read_text()), text)
            assert started.poll() is None, log.read_text()
            started.send_signal(signal.SIGINT)
            wait_for(lambda: not self.containers(), "the containers to stop")
            started.wait(PATIENCE)
        finally:
            if started.poll() is None:
                os.killpg(started.pid, signal.SIGKILL)
                started.wait()
        return log.read_text()

    def containers(self, *flags):
        return docker("ps", "--quiet", "--filter", f"label={self.label}", *flags).split()

    def volumes(self):
        return docker("volume", "ls", "--quiet", "--filter", f"label={self.label}").split()

    def url(self, service, port):
        published = self.run(f"docker compose port {service} {port}").strip()
        assert published.startswith("127.0.0.1:")
        return f"http://{published}"


@pytest.fixture
def project(images, download_folder, tmp_path):
    env = {}
    if run("docker", "compose", "version", check=False).returncode:
        env["DOCKER_CONFIG"] = str(downloads.compose_plugin(download_folder))
    project = Project(images, tmp_path, env)
    yield project
    remove_labelled(project.label)


@pytest.fixture
def page():
    """A browser's page, which reaches this machine only."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"],
            timeout=1000 * PATIENCE,
        )
        page = browser.new_page()
        page.set_default_timeout(1000 * PATIENCE)
        yield page
        browser.close()


def commands_on_the_page():
    blocks = re.findall(r"^```sh\n(.*?)^```", PAGE.read_text(), re.S | re.M)
    return [line.partition("#")[0].strip() for block in blocks for line in block.splitlines()]


def check_first_run(project, page, output):
    assert "Saved to /data/demo.zarr" in output
    assert not re.search("Warning|Traceback", output.partition("Saved to")[0]), output


def check_dashboard(project, page, output):
    page.goto(f"{project.url('scheduler', 8787)}/workers")
    # The table of workers is drawn from what arrives over a WebSocket.
    addresses = page.locator(".slick-cell", has_text="tcp://")
    wait_for(lambda: len(set(addresses.all_inner_texts())) == WORKERS, "the table of workers")
    page.screenshot(path=project.folder / "dashboard.png")
    page.goto("about:blank")
    (demo,) = project.containers("--all", "--filter", "label=com.docker.compose.service=demo")
    assert docker("wait", demo) == "0"


def check_second_run(project, page, output):
    assert output.count("Saved to /data/demo.zarr") == 2


def check_report(project, page, output):
    page.goto((project.folder / "demo.html").as_uri())
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) >= 3
    assert min(widths) > 100
    assert "Baumgardner" in page.inner_text("body")
    page.screenshot(path=project.folder / "report.png", full_page=True)


def check_result(project, page, output):
    scene, fit = dcur.datasets.indian_pines(), dcur.load(project.folder / "demo.zarr")
    run(sys.executable, "-m", "dcur", "demo", "-o", project.folder / "local.zarr")
    local = dcur.load(project.folder / "local.zarr")
    np.testing.assert_equal(fit.indices, local.indices)
    anomalies = scene.values - scene.values.mean(axis=(0, 1), dtype=float)
    residual = np.linalg.norm(scene.values - fit.reconstruct().values) / np.linalg.norm(anomalies)
    assert [fit.error, local.error] == pytest.approx([residual] * 2, rel=1e-6)
    assert fit.provenance["core_built_on"] == "scheduler"


def check_own_fit(project, page, output):
    project.run("docker compose cp scheduler:/data/fit.zarr .")
    assert_holds(project.folder / "fit.zarr", local_fit())
    assert all(str(band) in output for band in local_fit().indices["band"])


def check_jupyter(project, page, output):
    """Its log has the token, without which it shows nothing."""
    logs = "docker compose logs notebook"
    token = wait_for(lambda: re.search(r"token=(\w{20,})", project.run(logs)), "the token")[1]
    contents = f"{project.url('notebook', 8888)}/api/contents"
    with pytest.raises(urllib.error.HTTPError, match="403"):
        urllib.request.urlopen(contents)
    with urllib.request.urlopen(f"{contents}/data?token={token}") as listing:
        assert "demo.zarr" in [entry["name"] for entry in json.load(listing)["content"]]


def check_notebook(project, page, output):
    project.run("docker compose cp notebook:/data/cluster.ipynb .")
    cells = nbformat.read(project.folder / "cluster.ipynb", as_version=4).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert f"processes={WORKERS}" in str(outputs)
    assert re.search(r"error from the fit (\S+); measured \1\b", str(outputs))
    assert not [output for output in outputs if output.get("name") == "stderr"]


def check_stopped(project, page, output):
    assert not project.containers("--all")
    assert project.volumes()


def check_removed(project, page, output):
    assert not project.volumes()


FOREGROUND = "docker compose up --build"
CHECKS = {
    FOREGROUND: check_first_run,
    "docker compose up --build --detach": check_dashboard,
    "docker compose logs --follow demo": check_second_run,
    "docker compose cp scheduler:/data/demo.html .": check_report,
    "docker compose cp scheduler:/data/demo.zarr .": check_result,
    "docker compose run --rm demo dcur info fit.zarr": check_own_fit,
    "docker compose logs notebook": check_jupyter,
    "docker compose exec notebook jupyter execute 6-cluster.ipynb --output /data/cluster": (
        check_notebook
    ),
    "docker compose --profile notebook down": check_stopped,
    "docker compose --profile notebook down --volumes": check_removed,
}


def test_every_command_on_the_page(project, page):
    commands = commands_on_the_page()
    assert set(CHECKS) <= set(commands)
    cube().to_netcdf(project.folder / "cube.nc")
    for command in commands:
        print("$", command)
        if command == FOREGROUND:
            output = project.run_until(command, r"demo-1 exited with code")
        else:
            output = project.run(command)
        if command in CHECKS:
            CHECKS[command](project, page, output)


def test_the_image_is_small_and_whole(images, network):
    base, whole = (
        int(docker("image", "inspect", "--format", "{{.Size}}", image))
        for image in (images.base, images.dcur)
    )
    assert whole - base < LARGEST_ADDITION
    host = network.host("check", "sleep", "infinity")
    host.run("pip", "check")
    host.script("import_all.py")
