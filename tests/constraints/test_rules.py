"""Choices under rules, against a plain greedy choice from all that is allowed."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.passes import routes
from tests.prepared import by_hand, field, weather
from tests.support import Counted, low_rank, optimal_error, picks, relative_error, separate_blocks


def greedy(columns, target, count, allowed, kept=(), gap=1, cost=None, budget=np.inf):
    """One column after another, each the best of all that the rules leave."""
    chosen, free = [], allowed.copy()
    cost = np.zeros(len(free)) if cost is None else cost
    while len(chosen) < count and (free := free & (cost <= budget - cost[chosen].sum())).any():
        lengths = (columns**2).sum(axis=0).clip(1e-12)
        gains = ((target.T @ columns) ** 2).sum(axis=0) / lengths
        best = kept[len(chosen)] if len(chosen) < len(kept) else np.where(free, gains, -1).argmax()
        unit = columns[:, [best]] / np.sqrt(lengths[best])
        columns, target = (part - unit @ (unit.T @ part) for part in (columns, target))
        free[max(best - gap + 1, 0) : best + gap] = False
        chosen.append(best)
    return chosen


def greedy_error(matrix, count, slabs=None, fibers=None):
    root = np.linalg.qr(matrix, "r")
    rules = [
        {"allowed": np.ones(n, bool), **(own or {})}
        for n, own in zip(matrix.shape, (fibers, slabs), strict=True)
    ]
    columns = greedy(root, root, count, **rules[1])
    return optimal_error(matrix, greedy(matrix.T, root.T, count, **rules[0]), columns)


def labelled(matrix):
    return xr.DataArray(matrix, dims=("site", "band"))


@pytest.fixture(params=["gram", "transposed", "shortlist"])
def route(request, monkeypatch):
    """The data's shape and chunks for each way in which the default method summarises."""
    if request.param == "shortlist":
        monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 10)
    shapes = {"gram": ((3000, 60), (700, 60)), "transposed": ((60, 3000), (60, 700))}
    with separate_blocks():
        yield shapes.get(request.param, ((900, 400), (300, 200)))


