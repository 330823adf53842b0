"""Stores that a release wrote must open in every later one. Never write them again."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import dcur

STORES = Path(__file__).with_name("stores")


def unpacked(name, factory):
    folder = factory.mktemp(name)
    with tarfile.open(STORES / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def format_1(tmp_path_factory):
    return unpacked("format-1", tmp_path_factory)


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    """Fits of values whose anomalies have rank 2, so that each rebuilds them."""
    return unpacked("format-2", tmp_path_factory)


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


@pytest.mark.parametrize("kind", ["cur", "cx", "dataset_cur", "dataset_cx"])
def test_format_2(format_2, kind):
    rebuilt = dcur.load(format_2 / f"{kind}.zarr").reconstruct()
    found = rebuilt if kind.startswith("dataset") else {"heat": rebuilt}
    assert list(found) == (["heat", "rain"] if kind.startswith("dataset") else ["heat"])
    with np.load(format_2 / "values.npz") as values:
        for name, array in found.items():
            np.testing.assert_allclose(array, values[name], atol=1e-8)
            assert array.units == {"heat": "K", "rain": "mm"}[name]


def test_format_2_keeps_the_preparation_and_the_table(format_2):
    fit = dcur.load(format_2 / "cur.zarr")
    with np.load(format_2 / "values.npz") as values:
        summer = values["heat"][[5, 6, 7, 17, 18, 19]].mean(axis=0)
    np.testing.assert_allclose(fit.mean.sel(season="JJA"), summer)
    np.testing.assert_array_equal(fit.weights, np.arange(1, 7))
    assert np.datetime64("2000-04-01") in fit.table("slabs")["time"].to_numpy()
    assert (fit.table("fibers")["y"] > 2).all()


def test_a_completion_of_format_1_fills_a_new_slab(format_1):
    model = dcur.load(format_1 / "completion.zarr")
    slab = np.load(format_1 / "values.npy") @ np.linspace(-1, 2, model.shape[-1])
    gappy = np.where(np.eye(*slab.shape, dtype=bool), np.nan, slab)
    np.testing.assert_allclose(model.fill(gappy), slab, atol=1e-6)


def test_format_2_completion_finds_its_outlier_again(format_2):
    model = dcur.load(format_2 / "completion.zarr")
    with np.load(format_2 / "values.npz") as values:
        data = model.reconstruct().copy(data=values["heat"])
    np.testing.assert_allclose(model.reconstruct(), data, atol=1e-8)
    data[2, 2, 2] = 400
    assert model.outliers(data)[2, 2, 2]


def test_rules_a_target_and_centred_sparse_data(tmp_path_factory):
    folder = unpacked("rules", tmp_path_factory)
    ruled, taught, sparse = (dcur.load(folder / f"{n}.zarr") for n in ("rules", "target", "sparse"))
    with np.load(folder / "values.npz") as values:
        for fit, name in ((ruled, "heat"), (taught, "heat"), (sparse, "sparse")):
            np.testing.assert_allclose(fit.reconstruct(), values[name], atol=1e-8)
    table, rules = ruled.table("fibers"), ruled.rules
    assert (table["site"].tolist(), table["kept"].tolist()) == ([70, 40, 0], [False, True, False])
    assert (rules["spacing"], rules["budget"]) == ({"site": 30, "time": "2D"}, 4)
    assert (rules["allow"][0].sum(), rules["cost"].sum()) == (20, 49)
    assert taught.rules == {"target": "kind", "mix": 0.25}
    assert taught.table()["target_error"].round(3).tolist() == [0.983, 0.978, 0.977]


@pytest.mark.parametrize("kind", ["regularised", "plain"])
def test_recommender_format_1(kind):
    recommender = dcur.apps.Recommender.load(STORES / f"recommender-1-{kind}.npz")
    answers = recommender.answers([[5, 4, 2, 1], [1, 2, 4, 5]])
    assert recommender.recommend(answers, top=2).tolist() == [["tea", "scone"], ["salsa", "taco"]]
