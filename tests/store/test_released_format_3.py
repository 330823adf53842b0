"""A completion with bounds, a circle and own models, in format 3. Never write its store again."""

import tarfile
from pathlib import Path

import numpy as np
import xarray as xr

import dcur


def test_it_fills_as_it_did(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "format-3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    kept = np.load(tmp_path / "values.npz")
    coords = {"variable": ["a", "b"], "lon": np.arange(0, 360, 10)}
    gappy = xr.DataArray(kept["gappy"], coords, ("variable", "time", "lon")).to_dataset("variable")
    filled = dcur.load(tmp_path / "fit.zarr").fill(gappy)
    np.testing.assert_allclose(filled.to_dataarray(), kept["filled"], atol=1e-5)
