"""`center="time.trend"` in every model, against lines that NumPy's polyfit has drawn."""

import dask
import numpy as np
import pandas as pd
import pytest
import sparse
import xarray as xr

import dcur
import dcur.apps
from dcur.passes import routes
from tests.prepared import by_hand, error_by_hand, field, lines_by_hand, weather
from tests.support import Counted, separate_blocks

TREND = {"dim": "time", "center": "time.trend"}
CHUNKS = [None, {"lat": 3}, {"time": 7, "lon": 4}]


def warming(shape=(36, 7, 9), **options):
    """Maps at uneven times, which rise at each place by more than they vary."""
    data = field(shape, **options)
    rng = np.random.default_rng(5)
    days = np.cumsum(rng.integers(5, 60, shape[0]))
    rise = np.multiply.outer(days / days[-1], rng.uniform(-10, 30, shape[1:]))
    data = data.copy(data=(data.values + rise).astype(data.dtype))
    return data.assign_coords(time=pd.Timestamp("2001") + pd.to_timedelta(days, "D"))


def chunked(data, chunks):
    return data if chunks is None else data.chunk(chunks)


def with_gaps(data, share=0.2):
    return data.where(np.random.default_rng(2).random(data.shape) > share)


def assert_ends(model, data):
    expected = lines_by_hand(data, data.time[[0, -1]])
    assert model.mean["trend"].values.tolist() == ["first", "last"]
    np.testing.assert_allclose(model.mean.rename(trend="time").transpose(*data.dims), expected)


@pytest.mark.parametrize("scale", [None, "time", ("lat", "lon")])
@pytest.mark.parametrize("chunks", CHUNKS)
@pytest.mark.parametrize("shape", [(36, 7, 9), (90, 4, 5)])
@pytest.mark.parametrize("most_gram_columns", [8, 30])
def test_each_route_fits_the_detrended_data(shape, chunks, scale, most_gram_columns, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", most_gram_columns)
    data = warming(shape, masked=True)
    options = {"center": "time.trend", "scale": scale}
    with separate_blocks(), dask.config.set(scheduler="synchronous"):
        fit = dcur.cur(chunked(data, chunks), 4, dim="time", **options)
        plain = dcur.cur(chunked(by_hand(data, **options)[0], chunks), 4, dim="time")
        assert_ends(fit, data)
        assert fit.error == pytest.approx(error_by_hand(data, fit.reconstruct(), **options))
        assert fit.measure_error(data) == pytest.approx(fit.error)
    # A scale that chunks split is first judged by a few of them, which blurs the sketch.
    assert fit.error <= (1.03 if scale is None else 1.1) * plain.error
    assert fit.estimate_error(data).value == pytest.approx(fit.error, rel=0.1)


@pytest.mark.parametrize("chunks", [(48, 4, 8), (3, 12, 16)])
def test_it_adds_no_pass(chunks, monkeypatch):
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 8)
    data = warming((48, 12, 16))
    passes = []
    for center in ("time", "time.trend"):
        counted = Counted(data.values, chunks)
        with separate_blocks():
            dcur.cx(data.copy(data=counted.lazy), 4, dim="time", center=center)
        passes.append(np.floor(counted.passes))
    assert passes[0] == passes[1]


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_other_types_and_a_dataset_have_their_lines(dtype):
    data = warming().astype(dtype)
    assert_ends(dcur.cx(data, 3, **TREND), data)
    both = weather()
    fit = dcur.cur(both.chunk(time=10), 3, **TREND)
    for name, own in both.items():
        ends = fit.mean[name].rename(trend="time").transpose(*own.dims)
        np.testing.assert_allclose(ends, lines_by_hand(own, own.time[[0, -1]]), atol=1e-9)


def test_sparse_data_gives_what_dense_data_gives():
    data = warming().where(lambda own: own > 28, 0)
    fit = dcur.cur(data.copy(data=sparse.COO.from_numpy(data.values)), 4, **TREND)
    assert_ends(fit, data)
    assert fit.error == pytest.approx(dcur.cur(data, 4, **TREND).error)


@pytest.mark.parametrize("chunks", CHUNKS)
def test_a_constant_is_not_scaled_up(chunks):
    data = warming()
    data[:, 0, 0] = 0.1
    with separate_blocks():
        fit = dcur.cur(chunked(data, chunks), 4, scale="time", **TREND)
    assert fit.scale[0, 0] == 1


def test_later_slabs_continue_the_line_also_after_saving(tmp_path):
    """The anomalies have rank 2, so that two fibers tell a slab once the trend is right."""
    rng = np.random.default_rng(0)
    data = warming((40, 5, 6))
    waves = xr.DataArray(rng.normal(size=(40, 2)), {"time": data.time}, ["time", "wave"])
    waves = waves - lines_by_hand(waves[:30], data.time)
    maps = xr.DataArray(rng.normal(size=(2, 5, 6)), dims=["wave", "lat", "lon"])
    data = lines_by_hand(data) + xr.dot(waves, maps, dim="wave")
    models = {
        "predict_slabs": dcur.cur(data[:30], 2, **TREND),
        "predict": dcur.apps.Sensors(3, **TREND).fit(data[:30]),
    }
    for name, model in models.items():
        model.save(tmp_path / name)
        for own in (model, dcur.load(tmp_path / name)):
            for later in (data[30:], data[30:].chunk(time=4), data[35]):
                np.testing.assert_allclose(getattr(own, name)(later), later, atol=0.02)
    np.testing.assert_allclose(models["predict_slabs"].predict_fibers(data[:30]), data[:30])


