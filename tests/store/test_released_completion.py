"""A completion with smoothing and outliers, in format 2. Never write its store again."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

import dcur


def test_it_fills_as_it_did(tmp_path):
    with tarfile.open(Path(__file__).with_name("stores") / "filling.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    model, kept = dcur.load(tmp_path / "fit.zarr"), np.load(tmp_path / "values.npz")
    np.testing.assert_allclose(model.fill(kept["gappy"]), kept["filled"], atol=1e-4)
    np.testing.assert_allclose(model.reconstruct(), kept["rebuilt"], atol=1e-4)
    marked = np.argwhere(model.outliers(kept["gappy"]).values).tolist()
    assert marked == [[3, 4, 5], [4, 8, 8], [4, 8, 10], [7, 9, 0], [8, 1, 1]]
    assert (model.rank, list(model.reach), model.mean.dims) == (2, ["y", "x"], ("time",))
    with pytest.raises(dcur.InputError, match="did not calibrate"):
        model.uncertainty(kept["gappy"])
