"""Sensors that are trained on a record with gaps."""

import os
import tarfile
from pathlib import Path

import dask
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from benchmarks import networks
from benchmarks.sensors import rms
from dcur.apps import Sensors
from dcur.models.sensors.dead import DeadReadings
from tests.models.sensors.support import ocean
from tests.support import Counted

needs_data = pytest.mark.skipif("DCUR_DATA" not in os.environ, reason="needs the public data")


def stations(seed, times=1200, count=30):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(times, 3)) @ rng.normal(size=(3, count)) + 10
    values += 0.5 * rng.normal(size=values.shape)
    names = [f"S{number}" for number in range(count)]
    return xr.DataArray(values, {"station": names}, ("time", "station"))


def clouded(field, share=0.3):
    noise = np.random.default_rng(4).normal(size=field.shape)
    cover = scipy.ndimage.gaussian_filter(noise, (0, 1.5, 1.5))
    return field.where(cover > np.quantile(cover, share))


@pytest.mark.parametrize("seed", range(3))
def test_stations_that_opened_late_get_honest_errors(seed):
    field = stations(seed)
    past, future = field[:400].copy(), field[400:]
    past[:320, 15:] = np.nan
    sensors = Sensors(6, dim="time").fit(past)
    errors = (sensors.predict(future) - future).drop_isel(sensors.indices)
    within = abs(errors) <= 1.645 * sensors.uncertainty
    assert 0.85 < within.mean() < 0.95
    assert within.where(past.count("time") < 100).mean() > 0.82
    assert sensors.held_out_rmse == pytest.approx(rms(errors), rel=0.15)
    low, high = sensors.held_out_interval
    assert low < rms(errors) < high < 2 * low


def test_a_trend_hardly_biases_the_stations_that_opened_late():
    field = stations(0, 500)
    field += np.linspace(-3, 3, 500)[:, None]
    past = field[:400].copy()
    past[:300, 20:] = np.nan
    sensors = Sensors(6, dim="time").fit(past)
    bias = (sensors.predict(field[400:]) - field[400:]).mean("time")[20:]
    of_observed_means = abs(past.mean("time") - field[:400].mean("time"))[20:]
    assert (abs(bias) < of_observed_means / 3).all()


@pytest.mark.parametrize("dead", [slice(None, None, 2), slice(-60, None)], ids=["often", "of late"])
def test_a_station_that_is_dead_loses_its_place(dead):
    past = stations(1, 400)
    first = Sensors(4, dim="time").fit(past).indices["station"][0]
    past[dead, first] = np.nan
    assert first not in Sensors(4, dim="time").fit(past).indices["station"]


def test_a_place_with_few_values_is_left_out_and_named(tmp_path):
    past = stations(2, 200)
    past[5:, 7] = np.nan
    with pytest.warns(UserWarning, match="fewer than 20 values.*S7"):
        sensors = Sensors(4, dim="time").fit(past)
    sensors.save(tmp_path / "sensors.zarr")
    for model in (sensors, dcur.load(tmp_path / "sensors.zarr")):
        assert model.left_out["station"].tolist() == ["S7"]
        assert "S7" in repr(model).partition("left out")[2]
        assert np.flatnonzero(model.predict(past).isnull().any("time")).tolist() == [7]
        assert np.flatnonzero(model.uncertainty.isnull()).tolist() == [7]
        assert model.held_out_interval == sensors.held_out_interval
    with pytest.raises(dcur.InputError, match=r"S7.*fewer than 20"):
        Sensors(4, dim="time", keep={"station": ["S7"]}).fit(past)


def test_missing_slabs_leave_no_place_out():
    past = stations(3, 60)
    past[12:] = np.nan
    assert not Sensors(3, dim="time").fit(past).left_out["station"].size


@pytest.mark.parametrize("options", [{}, {"center": "time.season", "scale": "time"}])
def test_clouds_cost_little(options):
    field = ocean(400)
    past, future = field[:240], field[240:]
    clear = Sensors(8, **options).fit(past)
    sensors = Sensors(8, **options).fit(clouded(past))
    assert rms(sensors.predict(future) - future) < 1.12 * rms(clear.predict(future) - future)
    errors = sensors.predict(clouded(future)) - clouded(future)
    errors.values[:, *sensors.indices.values()] = np.nan
    assert sensors.held_out_rmse == pytest.approx(rms(errors), rel=0.25)
    assert 0.83 < (abs(errors) <= 1.645 * sensors.uncertainty).sum() / errors.count() < 0.95


