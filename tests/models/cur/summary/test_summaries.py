"""Choices from a summary, against fresh fits and NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from tests.summarised import field, prepared_error
from tests.support import Counted, low_rank, optimal_error, picks, relative_error, separate_blocks

SHAPES = {"tall": (6000, 40), "wide": (30, 5000), "both long": (1500, 1400)}


def matrix(kind, **options):
    return low_rank(SHAPES[kind], 20, noise=0.02, decay=0.8, **options)


@pytest.mark.parametrize("kind", SHAPES)
def test_one_read_serves_every_rank(kind):
    data = Counted(matrix(kind), (500, -1) if kind != "wide" else (-1, 500))
    summary = dcur.summarize(data.lazy, max_rank=16)
    read = data.passes
    assert read == summary.passes == (2 if kind == "both long" else 1)
    fits = [make(summary, rank) for rank in (1, 5, 16) for make in (dcur.cur, dcur.cx)]
    fits.append(dcur.cur(summary, tol=0.25))
    for fit in fits:
        assert fit.table()["error"].iloc[-1] == pytest.approx(fit.error)
        repr(fit), fit.C, fit.selected
    assert data.passes == read
    assert fits[-1].error <= 0.25
    for fit in fits:
        assert relative_error(data.array, fit.reconstruct()) == pytest.approx(fit.error)
    for fit in fits[2:4]:
        fresh = (dcur.cur if isinstance(fit, dcur.CUR) else dcur.cx)(data.array, 5)
        assert fit.error < 1.02 * fresh.error
    assert fits[2].error == pytest.approx(optimal_error(data.array, *picks(fits[2])))
    np.testing.assert_array_equal(fits[2].R, data.array[picks(fits[2])[0]])


@pytest.mark.parametrize("times", [40, 1400], ids=["tall", "wide"])
@pytest.mark.parametrize(
    "options",
    [
        {"center": "time", "weights": "coslat"},
        {"center": "time.month", "scale": "time"},
        {"center": ("lat", "lon"), "scale": ("lat", "lon")},
    ],
    ids=str,
)
def test_prepared_and_masked_data_through_a_store(tmp_path, times, options):
    data = field(times)
    data[:, 0, 1] = data[3] = np.nan
    data[:, 2, 2] = data[:, 2, 2] * 0 + 7
    dcur.summarize(data.chunk(lat=3), dim="time", max_rank=8, **options).save(tmp_path / "s.zarr")
    summary = dcur.load(tmp_path / "s.zarr").with_data(data)
    for make in (dcur.cur, dcur.cx):
        fit, fresh = make(summary, 4), make(data, 4, dim="time", **options)
        assert fit.error == pytest.approx(fresh.error, rel=0.02)
        assert fit.error == pytest.approx(prepared_error(data, fit, **options))
        xr.testing.assert_allclose(fit.mean, fresh.mean)
        assert fresh.scale is None or np.allclose(fit.scale, fresh.scale, equal_nan=True)
        assert fit.provenance["prepared"] == fresh.provenance["prepared"]


@pytest.mark.parametrize("kind", SHAPES)
def test_sparse_data(tmp_path, kind):
    data = sp.random_array(SHAPES[kind], density=0.05, random_state=0, format="csr")
    dcur.summarize(data, max_rank=4, center=0).save(tmp_path / "s.zarr")
    fit = dcur.cur(dcur.load(tmp_path / "s.zarr").with_data(data), 3)
    centred = data.toarray() - data.mean(axis=0)
    assert fit.error == pytest.approx(optimal_error(centred, *picks(fit)))
    assert fit.measure_error(data) == pytest.approx(fit.error)


@pytest.mark.parametrize("factor", [1j + 1, 1e200])
def test_complex_and_huge_values(factor):
    data = matrix("wide", dtype=type(factor)) * factor
    for values in (data, data.T):
        for make in (dcur.cur, dcur.cx):
            fit = make(dcur.summarize(values, max_rank=6), 4)
            assert relative_error(values, fit.reconstruct()) == pytest.approx(fit.error)


def test_a_loaded_summary_lacks_only_c(tmp_path):
    data, path = field(40), tmp_path / "s.zarr"
    made = data.dcur.summarize(dim="time", center="time")
    made.save(path)
    loaded = dcur.load(path)
    dcur.summarize(data * 2).save(path, overwrite=True)
    assert xr.open_zarr(path, consolidated=False).attrs["dcur_format"] == 2
    fit, before = dcur.cur(loaded, 4), dcur.cur(made, 4)
    assert fit.error == before.error
    xr.testing.assert_identical(fit.R, before.R)
    xr.testing.assert_identical(fit.U, before.U)
    xr.testing.assert_identical(fit.pick(data), before.pick(data))
    assert "not at hand" in repr(loaded)
    for needs_c in (fit.C.compute, fit.reconstruct().compute, lambda: fit.save(tmp_path / "f")):
        with pytest.raises(dcur.InputError, match="with_data"):
            needs_c()
    assert not (tmp_path / "f").exists()
    again = pickle.loads(pickle.dumps(loaded.with_data(data.transpose("lon", ...))))
    xr.testing.assert_identical(dcur.cur(again, 4).C, before.C)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data + 1, "does not hold the values"),
        (lambda data: data[1:], "has shape"),
        (lambda data: data.sortby("lat", ascending=False), "labels 'lat'"),
    ],
)
def test_other_data_is_refused(change, message):
    data = field(40)
    with pytest.raises(dcur.InputError, match=message):
        dcur.summarize(data, dim="time").with_data(change(data))


def test_a_result_is_not_saved_from_data_that_has_changed(tmp_path):
    data = Counted(matrix("tall"), (500, -1))
    dcur.summarize(data.lazy).save(tmp_path / "s.zarr")
    fit = dcur.cur(dcur.load(tmp_path / "s.zarr").with_data(data.lazy), 3)
    fit.save(tmp_path / "fit.zarr")
    data.array[3000] += 1
    with pytest.raises(dcur.InputError, match="has changed"):
        fit.save(tmp_path / "other.zarr")


@pytest.mark.parametrize("times", [40, 1400], ids=["tall", "wide"])
@pytest.mark.parametrize("chunks", [None, {"lon": 3}])
def test_a_dataset(tmp_path, times, chunks):
    data = xr.Dataset(
        {"sst": field(times), "wind": 50 * field(times, seed=1).isel(lat=0, drop=True)}
    )
    options = {"dim": "time", "center": "time", "scale": ..., "weights": "coslat"}
    dcur.summarize(data.chunk(chunks) if chunks else data, **options).save(tmp_path / "s.zarr")
    for given in (data, data.chunk(lat=2, lon=5)):
        summary = dcur.load(tmp_path / "s.zarr").with_data(given)
        for make in (dcur.cur, dcur.cx):
            fit = make(summary, 4)
            assert fit.error == pytest.approx(make(data, 4, **options).error, rel=0.02)
            assert fit.measure_error(data) == pytest.approx(fit.error)
            assert set(fit.C) == {"sst", "wind"}


@pytest.mark.parametrize("kind", ["tall", "both long"])
@pytest.mark.parametrize("is_classes", [False, True])
def test_a_target(tmp_path, kind, is_classes):
    data = np.random.default_rng(0).standard_normal(SHAPES[kind])
    y = data[:, [3, 17, 29]].sum(axis=1)
    y = pd.Categorical((y > 0) + 1 * (y > 1)) if is_classes else y
    dcur.summarize(data, max_rank=4, target=y).save(tmp_path / "s.zarr")
    fit, fresh = dcur.cx(dcur.load(tmp_path / "s.zarr"), 3), dcur.cx(data, 3, target=y)
    assert fit.indices["dim_1"].tolist() == [3, 17, 29]
    pd.testing.assert_frame_equal(fit.table(), fresh.table(), rtol=1e-4, atol=1e-4)


def test_the_summarys_masks_hold_beside_later_rules():
    data = field(40)
    summary = dcur.summarize(data, dim="time", allow=[data.lat > 0, data.time.dt.month > 6])
    fit = dcur.cur(summary, 3, allow=data.lon > 100, spacing={"time": "200D"})
    assert ((fit.R.lat > 0) & (fit.R.lon > 100)).all()
    assert (fit.C.time.dt.month > 6).all()
    assert np.diff(fit.selected["time"]).min() >= np.timedelta64(200, "D")
    assert (dcur.cx(summary, 3).C.time.dt.month > 6).all()


def test_kept_fibers_that_are_no_candidates_are_read():
    values = matrix("tall")
    values[-1] *= 1e-6
    data = Counted(values, (500, -1))
    with separate_blocks():
        summary = dcur.summarize(data.lazy, max_rank=4)
        data.corners.clear()
        dcur.cur(summary, 4, keep=dcur.cur(summary, 2).selected)
        assert not data.corners
        fit = dcur.cur(summary, 4, keep={"dim_0": [5999]})
    assert data.corners == [(5500, 0)]
    assert 5999 in fit.indices["dim_0"]
    assert fit.error == pytest.approx(optimal_error(values, *picks(fit)))
    with pytest.raises(dcur.InputError, match=r"not among the summary's candidates.*with_data"):
        dcur.cur(summary.with_data(None), 4, keep={"dim_0": [5999]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 5}, "max_rank=4"),
        ({"n_fibers": 5}, "max_rank=4"),
        ({"tol": 0.1}, "max_rank=4"),
        ({"cost": np.ones(40), "budget": 9}, "max_rank=4"),
        ({"rank": 2, "center": 0}, "give it to summarize"),
        ({"rank": 2, "dim": 0}, "give it to summarize"),
        ({"rank": 2, "target": np.arange(6000.0)}, "give it to summarize"),
        ({"rank": 2, "method": "deim"}, "default method"),
        ({"tol": 0.9, "core": "intersection"}, "optimal core"),
    ],
)
def test_what_a_summary_cannot_serve(options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(dcur.summarize(matrix("tall"), max_rank=4), **options)


def test_other_functions_say_that_they_need_the_data():
    with pytest.raises(dcur.InputError, match="is a summary"):
        dcur.fstd(dcur.summarize(np.eye(5)), 2)


@pytest.fixture(scope="module")
def tall():
    data = xr.DataArray(low_rank((60_000, 24), 12, noise=0.05, decay=0.8), dims=("place", "time"))
    return data, dcur.summarize(data, max_rank=16)


@pytest.mark.parametrize(
    "rules",
    [
        lambda place: {},
        lambda place: {"allow": place < 20_000},
        lambda place: {"spacing": {"place": 5000, "time": 2}},
        lambda place: {"cost": 1 + place / 10_000, "budget": 9},
    ],
    ids=["none", "allow", "spacing", "budget"],
)
def test_rules_are_served_as_by_a_fresh_fit(tall, rules):
    data, summary = tall
    options = rules(data.place)
    fit, fresh = (dcur.cur(source, 6, **options) for source in (summary, data))
    assert fit.error < 1.02 * fresh.error
    assert fit.error == pytest.approx(optimal_error(data.values, *picks(fit)))
    rows = fit.indices["place"]
    assert "allow" not in options or rows.max() < 20_000
    assert "spacing" not in options or np.diff(rows).min() >= 5000
    assert "cost" not in options or options["cost"][rows].sum() <= 9


@pytest.mark.parametrize(
    "rules",
    [
        lambda place: {"allow": place < 100},
        lambda place: {"allow": place < 9},
        lambda place: {"cost": xr.where(place < 60, 1, 10), "budget": 8},
        lambda place: {"cost": xr.where(place < 12, 1, 4), "budget": 12},
    ],
    ids=[
        "a small region",
        "no room",
        "few that are affordable",
        "unseen cheaper ones",
    ],
)
def test_rules_that_leave_too_few_candidates_are_refused(tall, rules):
    data, summary = tall
    with pytest.raises(dcur.InputError, match=r"summary's.* candidate.*it the data itself"):
        dcur.cur(summary, 8, **rules(data.place))


def test_a_small_region_is_served_if_the_summary_knew_of_it(tall):
    data, options = tall[0].copy(), {"spacing": {"place": 5}}
    data[:10], allow = np.nan, data.place < 100
    fit = dcur.cur(dcur.summarize(data, max_rank=8, allow=allow), 8, **options)
    assert fit.error == pytest.approx(dcur.cur(data, 8, allow=allow, **options).error, rel=0.02)


def test_rules_on_a_shortlist_of_slabs():
    data = xr.DataArray(matrix("both long"))
    data[:, :700] += np.random.default_rng(0).standard_normal((1500, 700))
    summary = dcur.summarize(data, max_rank=4)
    fit = dcur.cx(summary, 4, spacing={"dim_1": 2})
    assert fit.error < 1.02 * dcur.cx(data, 4, spacing={"dim_1": 2}).error
    for rules in ({"allow": data.dim_1 < 705}, {"keep": {"dim_1": [0]}}):
        with pytest.raises(dcur.InputError, match=r"summary's.* candidate"):
            dcur.cx(summary, 4, **rules)


@pytest.mark.parametrize("over", [0, 1])
def test_sparse_data_with_a_missing_slab_and_fiber(over):
    values = sp.random_array((300, 20), density=0.3, random_state=0).toarray()
    values[5] = values[:, 7] = np.nan
    data, options = sp.csr_array(values), {"center": over, "scale": over}
    summary = dcur.summarize(data[:200], **options).update(data[200:])
    assert dcur.cur(summary, 3).error == pytest.approx(dcur.cur(values, 3, **options).error)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("given_again", [False, True])
def test_an_edit_of_one_value_in_a_chosen_slab_is_noticed(tmp_path, dtype, given_again):
    data = matrix("tall").astype(dtype)
    summary = dcur.summarize(data, max_rank=4)
    if given_again:
        data = data.astype(float)
        summary = summary.with_data(data)
    fit = dcur.cur(summary, 3)
    before = data[:, picks(fit)[1]]
    data[17, picks(fit)[1][0]] += 1
    with pytest.raises(dcur.InputError, match="has changed since it was summarised"):
        dcur.cur(summary, 3)
    fit.save(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(dcur.load(tmp_path / "fit.zarr").C, before)


def test_factors_that_are_read_late_notice_an_edit():
    data = matrix("wide")
    summary = dcur.summarize(data, max_rank=4)
    cur, cx = dcur.cur(summary, 3), dcur.cx(summary, 3)
    data[:, np.setdiff1d(np.arange(20), [*picks(cur)[1], *cx.indices["dim_1"]])[0]] += 1
    for read in (lambda: cur.R.values, lambda: cx.X.values):
        with pytest.raises(dcur.InputError, match="has changed"):
            read()


@pytest.mark.parametrize("kind", ["tall", "wide"])
def test_the_overview_shows_the_spectrum_and_the_errors_of_cur(kind):
    plt = pytest.importorskip("matplotlib.pyplot")
    data = matrix(kind)
    summary = dcur.summarize(data, max_rank=6).with_data(None)
    spectrum, errors = summary.plot()
    plt.close("all")
    values = np.linalg.svd(data, compute_uv=False)
    np.testing.assert_allclose(spectrum.lines[0].get_ydata(), values[:6])
    ranks, shown = errors.lines[0].get_data()
    assert list(ranks) == [1, 2, 3, 4, 6]
    np.testing.assert_allclose(shown, [dcur.cur(summary, rank).error for rank in ranks])
    least = [np.linalg.norm(values[rank:]) / np.linalg.norm(values) for rank in range(1, 7)]
    np.testing.assert_allclose(errors.lines[1].get_ydata(), least)


def test_the_overview_stops_at_the_rank_that_a_mask_leaves():
    plt = pytest.importorskip("matplotlib.pyplot")
    _, errors = dcur.summarize(matrix("tall"), max_rank=8, allow=np.arange(40) < 3).plot()
    plt.close("all")
    assert list(errors.lines[0].get_xdata()) == [1, 2, 3]
