import itertools
import pickle
import tarfile
from pathlib import Path

import dask
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

import dcur
from benchmarks import sensors as benchmark
from dcur.apps import Sensors
from dcur.drawing.figure import offscreen
from dcur.models.sensors import draw
from tests.models.sensors.support import ocean
from tests.support import Counted, low_rank

rms = benchmark.rms


@pytest.fixture(scope="module")
def past():
    return ocean()[:60]


@pytest.fixture(scope="module")
def future():
    return ocean()[60:]


@pytest.fixture(scope="module")
def sensors(past):
    return Sensors(8, dim="time").fit(past)


def kriged(sensors, past, future, alive):
    """The documented model in plain NumPy."""
    found, sea = sensors.provenance, past[0].notnull().values
    lat, lon = (np.deg2rad(c.values[sea]) for c in xr.broadcast(past.lat, past.lon))
    points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    steps = np.sqrt(3) * cdist(points, points) / found["reach"]
    near, values = (1 + steps) * np.exp(-steps), past.values[:, sea]
    sample, spreads = np.cov(values.T, bias=True), values.std(axis=0)
    model = (1 - found["smooth"]) * sample * (found["far"] + (1 - found["far"]) * near)
    model += found["smooth"] * near * np.outer(spreads, spreads)
    model += found["ridge"] * values.var(axis=0).mean() * np.eye(len(model))
    at = (np.cumsum(sea).reshape(sea.shape) - 1)[*sensors.indices.values()][alive]
    weights = np.linalg.solve(model[np.ix_(at, at)], model[at])
    mean = values.mean(axis=0)
    return mean + (future.values[:, sea] - mean)[:, at] @ weights, sea


def test_predictions_are_the_regression_on_the_readings(sensors, past, future):
    predicted = sensors.predict(future)
    expected, sea = kriged(sensors, past, future, np.arange(8))
    assert_allclose(predicted.values[:, sea], expected, atol=1e-7)
    assert predicted.isnull().equals(future.isnull())
    assert (predicted.name, predicted.attrs) == ("sst", {"units": "K"})
    readings = sensors.pick(future)
    assert_allclose(sensors.pick(predicted), readings, atol=1e-6)
    xr.testing.assert_allclose(sensors.predict(readings), predicted)
    assert_allclose(sensors.predict(readings.values.T), predicted)
    assert_allclose(sensors.predict(readings.values[:, 3]), predicted[3])


def test_dead_sensors_are_left_out_slab_by_slab(sensors, past, future):
    readings = sensors.pick(future[:3]).copy()
    readings[[0, 5], 1] = readings[:, 2] = np.nan
    with pytest.warns(UserWarning, match="1 of 3 slabs"):
        predicted = sensors.predict(readings)
    expected, sea = kriged(sensors, past, future, [1, 2, 3, 4, 6, 7])
    assert_allclose(predicted.values[1, sea], expected[1], atol=1e-7)
    assert_allclose(predicted[0], sensors.predict(future[0]))
    assert_allclose(predicted[2], past.mean("time"))
    growth = sensors.uncertainty_without([0, 5]) - sensors.uncertainty
    assert growth.min() > -1e-6
    assert sensors.pick(growth)[0] > 0.1


def test_the_errors_that_it_expects_are_those_of_new_slabs(sensors, past, future):
    missed = abs(sensors.predict(future) - future)
    assert sensors.held_out_rmse == pytest.approx(rms(missed), rel=0.15)
    assert sensors.held_out_error == pytest.approx(
        rms(missed) / rms(future - sensors.mean), rel=0.2
    )
    assert 0.85 < (missed <= 1.645 * sensors.uncertainty).sum() / missed.count() < 0.95
    assert xr.corr(sensors.uncertainty, np.sqrt((missed**2).mean("time"))) > 0.8


def test_the_table_has_the_error_of_the_first_few(sensors, past):
    table = sensors.table()
    assert_array_equal(table["lat"], sensors.selected["lat"])
    for count in (1, 4, 8):
        expected, sea = kriged(sensors, past, past, np.arange(count))
        error = rms(expected - past.values[:, sea]) / rms(past - past.mean("time"))
        assert table["error"][count - 1] == pytest.approx(error, rel=1e-6)


