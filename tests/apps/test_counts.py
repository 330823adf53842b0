"""`log_normalize` against the formula in NumPy, and lazy sparse arithmetic as an input."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr

import dcur
from dcur.apps import log_normalize
from dcur.engine.lazy import as_lazy
from dcur.engine.streaming import as_dense

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.lognormal(size=(40, 1)) * RNG.lognormal(-1, 1, 12))
COUNTS[[3, 20]] = 0
DIMS = ("cell", "gene")


def expected(counts, total=None):
    sums = np.nansum(counts, axis=1, keepdims=True)
    total = total or np.median(sums[sums > 0])
    return np.log1p(counts * total / np.maximum(sums, 1))


def as_numpy(data):
    data = data.data if isinstance(data, xr.DataArray) else data
    data = as_dense(data).compute() if isinstance(data, da.Array) else data
    return np.asarray(data.todense() if hasattr(data, "todense") else data)


def lazy(counts, sizes):
    return as_lazy(sparse.COO.from_numpy(counts), sizes)


FORMS = {
    "numpy": np.asarray,
    "bytes": lambda counts: counts.astype(np.uint8),
    "csr_matrix": sp.csr_matrix,
    "csc_array": sp.csc_array,
    "pydata": sparse.COO.from_numpy,
    "table": lambda counts: pd.DataFrame(counts).rename_axis(columns="symbol"),
    "sparse table": lambda counts: pd.DataFrame(counts).astype(pd.SparseDtype(int, 0)),
    "dask": lambda counts: da.from_array(counts, (15, 5)),
    "lazy cells": lambda counts: xr.DataArray(lazy(counts, (15, -1)), dims=DIMS),
    "lazy tiles": lambda counts: xr.DataArray(lazy(counts, (15, 5)), dims=DIMS),
}


@pytest.mark.parametrize("total", [None, 1e4])
@pytest.mark.parametrize("form", FORMS)
def test_each_kind_of_input_keeps_its_kind_and_follows_the_formula(form, total):
    counts = FORMS[form](COUNTS)
    logged = log_normalize(counts, total=total)
    assert type(logged) is type(counts)
    np.testing.assert_allclose(as_numpy(logged), expected(COUNTS, total), rtol=1e-6)
    np.testing.assert_array_equal(as_numpy(counts), COUNTS)
    if form.startswith("lazy"):
        assert logged.data.blocks[0, 0].compute().nnz == counts.data.blocks[0, 0].compute().nnz
    if form == "sparse table":
        assert logged.sparse.density == counts.sparse.density


@pytest.mark.parametrize("wrap", [np.asarray, sparse.COO.from_numpy, lambda x: lazy(x, (7, 3, 7))])
def test_genes_may_come_first_and_gaps_stay(wrap):
    counts = COUNTS.astype(float)
    counts[5, 2] = np.nan
    cube = xr.DataArray(wrap(counts.T.reshape(12, 5, 8)), dims=("gene", "y", "x"))
    logged = as_numpy(log_normalize(cube))
    np.testing.assert_allclose(logged.reshape(12, 40).T, expected(counts), rtol=1e-12)


def test_an_anndata_is_copied_and_a_backed_one_stays_in_its_file(tmp_path):
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(sp.csr_matrix(COUNTS))
    logged = log_normalize(adata)
    assert sp.issparse(logged.X)
    np.testing.assert_allclose(logged.X.toarray(), expected(COUNTS), rtol=1e-6)
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)
    adata.write_h5ad(tmp_path / "a.h5ad")
    backed = log_normalize(anndata.read_h5ad(tmp_path / "a.h5ad", backed="r"))
    assert backed.chunks
    np.testing.assert_allclose(as_numpy(backed), expected(COUNTS), rtol=1e-6)


@pytest.mark.parametrize(("total", "first_reads"), [(None, 4), (100, 0)])
def test_only_the_median_takes_a_read(total, first_reads):
    reads = []

    def read(chunk):
        reads.append(chunk.shape)
        return chunk

    counts = da.from_array(COUNTS, (10, -1)).map_blocks(read, meta=COUNTS[:0, :0])
    logged = log_normalize(counts, total=total)
    assert len(reads) == first_reads
    dcur.cx(logged, 3)
    assert len(reads) == first_reads + 4


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: lazy(x, (20, -1))])
@pytest.mark.parametrize("total", [None, 100])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        (COUNTS - 1, "negative"),
        (expected(COUNTS), "logarithms already"),
        (np.where(COUNTS > 3, np.inf, COUNTS), "infinite"),
    ],
)
def test_what_is_not_counts_is_refused(values, message, total, wrap):
    with pytest.raises(dcur.InputError, match=message):
        as_numpy(log_normalize(wrap(values), total=total))


def test_estimated_counts_pass_and_bad_arguments_do_not():
    np.testing.assert_allclose(log_normalize(COUNTS * 7.3), expected(COUNTS * 7.3))
    for total in (0, -1, np.nan, True, "median"):
        with pytest.raises(dcur.InputError, match="positive number"):
            log_normalize(COUNTS, total=total)
    with pytest.raises(dcur.InputError, match="not a dimension"):
        log_normalize(xr.DataArray(COUNTS, dims=("cell", "peak")))
    with pytest.raises(dcur.InputError, match="zero or NaN throughout"):
        log_normalize(0 * COUNTS)


def test_lazy_sparse_data_is_judged_by_the_fill_value_of_its_chunks():
    counts = xr.DataArray(lazy(COUNTS.astype(float), (20, -1)), dims=DIMS)
    sums = xr.DataArray(np.maximum(COUNTS.sum(axis=1), 1.0), dims="cell")
    fit = dcur.cx(np.log1p(counts / sums * 100), 3)
    assert fit.error == pytest.approx(dcur.cx(expected(COUNTS, 100), 3).error)
    # Here Dask's meta has the fill value 0, and only the second chunk has another.
    spoilt = counts.data.map_blocks(
        lambda chunk, block_id: sparse.COO.from_numpy(chunk.todense(), fill_value=block_id[0]),
        meta=sparse.COO.from_numpy(np.zeros((0, 0))),
    )
    for data in (counts + 1, spoilt):
        with pytest.raises(dcur.InputError, match="fill value 1"):
            dcur.cx(data, 3)


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array])
def test_the_selector_chooses_from_normalised_counts_and_gives_raw_ones(wrap):
    pytest.importorskip("sklearn")
    selector = dcur.apps.CURSelector(4, log_normalize=True).fit(wrap(COUNTS))
    plain = dcur.apps.CURSelector(4).fit(expected(COUNTS))
    assert selector.error_ == pytest.approx(plain.error_)
    np.testing.assert_array_equal(
        as_numpy(selector.transform(wrap(COUNTS))), COUNTS[:, plain.support_]
    )
    selector = dcur.apps.CURSelector(4, log_normalize=True)
    first_total = selector.partial_fit(wrap(COUNTS[:15])).total_
    selector.partial_fit(wrap(COUNTS[15:]))
    plain = dcur.apps.CURSelector(4).fit(expected(COUNTS, first_total))
    assert selector.error_ == pytest.approx(plain.error_)
