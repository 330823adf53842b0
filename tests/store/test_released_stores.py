"""Stores that a release wrote must open in every later one. Never write them again."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import dcur

STORES = Path(__file__).with_name("stores")


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-1")
    with tarfile.open(STORES / "format-1.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.mark.parametrize("kind", ["cur", "cx", "completion", "tucker", "hierarchical"])
def test_format_1(format_1, kind):
    rebuilt = dcur.load(format_1 / f"{kind}.zarr").reconstruct()
    np.testing.assert_allclose(rebuilt, np.load(format_1 / "values.npy"), atol=1e-8)
    assert (rebuilt.name, rebuilt.dims, rebuilt.units) == ("heat", ("site", "x", "time"), "K")
    assert rebuilt.attrs["range"].dtype == np.int16
    assert rebuilt.site.values.tolist() == list("abcdef")
    assert rebuilt.indexes["time"].calendar == "360_day"
    np.testing.assert_array_equal(rebuilt.depth, np.arange(30).reshape(6, 5))


def test_format_1_sparse(format_1):
    fit = dcur.load(format_1 / "sparse.zarr")
    assert (fit.C.data.nnz, fit.R.data.nnz) == (2, 2)
    np.testing.assert_allclose(fit.reconstruct(), np.diag([1, 0, 2, 0]), atol=1e-14)


@pytest.mark.parametrize("kind", ["cur", "cx", "completion", "tucker", "hierarchical", "sparse"])
def test_format_1_is_overwritten_unless_a_user_added_to_it(format_1, kind, tmp_path):
    fit = dcur.cx(np.eye(3), 2)
    plain, added = (shutil.copytree(format_1 / f"{kind}.zarr", tmp_path / n) for n in "ab")
    fit.save(plain, overwrite=True)
    np.testing.assert_array_equal(dcur.load(plain).C, fit.C)
    zarr.create_array(added / "notes", shape=2, dtype=int)
    with pytest.raises(dcur.InputError, match=r"notes.*did not write"):
        fit.save(added, overwrite=True)


@pytest.mark.parametrize("kind", ["regularised", "plain"])
def test_recommender_format_1(kind):
    recommender = dcur.apps.Recommender.load(STORES / f"recommender-1-{kind}.npz")
    answers = recommender.answers([[5, 4, 2, 1], [1, 2, 4, 5]])
    assert recommender.recommend(answers, top=2).tolist() == [["tea", "scone"], ["salsa", "taco"]]
