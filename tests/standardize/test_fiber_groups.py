"""``center="cell.batch"``: each slab's mean within each group of fibers, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr
from typer.testing import CliRunner

import dcur
from dcur.cli.app import app
from dcur.errors import InputError

BATCHES = np.array(["run 1", "run 2", "run 3"])
FORMS = ["dense", "lazy", "tiled", "sparse", "lazy sparse"]


def cells(n_cells=150, n_genes=24, seed=0):
    """Return data of rank about 4 with many zeros, and a large offset for each batch and gene."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 3, n_cells)
    codes[: n_cells // 3] = 1  # so that some chunks lack some batches
    values = (
        rng.random((n_cells, 4)) @ rng.random((4, n_genes)) + 5 * rng.random((3, n_genes))[codes]
    )
    values *= rng.random(values.shape) < 0.6
    coords = {"batch": ("cell", BATCHES[codes]), "gene": [f"g{j}" for j in range(n_genes)]}
    return xr.DataArray(values, coords, ("cell", "gene"), name="x")


def in_form(data, form):
    if "sparse" in form:
        data = data.copy(data=sparse.COO.from_numpy(data.values))
    if form == "tiled":
        return data.chunk(cell=40, gene=data.sizes["gene"] // 2 + 1)
    return data.chunk(cell=data.sizes["cell"] // 4) if "lazy" in form else data


def group_means(values, labels):
    """Return, for each row, the mean of its group."""
    return pd.DataFrame(values).groupby(np.asarray(labels)).transform("mean").to_numpy()


def cx_error(A, columns):
    C = A[:, columns]
    return np.linalg.norm(A - C @ np.linalg.lstsq(C, A)[0]) / np.linalg.norm(A)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("scale", [None, "cell", "gene"])
def test_the_error_and_the_mean_are_numpys(form, scale):
    data = cells()
    weights = xr.DataArray(np.random.default_rng(1).random(150), dims="cell")
    given = in_form(data, form)
    fit = dcur.cur(given, 5, dim="gene", center="cell.batch", scale=scale, weights=weights)
    centred = data.values - group_means(data.values, data.batch)
    factors = np.sqrt(weights.values)[:, None]
    if scale:
        factors = factors / np.sqrt((centred**2).mean(data.get_axis_num(scale), keepdims=True))
    missed = factors * (data.values - fit.reconstruct().values)
    assert fit.error == pytest.approx(np.linalg.norm(missed) / np.linalg.norm(factors * centred))
    assert fit.measure_error(given) == pytest.approx(fit.error)
    spectrum = np.linalg.svd(factors * centred, compute_uv=False)
    assert fit.svd_error == pytest.approx(np.linalg.norm(spectrum[5:]) / np.linalg.norm(spectrum))
    xr.testing.assert_allclose(fit.mean, data.groupby("batch").mean())
    if scale != "gene" and form != "tiled":
        assert fit.provenance["passes"] == 1


@pytest.mark.parametrize("form", ["lazy", "tiled", "lazy sparse"])
@pytest.mark.parametrize("shape", [(1100, 1100), (60, 1500)])
def test_many_slabs(form, shape):
    data = cells(*shape)
    given = in_form(data, form).chunk(cell=400)
    fit = dcur.cx(given, 4, dim="gene", center="cell.batch", scale="cell")
    centred = data.values - group_means(data.values, data.batch)
    spread = centred.std(axis=0)
    assert fit.error == pytest.approx(cx_error(centred / spread, fit.indices["gene"]))


@pytest.mark.parametrize("method", ["deim", "leverage", "greedy", "cross"])
def test_other_methods_choose_as_on_centred_data(method):
    data = cells()
    centred = data - group_means(data.values, data.batch)
    fit = dcur.cur(in_form(data, "lazy"), 4, dim="gene", center="batch", method=method)
    plain = dcur.cur(in_form(centred, "lazy"), 4, dim="gene", method=method)
    np.testing.assert_array_equal(fit.indices["gene"], plain.indices["gene"])
    assert fit.measure_error(data) == pytest.approx(plain.measure_error(centred))


def test_representatives_are_those_of_centred_data():
    data, new = cells(), cells(seed=1).assign_coords(batch=cells().batch)
    centred, new_centred = (own - group_means(own.values, own.batch) for own in (data, new))
    fit = dcur.apps.representatives(data, 4, dim="gene", center="cell.batch")
    plain = dcur.apps.representatives(centred, 4, dim="gene", center=False)
    np.testing.assert_array_equal(fit.indices["gene"], plain.indices["gene"])
    for given in (new, in_form(new, "lazy")):
        np.testing.assert_array_equal(fit.assign(given), plain.assign(new_centred))


@pytest.mark.parametrize("form", ["dense", "lazy sparse"])
def test_new_cells_get_the_mean_of_their_batch_after_saving(form, tmp_path):
    data, new = cells(), cells(40, seed=1)
    dcur.cx(in_form(data, form), 5, dim="gene", center="cell.batch").save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    genes = fit.indices["gene"]
    centred = data.values - group_means(data.values, data.batch)
    X = np.linalg.lstsq(centred[:, genes], centred)[0]
    means = data.groupby("batch").mean().sel(batch=new.batch).values
    expected = means + (new.values - means)[:, genes] @ X
    np.testing.assert_allclose(fit.predict_fibers(in_form(new, form)), expected, atol=1e-9)
    np.testing.assert_allclose(fit.predict_fibers(new.T).T, expected, atol=1e-9)
    np.testing.assert_allclose(fit.predict_fibers(new[7]), expected[7], atol=1e-9)
    assert xr.open_zarr(tmp_path / "fit.zarr").attrs["dcur_format"] == 4
    with pytest.raises(InputError, match="with the coordinate 'batch'"):
        fit.predict_fibers(new.drop_vars("batch"))
    with pytest.raises(InputError, match="no mean for batch = later"):
        fit.predict_fibers(new.assign_coords(batch=("cell", ["later"] * 40)))


def test_fitted_slabs_are_predicted_as_they_are_rebuilt():
    data = cells()
    fit = dcur.cur(data, 5, dim="gene", center="cell.batch")
    np.testing.assert_allclose(fit.predict_slabs(data).transpose(*data.dims), fit.reconstruct())


def test_a_fitted_mean_can_be_given():
    data = cells()
    fit = dcur.cx(data, 5, dim="gene", center="cell.batch")
    again = dcur.cx(in_form(data, "sparse"), 5, dim="gene", center=fit.mean[::-1].T)
    assert again.error == pytest.approx(fit.error)
    np.testing.assert_allclose(again.reconstruct(), fit.reconstruct(), atol=1e-9)


@pytest.mark.parametrize("dims", [("y", "x"), ("x",)])
@pytest.mark.parametrize("order", [("band", "y", "x"), ("y", "band", "x")])
def test_regions_of_an_image_with_masked_pixels(dims, order, tmp_path):
    rng = np.random.default_rng(0)
    cube = xr.DataArray(rng.random((9, 8, 7)), dims=("y", "x", "band"))
    cube[0, :3] = np.nan
    cube["region"] = dims, rng.integers(0, 3, [cube.sizes[dim] for dim in dims])
    given = cube.transpose(*order).chunk(y=4, x=5)
    dcur.cx(given, 3, dim="band", center="x.region").save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    values = cube.values.reshape(-1, 7)
    regions = cube.region.broadcast_like(cube[..., 0]).transpose("y", "x").values.ravel()
    centred = np.nan_to_num(values - group_means(values, regions))
    assert fit.error == pytest.approx(cx_error(centred, fit.indices["band"]))
    missed = np.sqrt(((fit.reconstruct() - cube) ** 2).sum().values)
    assert missed / np.linalg.norm(centred) == pytest.approx(fit.error)


@pytest.mark.parametrize(
    ("name", "center"), [("orig.ident", "cell.orig.ident"), ("cell_batch", "cell.batch")]
)
def test_the_names_that_columns_of_obs_get(name, center):
    data = cells().rename(batch=name)
    fit = dcur.cx(data, 3, dim="gene", center=center)
    np.testing.assert_allclose(fit.mean, data.groupby(name).mean())
    again = dcur.cx(data, 3, dim="gene", center=fit.mean)
    assert again.error == pytest.approx(fit.error)


def test_the_command_takes_a_column_of_obs(tmp_path):
    anndata = pytest.importorskip("anndata")
    data = cells()
    obs = pd.DataFrame({"batch": pd.Categorical(data.batch.values)}, [f"c{i}" for i in range(150)])
    anndata.AnnData(sp.csr_matrix(data.values), obs).write_h5ad(tmp_path / "cells.h5ad")
    options = ["--cx", "--dim", "gene", "--rank", "3", "--center", "cell.batch", "-o"]
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "cells.h5ad"), *options, str(tmp_path / "fit.zarr")]
    )
    assert result.exit_code == 0, result.output
    np.testing.assert_allclose(dcur.load(tmp_path / "fit.zarr").mean, data.groupby("batch").mean())


