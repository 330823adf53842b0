"""Stand-ins against brute force in NumPy: make the swap, fit again, and measure."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
import dcur.apps
from dcur.models.sensors import fit as fitting

SIDES = {"slabs": "band", "fibers": "site"}


def table(n_sites=40, n_bands=14, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_sites, 6)) @ rng.normal(size=(6, n_bands))
    values = values + 0.5 * rng.normal(size=values.shape)
    if dtype is complex:
        values = values + 1j * rng.normal(size=values.shape)
    coords = {"site": np.arange(n_sites), "band": np.arange(n_bands)}
    data = xr.DataArray(values, coords, ("site", "band"))
    return data.assign_coords(zone=data.site % 2, kind=data.band % 2)


def error_of(A, slabs, fibers=None):
    rebuilt = A[:, slabs] @ (np.linalg.pinv(A[:, slabs], 1e-12) @ A)
    if fibers is not None:
        rebuilt = rebuilt @ np.linalg.pinv(A[fibers], 1e-12) @ A[fibers]
    return np.linalg.norm(A - rebuilt) / np.linalg.norm(A)


def swapped(picks, pick, stand_in):
    return [stand_in if rank == pick else own for rank, own in enumerate(picks, 1)]


def assert_exact(fit, A, names=SIDES, number=lambda rows, name: rows[name], atol=1e-9):
    """Check some twenty stand-ins of each side, from the best to the worst."""
    sides = list(names) if isinstance(fit, dcur.CUR) else ["slabs"]
    picks = {side: list(number(fit.table(side), names[side])) for side in sides}
    for side in sides:
        found = fit.alternatives(side)
        assert set(found["pick"]) == set(range(1, len(picks[side]) + 1))
        found = found.iloc[:: max(len(found) // 20, 1)]
        swaps = zip(found["pick"], number(found, names[side]), strict=True)
        errors = [error_of(A, **picks | {side: swapped(picks[side], *swap)}) for swap in swaps]
        np.testing.assert_allclose(found["error"], errors, atol=atol)


@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
@pytest.mark.parametrize(
    ("shape", "rank"), [((40, 14), 1), ((40, 14), 4), ((12, 1500), 4), ((1100, 1200), 3)], ids=str
)
def test_errors_are_exact_on_each_route(decompose, rank, shape):
    data = table(*shape)
    assert_exact(decompose(data, rank), data.values)


@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
@pytest.mark.parametrize("shape", [(40, 14), (12, 1500)], ids=str)
def test_from_a_summary(decompose, shape):
    data = table(*shape)
    assert_exact(decompose(dcur.summarize(data, max_rank=5), 3), data.values)


def test_very_wide_cx():
    data = table(6, 2**15)
    assert_exact(dcur.cx(data, 3), data.values)


@pytest.mark.parametrize("options", [{"tol": 0.3}, {"n_slabs": 5, "n_fibers": 2}])
def test_complex_data(options):
    data = table(dtype=complex)
    assert_exact(dcur.cur(data, **options), data.values)


def test_sparse_data():
    matrix = sp.random_array((60, 30), density=0.3, rng=np.random.default_rng(0)).tocsr()
    assert_exact(dcur.cur(matrix, 4), matrix.toarray(), {"slabs": "dim_1", "fibers": "dim_0"})


def test_dataset_of_anomalies():
    data = xr.Dataset({"a": table(), "b": table(seed=1)})
    A = np.vstack([data.a, data.b])

    def number(rows, name):
        return rows[name] + (40 * (rows["variable"] == "b") if name == "site" else 0)

    fit = dcur.cur(data, 4, dim="band", center="band")
    assert_exact(fit, A - A.mean(axis=1, keepdims=True), number=number)


def test_picks_past_the_rank_and_copies():
    data = table()
    data[:, 1] = data[:, 0]
    fit = dcur.cx(data, 4, keep={"band": [0, 1]})
    found = fit.alternatives()
    picks = list(fit.table()["band"])
    errors = [
        error_of(data.values, swapped(picks, *swap)) for swap in found[["pick", "band"]].values
    ]
    np.testing.assert_allclose(found["error"], errors)

    rng = np.random.default_rng(0)
    low = data.copy(data=rng.normal(size=(40, 3)) @ rng.normal(size=(3, 14)))
    assert_exact(dcur.cur(low, 5), low.values)


def rules_along(data, dim):
    """Return each rule, with a test of whether some picks obey it."""
    labels = data[dim]
    group = "zone" if dim == "site" else "kind"
    cost = 1.0 + labels % 3
    return {
        "none": ({}, lambda picks: True),
        "keep": ({"keep": {dim: [2]}}, lambda picks: 2 in picks),
        "allow": ({"allow": labels % 3 > 0}, lambda picks: (picks % 3).all()),
        "spacing": ({"spacing": {dim: 3}}, lambda picks: np.diff(np.sort(picks)).min() >= 3),
        "quota": ({"quota": {group: (1, 2)}}, lambda picks: 1 <= (picks % 2).sum() <= 2),
        "budget": ({"cost": cost, "budget": 4}, lambda picks: (1 + picks % 3).sum() <= 4),
    }


RULES = list(rules_along(table(), "site"))


def assert_lists_all_that_obey(found, picks, dim, size, obeys, measure):
    expected = [
        (pick, other, measure(swapped(picks, pick, other)))
        for pick in range(1, len(picks) + 1)
        for other in range(size)
        if other not in picks and obeys(np.array(swapped(picks, pick, other)))
    ]
    expected.sort(key=lambda row: (row[0], row[2]))
    assert expected
    np.testing.assert_allclose(found[["pick", dim, "error"]].values, expected, rtol=1e-7)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("side", SIDES)
def test_stand_ins_are_those_that_obey_the_rules(side, rule):
    data = table()
    dim = SIDES[side]
    options, obeys = rules_along(data, dim)[rule]
    fit = dcur.cur(data, 3, **options)
    picks = {own: list(fit.table(own)[SIDES[own]]) for own in SIDES}
    found = fit.alternatives(side)

    def measure(changed):
        return error_of(data.values, **picks | {side: changed})

    assert_lists_all_that_obey(found, picks[side], dim, data.sizes[dim], obeys, measure)
    if rule == "budget":
        np.testing.assert_array_equal(found["cost"], 1 + found[dim] % 3)


def test_kept_picks_have_none(tmp_path):
    fit = dcur.cx(table(), 2, keep={"band": [1, 2]})
    fit.save(tmp_path / "fit.zarr")
    found = dcur.load(tmp_path / "fit.zarr").alternatives()
    assert found.empty
    assert list(found) == ["pick", "band", "kind", "error"]


@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
@pytest.mark.parametrize("has_gaps", [False, True])
def test_targets(decompose, has_gaps):
    data = table()
    rng = np.random.default_rng(1)
    targets = data.values @ rng.normal(size=(14, 2)) + rng.normal(size=(40, 2))
    targets[:7, 0] = np.nan if has_gaps else targets[:7, 0]
    fit = decompose(data, 3, target=pd.DataFrame(targets))
    assert_exact(fit, data.values)

    def loss(y, bands):
        known = ~np.isnan(y)
        X = np.column_stack([np.ones(40), data.values[:, bands]])[known]
        return np.linalg.lstsq(X, y[known])[1][0] / y[known].var() / known.sum()

    found = fit.alternatives()
    picks = list(fit.table()["band"])
    swaps = [swapped(picks, *swap) for swap in found[["pick", "band"]].values]
    errors = [np.mean([loss(y, bands) for y in targets.T]) ** 0.5 for bands in swaps]
    np.testing.assert_allclose(found["target_error"], errors, rtol=1e-6)
    assert found.groupby("pick")["target_error"].is_monotonic_increasing.all()


# Sensors


def field(n_sites=30, n_times=80, gaps=0.0):
    rng = np.random.default_rng(0)
    sites = np.arange(n_sites)
    smooth = np.exp(-(((sites[:, None] - sites) / (n_sites / 6)) ** 2))
    values = smooth @ rng.normal(size=(n_sites, n_times))
    values += 0.2 * values.std() * rng.normal(size=values.shape)
    values[rng.random(values.shape) < gaps] = np.nan
    return xr.DataArray(values, {"site": sites, "zone": ("site", sites % 2)}, ("site", "time"))


def training_error(sensors, anomalies, noise=0.0, covariance=None):
    """Return the function that gives the error of any sensors, under a fit's localisation."""
    ridge, reach, far, smooth = (sensors.provenance[k] for k in ("ridge", "reach", "far", "smooth"))
    S = anomalies @ anomalies.T / anomalies.shape[1] if covariance is None else covariance
    sites = np.arange(len(S))
    x = np.sqrt(3) * abs(sites[:, None] - sites) / reach
    rho = (1 + x) * np.exp(-x)
    K = (1 - smooth) * (far + (1 - far) * rho) * S
    K += smooth * rho * np.sqrt(np.outer(S.diagonal(), S.diagonal()))
    K += ridge * S.diagonal().mean() * np.eye(len(S))

    def measure(picks):
        picks = np.array(picks)
        patterns, pattern_of = np.unique(~np.isnan(anomalies[picks]), axis=1, return_inverse=True)
        missed = 0.0
        for number, is_alive in enumerate(patterns.T):
            alive = picks[is_alive]
            slabs = anomalies[:, pattern_of.ravel() == number]
            among = K[np.ix_(alive, alive)] + noise**2 * np.eye(len(alive))
            missed += np.nansum((slabs - K[:, alive] @ np.linalg.solve(among, slabs[alive])) ** 2)
        return np.sqrt(missed / np.nansum(anomalies**2))

    np.testing.assert_allclose(measure(sensors.selected["site"]), sensors.table()["error"].iloc[-1])
    return measure


