import itertools
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import dcur
from dcur.apps import representatives
from dcur.models.representatives import search as method
from tests.support import Counted


def scenes(count=60, shape=(8, 9), groups=5, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(groups, *shape))[rng.integers(groups, size=count)]
    values = 280 + values + 0.3 * rng.normal(size=values.shape)
    days = pd.date_range("2020", periods=count)
    return xr.DataArray(values, {"day": days}, ("day", "y", "x"), "heat")


def least_loss(values, picks, weights=1):
    rows = np.reshape(np.asarray(values), (len(values), -1))
    return (weights * cdist(rows[list(picks)], rows, "sqeuclidean").min(axis=0)).sum()


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 3), st.booleans())
def test_it_finds_the_best_of_all_choices(seed, count, is_weighted):
    rng = np.random.default_rng(seed)
    values, weights = (
        rng.normal(size=(14, 3)),
        rng.integers(0, 4, 14) if is_weighted else np.ones(14),
    )
    found = representatives(values, count, dim=0, weights=weights)
    choices = itertools.combinations(range(14), count)
    best = min(least_loss(values, picks, weights) for picks in choices)
    assert least_loss(values, found.indices["dim_0"], weights) == pytest.approx(best)
    total = weights @ ((values - values.mean(axis=0)) ** 2).sum(axis=1)
    assert found.error == pytest.approx(np.sqrt(best / total))
    assert (found.counts.sum(), found.weights.sum()) == (14, weights.sum())


def test_each_slab_gets_the_nearest_and_all_is_labelled():
    data = scenes()
    data[4] = np.nan
    found = representatives(data, 5, dim="day")
    rows, at = data.values.reshape(60, -1), found.indices["day"]
    nearest, present = at[cdist(rows[at], rows).argmin(axis=0)], np.arange(60) != 4
    assert_array_equal(found.assignment[present], data.day[nearest[present]])
    assert found.assignment[4].isnull()
    assert_array_equal(found.counts, [(nearest[present] == pick).sum() for pick in at])
    xr.testing.assert_equal(found.slabs.drop_vars("weight"), data[at])
    assert_array_equal(found.slabs["weight"], found.counts)
    expected = data.copy(data=data.values[nearest]).where(data.notnull())
    xr.testing.assert_identical(found.reconstruct(), expected)
    assert found.table()["count"].tolist() == sorted(found.counts.values, reverse=True)