@pytest.mark.parametrize("form", ["dense", "tiled", "lazy sparse"])
def test_each_variable_has_its_own_means(form, tmp_path):
    first = cells()
    second = (9 * cells(seed=1)).assign_coords(batch=first.batch)
    data = xr.Dataset({"a": in_form(first, form), "b": in_form(second, form)})
    dcur.cx(data, 4, dim="gene", center="cell.batch", scale=...).save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    centred = [own.values - group_means(own.values, own.batch) for own in (first, second)]
    A = np.concatenate([own / own.std() for own in centred])
    assert fit.error == pytest.approx(cx_error(A, fit.indices["gene"]))
    assert fit.measure_error(data) == pytest.approx(fit.error)
    np.testing.assert_allclose(fit.mean["b"], second.groupby("batch").mean())


@pytest.mark.parametrize("form", ["dense", "lazy sparse"])
def test_a_summary_takes_further_cells_and_batches(form, tmp_path):
    old, new = cells(), cells(80, seed=1)
    new["batch"] = "cell", np.where(new.batch == "run 3", "a new run", new.batch)
    options = {"dim": "gene", "center": "cell.batch", "scale": "cell"}
    dcur.summarize(in_form(old, form), **options).save(tmp_path / "summary.zarr")
    summary = dcur.load(tmp_path / "summary.zarr").with_data(in_form(old, form))
    fit = dcur.cx(summary.update(in_form(new, form)), 5)
    whole = xr.concat([old, new], "cell")
    centred = whole.values - group_means(whole.values, whole.batch)
    assert fit.error == pytest.approx(cx_error(centred / centred.std(axis=0), fit.indices["gene"]))
    np.testing.assert_allclose(fit.mean, whole.groupby("batch").mean())


def test_what_cannot_be_done_is_refused():
    data = cells()
    with pytest.raises(InputError, match=r"coordinate 'bach' along 'cell'.*one of batch"):
        dcur.cx(data, 3, dim="gene", center="cell.bach")
    unlabelled = data.assign_coords(batch=data.batch.where(data.batch != "run 1", ""))
    with pytest.raises(InputError, match="some fibers in no group"):
        dcur.cx(unlabelled, 3, dim="gene", center="cell.batch")
    with pytest.raises(InputError, match="alone in its 'batch'"):
        dcur.cx(data.assign_coords(batch=("cell", range(150))), 3, dim="gene", center="cell.batch")
    with pytest.raises(InputError, match="complete cannot take a mean for each group"):
        dcur.complete(data, dim="gene", center="cell.batch")
    with pytest.raises(InputError, match="Sensors cannot take a mean for each group"):
        dcur.apps.Sensors(3, dim="gene", center="cell.batch").fit(data)
