"""A fit and a summary with a mean for each batch, in format 4. Never write their store again."""

import tarfile
from pathlib import Path

import numpy as np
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
