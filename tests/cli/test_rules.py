import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dcur
from dcur.cli import app
from tests.cli.commands import invoke
from tests.prepared import field
from tests.support import low_rank


def fitted(line):
    return json.loads(invoke(f"fit {line} --json"))["indices"]


@pytest.fixture
def ocean(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = field()
    others = {"open": (data.lat + 0 * data.lon > 0).astype("i1"), "price": 1 + data.lon / 8}
    data.to_dataset().assign(others).to_netcdf("ocean.nc")
    return data, others


def test_the_flags_are_the_options(ocean):
    data, others = ocean
    found = fitted(
        "ocean.nc --var sst --dim time --rank 4 --keep time=2001-05,2002-01 --keep lat=30,lon=4 "
        "--allow open --spacing km=900,time=100D --cost price --budget 7"
    )
    fit = dcur.cur(
        data,
        4,
        dim="time",
        keep={"time": ["2001-05", "2002-01"], "lat": 30, "lon": 4},
        allow=others["open"] > 0,
        spacing={"km": 900, "time": "100D"},
        cost=others["price"],
        budget=7,
    )
    np.testing.assert_equal(found, fit.indices)


@pytest.mark.parametrize("earlier", ["fit.zarr", "picks.csv"])
def test_an_earlier_choice_is_extended(ocean, earlier):
    source = "ocean.nc --var sst --dim time"
    old = fitted(f"{source} --rank 3 --spacing lon=6 -o fit.zarr --table picks.csv")
    new = fitted(f"{source} --rank 4 --keep {earlier}")
    assert set(old["time"]) < set(new["time"])
    assert {*zip(old["lat"], old["lon"], strict=True)} < {*zip(new["lat"], new["lon"], strict=True)}


@pytest.mark.parametrize("target", ["y", "y --classes", "kinds.csv", "named.csv"])
def test_a_target_is_a_column_or_a_file(target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.Index([f"r{n}" for n in range(80)], name="id")
    table = pd.DataFrame(low_rank((80, 5), 2, noise=0.1), rows, list("abcde"))
    table["d"] = 0.01 * np.random.default_rng(0).standard_normal(80)
    kinds = (table.d > 0).map({True: "up", False: "down"})
    (table.assign(y=1 * (table.d > 0)) if target[0] == "y" else table).to_csv("table.csv")
    kinds.to_csv("kinds.csv", index=False)
    kinds.to_csv("named.csv")
    assert list(fitted(f"table.csv --cx --rank 1 --target {target}").values()) == [[3]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep 3", "Write band=3,7"),
        ("--spacing km=1,2", "two distances"),
        ("--classes", "Give --target"),
        ("--allow open --method fstd", "--allow does not apply"),
        ("--table picks.xlsx", "local CSV file"),
    ],
)
def test_bad_flags_name_the_remedy(ocean, flags, message):
    with pytest.raises(dcur.InputError, match=message):
        invoke(f"fit ocean.nc --var sst --dim time --rank 2 {flags}")


def test_help_has_the_common_options_first():
    text = CliRunner().invoke(app, "fit --help").output
    places = [text.index(flag) for flag in ("--rank", "--center", "--keep", "--var ", "--epsilon")]
    assert places == sorted(places)