def test_more_sensors_than_slabs_help(past, future):
    errors = [
        rms(Sensors(k, dim="time").fit(past[:12]).predict(future) - future) for k in (6, 12, 40)
    ]
    assert errors[1] < 0.8 * errors[0]
    assert errors[2] < 0.5 * errors[1]


def test_without_a_map_it_finds_the_best_places():
    rng = np.random.default_rng(1)
    field = rng.normal(size=(900, 3)) @ rng.normal(size=(3, 12))
    field += rng.normal(size=field.shape) * rng.uniform(0.05, 1, 12)
    past, future = field[:600] - field[:600].mean(0), field[600:] - field[:600].mean(0)
    choices = map(list, itertools.combinations(range(12), 3))
    best = min(rms(future[:, at] @ np.linalg.pinv(past[:, at]) @ past - future) for at in choices)
    assert rms(Sensors(3, dim=0).fit(past).predict(future) - future) < 1.02 * best


def test_a_field_of_low_rank_is_predicted_exactly():
    field = 1000 + low_rank((50, 40), 4)
    predicted = Sensors(4).fit(field[:, :30]).predict(field[:, 30:])
    assert_allclose(predicted, field[:, 30:], atol=1e-5 * field.std())


@pytest.mark.parametrize(("chunks", "passes"), [((60, 4, 7), 3), ((7, 10, 14), 3)])
def test_lazy_data_is_read_a_few_times_and_then_no_more(sensors, past, future, chunks, passes):
    counted = Counted(past.values, chunks)
    lazy = Sensors(8, dim="time").fit(past.copy(data=counted.lazy))
    xr.testing.assert_allclose(lazy.predict(future), sensors.predict(future))
    xr.testing.assert_allclose(lazy.uncertainty, sensors.uncertainty, atol=1e-6)
    assert counted.passes <= lazy.provenance["passes"] <= passes


def test_large_maps_stay_lazy_and_are_saved_only_for_the_same_data(
    sensors, past, future, monkeypatch, tmp_path
):
    monkeypatch.setattr("dcur.models.sensors.field._HELD_BYTES", 0)
    counted = Counted(past.values.copy(), (60, 5, 7))
    lazy = Sensors(8, dim="time").fit(past.copy(data=counted.lazy))
    assert dask.is_dask_collection(lazy.predict(future))
    assert counted.passes == 2
    lazy.save(tmp_path / "s.zarr")
    xr.testing.assert_allclose(
        dcur.load(tmp_path / "s.zarr").predict(future), sensors.predict(future)
    )
    counted.array[5] += 1
    with pytest.raises(dcur.InputError, match="changed"):
        lazy.save(tmp_path / "t.zarr")


def test_a_sample_of_the_fibers_finds_a_small_active_patch(monkeypatch):
    monkeypatch.setattr(draw, "_USUAL_ROWS", 128)
    rng = np.random.default_rng(0)
    field = rng.normal(size=(80, 1, 1)) * 0.1 + 0.01 * rng.normal(size=(80, 60, 60))
    field[:, 40:42, 7:9] += 3 * rng.normal(size=(80, 1, 1))
    found = Sensors(2, dim=0).fit(dask.array.from_array(field[:60], (60, 20, 30)))
    assert rms(found.predict(field[60:]) - field[60:]) < 0.02
    assert found.table()["error"][0] == pytest.approx(0.7, abs=0.15)


def test_rules_hold_and_closed_places_are_predicted(past, future):
    rules = {
        "keep": {"lat": [18.0], "lon": [100.0]},
        "allow": past.lon < 118,
        "spacing": {"km": 500},
    }
    found = Sensors(6, dim="time", **rules).fit(past)
    places = np.c_[found.selected["lat"], found.selected["lon"]]
    assert places[:, 1].max() < 118
    assert [18, 100] in places.tolist()
    assert pdist(places).min() * 111.2 >= 500
    assert found.predict(future).isnull().equals(future.isnull())
    with pytest.raises(dcur.InputError, match="spacing leaves room for only"):
        Sensors(9, dim="time", spacing={"km": 2000}).fit(past)


def test_a_budget_sets_the_number(past):
    found = Sensors(dim="time", cost=xr.where(past.lon > 112, 3, 1), budget=9).fit(past)
    assert 7 <= np.where(found.selected["lon"] > 112, 3, 1).sum() <= 9


