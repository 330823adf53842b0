"""Objects that users hold: AnnData, and tables of Polars and Arrow."""

import collections
import datetime
import decimal
import pickle

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
from numpy.testing import assert_array_equal

import dcur
from dcur.labels import anndata as cells
from dcur.labels.inputs import as_labelled

anndata, pl = map(pytest.importorskip, ["anndata", "polars"])

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

RNG = np.random.default_rng(0)
VALUES = RNG.random((30, 8)) * (RNG.random((30, 8)) < 0.5)
LAYOUTS = [np.array, sp.csr_matrix, sp.csc_matrix]


def annotated(layout):
    obs = {
        "kind": pd.Categorical(["T", "B", None] * 10, ["T", "B"], ordered=True),
        "counts": pd.array([1, None, 3] * 10, "Int64"),
        "slab": np.arange(30.0),
    }
    var = {"counts": np.arange(8), "cell": [True, False] * 4, "symbol": list("abcdefgh")}
    return anndata.AnnData(
        layout(VALUES),
        pd.DataFrame(obs, [f"c{n}" for n in range(30)]),
        pd.DataFrame(var, [f"g{n}" for n in range(8)]),
    )


def dense(values):
    if hasattr(values, "blocks"):
        rows, columns = map(range, values.numblocks)
        return np.block([[dense(values.blocks[i, j].compute()) for j in columns] for i in rows])
    return values.todense() if isinstance(values, sparse.COO) else values


@pytest.mark.parametrize("layout", LAYOUTS)
def test_anndata_is_what_its_file_would_be(tmp_path, layout):
    adata = annotated(layout)
    adata.write_h5ad(tmp_path / "a.h5ad")
    held, opened = as_labelled(adata), dcur.open(tmp_path / "a.h5ad")
    xr.testing.assert_identical(held.coords.to_dataset(), opened.coords.to_dataset())
    assert isinstance(held.data, np.ndarray if layout is np.array else sparse.COO)
    assert held.kind.values[:3].tolist() == ["T", "B", ""]
    assert_array_equal(held.cell_counts[:3], [1, np.nan, 3])
    assert {"gene_counts", "gene_cell", "cell_slab"} < set(held.coords)
    fit = dcur.cur(adata, 3, dim="gene")
    assert_array_equal(fit.selected["gene"], adata.var_names[dcur.cur(VALUES, 3).indices["dim_1"]])
    fit.save(tmp_path / "fit.zarr")
    assert dcur.load(tmp_path / "fit.zarr").measure_error(adata) == pytest.approx(fit.error)
    with pytest.raises(dcur.InputError, match="order"):
        fit.measure_error(adata[:, ::-1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_backed_anndata_and_its_views_stay_lazy(tmp_path, monkeypatch, layout):
    annotated(layout).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    monkeypatch.setattr(cells, "_CHUNK_ENTRIES", 60)
    everything = slice(None)
    for picks in [None, ([29, 2, 11], everything), (np.arange(30) % 3 > 0, [7, 0, 1])]:
        with monkeypatch.context() as patch:
            patch.setattr(h5py.Dataset, "__getitem__", lambda *_: pytest.fail("read"))
            array = as_labelled(backed if picks is None else backed[picks])
        expected = VALUES if picks is None else VALUES[picks[0]][:, picks[1]]
        assert_array_equal(dense(pickle.loads(pickle.dumps(array.data))), expected)
    assert as_labelled(backed).data.npartitions > 1
    assert dcur.cx(backed, 3, dim="gene").error == pytest.approx(dcur.cx(VALUES, 3).error)
    backed.file.close()


def test_private_names_of_an_anndata_view():
    adata = annotated(np.array)
    whole, (rows, columns) = cells._view_of(adata[[4, 2]][1:, 2:5])
    assert whole is adata
    assert_array_equal(VALUES[rows][:, columns], VALUES[[2], 2:5])


def test_raw_and_an_anndata_without_a_matrix():
    adata = annotated(sp.csr_matrix)
    adata.raw = adata
    assert as_labelled(adata[:, :2].raw).sizes == {"cell": 30, "gene": 8}
    with pytest.raises(dcur.InputError, match="no X"):
        dcur.cx(anndata.AnnData(obs=adata.obs, var=adata.var), 2)


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table, pa.record_batch])
def test_tables_without_an_index(make):
    columns = {
        "count": [1, None, 3],
        "flag": [True, None, False],
        "price": [decimal.Decimal("1.5")] * 3,
    }
    expected = [[1, 1, 1.5], [np.nan, np.nan, 1.5], [3, 0, 1.5]]
    array = as_labelled(make(columns))
    assert_array_equal(array, expected)
    assert array.dim_1.values.tolist() == list(columns)
    assert as_labelled(make({"id": list("abc")} | columns)).id.values.tolist() == list("abc")
    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    assert as_labelled(make({"day": days} | columns)).day.dtype.kind == "M"
    with pytest.raises(dcur.InputError, match=r"'note'.*labels first"):
        as_labelled(make(columns | {"note": list("abc")}))


def test_arrow_keeps_the_index_of_pandas():
    frame = pd.DataFrame(np.eye(2), pd.Index([7, 5], name="id"), ["a", "b"])
    xr.testing.assert_identical(as_labelled(pa.Table.from_pandas(frame)), as_labelled(frame))


class Endless:
    def __len__(self):
        return 10**9

    def __getitem__(self, _):
        pytest.fail("walked through")


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (Endless(), "Endless"),
        ([Endless()], "Endless"),
        ([annotated(np.array)], "AnnData"),
        ({"a": [1]}, "dict"),
        (None, "NoneType"),
        (iter([[1]]), "list_iterator"),
        (pl.LazyFrame({"a": [1]}), "polars.LazyFrame"),
        (xr.DataTree(), "DataTree"),
    ],
)
def test_what_is_no_array_is_refused_by_name(data, name):
    with pytest.raises(dcur.InputError, match=name):
        dcur.cx(data, 1)


def test_whatever_numpy_converts_quickly_is_accepted():
    rows = [[1, 2], [3, 4]]
    deque = collections.deque(map(np.array, rows))
    for data in (rows, [range(1, 3), (3, 4)], deque, memoryview(np.array(rows))):
        assert_array_equal(as_labelled(data), rows)


@pytest.mark.parametrize("shape", [(2**32, 2**32), (2**40, 3), (3, 2**40), (2**21,) * 3])
def test_a_huge_sparse_shape_is_refused_before_anything_is_allocated(shape):
    index = np.zeros((len(shape), 1), np.int64)
    matrices = [sparse.COO(index, np.ones(1), shape, sorted=True, has_duplicates=False)]
    matrices += [sp.coo_array(([1.0], tuple(index)), shape)] if len(shape) == 2 else []
    for matrix in matrices:
        with pytest.raises(dcur.InputError, match=r"limits\.factor"):
            dcur.cur(matrix, 1)