@pytest.mark.parametrize("rule", RULES)
def test_sensors_under_each_rule(rule):
    data = field()
    options, obeys = rules_along(data, "site")[rule]
    sensors = dcur.apps.Sensors(3, noise=0.1, **options).fit(data)
    measure = training_error(sensors, (data - data.mean("time")).values, 0.1)
    picks = list(sensors.selected["site"])
    assert_lists_all_that_obey(sensors.alternatives(), picks, "site", 30, obeys, measure)


@pytest.mark.parametrize(
    ("n_sites", "n_times", "gaps"), [(30, 80, 0.2), (300, 60, 0.1), (140, 4200, 0)]
)
def test_sensors_with_gaps_or_a_long_record(n_sites, n_times, gaps, monkeypatch):
    samples = []
    place = fitting.place
    monkeypatch.setattr(fitting, "place", lambda *given: samples.append(given[0]) or place(*given))
    data = field(n_sites, n_times, gaps)
    sensors = dcur.apps.Sensors(3, center=False).fit(data)
    everywhere = np.arange(n_sites)
    # Only the covariance of the filled record is taken from the fit.
    covariance = samples[0].filled().covariance().between(everywhere, everywhere)
    measure = training_error(sensors, data.values, covariance=covariance)
    found = sensors.alternatives()
    assert found.groupby("pick").size().tolist() == [min(n_sites - 3, 256 if gaps else 128)] * 3
    found = found.iloc[:: len(found) // 20]
    picks = list(sensors.selected["site"])
    errors = [measure(swapped(picks, *swap)) for swap in found[["pick", "site"]].values]
    np.testing.assert_allclose(found["error"], errors, rtol=1e-7)


# The life cycle

FITS = {
    "cur": (lambda data: dcur.cur(data, 3), "fibers"),
    "cx": (lambda data: dcur.cx(data, 3, target=data.zone * 1.0), "slabs"),
    "sensors": (lambda data: dcur.apps.Sensors(3).fit(data), "fibers"),
}


@pytest.mark.parametrize("kind", FITS)
def test_they_cost_no_read_and_are_saved(kind, tmp_path):
    reads = []
    data = table()
    lazy = da.from_array(data.values, (10, -1))
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=np.zeros((0, 0)))
    fit, side = FITS[kind]
    model = fit(data.copy(data=lazy))
    assert reads
    reads.clear()
    found = model.alternatives(side)
    assert not reads

    fit(data.copy(data=lazy)).save(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(dcur.load(tmp_path / "fit.zarr").alternatives(side), found)
    pickled = pickle.loads(pickle.dumps(fit(data)))
    pd.testing.assert_frame_equal(pickled.alternatives(side), found)


def test_refusals():
    with pytest.raises(dcur.InputError, match=r"'deim' does not make.*default method"):
        dcur.cur(table(), 3, method="deim").alternatives()
    with pytest.raises(dcur.InputError, match="chooses no fibers"):
        dcur.cx(table(), 3).alternatives("fibers")
    with pytest.raises(dcur.InputError, match="not known"):
        dcur.cur(table(), 3).alternatives("rows")
    with pytest.raises(dcur.InputError, match="Call fit"):
        dcur.apps.Sensors(3).alternatives()
