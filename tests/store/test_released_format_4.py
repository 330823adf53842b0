"""Means for each batch, trends, alternatives and modes. Never write their stores again."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur


def test_they_predict_and_choose_as_they_did(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "batches.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    kept = np.load(tmp_path / "values.npz")
    cells = xr.DataArray(kept["values"], {"batch": ("cell", kept["batch"])}, ("cell", "gene"))
    fit = dcur.load(tmp_path / "fit.zarr")
    np.testing.assert_allclose(fit.mean, cells.groupby("batch").mean(), atol=1e-12)
    np.testing.assert_allclose(fit.reconstruct(), kept["rebuilt"], atol=1e-12)
    np.testing.assert_allclose(fit.predict_fibers(cells), kept["rebuilt"], atol=1e-12)
    np.testing.assert_array_equal(fit.predict_target(cells), kept["kinds"])
    chosen = dcur.cx(dcur.load(tmp_path / "summary.zarr"), 2)
    np.testing.assert_allclose(chosen.table()["target_error"], kept["target_error"])


def test_models_with_a_trend_continue_it_as_they_did(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "trend.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    kept = xr.load_dataset(tmp_path / "values.nc")
    completion = dcur.load(tmp_path / "completion.zarr")
    found = {
        "cur": dcur.load(tmp_path / "cur.zarr").predict_slabs(kept["whole"]),
        "sensors": dcur.load(tmp_path / "sensors.zarr").predict(kept["whole"]),
        "completion": completion.fill(kept["gappy"]),
        "uncertainty": completion.uncertainty(kept["gappy"]),
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, kept[name], rtol=1e-7, err_msg=name)


def test_alternatives_are_as_they_were(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "alternatives.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    found = dcur.load(tmp_path / "cur.zarr").alternatives("fibers")
    pd.testing.assert_frame_equal(found, pd.read_csv(tmp_path / "fibers.csv"))


@pytest.mark.parametrize("name", ["cur.zarr", "sensors.zarr"])
def test_stores_without_alternatives_say_so(name, tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "trend.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    dcur.load(tmp_path / name).save(tmp_path / "again.zarr")
    for path in (name, "again.zarr"):
        with pytest.raises(dcur.InputError, match=r"earlier release.*Fit the data again"):
            dcur.load(tmp_path / path).alternatives()


def test_modes_rebuild_and_project_as_they_did(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "svd.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    kept = xr.load_dataset(tmp_path / "values.nc")
    modes = dcur.load(tmp_path / "modes.zarr")
    for name in ("singular_values", "explained", "patterns", "loadings"):
        np.testing.assert_allclose(getattr(modes, name), kept[name], err_msg=name)
    np.testing.assert_allclose(modes.reconstruct(), kept["rebuilt"])
    np.testing.assert_allclose(modes.project(kept["sst"]), kept["loadings"], atol=1e-12)