@pytest.mark.parametrize(("chunks", "passes"), [((40, 16, 30), 1), ((7, 40, 30), 4)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_lazy_data_gives_the_same(chunks, passes, is_weighted, monkeypatch):
    monkeypatch.setattr(method, "sketch_height", lambda *_: 211)
    data = scenes(40, (40, 30)).astype("f4")
    weights = xr.DataArray(np.arange(40.0), dims="day") if is_weighted else None
    counted = Counted(data.values, chunks)
    found = representatives(data.copy(data=counted.lazy), 7, dim="day", weights=weights)
    assert counted.passes <= passes + (is_weighted and passes > 1)
    assert found.slabs.chunks
    assert found.reconstruct().chunks
    whole = representatives(data, 7, dim="day", weights=weights)
    assert found.error == pytest.approx(whole.error, rel=1e-3)
    data, weights = data.astype(float), 1 if weights is None else weights
    missed, total = found.reconstruct() - data, data - data.mean("day")
    assert found.error**2 == pytest.approx((weights * missed**2).sum() / (weights * total**2).sum())


def test_a_long_record_competes_in_rounds(monkeypatch):
    data = scenes(1500, (2, 3), groups=8)
    data[700] += 40  # one odd day
    whole = representatives(data, 9, dim="day")
    monkeypatch.setattr(method, "_MOST_COSTS", 60 * 1500)
    found = representatives(data, 9, dim="day")
    assert 700 in found.indices["day"]
    assert found.error < 1.005 * whole.error


def test_rules_hold_at_the_least_loss():
    data = scenes(20, (2, 2))
    allow = xr.DataArray(np.arange(20) % 5 != 1, dims="day")
    rules = {"keep": {"day": ["2020-01-03"]}, "allow": allow, "spacing": {"day": "4D"}}
    picks = representatives(data, 3, dim="day", **rules).indices["day"]
    lawful = [
        choice
        for choice in itertools.combinations(np.flatnonzero(allow), 3)
        if 2 in choice and np.diff(choice).min() >= 4
    ]
    assert tuple(picks) == min(lawful, key=lambda choice: least_loss(data, choice))


def test_hours_are_cut_into_days_and_variables_scaled():
    rng, hours = np.random.default_rng(0), pd.date_range("2020", periods=24 * 30, freq="h")
    sun, load = (np.repeat(rng.integers(2, size=30), 24) * unit for unit in (1e-3, 1e3))
    table = pd.DataFrame({"sun": sun, "load": load}, hours.rename("time"))
    found = representatives(xr.Dataset.from_dataframe(table), 4, dim="time", period=24, scale=...)
    assert found.error < 1e-7
    assert found.slabs.sizes == {"time": 4, "step": 24}
    assert_allclose(found.reconstruct()["sun"].values.ravel(), sun)
    assert set(found.selected["time"]) <= set(hours[::24].to_numpy())
    of_table = representatives(table, 4, dim="time", period=24, scale="time")
    table["sun"] += 1e-9 * rng.random(len(table)) * (hours.hour == 0)
    table.loc[hours.hour == 0, "sun"] %= 1e-3  # an hour of mere noise must not be blown up
    assert representatives(table, 4, dim="time", period=24, scale="time").error < 1e-4
    assert sorted(of_table.counts.values) == sorted(found.counts.values)


def test_sparse_data_gives_the_same():
    values = sp.random_array((50, 30), density=0.2, random_state=0)
    assert representatives(values, 4).error == pytest.approx(
        representatives(values.toarray(), 4).error
    )


def test_slabs_that_are_alike_each_count_themselves():
    assert sorted(representatives(np.ones((3, 5)), 3).counts.values) == [1, 1, 3]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 61}, "60 slabs"),
        ({"n": 9, "period": 7}, "8 whole periods"),
        ({"n": 9, "spacing": {"day": "10D"}}, "room for only 6"),
        ({"n": 1, "keep": {"day": ["2020-01-01", "2020-01-02"]}}, "keep"),
        ({"n": 2, "keep": {"y": [0], "x": [0]}}, "along 'day'"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(dcur.InputError, match=words):
        representatives(scenes(), dim="day", **options)


SPACE = ("y", "x")
AREAS = xr.DataArray(np.arange(8.0) ** 3, dims="y")


def monthly(data, fitted):
    return (data.groupby("day.month") - fitted.groupby("day.month").mean()).drop_vars("month")


def over_its_size(anomalies):
    return anomalies / (anomalies**2).mean(SPACE) ** 0.5


# The options, and the same map in plain xarray: of some data, given the data that was fitted.
STANDARDIZATIONS = {
    "plain": ({}, lambda data, fitted: data),
    "no mean": ({"center": False}, lambda data, fitted: data),
    "by fiber": ({"scale": "day"}, lambda data, fitted: data / fitted.std("day")),
    "areas": ({"weights": AREAS}, lambda data, fitted: data * AREAS**0.5),
    "counts": ({"weights": xr.DataArray(np.arange(60), dims="day")}, lambda data, fitted: data),
    "months": ({"center": "day.month"}, monthly),
    "own mean": ({"center": SPACE}, lambda data, fitted: data - data.mean(SPACE)),
    "own spread": (
        {"scale": SPACE},
        lambda data, fitted: over_its_size(data - fitted.mean("day")),
    ),
    "own both": (
        {"center": SPACE, "scale": SPACE},
        lambda data, fitted: (data - data.mean(SPACE)) / data.std(SPACE),
    ),
}


def uneven(seed, start):
    """Slabs without clusters, so that any change of the distance changes what is nearest."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(60, 3)).repeat(3, axis=1)[:, None] + rng.normal(
        size=(60, 2, 1)
    ).repeat(4, axis=1)
    values = 280 + values * np.arange(1, 10) + rng.normal(size=(60, 1, 1))
    values[:, 0, :2] = values[4] = np.nan
    return scenes().copy(data=values).assign_coords(day=pd.date_range(start, periods=60))


@pytest.mark.parametrize("name", STANDARDIZATIONS)
def test_new_slabs_get_the_nearest_as_the_fit_measures_it(name, tmp_path):
    options, standardized = STANDARDIZATIONS[name]
    fitted, new = uneven(0, "2020"), uneven(1, "2021")[:50]
    new[7, 3:] = np.nan
    found = representatives(fitted, 6, dim="day", **options)
    xr.testing.assert_identical(found.assign(fitted), found.assignment)

    chosen = standardized(fitted, fitted)[found.indices["day"]].rename(day="pick")
    distances = ((standardized(new, fitted) - chosen) ** 2).sum(SPACE)
    expected = chosen["pick"].values[distances.argmin("pick")]
    expected[4] = np.datetime64("NaT")
    assert len(set(expected)) > 2
    assert_array_equal(found.assign(new), expected)
    assert_array_equal(found.assign(new[9:10]), expected[9:10])

    found.save(tmp_path / "days.zarr")
    counted = Counted(new.values, (20, 3, 9))
    assigned = dcur.load(tmp_path / "days.zarr").assign(new.copy(data=counted.lazy).T)
    assert counted.passes == 0
    xr.testing.assert_identical(assigned.compute(), found.assign(new))
    assert counted.passes == 1


@pytest.mark.parametrize("options", [{}, {"center": 0}, {"scale": 1}])
def test_sparse_slabs_are_assigned_as_dense_ones(options):
    fitted, new = (sp.random_array((50, 30), density=0.4, random_state=seed) for seed in (0, 1))
    found = representatives(fitted, 4, **options)
    assert_array_equal(found.assign(fitted), found.assignment)
    assert_array_equal(found.assign(new), found.assign(new.toarray()))


@pytest.mark.parametrize("form", ["Dataset", "series", "plain"])
def test_later_data_is_cut_into_the_same_periods(form, tmp_path):
    rng, hours = np.random.default_rng(0), pd.date_range("2020", periods=24 * 20, freq="h")
    table = pd.DataFrame(
        rng.normal(size=(480, 2)) * [1, 1e3], hours.rename("time"), ["sun", "load"]
    )
    data = {"Dataset": table.to_xarray(), "series": table["sun"], "plain": table.values}[form]
    dim = 0 if form == "plain" else "time"
    representatives(data, 4, dim=dim, period=24, scale=...).save(tmp_path / "days.zarr")
    found = dcur.load(tmp_path / "days.zarr")
    assert_array_equal(found.assign(data), found.assignment)
    assert_array_equal(found.assign(found.reconstruct()), found.assignment)
    last_week = data.isel(time=slice(-168, None)) if form == "Dataset" else data[-168:]
    assert_array_equal(found.assign(last_week), found.assignment[-7:])

    picked = found.pick(2 * data)
    sun = {
        "Dataset": lambda: picked["sun"],
        "series": lambda: picked,
        "plain": lambda: picked[..., 0],
    }
    days = table["sun"].values.reshape(20, 24)[found.indices[found.dim]]
    assert_array_equal(sun[form](), 2 * days)


def test_slabs_that_cannot_be_assigned_are_refused():
    data = scenes()
    later = data.assign_coords(day=data.day + np.timedelta64(100, "D"))
    given_mean = representatives(data, 3, dim="day", center=data.mean(SPACE))
    assert_array_equal(given_mean.assign(data), given_mean.assignment)
    for found, wrong, words in [
        (given_mean, later, "center gave a value for each of the fitted slabs"),
        (representatives(data, 3, dim="day", center="day.month"), later, "no mean for"),
        (representatives(data, 3, dim="day", period=6), data[np.r_[:8, 9:20]], "absent"),
        (representatives(data, 3, dim="day"), data[:, 1:], "shape"),
        (representatives(data, 3, dim="day"), data.where(data < 282, np.inf), "infinite"),
    ]:
        with pytest.raises(dcur.InputError, match=words):
            found.assign(wrong)


def test_lazy_slabs_are_saved_only_for_the_same_data(tmp_path):
    data = scenes()
    counted = Counted(data.values.copy(), (60, 4, 9))
    keep = {"day": data.day.values[:1]}
    found = representatives(data.copy(data=counted.lazy), 4, dim="day", keep=keep)
    found.save(tmp_path / "days.zarr")
    counted.array[0] += 1
    with pytest.raises(dcur.InputError, match="changed"):
        found.save(tmp_path / "other.zarr")
    loaded = dcur.load(tmp_path / "days.zarr")
    xr.testing.assert_identical(loaded.slabs.drop_vars("weight"), data[found.indices["day"]])
    assert_array_equal(loaded.rules["keep"]["day"], keep["day"])


def test_the_first_saved_representatives_still_assign(tmp_path):
    stores = Path(__file__).parents[2] / "store/stores"
    with tarfile.open(stores / "representatives.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    loaded = dcur.load(tmp_path / "days.zarr")
    hours = xr.load_dataset(tmp_path / "hours.nc")
    expected = xr.load_dataarray(tmp_path / "assignment.nc")
    assert_array_equal(loaded.assignment, expected)
    assert_array_equal(loaded.assign(hours), expected)
    xr.testing.assert_equal(loaded.slabs.drop_vars("weight"), loaded.pick(hours))
    assert "1 of the slabs kept" in repr(loaded)
