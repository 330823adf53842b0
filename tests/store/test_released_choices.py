"""The first stores with whitened distances, a quota, and targets with different gaps."""

import tarfile
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("choices")
    with tarfile.open(Path(__file__).parent / "stores/choices.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def test_whitened_representatives_under_a_quota_still_assign(folder):
    expected = xr.load_dataset(folder / "expected.nc")
    loaded = dcur.load(folder / "representatives.zarr")
    assert_array_equal(loaded.assign(expected["samples"]), expected["assignment"])
    assert list(loaded.rules["quota"]["batch"]) == [2, 2]


def test_a_summary_for_targets_with_gaps_still_chooses(folder):
    expected = xr.load_dataset(folder / "expected.nc")
    summary = dcur.load(folder / "summary.zarr").with_data(expected["samples"])
    fit = dcur.cx(summary, 2)
    assert_allclose(fit.table()["target_error"], expected["target_errors"], rtol=1e-6)
    assert_allclose(fit.predict_target(expected["samples"]), expected["predicted"], atol=1e-6)
