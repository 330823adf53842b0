"""The same methods from the command line and on a cluster."""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import dcur
import dcur.cli.fit
from dcur.cli.app import app
from tests.examples import MATRIX_METHODS, TENSOR_METHODS, tucker_tensor
from tests.support import relative_error

VALUES = tucker_tensor((16, 14, 12), (3, 3, 2))


@pytest.fixture
def cube(tmp_path):
    xr.DataArray(VALUES, dims=("y", "x", "band"), name="v").to_netcdf(tmp_path / "cube.nc")
    return str(tmp_path / "cube.nc")


def fit_command(*arguments):
    return CliRunner().invoke(app, ["fit", *arguments, "--json"], catch_exceptions=False).stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "--method greedy --rank 2",
        "--method cross --tol 1e-6",
        "--method maxvol --rank 4 --threshold 1e-6",
        "--method fstd --rank 3,3,2",
        "--method curt --rank band=2,y=3,x=3",
        "--method hierarchical --rank 3",
    ],
)
def test_command_line(cube, tmp_path, arguments):
    record = json.loads(fit_command(cube, *arguments.split(), "-o", str(tmp_path / "fit.zarr")))
    fit = dcur.load(tmp_path / "fit.zarr")
    assert record["method"] == arguments.split()[1]
    assert record["indices"] == {dim: at.tolist() for dim, at in fit.indices.items()}
    assert (record["error_estimate"] or {"high": record["error"]})["high"] < 1e-10
    assert relative_error(VALUES, fit.reconstruct()) < 1e-10


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rank 3,3,2", "takes one rank"),
        ("--method fstd --rank 3,x=3,2", "not valid"),
        ("--method fstd --rank y=1,y=2,x=3,band=2", "not valid"),
        ("--method fstd --rank 3,3", "each of the dimensions"),
        ("--method curt --tol 0.1", "--tol does not apply"),
        ("--method curt --rank 2 --dim x", "--dim does not apply"),
        ("--rank 2 --threshold 1", "threshold does not apply"),
    ],
)
def test_bad_arguments(cube, arguments, message):
    with pytest.raises(dcur.InputError, match=message):
        fit_command(cube, *arguments.split())


def test_a_bad_rank_exits_with_two(cube):
    command = [sys.executable, "-m", "dcur", "fit", cube, "--rank", "many"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "whole number" in done.stderr


def all_fits():
    noisy = VALUES + 0.01 * np.random.default_rng(0).standard_normal(VALUES.shape)
    x = np.linspace(0, 1, 20)
    function = dcur.from_function(lambda x, y, z: 1 / (1 + x + 2 * y + 3 * z), [x, x, x])
    for data in (da.from_array(noisy, 8), function):
        yield from (dcur.cur(data, 3, method=method) for method in MATRIX_METHODS)
        yield dcur.cur(data, tol=0.05, method="cross")
        yield from (getattr(dcur, name)(data, 2) for name in TENSOR_METHODS)


def test_a_cluster_makes_the_same_picks():
    local = [(fit, fit.reconstruct().values) for fit in all_fits()]
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **where) as cluster, Client(cluster):
        for (expected, rebuilt), fit in zip(local, all_fits(), strict=True):
            np.testing.assert_equal(fit.indices, expected.indices)
            assert fit.error_estimate == pytest.approx(expected.error_estimate)
            np.testing.assert_allclose(fit.reconstruct(), rebuilt, atol=1e-9)
            assert fit.provenance["core_built_on"] == "scheduler"
