"""A summary of prepared data, with a mask and a target, in format 2. Never write it again."""

import tarfile
from pathlib import Path

import pytest
import xarray as xr

import dcur
from tests.summarised import prepared_error


def test_it_serves_choices_and_updates(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "summary.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    data, options = xr.load_dataarray(tmp_path / "data.nc"), {"center": "time", "weights": "coslat"}
    summary = dcur.load(tmp_path / "summary.zarr").with_data(data)
    fit = dcur.cur(summary, 3)
    assert fit.error == pytest.approx(prepared_error(data.astype(float), fit, **options), rel=1e-3)
    assert (fit.R.lon > 0).all()
    fresh = dcur.cx(data, 2, dim="time", target=2 * data[5], **options)
    assert dcur.cx(summary, 2).table()["time"].tolist() == fresh.table()["time"].tolist()
    more = data.assign_coords(lat=data.lat + 1)
    assert summary.update(more, target=2 * more[5]).shape == (14, 8, 5)
