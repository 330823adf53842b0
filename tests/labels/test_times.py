"""Times serve every option in whatever form they come, and stay in that form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dcur
from dcur.apps import Sensors

DAYS = pd.date_range("2025-02-20", periods=48, name="time")  # daylight saving begins on 30 March
VIENNA = DAYS.tz_localize("Europe/Vienna")
FORMS = {
    "text": pd.Index(DAYS.strftime("%Y-%m-%d"), name="time"),
    "text with offsets": pd.Index([day.isoformat() for day in VIENNA], name="time"),
    "zone": VIENNA,
    "periods": DAYS.to_period("D"),
    "dates": pd.Index(DAYS.date, name="time"),
    "noleap": xr.date_range("2025-02-20", periods=48, calendar="noleap", name="time"),
}
VALUES = np.random.default_rng(0).normal(size=(48, 6)) + 10 * DAYS.month.to_numpy()[:, None]


def table(times):
    return pd.DataFrame(VALUES, times, pd.Index(list("abcdef"), name="station"))


@pytest.mark.parametrize("form", FORMS)
def test_groups_spacing_and_keep_go_by_the_local_date(form, tmp_path):
    def fitted(times):
        rules = {"keep": {"time": ["2025-03-28", pd.Timestamp("2025-04-04")]}}
        rules["spacing"] = {"time": "7D"}
        return dcur.cur(table(times), 3, dim="time", center="time.month", **rules)

    fit, plain = fitted(FORMS[form]), fitted(DAYS)
    assert_allclose(fit.mean.sel(month=3), VALUES[DAYS.month == 3].mean(axis=0))
    assert {36, 43} < set(fit.indices["time"]) == set(plain.indices["time"])
    assert list(fit.selected["time"]) == list(FORMS[form][fit.indices["time"]])
    fit.save(tmp_path / "fit.zarr")
    later = dcur.load(tmp_path / "fit.zarr").predict_slabs(table(FORMS[form])[5:])
    assert_allclose(later, plain.predict_slabs(table(DAYS)[5:]))


@pytest.mark.parametrize("form", ["text", "text with offsets", "zone"])
def test_a_model_finds_its_times_in_an_exported_file(form, tmp_path):
    data = table(FORMS[form])
    fit = dcur.cur(data, 2, dim="time")
    dcur.export(data, tmp_path / "t.nc")
    again = dcur.open(tmp_path / "t.nc")
    assert_allclose(fit.pick(again), VALUES[fit.indices["time"]])
    assert_allclose(fit.predict_fibers(again), fit.predict_fibers(data))
    across = dcur.cur(data, 2, dim="station")
    assert_allclose(across.predict_slabs(again), across.predict_slabs(data))


def test_later_times_are_grouped_in_the_fitted_zone():
    sensors = Sensors(2, center="time.month").fit(table(VIENNA))
    expected = sensors.predict(table(VIENNA))
    assert_allclose(sensors.predict(table(VIENNA.tz_convert("UTC"))), expected)
    assert_allclose(sensors.predict(table(FORMS["text with offsets"])), expected)

    with pytest.raises(dcur.InputError, match="leaves their month open"):
        sensors.predict(table(VIENNA.tz_convert(None)))
    first_of_march = xr.DataArray(table(VIENNA)).isel(time=[9])
    assert_allclose(sensors.predict(first_of_march), expected[9:10])

    from_text = Sensors(2, center="time.month").fit(table(FORMS["text with offsets"]))
    with pytest.raises(dcur.InputError, match=r"another zone .* tz_convert"):
        from_text.predict(table(VIENNA.tz_convert("UTC")))
    assert_allclose(from_text.predict(table(VIENNA)), expected)


PAIRS = pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (DAYS, FORMS["text"]),
        (FORMS["text"], DAYS),
        (FORMS["periods"], FORMS["text"]),
        (FORMS["noleap"], FORMS["text"]),
        (VIENNA, VIENNA.tz_convert("UTC")),
        (FORMS["text with offsets"], VIENNA),
    ],
)


@PAIRS
def test_a_summary_takes_later_times_in_its_own_form_and_only_once(ours, theirs):
    summary = dcur.summarize(table(ours)[:30], dim="station")
    with pytest.raises(dcur.InputError, match="count twice"):
        summary.update(table(theirs)[20:], along="time")
    whole = summary.update(table(theirs)[30:], along="time")
    assert list(map(str, dcur.cx(whole, 2).C.indexes["time"])) == list(map(str, ours))


@PAIRS
def test_the_same_times_in_another_form_are_the_same_labels(ours, theirs):
    fit = dcur.cx(table(ours), 2, dim="time")
    assert_allclose(fit.measure_error(table(theirs)), fit.error)
    assert_allclose(fit.pick(table(theirs)[::-1]), VALUES[fit.indices["time"]])
    with pytest.raises(dcur.InputError, match="labels 'time'"):
        fit.measure_error(table(theirs[::-1]))


def test_text_may_hold_the_days_of_a_model_calendar():
    dates = xr.date_range("2001-02-01", periods=48, calendar="360_day")
    days = pd.Index(dates.strftime("%Y-%m-%d"), name="time")
    rules = {"keep": {"time": ["2001-02-28", "2001-03-01"]}, "spacing": {"time": "3D"}}
    fit = dcur.cur(table(days), 2, dim="time", center="time.month", **rules)
    assert_allclose(fit.mean.sel(month=2), VALUES[:30].mean(axis=0))


def test_keep_takes_a_coordinate_with_its_zone():
    data = xr.DataArray(table(VIENNA))
    assert list(dcur.cx(data, 1, dim="time", keep={"time": data.time[9:10]}).indices["time"]) == [9]


def test_hours_are_spaced_by_the_time_that_passes():
    hours = pd.date_range("2025-03-30", periods=48, freq="h", tz="Europe/Vienna", name="time")
    keep = {"time": ["2025-03-30 01:00", "2025-03-30 03:00"]}
    with pytest.raises(dcur.InputError, match="closer than spacing"):
        dcur.cx(table(hours), 2, dim="time", keep=keep, spacing={"time": "2h"})


def test_a_grouping_that_cannot_be_made_says_why():
    with pytest.raises(dcur.InputError, match="Use dim='time'"):
        dcur.cur(table(DAYS), 2, center="time.month")
    with pytest.raises(dcur.InputError, match="no part of a date"):
        dcur.cur(table(DAYS), 2, dim="time", center="time.monht")
    with pytest.raises(dcur.InputError, match="needs dates"):
        dcur.cur(table(pd.RangeIndex(48, name="time")), 2, dim="time", center="time.month")


@pytest.mark.parametrize("form", ["text", "zone", "periods", "noleap"])
def test_dates_are_never_offered_as_sensors(form):
    assert list(Sensors(2).fit(table(FORMS[form].rename("day"))).selected) == ["station"]