@pytest.mark.parametrize("held", [0, 2**28])
@pytest.mark.parametrize(("chunks", "largest"), [((-1, 4, 7), "1 MB"), ((30, -1, -1), "1 kB")])
def test_chunks_change_nothing_and_the_reads_are_few(chunks, largest, held, monkeypatch):
    past = clouded(ocean())
    expected = Sensors(5).fit(past)
    counted = Counted(past.values, chunks)
    monkeypatch.setattr("dcur.models.sensors.field._HELD_BYTES", held)
    monkeypatch.setattr("dcur.models.sensors.field._BLOCK_BYTES", 1)
    monkeypatch.setattr("dcur.models.sensors.field._PLACES_IN_TASK", 50)
    with dask.config.set({"dcur.blocks.largest": largest}):
        sensors = Sensors(5).fit(past.copy(data=counted.lazy))
    stays_lazy = not held and chunks[0] == -1
    assert counted.passes == sensors.provenance["passes"] == 3 - stays_lazy
    assert_allclose(sensors.predict(ocean()), expected.predict(ocean()), atol=1e-6)
    assert_allclose(sensors.uncertainty, expected.uncertainty, atol=1e-6)


def test_a_gappy_variable_in_other_units_is_predicted_from_the_others():
    field = ocean(200)
    both = xr.Dataset({"sst": field, "flux": 1e4 * field[:, 5].drop_vars("lat")})
    past = both.isel(time=slice(150)).copy(deep=True)
    past["flux"][:100] = np.nan
    future = both.isel(time=slice(150, None))
    errors = Sensors(10, scale=...).fit(past).predict(future) - future
    assert rms(errors.flux) < 1.5e4 * rms(errors.sst[:, 5])


def test_the_held_out_error_is_that_of_the_places_without_a_sensor():
    field = stations(5, count=10)
    sensors = Sensors(7, dim="time").fit(field[:600])
    errors = (sensors.predict(field[600:]) - field[600:]).drop_isel(sensors.indices)
    assert sensors.held_out_rmse == pytest.approx(rms(errors), rel=0.07)


def test_an_uneven_record_says_how_unsure_its_error_is():
    past = stations(6, 30)
    assert "too short or too uneven" not in repr(Sensors(4, dim="time").fit(past))
    past[-2:] += 20 * np.random.default_rng(0).normal(size=(2, 30))
    assert "too short or too uneven" in repr(Sensors(4, dim="time").fit(past))


@pytest.mark.parametrize("seed", range(5))
def test_dead_readings_take_their_conditional_means(seed):
    rng = np.random.default_rng(seed)
    covariance = np.cov(rng.normal(size=(6, 9)))
    is_alive = rng.random((6, 40)) < 0.5
    readings = rng.normal(size=(6, 40)) * is_alive
    imputed = DeadReadings(is_alive).imputed(readings, covariance)
    for found, given, alive in zip(imputed.T, readings.T, is_alive.T, strict=True):
        weights = np.linalg.solve(covariance[np.ix_(alive, alive)], given[alive])
        assert_allclose(found, covariance[:, alive] @ weights, atol=1e-9)


def test_the_first_saved_sensors_with_gaps_still_predict(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "store/stores/sensors-gaps.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    loaded = dcur.load(tmp_path / "sensors.zarr")
    expected = xr.load_dataset(tmp_path / "expected.nc")
    assert_allclose(loaded.predict(expected["field"]), expected["predicted"], atol=1e-9)
    assert_allclose(loaded.held_out_interval, expected.attrs["interval"])
    assert_array_equal(loaded.left_out["station"], ["S7"])


@needs_data
@pytest.mark.parametrize(("name", "filling_first"), [("NOAA (°F)", 2.92), ("PM10 (µg/m³)", 4.54)])
def test_real_networks(name, filling_first):
    past, future = networks.networks()[name]
    sensors = Sensors(20, allow=networks.is_reliable(past)).fit(past)
    error, claimed, covered, covered_if_sparse = networks.judged(sensors, past, future)
    assert error <= 1.02 * filling_first
    assert 0.8 <= claimed / error <= 1.25
    assert 0.85 <= covered <= 0.95
    assert not covered_if_sparse < 0.8  # NOAA has no such station