def test_weights_say_where_to_be_right_and_not_where_to_measure(sensors, past, future):
    west = past.lon < 108
    found = Sensors(8, dim="time", weights=west * 1.0, allow=past.lon != 104).fit(past)
    errors = [rms((own.predict(future) - future).where(west)) for own in (found, sensors)]
    assert errors[0] < 0.6 * errors[1]
    outside = Sensors(2, dim="time", weights=west * 1.0, allow=~west).fit(past)
    assert (outside.selected["lon"] == 108).all()


def test_slabs_that_are_missing_or_weigh_nothing_are_left_out(past, future):
    spoilt, weights = past.copy(), xr.ones_like(past.time, float)
    spoilt[7], weights[20] = np.nan, 0
    spoilt[20] = 2 * past[20] - 280
    options = {"dim": "time", "center": past.mean("time")}
    found = Sensors(5, weights=weights, **options).fit(spoilt)
    clean = Sensors(5, **options).fit(past.drop_isel(time=[7, 20]))
    xr.testing.assert_allclose(found.predict(future), clean.predict(future))


def test_a_climatology_is_added_back_and_does_not_flatter_the_error():
    field = ocean()
    field += np.random.default_rng(1).normal(0, 3, (12, 10, 14))[field.time.dt.month - 1]
    found = Sensors(8, dim="time", center="time.month").fit(field[:48])
    error = rms(found.predict(field[48:]) - field[48:])
    assert error < 0.8
    assert found.held_out_rmse == pytest.approx(error, rel=0.15)
    with pytest.raises(dcur.InputError, match="month"):
        found.predict(found.pick(field[50]).values)


def test_noise_damps_and_widens(sensors, past, future):
    found = Sensors(8, dim="time", noise=1.0).fit(past)
    noisy = future + np.random.default_rng(0).normal(size=future.shape)
    missed = abs(found.predict(noisy) - future)
    assert rms(missed) < 0.9 * rms(sensors.predict(noisy) - future)
    assert 0.85 < (missed <= 1.645 * found.uncertainty).sum() / missed.count() < 0.95


def test_a_dataset_is_predicted_whole_and_saved(tmp_path):
    sst = ocean()
    wind = 100 * ocean(seed=1).isel(lat=5, drop=True)
    data = xr.Dataset({"sst": sst, "wind": wind.rename(lon="mast")})
    past, future = data.isel(time=slice(80)), data.isel(time=slice(80, None))
    found = Sensors(30, dim="time", scale=...).fit(past.chunk(lat=4))
    assert set(found.selected["variable"]) == {"sst", "wind"}
    predicted = found.predict(future)
    for name in data:
        assert rms(predicted[name] - future[name]) < 0.5 * rms(future[name] - found.mean[name])
    xr.testing.assert_allclose(found.predict(found.pick(future)), predicted)
    found.save(tmp_path / "s.zarr")
    loaded = Sensors.load(tmp_path / "s.zarr")
    xr.testing.assert_allclose(loaded.predict(future), predicted)
    xr.testing.assert_allclose(loaded.uncertainty, found.uncertainty, atol=1e-4)


def test_saved_sensors_do_all_that_fitted_ones_do(sensors, past, future, tmp_path):
    sensors.save(tmp_path / "s.zarr")
    loaded = Sensors.load(tmp_path / "s.zarr")
    xr.testing.assert_allclose(loaded.predict(future), sensors.predict(future))
    xr.testing.assert_allclose(loaded.uncertainty, sensors.uncertainty, atol=1e-6)
    assert repr(loaded) == repr(sensors)
    assert loaded.table().equals(sensors.table())
    with pytest.raises(dcur.InputError, match="keep=loaded"):
        loaded.fit(past)
    dcur.cx(np.eye(3), 2).save(tmp_path / "cx.zarr")
    with pytest.raises(dcur.InputError, match="not sensors"):
        Sensors.load(tmp_path / "cx.zarr")


