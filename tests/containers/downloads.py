"""What the images are made of, fetched by this machine's own apt and pip.

No image is pulled, and no container reaches beyond its private network.
"""

import functools
import platform
import shutil
import sys

from tests.containers.support import DOWNLOAD_PATIENCE, ROOT, run

TOOL_DEBS = "munge slurm-client slurmctld slurmd"
QUEUE_WHEELS = "cryptography dask-jobqueue"
S3_WHEELS = "flask flask-cors moto[s3]"
FIRST_RELEASE_WITH_COMPOSE_2 = "trixie"

fetch = functools.partial(run, timeout=DOWNLOAD_PATIENCE)


def once(make):
    """``make(place)`` fills a folder named after it, unless an earlier run finished that."""

    def made(downloads, *arguments):
        place, finished = downloads / make.__name__, downloads / f"{make.__name__}.finished"
        if not finished.exists():
            shutil.rmtree(place, ignore_errors=True)
            place.mkdir()
            make(place, *arguments)
            finished.touch()
        return place

    return made


def _release():
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


def _mirror():
    fields = ["--no-release-info", "--format", "$(REPO_URI)"]
    listed = run("apt-get", "indextargets", *fields, f"Release: {_release()}", "Component: main")
    assert listed.stdout, "These tests need Debian, with its packages among apt's sources."
    return listed.stdout.split()[0]


def _apt(place, release, *arguments):
    """Run apt-get on one release, with all that it writes kept in ``place``."""
    for folder in ("lists", "archives"):
        (place / folder / "partial").mkdir(parents=True)
    (place / "sources.list").write_text(f"deb {_mirror()} {release} main\n")
    settings = {
        "Dir::Etc::SourceList": place / "sources.list",
        "Dir::Etc::SourceParts": "-",
        "Dir::State::Lists": place / "lists",
        "Dir::Cache": place,
        "Acquire::Retries": 3,
        "Acquire::IndexTargets::deb::DEP-11::DefaultEnabled": "false",
    }
    apt = ["apt-get", "--yes", *(f"--option={key}={value}" for key, value in settings.items())]
    fetch(*apt, "update", "--error-on=any")
    fetch(*apt, *arguments, cwd=place)


@once
def system(place):
    """A small Debian whose Python lies in /usr/local, as in the official Python images."""
    root = place / "root"
    flags = ["--variant=minbase", "--include=python3-venv"]
    fetch("debootstrap", *flags, _release(), root, _mirror())
    run("chroot", root, "/usr/bin/python3", "-m", "venv", "/usr/local", env={"PYTHONPATH": ""})
    unneeded = ["var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"]
    excluded = [f"--exclude=./{folder}/*" for folder in unneeded]
    run("tar", "--create", "--file", place / "root.tar", "--directory", root, *excluded, ".")


@once
def debs(place, root):
    """The tools' packages, and whatever they need that the system at ``root`` lacks."""
    installed = f"--option=Dir::State::status={root}/var/lib/dpkg/status"
    flags = ["--download-only", "--no-install-recommends"]
    _apt(place, _release(), installed, "install", *flags, *TOOL_DEBS.split())


@once
def wheels(place):
    """Wheels for Debian's own Python, which the image has."""
    pip = [sys.executable, "-m", "pip", "--python", "/usr/bin/python3"]
    wanted = [f"{ROOT}[all]", "hatchling", "bokeh", "jupyterlab", "ipywidgets"]
    # Moto and s3fs want different versions of botocore, and pip takes very long to reconcile them.
    for group in ([*wanted, *QUEUE_WHEELS.split()], S3_WHEELS.split()):
        fetch(*pip, "wheel", "--wheel-dir", place, *group)
    for own in place.glob("dcur-*.whl"):
        own.unlink()  # the Dockerfile must build it


@once
def compose_plugin(place):
    """A Docker configuration folder that has ``docker compose``."""
    _apt(place, FIRST_RELEASE_WITH_COMPOSE_2, "download", "docker-compose")
    run("dpkg-deb", "--extract", *place.glob("*.deb"), place)
    (place / "cli-plugins").symlink_to("usr/libexec/docker/cli-plugins")


@once
def operator(place):
    """The Dask operator's wheel. Installed, it would add itself to every ``dask`` command."""
    fetch(sys.executable, "-m", "pip", "download", "--no-deps", "-d", place, "dask-kubernetes")
