"""From a field's own files to the same kind, read back by that field's own tools."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from tests.support import low_rank

anndata, rasterio, rioxarray = map(pytest.importorskip, ["anndata", "rasterio", "rioxarray"])

TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_400_000)
NAMES = tuple(f"B{number}" for number in range(1, 8))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_scene(path, values, **options):
    place = {"crs": "EPSG:32616", "transform": TRANSFORM, "nodata": -9999, **options}
    with rasterio.open(path, "w", "GTiff", 12, 10, 7, dtype=values.dtype, **place) as file:
        file.write(values)
        file.descriptions = NAMES


def scene():
    values = low_rank((7, 10, 12), 3, axis=0)
    values = (3000 * values / abs(values).max()).round().astype("i2")
    values[:, :2, :3] = -9999
    return values


@pytest.mark.parametrize("interleave", ["band", "pixel"])
def test_geotiff_to_geotiff(run, interleave):
    values = scene()
    write_scene("in.tif", values, interleave=interleave)
    printed = run("fit in.tif --rank 3 -o fit.zarr")
    fit = dcur.load("fit.zarr")
    bands, y, x = fit.indices[fit.dim], *(at for d, at in fit.indices.items() if d != fit.dim)
    assert f"({4_399_985 - 30 * y[0]}, {500_015 + 30 * x[0]})" in printed
    run("pick fit.zarr in.tif -o few.tif")
    run("reconstruct fit.zarr -o all.tif")
    fit.reconstruct().transpose(fit.dim, ...).rio.to_raster("rio.tif")
    for name, at in {"few": bands, "all": range(7), "rio": range(7)}.items():
        with rasterio.open(f"{name}.tif") as file:
            assert (file.crs.to_epsg(), file.transform, file.nodata) == (32616, TRANSFORM, -9999)
            assert file.descriptions == tuple(NAMES[band] for band in at)
            assert_array_equal(file.read_masks() == 0, values[at] == -9999)
            assert_allclose(file.read(), values[at], atol=0 if name == "few" else 5)
            assert name != "few" or file.dtypes[0] == "int16"


def test_bands_are_picked_from_a_scene_of_other_ground(run):
    write_scene("in.tif", scene())
    elsewhere = rasterio.Affine(10, 0, 300_000, 0, -10, 100_000)
    write_scene("next.tif", scene()[:, ::-1], transform=elsewhere)
    run("fit in.tif --rank 2 --cx -o fit.zarr")
    run("pick fit.zarr next.tif -o few.tif")
    (bands,) = dcur.load("fit.zarr").indices.values()
    with rasterio.open("few.tif") as file:
        assert file.transform == elsewhere
        assert_array_equal(file.read(), scene()[bands, ::-1])
    assert "is the input" in run("pick fit.zarr next.tif -o next.tif --overwrite", 2)


def test_rioxarray_there_and_back():
    write_scene("in.tif", scene())
    with rioxarray.open_rasterio("in.tif", masked=True) as opened:
        fit = dcur.cur(opened, 3, dim="band")
        fit.reconstruct().rio.to_raster("all.tif")
        fit.pick(opened).rio.to_raster("few.tif")
    for name, at in {"all": range(7), "few": fit.indices["band"]}.items():
        with rasterio.open(f"{name}.tif") as file:
            assert (file.crs.to_epsg(), file.transform, file.nodata) == (32616, TRANSFORM, -9999)
            assert file.descriptions == tuple(NAMES[band] for band in at)
    dcur.export(fit.pick(opened), "ours.tif")
    with rasterio.open("ours.tif") as file:
        assert file.descriptions == tuple(NAMES[band] for band in at)


def test_a_completed_geotiff_keeps_its_place(run):
    values = scene()
    values[2, 5, 5] = -9999
    write_scene("in.tif", values)
    run("complete in.tif --rank 3 -o filled.tif")
    with rasterio.open("filled.tif") as file:
        assert (file.transform, file.descriptions) == (TRANSFORM, NAMES)
        assert_allclose(file.read(), scene(), atol=30)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_table_to_table(run, ending):
    rows = pd.Index([f"sample {n}" for n in range(9)], name="sample")
    table = pd.DataFrame(low_rank((9, 5), 2), rows, list("abcde"))
    getattr(table, f"to_{ending}")(f"in.{ending}")
    run(f"fit in.{ending} --rank 2 -o fit.zarr")
    run(f"pick fit.zarr in.{ending} -o few.{ending}")
    run(f"pick fit.zarr in.{ending} --fibers -o rows.{ending}")
    read = pd.read_parquet if ending == "parquet" else lambda name: pd.read_csv(name, index_col=0)
    down, across = dcur.load("fit.zarr").selected.values()
    pd.testing.assert_frame_equal(read(f"few.{ending}"), table[list(across)])
    pd.testing.assert_frame_equal(read(f"rows.{ending}"), table.loc[list(down)])


def test_anndata_to_anndata(run):
    rng = np.random.default_rng(0)
    obs = pd.DataFrame(
        {"type": pd.Categorical(list("TB") * 10, ["T", "B"])}, list("abcdefghijklmnopqrst")
    )
    var = pd.DataFrame({"length": np.arange(8)}, [f"gene{n}" for n in range(8)])
    counts = sp.csr_matrix(rng.poisson(1, (20, 8)).astype("f4"))
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(counts, obs, var, obsm={"X_umap": rng.random((20, 2))}).write_h5ad(
            "in.h5ad"
        )
    run("fit in.h5ad --rank 3 -o fit.zarr")
    run("pick fit.zarr in.h5ad -o genes.h5ad")
    run("pick fit.zarr in.h5ad --fibers -o cells.h5ad")
    whole, at = anndata.read_h5ad("in.h5ad"), dcur.load("fit.zarr").indices
    for name, expected in {"genes": whole[:, at["gene"]], "cells": whole[at["cell"]]}.items():
        found = anndata.read_h5ad(f"{name}.h5ad")
        assert_array_equal(sp.csr_array(found.X).toarray(), expected.X.toarray())
        assert found.obs["type"].to_dict() == expected.obs["type"].to_dict()
        assert found.var["length"].to_dict() == expected.var["length"].to_dict()
        assert_array_equal(found.obsm["X_umap"], expected.obsm["X_umap"])


def test_a_dataset_goes_whole_to_the_formats_that_hold_one(run):
    heat = ("time", "y", "x"), low_rank((9, 4, 5), 2, axis=0)
    data = xr.Dataset(
        {"heat": heat, "index": ("time", heat[1][:, 0, 0]), "unused": ("y", [1.0] * 4)}
    )
    data.assign_coords(time=np.arange(9) * 10).to_netcdf("in.nc")
    run("fit in.nc --var heat,index --dim time --rank 2 -o fit.zarr")
    run("reconstruct fit.zarr -o all.nc")
    run("pick fit.zarr in.nc -o few.zarr")
    expected = xr.load_dataset("in.nc")[["heat", "index"]]
    xr.testing.assert_allclose(xr.load_dataset("all.nc"), expected)
    xr.testing.assert_equal(
        xr.open_zarr("few.zarr"), expected.sel(time=dcur.load("fit.zarr").selected["time"])
    )
    assert "holds one variable" in run("reconstruct fit.zarr -o all.tif", 2)


def test_a_result_without_slabs_is_refused(run):
    np.save("in.npy", low_rank((5, 6), 2))
    run("complete in.npy --rank 2 --save fit.zarr")
    assert "chose no slabs" in run("pick fit.zarr in.npy -o few.nc", 2)
