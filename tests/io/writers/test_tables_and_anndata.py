"""What pandas and anndata find in the files that dcur writes."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import dcur
from dcur.engine import streaming

VALUES = np.random.default_rng(0).normal(size=(9, 4))
INDEXES = {
    "text": pd.Index([f"é,{n}" for n in range(9)], name="site"),
    "unnamed": pd.Index(list("abcdefghi")),
    "days": pd.date_range("2020", periods=9, name="day"),
    "zoned": pd.date_range("2020", periods=9, name="day", tz="Europe/Oslo"),
    "levels": pd.MultiIndex.from_product([list("abc"), [3, 1, 2]], names=["site", "depth"]),
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 64)
    monkeypatch.setattr(streaming, "_PANEL_BYTES", 64)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_table_comes_back_as_pandas_would_write_it(tmp_path, index):
    table = pd.DataFrame(VALUES, index, ["007", "b", "c d", "ü"])
    rebuilt = dcur.cx(table, 4).reconstruct().copy(data=VALUES).chunk(dim_1=3)
    dcur.export(rebuilt, tmp_path / "a.parquet")
    dcur.export(rebuilt, tmp_path / "a.csv")
    assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), table, check_freq=False)
    expected = table.to_csv(lineterminator="\n").replace("site,depth", '"site","depth"')
    assert (tmp_path / "a.csv").read_text("utf-8") == expected


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_further_labels_and_gaps_survive_a_round_trip(tmp_path, write, suffix):
    table = dcur.open(write("in.csv", "id,kind,a,b\nx,big,1.5,\ny,small,2.5,4\nz,big,1,3\n"))
    dcur.export(table, tmp_path / f"out{suffix}")
    xr.testing.assert_identical(dcur.open(tmp_path / f"out{suffix}"), table)


def test_a_bare_matrix_stays_bare_and_labels_start_no_formula(tmp_path):
    dcur.export(sp.csr_array([[1, 0], [0, -2]]), tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "1,0\n0,-2\n"
    dcur.export(pd.DataFrame({"=a": [-1]}, ["@b"]), tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text() == ",'=a\n'@b,-1\n"


def test_a_tensor_has_a_row_for_each_fiber_and_is_read_once(tmp_path, cube, reads):
    np.save(tmp_path / "cube.npy", cube)
    array = dcur.open(tmp_path / "cube.npy", chunks=(2, 4, 2), dims=["time", "y", "x"])
    array = array.assign_coords(time=list("abcdef"), lon=(("x", "y"), cube[0].T))
    dcur.export(array, tmp_path / "a.parquet", dim="time")
    assert len(reads) == array.data.npartitions
    found = pd.read_parquet(tmp_path / "a.parquet")
    assert list(found.columns) == list("abcdef")
    assert_array_equal(found, cube.reshape(6, -1).T)
    assert found.index[7] == (1, 2, cube[0, 1, 2])
    dcur.export(array, tmp_path / "a.h5ad", dim="time")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert_array_equal(adata.X, found)
    assert_array_equal(adata.obs, found.index.to_frame())


@pytest.fixture
def adata(tmp_path):
    kinds = pd.Categorical([*"bab", None, *"aabba"], ["b", "a", "unused"], ordered=True)
    obs = pd.DataFrame({"kind": kinds, "n": np.arange(9)}, list("rstuvwxyz"))
    var = pd.DataFrame({"symbol": list("ABCD"), "n": [True, False] * 2}, ["g1", "g2", "g3", "g4"])
    adata = anndata.AnnData(sp.csr_matrix(VALUES.clip(0)), obs, var)
    adata.obsm["X_umap"], adata.varm["PCs"] = VALUES[:, :2], VALUES[:4]
    adata.obsp["distances"], adata.uns["note"] = sp.eye(9, format="csr"), {"k": 3}
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "in.h5ad")
    return adata


def test_a_saved_fit_knows_the_annotations(adata, tmp_path):
    dcur.cx(dcur.open(tmp_path / "in.h5ad"), 2).save(tmp_path / "fit.zarr")
    rebuilt = dcur.load(tmp_path / "fit.zarr").reconstruct()
    dcur.export(rebuilt.T, tmp_path / "out.h5ad")
    found = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert_array_equal(found.X, rebuilt)
    assert_frame_equal(found.obs, adata.obs)
    assert_frame_equal(found.var, adata.var)


@pytest.mark.parametrize("labels", [None, {"gene": "symbol"}])
def test_some_genes_stay_sparse_and_bring_all_that_is_known_of_them(adata, tmp_path, labels):
    few = dcur.open(tmp_path / "in.h5ad", chunks=(4, 2), labels=labels).isel(gene=slice(1, None))
    dcur.export(few, tmp_path / "out.h5ad", like=tmp_path / "in.h5ad")
    found, expected = anndata.read_h5ad(tmp_path / "out.h5ad"), adata[:, 1:]
    assert_array_equal(found.X.toarray(), expected.X.toarray())
    assert_frame_equal(found.obs, adata.obs)
    assert list(found.var_names) == list("BCD" if labels else expected.var_names)
    assert_array_equal(found.var[["symbol", "n"]], expected.var)
    assert_array_equal(found.varm["PCs"], expected.varm["PCs"])
    assert_array_equal(found.obsm["X_umap"], adata.obsm["X_umap"])
    assert (found.obsp["distances"].nnz, found.uns["note"]) == (9, {"k": 3})


def test_other_cells_do_not_get_an_embedding(adata, tmp_path):
    strangers = dcur.open(tmp_path / "in.h5ad").assign_coords(cell=list("123456789"))
    with pytest.warns(UserWarning, match="obsm and obsp are not copied"):
        dcur.export(strangers, tmp_path / "out.h5ad", like=tmp_path / "in.h5ad")
    assert not anndata.read_h5ad(tmp_path / "out.h5ad").obsm


@pytest.mark.parametrize(
    ("data", "name", "cause"),
    [
        (VALUES * 1j, "a.csv", "real numbers"),
        (VALUES[0], "a.h5ad", "rows and columns"),
        (pd.DataFrame(VALUES, columns=list("abab")), "a.parquet", "two columns named 'a'"),
    ],
)
def test_what_a_table_cannot_hold(tmp_path, data, name, cause):
    with pytest.raises(dcur.InputError, match=cause):
        dcur.export(data, tmp_path / name)
    assert not list(tmp_path.iterdir())
