"""What `Completion.plot` draws, with and without the data."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.drawing.figure import offscreen, panel


@pytest.fixture(autouse=True)
def no_windows():
    pytest.importorskip("matplotlib")
    with offscreen():
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    values = (rng.standard_normal((60, 2)) @ rng.standard_normal((2, 80))).reshape(60, 8, 10)
    values += 40 + rng.uniform(0.05, 0.3, (8, 10)) * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < 0.2] = np.nan
    values[:, :2, :3] = np.nan
    return xr.DataArray(values, {"time": np.arange(60)}, ("time", "y", "x"), "sst")


@pytest.fixture(scope="module")
def model(data):
    return dcur.complete(data[:50], rank=3, dim="time")


def image(ax, layer=0):
    return ax.collections[layer].get_array().astype(float).filled(np.nan)


@pytest.mark.parametrize("is_new", [False, True])
def test_the_gaps_the_fill_and_its_error_stand_side_by_side(data, model, is_new):
    given, at = (data[55].T, {}) if is_new else (data[:50], {"time": 7})
    gaps, filled, errors = model.plot(given, sel=at)
    slab = data[55 if is_new else 7]
    assert gaps.get_title().startswith(f"time = {slab.time.item()}:")
    assert_array_equal(image(gaps), slab)
    is_land = data.isnull().all("time")
    assert_array_equal(image(gaps, 1) == 1, slab.isnull() & ~is_land)
    assert_allclose(image(filled), model.fill(given).sel(at))
    assert_allclose(image(errors), model.uncertainty(given).sel(at))
    assert gaps.collections[0].get_clim() == filled.collections[0].get_clim()


@pytest.mark.parametrize(
    "options", [{}, {"center": "time", "scale": "time"}, {"center": "time.trend"}]
)
def test_a_saved_model_knows_its_gaps_and_their_errors(data, options, tmp_path):
    dcur.complete(data, rank=3, dim="time", **options).save(tmp_path / "model.zarr")
    model = dcur.load(tmp_path / "model.zarr")
    gaps, slab, errors = model.plot(isel={"time": 7})
    shares = data.isnull().mean("time")
    assert_allclose(image(gaps), 100 * shares.where(shares < 1))
    assert_allclose(image(slab), model.reconstruct()[7])
    stated = model.uncertainty(data)[7].values
    # One part of the variance is known only as its mean over the slabs.
    expected, stated = image(errors)[stated > 0], stated[stated > 0]
    assert np.median(expected / stated) == pytest.approx(1, abs=0.1)
    assert np.corrcoef(expected, stated)[0, 1] > 0.95
    assert_array_equal(np.isnan(image(errors)), shares == 1)


def test_one_axes_gets_the_models_slab(model):
    ax = panel(None, None)
    assert model.plot(ax=ax, isel={"time": 3}) is ax
    assert_allclose(image(ax), model.reconstruct()[3])


def test_each_variable_of_a_dataset_is_drawn(data):
    both = xr.Dataset({"sst": data, "section": data.isel(y=4)})
    model = dcur.complete(both, rank=3, dim="time")
    drawn = model.plot(both, isel={"time": 2})
    assert list(drawn) == ["sst", "section"]
    assert_allclose(drawn["section"][1].lines[0].get_ydata(), model.fill(both).section[2])
