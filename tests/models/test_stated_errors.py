"""Errors and counts describe what a result holds: with means by group, and after data changed."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dcur
from dcur.apps import representatives
from tests.support import low_rank


def monthly(years, places=60):
    time = pd.date_range("1990", periods=12 * years, freq="MS")
    field = xr.DataArray(low_rank((len(time), places), 2, noise=0.05), dims=("time", "x"))
    field = field.assign_coords(time=time, x=np.arange(places))
    return field + 5 * np.sin(field["time.month"]).drop_vars("time")


def clouded(field, share):
    return field.where(np.random.default_rng(1).random(field.shape) > share)


@pytest.mark.parametrize(("years", "scale"), [(3, None), (4, "x"), (4, "time"), (12, None)])
def test_completion_by_month_states_its_real_error_and_count(years, scale):
    field = monthly(years, 150)
    gappy = clouded(field, 0.3)
    model = dcur.complete(gappy, 2, dim="time", center="time.month", scale=scale)
    filled = model.fill(gappy)
    real = float(np.sqrt(((filled - field).where(gappy.isnull()) ** 2).mean()))
    assert model.held_out_rmse == pytest.approx(real, rel=0.2)
    assert model.provenance["left_missing"] == filled.isnull().sum()
    assert model.provenance["filled"] == (gappy.isnull() & filled.notnull()).sum()


def test_cur_plus_states_no_error_that_a_group_mean_would_flatter():
    field = monthly(3)
    gappy = clouded(field, 0.2)
    gappy[:4] = field[:4]
    gappy[:, :4] = field[:, :4]
    model = dcur.complete(gappy, 2, dim="time", center="time.month", method="cur+")
    assert model.held_out_rmse is None
    assert "needs the method refinement" in repr(model)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.chunk(time=20)])
@pytest.mark.parametrize(
    "options",
    [{"center": "time.month"}, {"center": "time.month", "scale": "x"}, {"center": "x"}],
)
def test_representatives_state_the_error_of_their_reconstruction(form, options):
    field = monthly(3)
    field[5] = np.nan
    if options["center"] == "x":
        anomalies = field - field.mean("x")
    else:
        anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
    scale = np.sqrt((anomalies**2).mean("x")) if "scale" in options else 1
    found = representatives(form(field), 4, dim="time", **options)
    missed = (found.reconstruct() - field) / scale
    real = np.sqrt((missed**2).sum() / ((anomalies / scale) ** 2).sum())
    assert found.error == pytest.approx(float(real))
    assert found.reconstruct()[5].isnull().all()


def hourly(start="2025"):
    hours = pd.date_range(start, periods=10 * 24, freq="h", name="time")
    values = np.random.default_rng(0).random((len(hours), 2))
    values[:, 0] += 3 * np.cos(hours.hour / 24 * 2 * np.pi)
    return pd.DataFrame(values, hours, ["sun", "wind"])


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("first", [48, 55])
def test_absent_steps_are_refused_and_absent_periods_are_not(first, as_text):
    table = hourly()
    if as_text:
        table.index = table.index.strftime("%Y-%m-%dT%H:%M")
    with pytest.raises(
        dcur.InputError, match=r"absent or repeated in the period from 2025-01-0[23]"
    ):
        representatives(table.drop(table.index[first : first + 6])[:216], 2, dim=0, period=24)
    with warnings.catch_warnings(action="error"):
        representatives(table.drop(table.index[48:72]), 2, dim=0, period=24)


def test_months_and_working_days_are_regular_enough():
    working = hourly()[:40].set_axis(pd.bdate_range("2025-01-06", periods=40))
    with warnings.catch_warnings(action="error"):
        assert representatives(working, 2, dim=0, period=5).counts.sum() == 8
        assert representatives(monthly(3), 2, dim="time", period=3).counts.sum() == 12


def test_a_kept_date_that_two_periods_share_is_named():
    with pytest.warns(UserWarning, match="period from 2025-01-02 22:00"):
        representatives(
            hourly("2025-01-01 22:00"), 3, dim="time", period=24, keep={"time": ["2025-01-03"]}
        )


def test_every_spelling_of_the_spread_over_all_steps_agrees():
    table = hourly()
    paired = table.set_axis(pd.MultiIndex.from_product([["north"], table.columns]), axis=1)
    expected = representatives(table / table.std(), 3, dim="time", period=24).error
    calls = [(table, "time"), (table, ["time"]), (paired, "time"), (table.to_xarray(), ...)]
    for data, scale in calls:
        found = representatives(data, 3, dim="time", period=24, scale=scale)
        assert found.error == pytest.approx(expected)


@pytest.mark.parametrize("is_updated", [False, True])
def test_a_summary_notices_a_rewritten_store_but_not_a_touched_one(is_updated, tmp_path):
    values = low_rank((80, 8), 3, noise=0.1)
    array = zarr.create_array(tmp_path / "a.zarr", data=values, chunks=(20, 8))
    summary = dcur.summarize(dcur.open(tmp_path / "a.zarr"))
    if is_updated:
        summary = summary.update(values[:10], along="dim_0")
    error = dcur.cx(summary, 3).error
    array[:] = values
    assert dcur.cx(summary, 3).error == error
    array[:20] = 0
    with pytest.raises(dcur.InputError, match="has changed since it was summarised"):
        dcur.cx(summary, 3)


def test_a_refused_update_names_the_dimension_to_give():
    field = monthly(2)
    summary = dcur.summarize(field[:18, :50], dim="time", center="time")
    with pytest.raises(dcur.InputError, match="give along='time'"):
        summary.update(field[18:, :50])
    summary = summary.update(field[18:, :50], along="time")
    with pytest.raises(dcur.InputError, match="give along='x'"):
        summary.update(field[:, 50:])
    fit = dcur.cx(summary.update(field[:, 50:], along="x"), 2)
    assert fit.error == pytest.approx(dcur.cx(field, 2, dim="time", center="time").error)


def test_a_list_of_classes_is_continued_and_not_taken_for_names():
    values = low_rank((60, 8), 4, noise=0.1)
    classes = ["up" if value > 0 else "down" for value in values[:, 2]]
    summary = dcur.summarize(values[:30], target=classes[:30])
    with pytest.raises(dcur.InputError, match=r"update\(more, target="):
        summary.update(values[30:])
    fit = dcur.cx(summary.update(values[30:], target=classes[30:]), 2)
    expected = dcur.cx(values, 2, target=classes)
    np.testing.assert_array_equal(fit.indices["dim_1"], expected.indices["dim_1"])


def test_cx_of_a_summary_keeps_to_a_mask_of_slabs_by_variable():
    field = monthly(1)
    data = xr.Dataset({"a": field, "b": field**2})
    mask = field["time.month"] <= 3
    summary = dcur.summarize(data, dim="time", allow={"a": mask, "b": mask})
    assert dcur.cx(summary, 3).indices["time"].tolist() == [0, 1, 2]


def test_data_in_other_units_is_refused_wherever_it_meets_a_model():
    kelvin = monthly(1).assign_attrs(units="K")
    celsius = kelvin.assign_attrs(units="degC")
    summary = dcur.summarize(kelvin, dim="time")
    model = dcur.complete(clouded(kelvin, 0.1), 2, dim="time")
    elsewhere = celsius.assign_coords(x=celsius.x + 100)
    calls = [(summary.with_data, celsius), (summary.update, elsewhere), (model.fill, elsewhere)]
    for method, data in calls:
        with pytest.raises(dcur.InputError, match="is in 'degC'"):
            method(data)


@pytest.mark.parametrize("n_slabs", [4, 6])
def test_a_completion_about_the_means_of_short_fibers_states_its_real_error(n_slabs):
    rng = np.random.default_rng(n_slabs)
    truth = low_rank((600, n_slabs), 2, noise=0.1) + 3 * rng.normal(size=(600, 1))
    gappy = clouded(xr.DataArray(truth, dims=("x", "time")), 0.25)
    model = dcur.complete(gappy, 2, dim="time", center="time")
    errors = (model.fill(gappy).values - truth)[np.isnan(gappy.values)]
    assert model.held_out_rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)), rel=0.25)