@pytest.mark.parametrize("scattered", [True, False])
def test_all_rules_hold_together_for_no_extra_pass(route, scattered):
    (shape, chunks), rng = route, np.random.default_rng(1)
    matrix = low_rank(shape, 20, noise=0.05, decay=0.8)
    sides, options = {}, {"keep": {}, "allow": [], "spacing": {"site": 3, "band": 3}}
    for dim, n in zip(("site", "band"), shape, strict=True):
        allowed = np.arange(n) >= n - max(n // 100, 30)
        allowed = rng.permutation(allowed) if scattered else allowed
        kept = [np.flatnonzero(allowed)[3]]
        sides[dim] = {"allowed": allowed, "kept": kept, "gap": 3}
        options["keep"][dim] = kept
        options["allow"].append(xr.DataArray(allowed, dims=dim))
    free, ruled = Counted(matrix, chunks), Counted(matrix, chunks)
    dcur.cur(labelled(free.lazy), 6)
    fit = dcur.cur(labelled(ruled.lazy), 6, **options)
    assert ruled.passes <= free.passes + 0.6 * (shape[0] != 3000)  # picks may lie in more chunks
    for dim, at in fit.indices.items():
        assert len(at) == 6
        assert sides[dim]["allowed"][at].all()
        assert sides[dim]["kept"][0] in at
        assert np.diff(at).min() >= 3
    assert fit.error == pytest.approx(relative_error(matrix, fit.reconstruct()))
    assert fit.error <= 1.03 * greedy_error(matrix, 6, sides["band"], sides["site"])


def test_a_budget_is_as_good_as_the_cheapest_only_and_as_ignoring_costs(route):
    shape, chunks = route
    matrix = low_rank(shape, 20, noise=0.05, decay=0.8)
    data = labelled(matrix).chunk(dict(zip(("site", "band"), chunks, strict=True)))
    for dim, side, n in zip(data.dims, ("fibers", "slabs"), shape, strict=True):
        cost = np.random.default_rng(2).choice([1.0, 2, 6], n)
        fit = dcur.cur(data, 8, cost=xr.DataArray(cost, dims=dim), budget=9)
        assert cost[fit.indices[dim]].sum() == fit.table(side).cost.sum() <= 9
        assert len(fit.table("slabs" if side == "fibers" else "fibers")) == 8
        root = np.linalg.qr(matrix, "r")
        for allowed in (cost == 1, cost > 0):
            ruled = {"count": 99, "allowed": allowed, "cost": cost, "budget": 9}
            rules = [
                ruled if s == side else {"count": 8, "allowed": np.ones(m, bool)}
                for s, m in zip(("fibers", "slabs"), shape, strict=True)
            ]
            rows, columns = greedy(matrix.T, root.T, **rules[0]), greedy(root, root, **rules[1])
            assert fit.error <= optimal_error(matrix, rows, columns)


@pytest.mark.parametrize("dim", ["site", "band"])
def test_a_budget_alone_gives_both_sides_as_many(dim):
    data = labelled(low_rank((80, 40), 12, noise=0.05, decay=0.8))
    cost = xr.DataArray(np.resize([1.0, 3, np.nan], data.sizes[dim]), dims=dim)
    fit = dcur.cur(data, cost=cost, budget=7)
    assert len(fit.indices["site"]) == len(fit.indices["band"]) >= 3
    assert cost.values[fit.indices[dim]].sum() <= 7


def test_tol_is_met_under_rules_or_they_are_named(route):
    shape, chunks = route
    data = labelled(low_rank(shape, 12, noise=0.01, decay=0.7))
    data = data.chunk(dict(zip(data.dims, chunks, strict=True)))
    fit = dcur.cur(data, tol=0.1, keep={"band": [0, 5]}, spacing={"band": 2, "site": 2})
    assert fit.error <= 0.1
    assert {0, 5} <= set(fit.indices["band"])
    assert all(np.diff(at).min() >= 2 for at in fit.indices.values())
    with pytest.raises(dcur.InputError, match="under allow: 2 slabs would fit"):
        dcur.cur(data, tol=0.1, allow=xr.DataArray(np.arange(shape[1]) < 2, dims="band"))


@pytest.mark.parametrize("shape", [(2000, 50), (1500, 1400)])
def test_rules_on_centred_sparse_data(shape):
    matrix = sp.random_array(shape, density=0.01, random_state=0, format="csr")
    allow = [np.arange(n) % 7 == 0 for n in shape]
    fit = dcur.cur(matrix, 4, center=0, allow=allow, keep={"dim_0": 14, "dim_1": 7})
    assert all((at % 7 == 0).all() for at in fit.indices.values())
    centred = matrix.toarray() - matrix.mean(axis=0)
    assert fit.error == pytest.approx(optimal_error(centred, *picks(fit)))


@pytest.mark.parametrize("start", [0, 2000, 4000])
def test_a_small_region_of_near_copies_does_as_well_as_a_plain_choice(start):
    sea = dcur.datasets.ostia().values.reshape(54, -1).T.astype(float)
    sea = sea[~np.isnan(sea[:, 0])]
    sea -= sea.mean(axis=1, keepdims=True)
    allowed = np.isin(np.arange(len(sea)), start + np.arange(57))
    plain = greedy_error(sea, 10, fibers={"allowed": allowed})
    assert dcur.cur(sea, 10, allow=allowed).error <= 1.03 * plain


def kilometres(lat, lon):
    for (a, b), (c, d) in itertools.combinations(np.deg2rad([lat, lon]).T, 2):
        yield 6371 * np.arccos(np.sin(a) * np.sin(c) + np.cos(a) * np.cos(c) * np.cos(b - d))


@pytest.mark.parametrize("chunks", [{"lat": 2}, {"time": 7}])
def test_maps_with_land_under_rules_are_saved_and_can_be_fitted_again(chunks, tmp_path):
    data = field(masked=True).assign_coords(lon=np.arange(9) * 44.0)  # the last is near the first
    rules = {"allow": data.lat > -50, "spacing": {"km": 2500, "time": pd.Timedelta("100D")}}
    with separate_blocks():
        old = dcur.cur(data.chunk(chunks), 2, dim="time", center="time", **rules)
        fit = dcur.cur(data.chunk(chunks), 5, dim="time", center="time", keep=old.selected, **rules)
    assert set(picks(old)[0]) < set(picks(fit)[0])
    assert set(picks(old)[1]) < set(picks(fit)[1])
    assert min(kilometres(fit.selected["lat"], fit.selected["lon"])) >= 2500
    assert np.diff(fit.selected["time"]).min() >= np.timedelta64(100, "D")
    assert fit.selected["lat"].min() > -50
    anomalies, mean, _ = by_hand(data, "time")
    assert fit.error == pytest.approx(relative_error(anomalies, fit.reconstruct() - mean))
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert repr(loaded) == repr(fit)
    assert loaded.table("fibers").kept.sum() == 2
    with separate_blocks():
        again = dcur.cur(data.chunk(chunks), 5, dim="time", center="time", **loaded.rules)
    np.testing.assert_equal(again.indices, fit.indices)


def test_rules_on_a_dataset(tmp_path):
    data, options = weather(), {"dim": "time", "center": "time", "scale": ...}
    keep = {"variable": ["index", "wind"], "level": [None, 500], "lat": [None, 80], "x": [None, 2]}
    cost = {"sst": 1.0, "wind": 2 + 0 * data.level, "index": 0.5}
    fit = dcur.cur(data, keep=keep, allow=data.lat > 0, cost=cost, budget=6.5, **options)
    table = fit.table("fibers")
    assert sorted(table["variable"][table.kept]) == ["index", "wind"]
    assert table["variable"].map({"sst": 1, "wind": 2, "index": 0.5}).sum() == 6.5
    assert table.lat.min() > 0
    fit.save(tmp_path / "fit.zarr")
    again = dcur.cur(data, **dcur.load(tmp_path / "fit.zarr").rules, **options)
    np.testing.assert_equal(again.indices, fit.indices)
    more = dcur.cur(data, 9, keep=fit.selected, spacing={"time": "20D"}, **options)
    assert more.table("fibers").kept.sum() == len(table)


def test_labels_may_be_given_as_they_are_printed():
    data = field().assign_coords(lon=np.float32(np.arange(9) / 3))
    fit = dcur.cur(data, 1, dim="time", keep={"time": "2002-03", "lat": "5", "lon": 0.6666667})
    assert [at.item() for at in fit.indices.values()] == [14, 3, 2]


DATA = field().where(lambda data: (data.lat != 5) | (data.lon != 0))
ONES = xr.ones_like(DATA.lon)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": [3]}, "keep takes labels by dimension"),
        ({"keep": {"depth": 3}}, "neither a dimension"),
        ({"keep": {"lat": 6, "lon": 2}}, "nearest is 5"),
        ({"keep": {"lat": 5}}, "along 'lon'"),
        ({"keep": {"time": "2002"}}, "12 labels match"),
        ({"keep": {"lat": [5, 30], "lon": [2, 4, 6]}}, "pair up"),
        ({"keep": {"lat": 5, "lon": 0}}, "NaN throughout"),
        ({"keep": {"time": DATA.time[:5]}}, "keep names 5 slabs, but only 4 would fit"),
        ({"keep": {"lat": 5, "lon": 2}, "allow": DATA.lat > 9}, "allow rules out"),
        ({"keep": {"lat": 5, "lon": [2, 4]}, "spacing": {"lon": 3}}, "closer than spacing"),
        ({"keep": {"lat": 5, "lon": [2, 4]}, "cost": ONES, "budget": 1}, "1 of its 2 fibers"),
        ({"allow": DATA.time < DATA.time[3]}, "allow leaves room for only 3 of the slabs"),
        ({"allow": (DATA.lat == 5) & (DATA.lon == 0)}, "allow leaves room for 0 of the fibers"),
        ({"allow": DATA.lon}, "True or False is needed"),
        ({"allow": DATA > 0}, "runs over both"),
        ({"allow": (DATA.lon > 3).assign_coords(lon=DATA.lon + 1)}, "labels 'lon'"),
        ({"spacing": {"time": "500D"}}, "spacing leaves room for only 3 of the slabs"),
        ({"spacing": {"lon": 7}}, "spacing leaves room for only 3 of the fibers"),
        ({"spacing": {"time": 30}}, "its labels are times"),
        ({"spacing": {"lon": "3D"}}, "Give a number"),
        ({"spacing": {"lon": -1}}, "negative"),
        ({"spacing": 3}, "spacing takes distances"),
        ({"cost": ONES}, "Give budget too"),
        ({"cost": -ONES, "budget": 3}, "negative"),
        ({"cost": ONES, "budget": 0.5}, "buys none of the fibers"),
        ({"cost": ONES, "budget": 3, "n_fibers": 2}, "Leave out n_fibers"),
        ({"allow": ONES > 0, "method": "deim"}, "allow does not apply to method='deim'"),
    ],
)
def test_rules_that_cannot_be_met_are_named(options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(DATA, 4, dim="time", **options)


def test_cx_keeps_the_rules_of_slabs_and_refuses_those_of_fibers():
    cost = xr.DataArray(np.resize([1.0, 2.5], 36), {"time": DATA.time})
    fit = DATA.dcur.cx(dim="time", cost=cost, budget=6, keep={"time": "2001-02"})
    assert 1 in fit.indices["time"]
    assert 5 < cost[fit.indices["time"]].sum() <= 6
    with pytest.raises(dcur.InputError, match="allow concerns the fibers"):
        dcur.cx(DATA, 3, dim="time", allow=DATA.lat > 0)
