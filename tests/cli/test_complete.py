import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from benchmarks.gaps import scattered
from tests.models.completion.support import field, weather
from tests.support import low_rank


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_table_from_file_to_file(run):
    full = pd.DataFrame(low_rank((50, 6), 2) * 10.0 ** np.arange(6), columns=list("abcdef"))
    full.index = pd.Index([f"site {number}" for number in range(50)], name="site")
    gappy = full.mask(np.eye(6, dtype=bool)[np.arange(50) % 6])
    gappy.to_csv("table.csv")
    assert "chosen by validation" in run("complete table.csv -o filled.csv")
    pd.testing.assert_frame_equal(pd.read_csv("filled.csv", index_col=0), full, rtol=1e-5)


def test_every_option(run):
    coords = {"time": range(16), "lat": np.linspace(-60, 60, 16), "lon": range(24)}
    full = xr.DataArray(280 + weather((16, 16, 24)), coords, name="heat")
    (full + 30 * scattered(full.shape, 0.005, 1)).where(~scattered(full.shape)).to_netcdf("in.nc")
    options = "--smooth lat,lon --outliers --center lat,lon --scale ... --weights coslat"
    record = json.loads(run(f"complete in.nc --dim time {options} -o out.nc --json"))
    assert record["provenance"]["smooth"] == ["lat", "lon"]
    assert len(record["provenance"]["prepared"]) == 3
    assert abs(xr.load_dataarray("out.nc") - full).max() < 2
    assert "'lat'" in run("complete in.nc --smooth depth", status=2)


def test_the_input_is_never_replaced(run):
    full = xr.DataArray(low_rank((9, 8), 2), dims=("time", "site"))
    both = xr.Dataset({"heat": full.where(full < full.max()), "wind": 2 * full})
    both.to_netcdf("in.nc")
    assert "is the input" in run("complete in.nc --var heat --rank 2 -o in.nc --overwrite", 2)
    xr.testing.assert_identical(xr.load_dataset("in.nc"), both)


def test_a_saved_model_fills_each_new_day(run):
    truth, clouded = field()
    clouded[:36].to_netcdf("archive.nc")
    run("complete archive.nc --dim time --rank 3 -o filled.nc --save model.zarr")
    Path("archive.nc").unlink()
    for number, times in enumerate([40, [40], slice(34, None)]):
        clouded[times].to_netcdf(f"new{number}.nc")
        run(f"predict model.zarr new{number}.nc -o out{number}.nc")
        xr.testing.assert_allclose(xr.load_dataarray(f"out{number}.nc"), truth[times], atol=0.05)
