"""Periods by the clock, extremes, totals and quality, against plain pandas and SciPy."""

import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import dcur
from dcur.apps import representatives
from tests.support import Counted

pytestmark = pytest.mark.filterwarnings("ignore:Some periods along")
FOR_A_MODEL = {"period": "1D", "scale": "range", "extremes": {"load": "max"}, "totals": True}


def hours(start="2025-03-10", days=40, **options):
    return xr.date_range(start, periods=24 * days, freq="h", name="time", **options)


def grid(times=None, seed=0):
    times = hours() if times is None else times
    rng = np.random.default_rng(seed)
    levels = rng.random((len(times) // 24 + 1, 2)).repeat(24, axis=0)[: len(times)] ** 2
    cycle = 1.5 - np.cos(np.asarray(times.hour) / 24 * 2 * np.pi)
    values = (levels + 0.2 * rng.random(levels.shape)) * cycle[:, None] * [1e3, 1]
    return pd.DataFrame(values, times, ["load", "wind"])


def totals(found):
    return np.einsum("p,psm->m", found.weights.values, found.profiles().values)


RECORDS = {
    "plain": lambda: grid(),
    "spring": lambda: grid(hours(tz="Europe/Vienna")),
    "autumn": lambda: grid(hours("2025-10-01", tz="Europe/Vienna")),
    "no midnight": lambda: grid(hours("2018-10-15 01:00", tz="America/Sao_Paulo")),
    "360 days": lambda: grid(hours("2001-02-10", calendar="360_day", use_cftime=True)),
    "absent hours": lambda: grid().drop(hours()[100:112]).drop(hours()[240:264]),
    "from noon": lambda: grid(hours("2025-03-10 12:00")),
    "half past": lambda: grid(hours("2025-03-10 00:30")),
    "pandas periods": lambda: grid().to_period(),
    "text": lambda: (own := grid(hours(tz="Europe/Vienna"))).set_axis(own.index.astype(str)),
}


@pytest.mark.parametrize("name", RECORDS)
def test_days_go_by_the_local_clock(name, tmp_path):
    table = RECORDS[name]()
    dates = np.array([str(time)[:10] for time in table.index])
    by_date = table.groupby(dates)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fitted = representatives(table, 6, **FOR_A_MODEL)
    is_mentioned = any("left out of the choice" in str(own.message) for own in caught)
    assert is_mentioned == (by_date.size() != 24).any()
    fitted.save(tmp_path / "days.zarr")
    for found in (fitted, dcur.load(tmp_path / "days.zarr")):
        starts = found.assignment.indexes["time"]
        assert [str(start)[:10] for start in starts] == list(by_date.groups)
        for at, values in zip(found.indices["time"], found.slabs.values, strict=True):
            assert_array_equal(values, by_date.get_group(str(starts[at])[:10]))
        assert_allclose(totals(found), table.sum(), rtol=1e-8)
        assert found.weights.sum() == pytest.approx(len(table) / 24)
        assert_array_equal(found.assign(table), found.assignment)
        chosen = {str(start)[:10] for start in starts[found.indices["time"]]}
        assert {str(start)[:10] for start in found.table()["time"]} == chosen
        assert_array_equal(found.pick(2 * table), 2 * found.slabs)

        rebuilt = found.reconstruct(flat=True)
        pd.testing.assert_index_equal(rebuilt.indexes["time"], table.index, exact=False)
        day = pd.factorize(dates)[0]
        hour = [int(str(time)[11:13]) for time in table.index]
        assert_array_equal(rebuilt, found.reconstruct().values[day, hour])
        rmse = np.sqrt(((rebuilt.values - table) ** 2).mean()) / (table.max() - table.min())
        assert_allclose(found.quality()["rmse"], rmse)
        assert_allclose(found.quality(table), found.quality(), atol=1e-12)


def test_the_days_of_a_zone_can_be_kept_again():
    table = RECORDS["spring"]()
    found = representatives(table, 3, period="1D", extremes={"load": "max"})
    again = representatives(table, 3, period="1D", keep=found.selected)
    assert_array_equal(again.indices["time"], found.indices["time"])
    assert representatives(table, 1, period="1D", **found.rules).slabs.max() == table["load"].max()


def test_weeks_keep_their_weekday_in_later_data_and_at_another_step():
    table = grid(hours("2025-01-05 15:00", days=60))
    found = representatives(table, 3, period="7D", scale="range")
    assert set(pd.DatetimeIndex(found.selected["time"]).strftime("%a %H")) == {"Mon 00"}
    assert found.weights.sum() == pytest.approx(60 / 7)
    later = found.assign(table["2025-01-16":])
    assert_array_equal(later[1:], found.assignment.sel(time=slice("2025-01-20", None)))
    finer = table.resample("30min").ffill()
    assert_array_equal(found.pick(finer)[:, ::2], found.slabs)
    with pytest.raises(dcur.InputError, match="336 steps in a period"):
        found.assign(finer)
    with pytest.raises(dcur.InputError, match="only one set has a zone"):
        found.assign(table.tz_localize("UTC"))


def test_steps_that_every_period_lacks_are_no_gaps():
    working = grid()[:40].set_axis(pd.bdate_range("2025-01-06", periods=40, name="time"))
    with warnings.catch_warnings(action="error"):
        assert representatives(working, 2, period="7D").slabs.shape == (2, 5, 2)
        assert representatives(working, 2, dim="time", period=4).counts.sum() == 10
        daytime = grid().between_time("06:00", "17:00")
        assert representatives(daytime, 2, period="1D").slabs.shape == (2, 12, 2)


@pytest.mark.parametrize("is_sparse", [False, True])
def test_steps_that_are_left_over_count_in_the_totals(is_sparse):
    values = np.random.default_rng(0).integers(0, 9, (205, 2))
    with pytest.warns(UserWarning, match=r"step 200 \(5 steps\)"):
        found = representatives(
            sp.csr_array(values) if is_sparse else values, 6, dim=0, period=10, totals=True
        )
    assert found.slabs.dtype == values.dtype
    assert_allclose(totals(found), values.sum(axis=0))
    assert found.reconstruct(flat=True).shape == values.shape


@pytest.mark.parametrize(
    "date", ["2025-03-19", "2025-03-19T17:20", np.datetime64("2025-03-19"), hours()[230]]
)
def test_a_date_means_the_period_that_holds_it(date):
    table = grid(hours("2025-03-10 00:30"))
    found = representatives(table, 1, period="7D", keep={"time": [date]})
    assert found.selected["time"] == np.datetime64("2025-03-17T00:30")


def test_extremes_join_the_kept_periods():
    table = grid()
    extremes = {"load": ["max", "min"], "wind": "max"}
    found = representatives(table, 4, period="1D", extremes=extremes, keep={"time": "2025-03-12"})
    times = [*table.idxmax(), table["load"].idxmin(), "2025-03-12"]
    assert set(found.selected["time"]) == set(pd.DatetimeIndex(times).floor("D").to_numpy())
    assert_array_equal(found.quality()["peak_kept"], 1)
    rows = representatives(table, 1, dim="time", extremes={"wind": "min"})
    assert rows.selected["time"] == table["wind"].idxmin()


def test_an_extreme_in_a_part_period_is_mentioned():
    table = grid()[:-5]
    table.iloc[-1] = 1e4
    with pytest.warns(UserWarning, match="2025-04-18 00:00:00, which is not whole"):
        found = representatives(table, 1, period="1D", extremes={"load": "max"})
    assert found.slabs[..., 0].max() == table["load"][:"2025-04-17"].max()


def test_the_weights_are_the_nearest_to_the_counts():
    table = grid()
    found = representatives(table, 8, period="1D", scale="range", totals=True)
    plain = representatives(table, 8, period="1D", scale=table.max() - table.min())
    assert_array_equal(found.indices["time"], plain.indices["time"])
    counts = plain.counts.values
    sums = np.column_stack([plain.slabs.sum("step"), np.ones(8)])
    lacking = [*table.sum(), 40] - counts @ sums
    multipliers = np.linalg.solve(sums.T * counts @ sums, lacking)
    assert_allclose(found.weights, counts * (1 + sums @ multipliers), rtol=1e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_picks_change_until_positive_weights_exist(seed):
    # Scaled so that the wind counts for nothing in the distances, and mostly calm.
    table = grid(seed=seed)
    table["wind"] **= 8
    options = {"period": "1D", "spacing": {"time": "2D"}, "keep": {"time": "2025-03-12"}}
    options["scale"] = pd.Series({"load": 1, "wind": 1e9})
    plain = representatives(table, 3, **options)
    sums = np.vstack([plain.slabs.sum("step").T, np.ones(3)])
    assert not linprog(np.zeros(3), A_eq=sums, b_eq=[*table.sum(), 40]).success
    found = representatives(table, 3, totals=True, **options)
    assert_allclose(totals(found), table.sum(), rtol=1e-6)
    assert found.weights.min() > 0
    assert 2 in found.indices["time"]
    assert np.diff(found.indices["time"]).min() >= 2
    assert found.table()["kept"].sum() == 1
    assert_array_equal(found.assign(table), found.assignment)


def test_totals_that_cannot_be_met_are_stated():
    table = grid()
    with pytest.warns(UserWarning, match="These stay off") as caught:
        found = representatives(table, 1, **FOR_A_MODEL)
    errors = totals(found) / table.sum() - 1
    assert_allclose(found.quality()["total_error"], errors)
    assert f"wind {100 * errors['wind']:+.2g}%" in str(caught[-1].message)
    assert found.weights.item() == pytest.approx(40)


def test_totals_follow_the_weights_of_slabs_and_skip_missing_ones():
    values = np.random.default_rng(0).normal(size=(50, 4))
    values[7] = values[:, 3] = np.nan
    weights = np.arange(50.0)
    found = representatives(values, 9, dim=0, weights=weights, totals=True)
    expected = np.nansum(weights[:, None] * values, axis=0)[:3]
    assert_allclose(found.weights.values @ found.slabs.values[:, :3], expected, rtol=1e-6)
    assert_allclose(found.quality()["total_error"], [0, 0, 0, np.nan], atol=1e-8)


def test_quality_is_that_of_the_reconstruction_and_of_the_data_as_it_was():
    table = grid()
    original = table.copy()
    found = representatives(table, 3, period="1D", scale="range")
    table.iloc[:] = 0
    rebuilt = found.reconstruct(flat=True).to_pandas()
    extent = original.max() - original.min()
    curves = np.sort(rebuilt, axis=0) - np.sort(original, axis=0)
    expected = {
        "rmse": np.sqrt(((rebuilt - original) ** 2).mean()) / extent,
        "total_error": rebuilt.sum() / original.sum() - 1,
        "duration_error": np.sqrt((curves**2).mean(axis=0)) / extent,
        "peak_kept": rebuilt.max() / original.max(),
        "range": extent,
    }
    pd.testing.assert_frame_equal(found.quality(), pd.DataFrame(expected), check_names=False)
    with pytest.raises(dcur.InputError):
        found.quality(original[:-30])


@pytest.mark.parametrize("scale", ["range", ..., "time"])
def test_a_table_a_dataset_and_lazy_data_agree(scale):
    table = RECORDS["absent hours"]()
    options = FOR_A_MODEL | {"scale": scale}
    expected = representatives(table, 5, **options)
    for data in (table.to_xarray(), table.to_xarray().chunk(time=500)):
        found = representatives(data, 5, **options)
        xr.testing.assert_identical(found.assignment, expected.assignment)
        xr.testing.assert_allclose(found.profiles(), expected.profiles())
        pd.testing.assert_frame_equal(found.quality(), expected.quality())
        xr.testing.assert_equal(found.reconstruct(flat=True).time, data.time)


def test_lazy_fields_stay_lazy():
    values = np.random.default_rng(0).random((2, 24 * 20 + 3, 2))
    counted = Counted(values, (1, -1, 2))
    field = xr.DataArray(counted.lazy, {"time": hours()[:483]}, ("y", "time", "x"), "load")
    found = representatives(field, 9, **FOR_A_MODEL)
    before = counted.passes
    rebuilt = found.reconstruct(flat=True)
    found.assign(field)
    found.pick(field)
    # The ranges, the extreme, the choice, the part-period, the totals, and two to change picks.
    assert counted.passes == before <= 7
    assert rebuilt.dims == field.dims
    assert_allclose((found.slabs * found.weights).sum(["time", "step"]), values.sum(axis=1))
    rmse = np.sqrt(((rebuilt.values - values) ** 2).mean(axis=1)) / np.ptp(values, axis=1)
    assert found.quality()["rmse"]["load y=1 x=0"] == pytest.approx(rmse[1, 0])


@pytest.mark.parametrize("name", ["plain", "spring", "360 days", "text"])
def test_weights_assignment_and_periods_export(name, tmp_path):
    table = RECORDS[name]()
    found = representatives(table.to_xarray(), 5, **FOR_A_MODEL)
    parts = {"weights": found.weights, "which": found.assignment, "days": found.profiles()}
    for stem, part in parts.items():
        dcur.export(part, tmp_path / f"{stem}.csv")
        dcur.export(found.slabs if stem == "days" else part, tmp_path / f"{stem}.nc")
    for read in (
        lambda stem: pd.read_csv(tmp_path / f"{stem}.csv"),
        lambda stem: xr.load_dataset(tmp_path / f"{stem}.nc").to_dataframe().reset_index(),
    ):
        days = read("days")
        assert_allclose(days["weight"] @ days[["load", "wind"]], table.sum())
        assert_allclose(read("weights")["weight"], found.weights)
        which = read("which")
        assert_array_equal(which.groupby("representative").size(), found.counts)
        if name != "text":
            assert set(map(str, which["representative"])) == set(map(str, days["time"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": "1M"}, "fixed duration"),
        ({"period": "24"}, "fixed duration"),
        ({"period": "90min"}, "no whole number of the steps"),
        ({"period": "1D", "dim": 1}, "needs a time for each step"),
        ({"period": "30D"}, "1 whole periods"),
        ({"extremes": {"sun": "max"}}, "load, wind"),
        ({"extremes": {"load": "top"}}, "not valid"),
        ({"totals": "yes"}, "True or False"),
        ({"keep": {"time": "2025-03"}}, "spans 22 periods"),
        ({"keep": {"time": "2026-03-01"}}, "does not have"),
        ({"keep": {"time": "2025-04-18"}}, "cannot stand for others"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(dcur.InputError, match=words):
        representatives(grid()[:-3], 2, **{"period": "1D"} | options)


def test_the_first_saved_periods_by_the_clock_open_whole(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "store/stores/periods.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    loaded = dcur.load(tmp_path / "days.zarr")
    table = pd.read_csv(tmp_path / "hours.csv", index_col="time")
    table.index = pd.to_datetime(table.index, utc=True).tz_convert("Europe/Vienna")
    assert_allclose(totals(loaded), table.sum())
    assert_array_equal(loaded.assign(table), loaded.assignment)
    assert_array_equal(loaded.reconstruct(flat=True).indexes["time"], table.index)
    assert_allclose(loaded.quality(), loaded.quality(table), atol=1e-9)
