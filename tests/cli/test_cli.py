import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from tests.support import low_rank, relative_error


@pytest.fixture
def cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords = {"time": pd.date_range("2020", periods=12), "site": list("abcdefgé")}
    values = low_rank((12, 8, 9), 3, noise=0.01, axis=0, dtype="f4")
    cube = xr.DataArray(values, coords, ("time", "site", "depth"), "heat", {"units": "K"})
    cube.to_netcdf("cube.nc")
    return cube


def test_fit_prints_the_same_summary_as_info_and_as_python(cube, run):
    summary = run("fit cube.nc --rank 3 --dim time -o fit.zarr")
    assert summary == run("info fit.zarr") == f"{dcur.cur(cube, 3, dim='time')}\n"
    record = json.loads(run("info fit.zarr --json"))
    assert record == json.loads(run("fit cube.nc --rank 3 --dim 0 --json"))
    assert (record["method"], record["shape"], record["dim"]) == ("auto", [12, 8, 9], "time")
    days = cube.time[record["indices"]["time"]].dt.strftime("%Y-%m-%d")
    assert record["selected"]["time"] == days.values.tolist()


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--tol 0.05", {"tol": 0.05}),
        ("--slabs 2 --fibers 5", {"n_slabs": 2, "n_fibers": 5}),
        ("--rank 2 --method norm --seed 4", {"rank": 2, "method": "norm", "seed": 4}),
        ("--rank 2 --method deim --core intersection", {"rank": 2, "method": "deim"}),
        ("--rank 1 --method leverage --top", {"rank": 1, "method": "leverage", "sample": False}),
        ("--rank 1 --method leverage --trials 9", {"rank": 1, "method": "leverage", "n_trials": 9}),
        (
            "--rank 1 --method linear_time --epsilon 0.9 --delta 0.5",
            {"rank": 1, "method": "linear_time", "epsilon": 0.9, "delta": 0.5},
        ),
        (
            "--rank 1 --method uniform --slab-weights slabs.npy --fiber-weights fibers.npy",
            {
                "rank": 1,
                "method": "uniform",
                "slab_weights": np.arange(12) % 2,
                "fiber_weights": np.eye(8, 9),
            },
        ),
    ],
)
def test_options_reach_the_method(cube, run, flags, options):
    np.save("slabs.npy", np.arange(12) % 2)
    np.save("fibers.npy", np.eye(8, 9))
    record = json.loads(run(f"fit cube.nc --dim time --json {flags}"))
    np.testing.assert_equal(record["indices"], dcur.cur(cube, dim="time", **options).indices)


def test_cx_and_scores(cube, run):
    record = json.loads(run("fit cube.nc --dim site --rank 2 --cx --json"))
    assert record["selected"] == {"site": list(dcur.cx(cube, 2, dim="site").selected["site"])}
    scores = dcur.leverage_scores(cube, 2, dim="site")
    record = json.loads(run("scores cube.nc --dim site --rank 2 --count 3 --json"))
    assert record["slabs"][0]["label"] == {"site": scores.slabs.idxmax().item()}
    assert record["fibers"][0]["score"] == pytest.approx(scores.fibers.max())
    assert "site=" in run("scores cube.nc --dim site --rank 2")


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_reconstruct(cube, run, output):
    run("fit cube.nc --rank 3 --dim time -o fit.zarr")
    run(f"reconstruct fit.zarr -o {output}")
    assert "--overwrite" in run(f"reconstruct fit.zarr -o {output}", status=2)
    run(f"reconstruct fit.zarr -o {output} --overwrite")
    with xr.open_dataset(output) as written:
        xr.testing.assert_identical(written.heat, dcur.load("fit.zarr").reconstruct())
        assert written.heat.dtype == np.float32


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_reconstruct_complex_values_under_a_multiindex(cube, run, output):
    stacked = (cube * (1 + 2j)).stack(place=["site", "depth"])
    dcur.cur(stacked, 4, dim="time").save("fit.zarr")
    run(f"reconstruct fit.zarr -o {output}")
    with xr.open_dataset(output, **({"auto_complex": True} if "nc" in output else {})) as written:
        assert relative_error(stacked, written.heat) < 0.05
        np.testing.assert_array_equal(written.site, stacked.site)


def test_complete(cube, run):
    gappy = cube.where(np.random.default_rng(0).random(cube.shape) > 0.1)
    gappy.to_netcdf("gappy.nc")
    assert "dcur complete" in run("fit gappy.nc --rank 3", status=2)
    assert "held-out" in run("complete gappy.nc --rank 3 --dim time -o full.nc --save fit.zarr")
    filled = xr.load_dataarray("full.nc")
    xr.testing.assert_identical(filled.where(gappy.notnull()), gappy)
    assert relative_error(cube, filled) < 0.02
    assert json.loads(run("info fit.zarr --json"))["held_out_rmse"] < 0.1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit absent.nc --rank 2", "absent.nc"),
        ("fit cube.nc", "rank"),
        ("fit cube.nc --rank 99", "too large"),
        ("fit cube.nc --rank 2 --dim band", "time"),
        ("fit cube.nc --rank 2 --method magic", "auto"),
        ("fit cube.nc --rank 2 --cx --tol 0.1", "--tol"),
        ("fit cube.nc --rank 2 -o cube.nc --overwrite", "ending in .zarr"),
        ("fit cube.nc --rank 2 -o papers --overwrite", "never overwritten"),
        ("complete cube.nc --rank 2 -o a.zarr --save a.zarr", "same path"),
        ("fit cube.nc --rank 2 -o cube.nc/fit.zarr", "not a folder"),
        ("reconstruct cube.nc -o out.nc", "not a dcur store"),
        ("reconstruct cube.nc -o out.txt", ".zarr or .nc"),
    ],
)
def test_bad_input_exits_2_with_a_short_message(cube, run, command, message):
    os.makedirs("papers/draft")
    printed = run(command, status=2)
    assert message in printed
    assert printed.count("\n") == 1


def test_a_terminal_gets_a_bar_per_pass(cube):
    reader, writer = pty.openpty()
    command = [sys.executable, "-m", "dcur", "fit", "cube.nc", "--rank=2", "--method=deim"]
    env = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writer, env=env) as process:
        os.close(writer)
        shown = b""
        with contextlib.suppress(OSError):  # on Linux a terminal ends with an error
            while more := os.read(reader, 4096):
                shown += more
        assert b"\x1b" not in process.stdout.read()
    os.close(reader)
    for label in (b"Gram matrix", b"pivoting", b"projection"):
        assert label in shown


def test_the_help_imports_no_array_library():
    command = [sys.executable, "-X", "importtime", "-m", "dcur", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"dask", "xarray", "numpy", "pandas"}


@pytest.mark.parametrize("scores_in_memory", [1, 30, 2**24])
def test_the_highest_scores_are_found_a_part_at_a_time(cube, run, monkeypatch, scores_in_memory):
    monkeypatch.setattr("dcur.cli.fit._SCORES_IN_MEMORY", scores_in_memory)
    rows = json.loads(run("scores cube.nc --dim site --rank 2 --chunks 7,-1,2 --json"))["fibers"]
    expected = dcur.leverage_scores(cube, 2, dim="site").fibers.values
    order = np.argsort(-expected, axis=None)[:10]
    assert [row["index"]["time"] * 9 + row["index"]["depth"] for row in rows] == order.tolist()
    np.testing.assert_allclose([row["score"] for row in rows], expected.flat[order], rtol=1e-4)