@pytest.mark.parametrize("share", [0, 0.2])
def test_sensors_state_the_error_that_later_slabs_have(share):
    data = warming((150, 7, 9))
    seen = with_gaps(data[:120], share)
    sensors = dcur.apps.Sensors(8, **TREND).fit(seen)
    plain = dcur.apps.Sensors(8, dim="time").fit(seen - lines_by_hand(seen))
    errors = (sensors.predict(with_gaps(data[120:], share)) - data[120:]).values
    assert sensors.held_out_rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)
    assert sensors.held_out_rmse == pytest.approx(plain.held_out_rmse, rel=0.2)


@pytest.mark.parametrize("chunks", CHUNKS)
def test_gaps_are_filled_about_the_line_of_the_observed_values(chunks, tmp_path):
    data = warming((70, 9, 11))
    gappy = with_gaps(data)
    with separate_blocks(), dask.config.set(scheduler="synchronous"):
        dcur.complete(chunked(gappy[:60], chunks), 9, **TREND).save(tmp_path / "model")
    model = dcur.load(tmp_path / "model")
    assert_ends(model, gappy[:60])
    for part, least_covered in ((slice(60), 0.82), (slice(60, None), 0.7)):
        is_gap = gappy[part].isnull().values
        errors = abs(model.fill(gappy[part]) - data[part]).values[is_gap]
        deviations = model.uncertainty(gappy[part]).values[is_gap]
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(model.held_out_rmse, rel=0.4)
        assert least_covered < np.mean(errors <= 1.645 * deviations) < 0.99


def test_representatives_are_those_of_the_detrended_slabs():
    data = warming((50, 7, 9))
    found = dcur.apps.representatives(data[:40], 4, **TREND)
    anomalies = data - lines_by_hand(data[:40], data.time)
    plain = dcur.apps.representatives(anomalies[:40], 4, dim="time")
    assert found.error == pytest.approx(plain.error)
    np.testing.assert_array_equal(found.assign(data[40:]), plain.assign(anomalies[40:]))


def test_a_summary_grows_by_places_but_not_in_time():
    data = warming()
    summary = dcur.summarize(data.isel(lat=slice(4)), **TREND).update(data.isel(lat=slice(4, None)))
    fit = dcur.cur(summary, 4)
    assert fit.error == pytest.approx(error_by_hand(data, fit.reconstruct(), center="time.trend"))
    long = warming((200, 3, 4))
    with pytest.raises(dcur.InputError, match="Summarize all the data anew"):
        dcur.summarize(long[:150], grows="time", **TREND).update(long[150:])


@pytest.mark.parametrize(
    "labels",
    [
        np.arange(36) * 2.5,
        pd.to_timedelta(np.arange(36), "h"),
        xr.date_range("2001", periods=36, freq="MS", calendar="360_day", use_cftime=True),
        pd.date_range("2001-03-24", periods=36, freq="3h", tz="Europe/Oslo"),
        pd.date_range("2001", periods=36).strftime("%Y-%m-%d"),
        None,
    ],
)
def test_any_even_labels_give_the_same_lines(labels, tmp_path):
    data = field().assign_coords(time=pd.date_range("2001", periods=36))
    own = data.drop_vars("time") if labels is None else data.assign_coords(time=labels)
    dcur.cur(own, 3, **TREND).save(tmp_path / "fit")
    fit = dcur.load(tmp_path / "fit")
    assert_ends(fit, data)
    if labels is not None:
        np.testing.assert_allclose(fit.predict_slabs(own[5:9]), fit.reconstruct()[5:9])


def test_what_has_no_place_on_a_line_is_refused():
    data = warming()
    with pytest.raises(dcur.InputError, match=r"Use dim='time' \(--dim time\)"):
        dcur.cur(data, 3, dim="lat", center="time.trend")
    with pytest.raises(dcur.InputError, match="needs dates or numbers"):
        dcur.cur(data.assign_coords(time=[f"run {at}" for at in range(36)]), 3, **TREND)
    with pytest.raises(dcur.InputError, match="no place on the trend"):
        dcur.cur(data.assign_coords(time=[np.nan, *range(35)]), 3, **TREND)
    with pytest.raises(dcur.InputError, match="at least two values"):
        dcur.cur(data.assign_coords(time=np.zeros(36)), 3, **TREND)
    fit = dcur.cur(data, 3, **TREND)
    with pytest.raises(dcur.InputError, match="depends on 'time'"):
        fit.predict_slabs(data.drop_vars("time"))
    with pytest.raises(dcur.InputError, match="not of the fitted kind"):
        fit.predict_slabs(data.assign_coords(time=range(36)))
