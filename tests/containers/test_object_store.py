"""No shared disk: the scheduler, the workers and the client mount nothing, and see only S3."""

import json

import numpy as np
import pytest
import xarray as xr
import yaml

from tests.containers.cluster import (
    WORKERS,
    Cluster,
    ObjectStore,
    assert_holds,
    local_fit,
    write_cube,
)
from tests.containers.support import run

ROLES = ("scheduler", "worker", "client")
CUBE, FIT, REBUILT = (f"s3://bucket/job/{name}.zarr" for name in ("cube", "fit", "rebuilt"))


def tls_files(root):
    """/etc/dask with an authority, a certificate for each role, and the manual's settings."""
    folder = root / "etc/dask"
    folder.mkdir(parents=True)
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-days", 2]
    signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:false"]
    for name in ("ca", *ROLES):
        names = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        run(*request, *names, *([] if name == "ca" else signed), cwd=folder)
    tls = {
        role: {"cert": f"/etc/dask/{role}.pem", "key": f"/etc/dask/{role}.key"} for role in ROLES
    }
    comm = {"require-encryption": True, "tls": {"ca-file": "/etc/dask/ca.pem", **tls}}
    (folder / "tls.yaml").write_text(yaml.safe_dump({"distributed": {"comm": comm}}))
    for path in [root, *root.rglob("*")]:
        path.chmod(0o755)
    return root


def test_fit_save_load_and_reconstruct_over_tls(network, tmp_path):
    cluster = Cluster(network, protocol="tls", files=tls_files(tmp_path / "root"))
    for name in WORKERS:
        cluster.add_worker(name)
    client = cluster.start("client", "sleep", "infinity")
    on_cluster = ["--scheduler", cluster.address]
    bucket = ObjectStore(network)
    write_cube(tmp_path / "job/cube.zarr")
    bucket.upload(tmp_path / "job")
    assert all(address.startswith("tls://") for address in cluster.await_workers())
    for host in (cluster.scheduler, client, *cluster.workers.values()):
        assert host.inspect()["Mounts"] == []

    fitted = client.run("dcur", "fit", CUBE, "--rank", 4, "-o", FIT, "--json", *on_cluster)
    client.run("dcur", "reconstruct", FIT, "-o", REBUILT, *on_cluster)
    assert json.loads(fitted.stdout)["error"] == pytest.approx(local_fit().error)
    copy = bucket.download("job", tmp_path)
    assert_holds(copy / "fit.zarr", local_fit())
    rebuilt = xr.open_zarr(copy / "rebuilt.zarr").cube
    np.testing.assert_allclose(rebuilt, local_fit().reconstruct(), atol=1e-8)

    # The same path on each host is another folder.
    refused = client.run("dcur", "reconstruct", FIT, "-o", "own.zarr", *on_cluster, check=False)
    assert refused.returncode == 2, refused.stderr
    assert "cannot see the store being written" in refused.stderr
