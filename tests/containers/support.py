"""Commands, and waiting for what they bring about."""

import os
import shlex
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
HERE = Path(__file__).parent
PATIENCE = 300  # seconds; only a broken run waits that long
DOWNLOAD_PATIENCE = 1800
MEMORY = "2g"  # for each container
# Picks are compared with the host's, so a choice of BLAS kernels there has to hold inside too.
ARITHMETIC = {name: value for name, value in os.environ.items() if name == "OPENBLAS_CORETYPE"}


def run(*command, env=None, timeout=PATIENCE, check=True, **options):
    words = [str(word) for word in command]
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    env = {**os.environ, **(env or {})}
    ran = subprocess.run(words, capture_output=True, text=True, timeout=timeout, env=env, **options)
    if check:
        assert ran.returncode == 0, (
            f"{shlex.join(words)}\n{ran.stdout[-4000:]}\n{ran.stderr[-4000:]}"
        )
    return ran


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def wait_for(condition, what):
    """The first true value of ``condition()``."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {PATIENCE} s for {what}"
        time.sleep(0.2)
    return value


def remove_labelled(label):
    """Remove the containers, networks and volumes with this label, and show their logs first."""
    labelled = ["--quiet", "--filter", f"label={label}"]
    containers = docker("ps", "--all", *labelled).split()
    for container in containers:
        logs = run("docker", "logs", "--timestamps", "--tail", 60, container, check=False)
        name = docker("inspect", "--format", "{{.Name}}", container, check=False)
        print(f"---- {name}\n{logs.stdout}{logs.stderr}")
    if containers:
        docker("rm", "--force", *containers, check=False)
        wait_for(lambda: not docker("ps", "--all", *labelled), "the containers to go")
    for kind in ("network", "volume"):
        for name in docker(kind, "ls", *labelled).split():
            docker(kind, "rm", name)
