import json
import shutil

import pandas as pd
import pytest

import dcur
from tests.cli.commands import invoke
from tests.summarised import field

DATA = field(30, 12, 12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("summaries")
    DATA.to_netcdf(folder / "all.nc")
    DATA[:, :7].to_netcdf(folder / "south.nc")
    DATA[:, 7:].to_netcdf(folder / "north.nc")
    flags = "--dim time --center time --weights coslat --max-rank 8"
    invoke(f"summarize {folder}/south.nc {flags} -o {folder}/south.zarr")
    return folder


@pytest.fixture
def data(folder, tmp_path, monkeypatch):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return DATA


def test_summarize_update_and_fit(run, data):
    said = json.loads(run("summarize north.nc --update south.zarr -o all.zarr --json"))
    assert (said["shape"], said["max_rank"], said["passes"]) == ([30, 12, 12], 8, 1)
    assert "ranks up to 8 along time" in run("info all.zarr")
    fresh = dcur.cur(data, 3, dim="time", center="time", weights="coslat", spacing={"lat": 30})
    found = json.loads(run("fit all.zarr --rank 3 --spacing lat=30 --table picks.csv --json"))
    assert found["error"] == pytest.approx(fresh.error, rel=0.02)
    assert len(pd.read_csv("picks.csv")) == 6
    run("fit all.zarr --cx --rank 3 --data all.nc -o fit.zarr")
    fit = dcur.load("fit.zarr")
    assert fit.measure_error(data) == pytest.approx(fit.error)


def test_a_tables_target_column(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(field(40).values.reshape(40, -1)[:, :5], columns=list("abcde"))
    table.assign(y=table["c"] * 2 + 0.5).to_csv("t.csv", index=False)
    run("summarize t.csv --target y -o s.zarr")
    run("fit s.zarr --cx --rank 1 --data t.csv -o fit.zarr")
    assert dcur.load("fit.zarr").C[:, 0].values == pytest.approx(table["c"].values)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit south.zarr --rank 3 -o fit.zarr", "--data"),
        ("fit south.zarr --rank 9", "max_rank=8"),
        ("fit south.zarr --rank 3 --center time", "give it to summarize"),
        ("fit south.zarr --rank 3 --data all.nc", "has shape"),
        ("fit all.nc --rank 3 --data all.nc", "goes with a summary"),
        ("summarize north.nc --update south.zarr --max-rank 9 -o s.zarr", "--max-rank"),
        ("summarize all.nc -o south.zarr", "--overwrite"),
        ("reconstruct south.zarr -o out.nc", "is a summary"),
        ("pick south.zarr all.nc -o out.nc", "is a summary"),
        ("predict south.zarr all.nc -o out.nc", "A Summary describes only"),
        ("fit all.nc --dim time --rank 3 --keep south.zarr", "is a summary"),
    ],
)
def test_mistakes(run, folder, monkeypatch, command, message):
    monkeypatch.chdir(folder)  # A refused command writes nothing, so the folder can be shared.
    assert message in run(command, status=2)
