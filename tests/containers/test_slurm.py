"""deploy/slurm.py on a real queue: a login host with the controller, and two nodes."""

import shutil

from tests.containers.cluster import assert_holds, local_fit, shared_folder, write_cube
from tests.containers.support import ROOT, wait_for

ROLES = {"login": "controller", "node1": "node", "node2": "node"}


def test_the_script_fits_on_queued_workers_and_leaves_the_queue_empty(network, tmp_path):
    scratch = tmp_path / "scratch"
    write_cube(scratch / "cube.zarr")
    shutil.copy(ROOT / "deploy/slurm.py", scratch)
    flags = ["--workdir", "/scratch", *shared_folder(scratch)]
    hosts = {
        name: network.host(name, "sleep", "infinity", image=network.images.tools, flags=flags)
        for name in ROLES
    }
    for name, role in ROLES.items():
        hosts[name].script("slurm.sh", role)
    login = hosts["login"]
    states = ["sinfo", "--noheader", "--Node", "--format", "%t"]
    wait_for(lambda: login.run(*states, check=False).stdout.split() == ["idle"] * 2, "idle nodes")

    script = ["python", "slurm.py", "cube.zarr", "fit.zarr", "--rank", 4, "--jobs", 2, "--cores", 1]
    login.run("runuser", "--user", "dcur", "--", *script)

    assert_holds(scratch / "fit.zarr", local_fit())
    wait_for(lambda: not login.run("squeue", "--noheader").stdout, "an empty queue")
    assert login.run("cat", "/tmp/jobs").stdout.count("UserId=dcur") == 2
    logs = "".join(log.read_text() for log in scratch.glob("slurm-*.out"))
    assert "Registered to: tls://" in " ".join(logs.split())
    assert not list(scratch.glob(".dask-jobqueue*")), "the private keys were left behind"
