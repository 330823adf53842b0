"""An updated summary, against a summary of the whole and xarray's own arithmetic."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from tests.summarised import field, prepared_error
from tests.support import Counted, low_rank, optimal_error, picks

SPACE = ("lat", "lon")


def in_pieces(data, along, cuts, **options):
    first, *others = (data.isel({along: slice(*ends)}) for ends in pairwise([0, *cuts, None]))
    summary = dcur.summarize(first, dim="time", max_rank=8, **options)
    for piece in others:
        summary = summary.update(piece)
    return summary


def assert_as_whole(summary, data, **options):
    whole = dcur.summarize(data, dim="time", max_rank=8, **options)
    for make in (dcur.cur, dcur.cx):
        fit, expected = make(summary, 4), make(whole, 4)
        assert fit.error == pytest.approx(expected.error, rel=0.02)
        assert fit.error == pytest.approx(prepared_error(data, fit, **options))
        xr.testing.assert_identical(fit.reconstruct().coords.to_dataset(), data.coords.to_dataset())
        for name in ("mean", "scale", "weights"):
            if getattr(expected, name) is not None:
                xr.testing.assert_allclose(getattr(fit, name), getattr(expected, name))
    assert dcur.cur(summary, 4).svd_error == pytest.approx(dcur.cur(whole, 4).svd_error)


@pytest.mark.parametrize("options", [{}, {"center": "time.month", "scale": "time"}], ids=str)
def test_many_slabs_grow(options):
    data = field(1600, 3, 3)
    data[:, 0, 1] = data[3] = data[1500] = np.nan
    assert_as_whole(in_pieces(data, "time", [100, 1400], **options), data, **options)


def test_a_target_is_weighted_alike_in_every_part():
    data = field(10, 12, 12)
    data.coords["y"] = data[0].drop_vars("time") ** 2 * data.lat
    options = {"weights": "coslat", "target": "y"}
    fit = dcur.cx(in_pieces(data, "lat", [1, 2], **options), 3)
    pd.testing.assert_frame_equal(fit.table(), dcur.cx(data, 3, dim="time", **options).table())


@pytest.mark.parametrize(
    ("along", "options"),
    [
        ("lat", {}),
        ("lat", {"center": "time", "scale": "time", "weights": "coslat"}),
        ("lon", {"center": "time.month", "scale": SPACE, "weights": "coslat"}),
        ("lon", {"center": SPACE, "scale": SPACE}),
        ("lat", {"center": SPACE, "scale": ...}),
        ("time", {}),
        ("time", {"center": "time", "scale": "time", "weights": "coslat"}),
        ("time", {"center": "time.month", "scale": "time"}),
        ("time", {"center": SPACE, "scale": SPACE}),
        ("time", {"center": SPACE, "scale": "time"}),
    ],
    ids=str,
)
def test_an_update_equals_a_summary_of_the_whole(along, options):
    data = field(150, 3, 3) if along == "time" else field(30, 12, 12)
    data[:, 0, 1] = data[3] = np.nan
    cuts = [10, 11, 70] if along == "time" else [5, 6]
    assert_as_whole(in_pieces(data, along, cuts, **options), data, **options)


def test_what_is_constant_in_one_part_or_in_all():
    data, options = field(60, 3, 3), {"center": "time", "scale": "time"}
    data[:, 0, 0], data[:30, 1, 1], data[:30, 2, 2], data[30:, 2, 2] = 0.1, 5, 1, 2
    summary = in_pieces(data, "time", [30], **options)
    fit, fresh = dcur.cur(summary, 4), dcur.cur(data, 4, dim="time", **options)
    assert fit.svd_error == pytest.approx(fresh.svd_error)
    xr.testing.assert_allclose(fit.scale, fresh.scale)


@pytest.mark.parametrize("transposed", [False, True])
def test_only_the_new_data_is_read(tmp_path, transposed):
    data = low_rank((12_000, 30), 12, noise=0.02, decay=0.8, dtype=complex)
    data[6000:] = low_rank((6000, 30), 3, seed=1) + 2j
    parts = [Counted(p.T if transposed else p, 1000) for p in np.split(data, 2)]
    options = {"max_rank": 8, "center": int(transposed)}
    first = dcur.summarize(parts[0].lazy, **options)
    first.save(tmp_path / "s.zarr")
    both = first.update(parts[1].lazy)
    fit = dcur.cur(both, 8)
    assert [part.passes for part in parts] == [1, 1]
    whole = data.T if transposed else data
    assert (first.shape, both.shape, both.passes) == (parts[0].shape, whole.shape, 1)
    centred = whole - whole.mean(int(transposed), keepdims=True)
    assert fit.error == pytest.approx(optimal_error(centred, *picks(fit)))
    assert fit.error < 1.02 * dcur.cur(dcur.summarize(whole, **options), 8).error
    np.testing.assert_array_equal(fit.C, whole[:, picks(fit)[1]])
    dcur.load(tmp_path / "s.zarr").update(parts[1].lazy).save(tmp_path / "s.zarr", overwrite=True)
    assert dcur.cur(dcur.load(tmp_path / "s.zarr"), 8).error == pytest.approx(fit.error)


def test_sparse_data_with_many_slabs():
    data = sp.random_array((1500, 1300), density=0.02, random_state=0, format="csr")
    with pytest.raises(dcur.InputError, match="grows='dim_0'"):
        dcur.summarize(data[:1300], max_rank=4).update(data[1300:])
    summary = dcur.summarize(data[:1300], max_rank=4, center=0, grows="dim_0").update(data[1300:])
    fit = dcur.cur(summary, 3)
    assert fit.error == pytest.approx(optimal_error(data.toarray() - data.mean(0), *picks(fit)))
    assert fit.measure_error(data) == pytest.approx(fit.error)


def test_arrays_need_their_rest():
    data = field(30, 12, 12)
    weights, allow = 1 + data.lat**2, (data.lat < -30) & (data.lon > 50)
    options = {"center": data.mean("time") + 1, "weights": weights}
    old, new = (
        {k: v.isel(lat=at) for k, v in options.items()} for at in (slice(7), slice(7, None))
    )
    summary = dcur.summarize(data[:, :7], dim="time", max_rank=8, allow=allow[:7], **old)
    for lacking in ("center", "weights", "allow"):
        with pytest.raises(dcur.InputError, match=f"update.more, {lacking}="):
            summary.update(data[:, 7:], **new | {"allow": allow[7:], lacking: None})
    fit = dcur.cur(summary.update(data[:, 7:], allow=allow[7:], **new), 4)
    assert allow.sel(lat=fit.R.lat, lon=fit.R.lon).all()
    assert fit.error == pytest.approx(prepared_error(data, fit, **options))


def test_a_given_climatology_stays():
    data = field(90, 3, 3)
    normals = data[:36].groupby("time.month").mean()
    fit = dcur.cur(in_pieces(data, "time", [40], center=normals), 4)
    assert fit.error == pytest.approx(dcur.cur(data, 4, dim="time", center=normals).error, rel=0.02)


@pytest.mark.parametrize("kind", ["numbers", "classes", "name"])
@pytest.mark.parametrize("options", [{"center": 0, "scale": 0}, {"center": 1, "scale": 0}], ids=str)
def test_a_target_grows_too(kind, options):
    values = np.random.default_rng(0).standard_normal((600, 20))
    values = values[np.argsort(values[:, 3] + values[:, 7])]  # so that each part has other classes
    y = values[:, 3] + values[:, 7]
    y = y if kind == "numbers" else pd.Categorical(np.digitize(y, [-1, 0, 1]))
    data = xr.DataArray(values, {"y": ("dim_0", np.asarray(y).astype(str))})
    summary = dcur.summarize(data[300:], target="y" if kind == "name" else y[300:], **options)
    for part in (slice(1), slice(1, 300)):
        summary = summary.update(data[part], target=None if kind == "name" else y[part])
    fit, fresh = dcur.cx(summary, 2), dcur.cx(data, 2, target=y, **options)
    assert fit.indices["dim_1"].tolist() == [3, 7]
    pd.testing.assert_frame_equal(fit.table(), fresh.table(), atol=1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda new: new.assign_coords(lon=new.lon + 1), {}, "labels must match"),
        (lambda new: new.assign_coords(time=new.time[::-1]), {}, "other labels along 'time'"),
        (lambda new: new[1:], {}, "length 29, not 30"),
        (lambda new: new.rename(lon="x"), {}, "has dimensions"),
        (lambda new: new.drop_vars("lat"), {}, "lacks the coordinate 'lat'"),
        (lambda new: new.where(new.time != new.time[2]), {}, "NaN throughout in only one"),
        (lambda new: new, {"center": SPACE, "scale": "time"}, "already summarised"),
        (lambda new: new, {"center": SPACE, "weights": "coslat"}, "already summarised"),
        (lambda new: new, {"center": ...}, "already summarised"),
        (lambda new: new.to_dataset().assign(other=new), {}, "one array"),
    ],
)
def test_what_cannot_be_added(change, options, message):
    data = field(30, 12, 12)
    summary = dcur.summarize(data[:, :7], dim="time", **options)
    with pytest.raises(dcur.InputError, match=message):
        summary.update(change(data[:, 7:]))


def test_nothing_counts_twice_and_the_short_side_stays():
    data = field(30, 12, 12)
    summary = dcur.summarize(data[:20, :7], dim="time")
    with pytest.raises(dcur.InputError, match="already covers lat="):
        summary.update(data[:20, 6:])
    with pytest.raises(dcur.InputError, match="along 'time', where its labels must match"):
        summary.update(data[20:, :7])
    with pytest.raises(dcur.InputError, match="along="):
        dcur.summarize(data.values, dim=0).update(data.values)


def test_new_data_in_another_unit_is_refused():
    data = field(30, 12, 12).assign_attrs(units="K")
    with pytest.raises(dcur.InputError, match="new data is in 'degC'"):
        dcur.summarize(data[:, :7], dim="time").update(data[:, 7:].assign_attrs(units="degC"))


def test_an_update_keeps_the_values_that_it_was_given():
    data = low_rank((300, 20), 5, noise=0.1)
    old, new = data[:200].copy(), data[200:].copy()
    first = dcur.summarize(old, max_rank=4)
    both = first.update(new)
    old[7] = new[7] = 0
    fit = dcur.cur(both, 3)
    np.testing.assert_array_equal(fit.C, data[:, picks(fit)[1]])
    with pytest.raises(dcur.InputError, match="has changed"):
        first.update(new)


def test_an_update_does_not_copy_a_mapped_file(tmp_path):
    data = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", float, (300, 20))
    data[:] = low_rank(data.shape, 5, noise=0.1)
    fit = dcur.cur(dcur.summarize(data[:200], max_rank=4).update(data[200:]), 3)
    data[:] = 0
    with pytest.raises(dcur.InputError, match="has changed"):
        fit.save(tmp_path / "fit.zarr")
