import anndata
import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
from numpy.testing import assert_array_equal

import dcur

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

VALUES = scipy.sparse.random_array((30, 8), density=0.3, random_state=0).toarray()


def cells(layout):
    genes = pd.DataFrame(
        {"symbol": pd.Categorical(["MARCH1", "007", None, "é", "a", "a", "b", "c"])},
        index=[f"ENSG{n}" for n in range(8)],
    )
    data = anndata.AnnData(layout(VALUES), var=genes, layers={"double": layout(2 * VALUES)})
    data.obs_names = [f"cell{n}" for n in range(30)]
    data.obsm["X_pca"] = VALUES[:, :2]
    data.raw = data
    return data[:, :6].copy()


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_matrices_come_with_their_names(tmp_path, dense, layout, name):
    data = cells(layout)
    path = tmp_path / name
    (data.write_h5ad if name.endswith("h5ad") else data.write_zarr)(path)
    with dask.config.set({"dcur.blocks.smallest": 200}):
        opened = dcur.open(path)
    assert isinstance(opened.data._meta, np.ndarray if layout is np.array else sparse.COO)
    assert layout is np.array or opened.data.npartitions > 1
    assert_array_equal(dense(opened), VALUES[:, :6])
    assert opened.cell.values.tolist() == list(data.obs_names)
    assert opened.gene.values.tolist() == list(data.var_names)
    assert_array_equal(dense(dcur.open(path, "layers/double", (7, 4))), 2 * VALUES[:, :6])
    assert dcur.open(path, "raw/X").gene.values.tolist() == list(data.raw.var_names)
    assert dcur.open(path, "obsm/X_pca").dims == ("cell", "component")
    symbols = dcur.open(path, labels={"gene": "symbol"}).gene.values
    assert symbols.tolist() == ["MARCH1", "007", "", "é", "a", "a"]


def test_nullable_names(tmp_path):
    data = cells(np.array)
    data.var["note"] = pd.array(["x", None, "y", "z", "v", "w"], dtype="string")
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "a.h5ad", convert_strings_to_categoricals=False)
    opened = dcur.open(tmp_path / "a.h5ad", labels={"gene": "note"})
    assert opened.gene.values.tolist() == ["x", "", "y", "z", "v", "w"]


def test_broken_sparse_indices_are_refused(tmp_path, refusal):
    cells(scipy.sparse.csr_matrix).write_h5ad(tmp_path / "a.h5ad")
    with h5py.File(tmp_path / "a.h5ad", "r+") as root:
        root["X/indices"][0] = 10**6
        root["layers/double/indptr"][-1] = 10**6
    assert "disagrees" in refusal(tmp_path / "a.h5ad", "layers/double")
    with pytest.raises(dcur.InputError, match=r"a\.h5ad.*corrupt"):
        dcur.open(tmp_path / "a.h5ad").compute()


def test_a_column_labels_only_its_own_dimension(tmp_path, refusal):
    obs = pd.DataFrame({"name": ["a", "b"], "sample": [1, 2]}, index=["1", "2"])
    var = pd.DataFrame({"name": ["x", "y"], "symbol": ["p", "q"]}, index=["3", "4"])
    anndata.AnnData(np.eye(2), obs, var).write_h5ad(path := tmp_path / "a.h5ad")
    opened = dcur.open(path, labels={"cell": "name", 1: "name"})
    assert (opened.cell.values.tolist(), opened.gene.values.tolist()) == (["a", "b"], ["x", "y"])
    for column in ("symbol", "var/name", "gene_name"):
        assert "each 'gene', not each 'cell'" in refusal(path, labels={"cell": column})
    renamed = dcur.open(path, dims=("sample", "gene"))
    assert renamed.sample_sample.values.tolist() == [1, 2]


def random_table(rng, length, prefix):
    gappy = np.where(rng.random(length) < 0.3, None, rng.integers(0, 3, length))
    columns = {
        "number": rng.random(length).astype("f4"),
        "flag": rng.random(length) < 0.5,
        "text": [f"é{n}" for n in rng.permutation(length)],
        "kind": pd.Categorical(gappy, [2, 0, 1], ordered=bool(rng.integers(2))),
        "count": pd.array(gappy, "Int32"),
        "maybe": pd.array([None if n is None else bool(n) for n in gappy], "boolean"),
    }
    index = pd.Index([f"{prefix}{n}" for n in range(length)], name=rng.choice([None, "id"]))
    return pd.DataFrame({key: columns[key] for key in columns if rng.random() < 0.6}, index)


@pytest.mark.parametrize("seed", range(12))
def test_random_files_are_read_as_anndata_reads_them(tmp_path, dense, seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 12, 2)
    values = rng.integers(0, 3, (rows, columns)).astype(rng.choice(["?", "u2", "i8", "f4", "f8"]))
    layout = [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix][seed % 3]
    tables = random_table(rng, rows, "c"), random_table(rng, columns, "g")
    data = anndata.AnnData(layout(values), *tables)
    if seed % 4:
        data.write_h5ad(path := tmp_path / "a.h5ad", compression=rng.choice([None, "gzip", "lzf"]))
    else:
        data.write_zarr(path := tmp_path / "a.zarr")
    theirs = (anndata.read_h5ad if seed % 4 else anndata.read_zarr)(path)
    opened = dcur.open(path, chunks=5)
    assert_array_equal(dense(opened), values, strict=True)
    for dim, table in [("cell", theirs.obs), ("gene", theirs.var)]:
        assert opened[dim].values.tolist() == table.index.tolist()
        found = {c.attrs.get("anndata_column"): c for c in opened[dim].coords.values()}
        assert found.keys() == {None, *table}
        for name, column in table.items():
            if name in ("text", "kind"):
                expected = ["" if pd.isna(item) else str(item) for item in column]
            else:
                expected = column.to_numpy(float, na_value=np.nan)
            assert_array_equal(found[name], expected)
