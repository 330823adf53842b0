"""The rule ``quota``: against brute force, on every route, and in what a result keeps."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.cluster.vq import kmeans2, vq

import dcur
from dcur import InputError
from dcur.apps import Sensors, representatives
from dcur.cli.parsing import quotas


def table(height, width, seed=0, rank=6, **coords):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(height, rank)) @ rng.normal(size=(rank, width))
    values += 0.3 * rng.normal(size=values.shape)
    return xr.DataArray(values, dims=("row", "column")).assign_coords(coords)


def held(data, fit, name):
    (dim,) = data[name].dims
    return Counter(data[name].values[fit.indices[dim]].tolist())


def small_case(seed):
    """Return 10 columns, random rules for 4 picks, and every choice that obeys them."""
    rng = np.random.default_rng(seed)
    labels = {"a": rng.permutation(10) % 3, "b": rng.permutation(10) % 2}
    data = table(12, 10, seed, **{name: ("column", own) for name, own in labels.items()})
    quota = {}
    for name in ["a", "b"][: 1 + seed % 2]:
        least = rng.integers(0, 3, labels[name].max() + 1)
        quota[name] = {at: (low, low + rng.integers(3)) for at, low in enumerate(least)}
    rules = {"quota": quota}
    kept = rng.integers(10, size=int(rng.random() < 0.3))
    gap = rng.choice([1, 2])
    cost = rng.integers(1, 6, 10) if seed % 3 == 0 else None
    if kept.size:
        rules["keep"] = {"column": kept}
    if gap > 1:
        rules["spacing"] = {"column": gap}
    if cost is not None:
        rules |= {"cost": xr.DataArray(cost, dims="column"), "budget": 10}

    def obeys(picks):
        return (
            set(kept) <= set(picks)
            and (np.diff(picks) >= gap).all()
            and (cost is None or cost[list(picks)].sum() <= 10)
            and all(
                low <= np.count_nonzero(labels[name][list(picks)] == at) <= high
                for name, bounds in quota.items()
                for at, (low, high) in bounds.items()
            )
        )

    sizes = [4] if cost is None else range(1, 9)
    return data, rules, [p for size in sizes for p in combinations(range(10), size) if obeys(p)]


def span_error(A, picks):
    C = A[:, list(picks)]
    return np.linalg.norm(A - C @ np.linalg.lstsq(C, A, rcond=None)[0])


def nearest_error(A, picks):
    return np.sqrt(((A[:, list(picks), None] - A[:, None]) ** 2).sum(axis=0).min(axis=0).sum())


@pytest.mark.parametrize(
    ("choose", "error", "seeds"),
    [
        (dcur.cx, span_error, range(120)),
        (representatives, nearest_error, [seed for seed in range(36) if seed % 3]),
    ],
)
def test_agrees_with_brute_force(choose, error, seeds):
    ratios = []
    for seed in seeds:
        data, rules, choices = small_case(seed)
        count = None if "cost" in rules else 4
        if not choices:
            with pytest.raises(InputError, match=r"\b[ab] = \d"):
                choose(data, count, **rules)
            continue
        picks = tuple(sorted(choose(data, count, **rules).indices["column"]))
        assert picks in choices, seed
        least = min(error(data.values, own) for own in choices)
        ratios.append(error(data.values, picks) / least)
    assert len(seeds) / 4 < len(ratios) < len(seeds)
    assert np.median(ratios) < 1 + 1e-9
    assert np.mean(ratios) < 1.05


def with_faint_groups(height, width):
    """Return rows in three groups, of which two are too small and faint to pass a prescreening."""
    groups = np.zeros(height, int)
    groups[np.random.default_rng(1).permutation(height)[:16]] = [1, 2] * 8
    data = table(height, width, group=("row", groups))
    return data * np.where(groups, 1e-2, 1)[:, None]


@pytest.mark.parametrize("quota", [(3, None), {0: (None, 3), ...: (None, 3)}])
@pytest.mark.parametrize(
    "choose",
    [
        lambda data, **rules: dcur.cur(data.chunk(row=3000), 9, **rules),
        lambda data, **rules: dcur.cur(data, 9, dim="row", **rules),
        lambda data, **rules: dcur.cx(data, 9, dim="row", **rules),
        lambda data, **rules: dcur.cx(data, 9, dim="row", target=np.arange(24.0), **rules),
        lambda data, **rules: Sensors(9, dim="column", **rules).fit(data.chunk(row=3000)),
        lambda data, **rules: representatives(data[:4000], 9, dim="row", **rules),
    ],
)
def test_prescreening_keeps_every_group(choose, quota):
    data = with_faint_groups(9000, 24)
    data = data[np.argsort(data.group.values == 0, kind="stable")]
    assert held(data, choose(data, quota={"group": quota}), "group") == {0: 3, 1: 3, 2: 3}


@pytest.mark.parametrize("shape", [(60, 30), (1500, 1300)])
def test_tol_meets_the_lower_bounds_on_both_sides(shape):
    coords = {"a": ("row", np.arange(shape[0]) % 5), "b": ("column", np.arange(shape[1]) % 4)}
    data = table(*shape, rank=2, **coords)
    fit = dcur.cur(data, tol=0.5, quota={"a": (2, None), "b": (3, None)})
    assert held(data, fit, "a") == dict.fromkeys(range(5), 2)
    assert held(data, fit, "b") == dict.fromkeys(range(4), 3)


def test_many_picks_past_the_rank():
    data = table(80, 400, a=("column", np.arange(400) // 100), b=("column", np.arange(400) % 5))
    fit = dcur.cx(data, n_slabs=100, quota={"a": (25, 25), "b": (20, 20)})
    assert set(held(data, fit, "a").values()) == {25}
    assert set(held(data, fit, "b").values()) == {20}


def test_summary_gives_the_choice_of_the_data_or_refuses():
    data = table(200, 30, batch=("column", np.arange(30) // 10))
    rules = {"quota": {"batch": {2: (4, None)}}}
    fit = dcur.cx(dcur.summarize(data, max_rank=6), 5, **rules)
    assert held(data, fit, "batch")[2] >= 4
    assert fit.error == pytest.approx(dcur.cx(data, 5, **rules).error)
    summary = dcur.summarize(with_faint_groups(30_000, 24), max_rank=6)
    with pytest.raises(InputError, match="it the data itself"):
        dcur.cur(summary, 6, quota={"group": (2, None)})


@pytest.mark.parametrize("is_apart", [False, True])
def test_thousands_of_points_do_as_well_as_each_group_by_itself(is_apart):
    rng = np.random.default_rng(0)
    groups = rng.choice(3, 15_000, p=[0.85, 0.1, 0.05])
    points = rng.normal(size=(15_000, 4)) + 10 * is_apart * groups[:, None]
    data = xr.DataArray(points, {"group": ("row", groups)}, ("row", "column"))
    fit = representatives(data, 300, dim="row", quota={"group": (100, 100)})
    assert held(data, fit, "group") == {0: 100, 1: 100, 2: 100}

    picks = []
    for own in (points[groups == group] for group in range(3)):
        picks.append(own[vq(kmeans2(own, 100, minit="points", seed=0)[0], own)[0]])
    found = vq(points, points[fit.indices["row"]])[1]
    assert np.linalg.norm(found) < 1.03 * np.linalg.norm(vq(points, np.vstack(picks))[1])


def test_thousands_of_points_escape_a_dead_end_of_two_coordinates():
    # Only (0, 1) and (1, 0) can fill both quotas, and they are rare.
    cells = np.array([[0, 0]] * 14_400 + [[0, 1], [1, 0]] * 300)
    data = table(15_000, 3, a=("row", cells[:, 0]), b=("row", cells[:, 1]))
    rules = {"quota": {"a": (150, 150), "b": (150, 150)}, "keep": {"row": [14_999]}}
    fit = representatives(data, 300, dim="row", **rules)
    assert held(data, fit, "a") == held(data, fit, "b") == {0: 150, 1: 150}
    assert 14_999 in fit.indices["row"]


def test_a_map_of_regions_and_months_are_saved_shown_and_given_again(tmp_path):
    rng = np.random.default_rng(0)
    region = np.where(np.arange(30).reshape(5, 6) < 24, np.arange(6) // 3, np.nan)
    coords = {"time": pd.date_range("2001", periods=90), "region": (("y", "x"), region)}
    data = xr.DataArray(rng.normal(size=(90, 5, 6)), coords, ("time", "y", "x"))
    quota = {"time.month": (2, 2), "region": {0: (None, 0), 1: (5, None)}}
    fit = dcur.cur(data, 6, dim="time", quota=quota)
    assert Counter(fit.pick(data).time.dt.month.values) == {1: 2, 2: 2, 3: 2}
    regions = region[fit.indices["y"], fit.indices["x"]]
    assert np.sum(regions == 1) >= 5
    assert not np.any(regions == 0)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert loaded.rules == fit.rules == {"quota": quota}
    assert "2 for each time.month; by region at most 0 for 0, at least 5 for 1" in repr(loaded)
    assert dcur.cur(data, 6, dim="time", **loaded.rules).error == fit.error


def test_groups_by_variable():
    data = xr.Dataset({"loud": table(20, 30), "faint": 1e-3 * table(20, 30, 1)})
    fit = dcur.cur(data, 5, dim="column", quota={"variable": {"faint": (2, 2)}})
    assert Counter(fit.selected["variable"]) == {"loud": 3, "faint": 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quota": {"batch": (2, None)}}, "needs 6 slabs for batch = a, b, c, but only 4"),
        ({"quota": {"batch": (None, 1)}}, "used up for batch = a, b, c. Ask for at most 3"),
        ({"quota": {"batch": {"c": (3, 4)}}}, "needs 3 of the slabs with batch = c, but only 2"),
        ({"quota": {"batch": (1, 2)}, "allow": np.arange(8)[None] < 6}, "batch = c, but only 0"),
        ({"quota": {"batch": (0, 1)}, "keep": {"column": [0, 1]}}, "2 of the slabs with batch = a"),
        ({"quota": {"batch": {"d": (1, 2)}}}, "batch = d, which the data does not have"),
        ({"quota": {"batch": (3, 2)}}, "at least 3 but at most 2"),
        ({"quota": {"batch": 2}}, r"Give \(least, most\)"),
        ({"quota": {"batch": (0.5, 2)}}, "whole numbers"),
        ({"quota": {"lot": (1, 2)}}, "no coordinate"),
        ({"quota": {"row": (0, 1)}}, "quota concerns the fibers"),
        ({"quota": (1, 2)}, "by coordinate"),
        ({"quota": {"batch": (1, 2)}, "method": "deim"}, "does not apply"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        dcur.cx(table(9, 8, batch=("column", list("aaabbbcc"))), 4, **options)


def test_flag():
    texts = ["batch=2,", "batch:a=,3", "time.month=1,2"]
    assert quotas(texts) == {"batch": {...: (2, None), "a": (None, 3)}, "time.month": (1, 2)}
    for wrong in (["batch=2"], ["1,2"], ["batch=-1,"], ["batch=1,", "batch=2,"]):
        with pytest.raises(InputError, match="--quota"):
            quotas(wrong)
