"""Containers as hosts on a private network, which has no way out."""

import json
import uuid
from contextlib import contextmanager

from tests.containers.support import (
    ARITHMETIC,
    HERE,
    MEMORY,
    docker,
    remove_labelled,
    run,
    wait_for,
)

UNPRIVILEGED = ["--cap-drop", "ALL", "--security-opt", "no-new-privileges:true"]


def source(script):
    return (HERE / "inside" / script).read_text()


class Network:
    def __init__(self, images):
        self.images = images
        self.name = f"dcur-test-{uuid.uuid4().hex[:12]}"
        self.label = f"dcur.test.network={self.name}"
        docker("network", "create", "--internal", "--label", self.label, self.name)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        remove_labelled(self.label)

    def host(self, name, *command, image=None, flags=UNPRIVILEGED, env=None, files=None):
        """Start a container, with a copy of the folder ``files`` over its root."""
        place = ["--network", self.name, "--hostname", name, "--network-alias", name]
        settings = [f"--env={key}={value}" for key, value in (ARITHMETIC | (env or {})).items()]
        host = Host(f"{self.name}-{name}")
        known_as = ["--name", host.container, "--label", self.label]
        image = image or self.images.dcur
        limits = ["--init", "--memory", MEMORY]
        docker("create", *limits, *known_as, *place, *flags, *settings, image, *command)
        if files:
            docker("cp", f"{files}/.", f"{host.container}:/")
        host.docker("start")
        return host

    @contextmanager
    def without(self, host):
        """Pull a host's cable, which neither side is told, and then plug it in again."""
        before = host.address()
        host.docker("network", "disconnect", self.name)
        try:
            yield
        finally:
            alias = host.inspect()["Config"]["Hostname"]
            host.docker("network", "connect", "--alias", alias, self.name)
        assert host.address() == before, "Docker gave the host another address"


class Host:
    def __init__(self, container):
        self.container = container

    def docker(self, *verb):
        return docker(*verb, self.container)

    def run(self, *command, **options):
        return run("docker", "exec", "--interactive", self.container, *command, **options)

    def script(self, name, *arguments, **options):
        """Run a script of the folder ``inside``."""
        program = ["python", "-"] if name.endswith(".py") else ["bash", "-s"]
        return self.run(*program, *arguments, input=source(name), **options)

    def fetch(self, path, folder):
        docker("cp", f"{self.container}:{path}", folder)
        return folder / path.rpartition("/")[2]

    def logs(self, *flags):
        ran = run("docker", "logs", *flags, self.container)
        return ran.stdout + ran.stderr

    def inspect(self):
        return json.loads(self.docker("inspect"))[0]

    def address(self):
        (network,) = self.inspect()["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def await_log(self, text):
        wait_for(lambda: text in self.logs(), f"{text!r} from {self.container}")