def test_a_constant_field_is_its_own_prediction():
    found = Sensors(2).fit(np.full((6, 9), 3.0))
    assert_allclose(found.predict(np.full((6, 2), 3.0)), 3)
    assert_allclose(found.uncertainty, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda past: Sensors(), "n_sensors"),
        (lambda past: Sensors(3).selected, "Call fit"),
        (lambda past: Sensors(129, dim="time").fit(past), "128"),
        (lambda past: Sensors(3, dim="time").fit(past[:2]), "at least 3"),
        (lambda past: Sensors(3, dim="time", center="time.month").fit(past[:12]), "groups"),
        (lambda past: Sensors(3, dim="time", center=("lat", "lon")).fit(past), "mean of its own"),
        (lambda past: Sensors(3, dim="time", noise=-1).fit(past), "noise"),
        (lambda past: Sensors(3).fit(sp.eye_array(9)), "dense"),
        (lambda past: Sensors(3, dim="time", keep={"lat": [0], "lon": [100]}).fit(past), "NaN"),
        (lambda past: Sensors(3, dim="time", keep={"time": past.time[:1]}).fit(past), "places"),
        (lambda past: Sensors(3, dim="time").fit(past).predict([1, 2, np.inf]), "finite"),
    ],
)
def test_bad_input_is_refused(past, call, words):
    with pytest.raises(dcur.InputError, match=words):
        call(past)


def test_it_beats_python_sensors_on_ostia():
    past, future = benchmark.split(dcur.datasets.ostia().compute())
    error, _, within = benchmark.ours(past, future, 20)
    pytest.importorskip("pysensors")
    assert error < 0.92 * benchmark.python_sensors(past, future, 20)
    assert 0.85 < within < 0.95


def test_the_first_saved_sensors_still_predict(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "store/stores/sensors.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    loaded, expected = (
        dcur.load(tmp_path / "sensors.zarr"),
        xr.load_dataset(tmp_path / "expected.nc"),
    )
    assert_allclose(loaded.predict(expected["field"]), expected["predicted"], atol=1e-9)
    assert_allclose(loaded.uncertainty, expected["uncertainty"], atol=1e-6)
    assert "1 of the fibers kept" in repr(loaded)


@pytest.mark.parametrize("form", ["slabs", "readings", "plain", "one slab"])
def test_a_prediction_from_lazy_data_reads_nothing_until_it_is_computed(past, future, form):
    found = Sensors(8, dim="time", center=None if form == "plain" else "time.month").fit(past)
    future = future.copy()
    future[2, found.indices["lat"][0], found.indices["lon"][0]] = np.nan
    given = {"readings": found.pick(future), "one slab": future[2]}.get(form, future)
    counted = Counted(given.values, (5,) * given.ndim)
    predicted = found.predict(counted.lazy if form == "plain" else given.copy(data=counted.lazy))
    assert predicted.chunks
    assert counted.passes == 0
    assert_allclose(predicted, found.predict(given), atol=1e-9)
    assert 0 < counted.passes <= 1


def test_lazy_readings_are_checked_when_they_are_computed(sensors, future):
    readings = sensors.pick(future).copy()
    readings[0, 0] = np.inf
    predicted = sensors.predict(readings.chunk(time=7))
    with pytest.raises(dcur.InputError, match="finite"):
        predicted.compute()


def test_unfitted_sensors_print_and_pickle_and_refuse_the_rest(sensors, past, tmp_path):
    unfitted = pickle.loads(pickle.dumps(Sensors(8, dim="time")))
    assert repr(unfitted) == "<dcur.apps.Sensors, not fitted>"
    assert "not fitted" in unfitted._repr_html_()
    for name in ("provenance", "dims", "rules", "plot", "uncertainty"):
        with pytest.raises(dcur.InputError, match="Call fit"):
            getattr(unfitted, name)
    with pytest.raises(dcur.InputError, match="Call fit"):
        unfitted.save(tmp_path / "s.zarr")
    assert unfitted.fit(past[:20]).shape == past[:20].shape
    assert repr(unfitted.fit(past)) == repr(sensors)
    assert unfitted.provenance == sensors.provenance


def test_the_overview_shows_the_sensors_their_uncertainty_and_the_errors(sensors):
    with offscreen():
        on_map, errors = sensors.plot()
    image, dots = on_map.collections
    assert_allclose(image.get_array().filled(np.nan), sensors.uncertainty)
    assert_array_equal(dots.get_offsets(), sensors.table()[["lon", "lat"]])
    assert_array_equal(errors.lines[0].get_ydata(), sensors.table()["error"])
