"""The image of deploy/Dockerfile on a base made here, and the same with the tests' tools."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from tests.containers import downloads
from tests.containers.support import (
    DOWNLOAD_PATIENCE,
    HERE,
    MEMORY,
    ROOT,
    docker,
    remove_labelled,
    run,
    wait_for,
)

# BuildKit keeps a cache that cannot be told from other people's, so it could not be cleaned up.
CLASSIC_BUILDER = {"DOCKER_BUILDKIT": "0"}
_WHEELS = "http://wheels:8000"


@dataclass(frozen=True)
class Images:
    base: str
    dcur: str
    tools: str
    build_network: str  # where pip finds the wheels


@contextmanager
def built(name, folder, keep):
    """Every image, and every container of one, inherits the base's label."""
    images = Images(f"{name}-base", f"{name}-dcur", f"{name}-tools", f"{name}-build")
    label = f"dcur.test={name}"
    try:
        with ThreadPoolExecutor() as pool:
            wheels = pool.submit(downloads.wheels, folder)
            system = downloads.system(folder)
            debs = pool.submit(downloads.debs, folder, system / "root")
            if not docker("images", "--quiet", images.base):
                _import_base(system / "root.tar", images.base, label)
            _serve(wheels.result(), images, label)
        _build(images.dcur, images, images.base, ROOT / "deploy/Dockerfile", ROOT, "--target=dcur")
        context = debs.result() / "archives"
        shutil.copy(HERE / "tools.Dockerfile", context)
        wanted = [
            f"--build-arg=QUEUE_WHEELS={downloads.QUEUE_WHEELS}",
            f"--build-arg=S3_WHEELS={downloads.S3_WHEELS}",
        ]
        _build(images.tools, images, images.dcur, context / "tools.Dockerfile", context, *wanted)
        yield images
    finally:
        remove_labelled(label)
        if not keep:
            _remove_images(label)


def _remove_images(label):
    """Only an image without children can go, and it takes its unnamed parents with it."""
    while listed := docker("images", "--quiet", "--filter", f"label={label}").split():
        removed = docker("rmi", "--force", *dict.fromkeys(listed), check=False)
        assert removed, f"cannot remove the images {listed}"


def _import_base(archive, tag, label):
    changes = [
        f"LABEL {label}",
        "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8",
        f"ENV PIP_NO_INDEX=1 PIP_FIND_LINKS={_WHEELS} PIP_TRUSTED_HOST=wheels",
    ]
    docker("import", *(f"--change={change}" for change in changes), archive, tag)


def _serve(wheels, images, label):
    docker("network", "create", "--internal", "--label", label, images.build_network)
    place = ["--network", images.build_network, "--network-alias", "wheels"]
    command = ["python", "-m", "http.server", "--directory", "/wheels", 8000]
    flags = ["--detach", "--memory", MEMORY, "--volume", f"{wheels}:/wheels:ro"]
    server = docker("run", *flags, *place, images.base, *command)
    ask = ["python", "-c", f"import urllib.request as u; u.urlopen('{_WHEELS}')"]
    wait_for(lambda: run("docker", "exec", server, *ask, check=False).returncode == 0, "wheels")


def _build(tag, images, base, dockerfile, context, *flags):
    flags = ["--network", images.build_network, "--build-arg", f"BASE={base}", *flags]
    command = ["build", "--force-rm", "--memory", MEMORY, "--tag", tag, "--file", dockerfile]
    docker(*command, *flags, context, env=CLASSIC_BUILDER, timeout=DOWNLOAD_PATIENCE)
