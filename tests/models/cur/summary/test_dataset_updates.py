"""An updated summary of a Dataset, against a summary of the whole and plain NumPy."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

import dcur
from tests.summarised import field
from tests.support import optimal_error, separate_blocks

SPACE = ("lat", "lon")


def weather(times, lats, lons):
    """Return a masked map, a variable without ``lat``, and one whose axes are in another order."""
    sst = field(times, lats, lons)
    sst[:, 0, 1] = np.nan
    wind = 5 * field(times, lats, lons, seed=1).isel(lat=0, drop=True)
    rain = field(times, lats, lons, seed=2).isel(lon=0, drop=True).transpose("lat", "time") / 3
    return xr.Dataset({"sst": sst, "wind": wind, "rain": rain})


def in_pieces(data, along, cuts, **options):
    first, *others = (data.isel({along: slice(*ends)}) for ends in pairwise([0, *cuts, None]))
    summary = dcur.summarize(first, dim="time", max_rank=8, **options)
    for piece in others:
        summary = summary.update(piece)
    return summary


def standardized(data, center=None, scale=None, weights=None):
    """Return the matrix of all variables, and each row's variable and position in that variable."""
    blocks, places = [], []
    for name, array in data.compute().items():
        if center == "time.month":
            array = array.groupby(center) - array.groupby(center).mean()
        elif center is not None:
            array = array - array.mean([d for d in np.atleast_1d(center) if d in array.dims])
        if isinstance(scale, dict | xr.Dataset):
            array = array / scale[name]
        elif scale is not None:
            array = array / np.sqrt((array**2).mean(scale))
        if weights is not None and "lat" in array.dims:
            array = array * np.sqrt(np.cos(np.deg2rad(array.lat)))
        array = array.transpose(*(d for d in SPACE if d in array.dims), "time")
        blocks.append(np.nan_to_num(array.values).reshape(-1, array.sizes["time"]))
        for index in np.ndindex(array.shape[:-1]):
            at = dict(zip(array.dims, index, strict=False))
            places.append((name, at.get("lat", -1), at.get("lon", -1)))
    return np.concatenate(blocks), places


def assert_exact(summary, data, **options):
    matrix, places = standardized(data, **options)
    fit = dcur.cur(summary, 4)
    chosen = zip(fit.selected["variable"], fit.indices["lat"], fit.indices["lon"], strict=True)
    rows = [places.index(place) for place in chosen]
    assert fit.error == pytest.approx(optimal_error(matrix, rows, fit.indices["time"]))
    values = np.linalg.svd(matrix, compute_uv=False)
    assert fit.svd_error == pytest.approx(np.linalg.norm(values[4:]) / np.linalg.norm(values))
    assert fit.measure_error(data) == pytest.approx(fit.error)
    return fit


def assert_as_whole(summary, data, **options):
    fit = assert_exact(summary, data, **options)
    expected = dcur.cur(dcur.summarize(data, dim="time", max_rank=8, **options), 4)
    assert fit.error == pytest.approx(expected.error, rel=0.02)
    xr.testing.assert_equal(fit.reconstruct().coords.to_dataset(), data.coords.to_dataset())
    for name in ("mean", "scale", "weights"):
        if getattr(expected, name) is not None:
            xr.testing.assert_allclose(getattr(fit, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("along", "options"),
    [
        ("time", {}),
        ("time", {"center": "time", "scale": ..., "weights": "coslat"}),
        ("time", {"center": "time.month", "scale": "time"}),
        ("time", {"center": SPACE, "scale": ...}),
        ("lat", {"center": "time", "scale": "time", "weights": "coslat"}),
        ("lat", {"center": SPACE}),
        ("lon", {"center": "time.month", "scale": {"sst": 1.0, "wind": 5.0, "rain": 0.3}}),
    ],
    ids=str,
)
@pytest.mark.parametrize("chunks", [None, {"lon": 2}], ids=["memory", "lazy"])
def test_an_update_equals_a_summary_of_the_whole(along, options, chunks):
    data = weather(90, 3, 3) if along == "time" else weather(26, 8, 8)
    data = data.chunk(chunks) if chunks else data
    cuts = [30, 31] if along == "time" else [4, 5]
    assert_as_whole(in_pieces(data, along, cuts, **options), data, **options)


def test_many_slabs_in_other_chunks_after_a_save(tmp_path):
    data, options = weather(1400, 3, 4), {"center": "time", "scale": ...}
    old, new = data.isel(time=slice(1300)), data.isel(time=slice(1300, None))
    dcur.summarize(old.chunk(lon=3), dim="time", max_rank=8, **options).save(tmp_path / "s.zarr")
    both = dcur.load(tmp_path / "s.zarr").update(new.chunk(lat=2))
    assert both.passes == 1
    both.save(tmp_path / "s.zarr", overwrite=True)
    assert_exact(dcur.load(tmp_path / "s.zarr").with_data(data), data, **options)


def test_grows_joins_the_chunks_of_different_variables():
    data = weather(24, 6, 6).chunk(time=6)
    with separate_blocks():
        summary = in_pieces(data, "time", [12], grows="time", center="time")
        with pytest.raises(dcur.InputError, match="each chunk has to span 'lat', 'lon'"):
            dcur.summarize(data.chunk(lat=3), dim="time", grows="time")
    assert summary.passes == 1
    assert_exact(summary, data, center="time")


def test_arrays_are_continued_for_the_variables_that_grow():
    data = weather(26, 8, 8)
    old, new = data.isel(lat=slice(5)), data.isel(lat=slice(5, None))

    def options(part):
        weights = np.cos(np.deg2rad(part.lat))
        return {"scale": part.std("time").fillna(1), "weights": weights, "allow": part.lat > 0}

    summary = dcur.summarize(old, dim="time", max_rank=8, **options(old))
    with pytest.raises(dcur.InputError, match=r"variable 'sst'.*update.more, scale="):
        summary.update(new, **options(new) | {"scale": None})
    summary = summary.update(new.drop_vars("wind"), **options(new))
    fit = assert_exact(summary, data, scale=options(data)["scale"], weights="coslat")
    assert not (fit.selected["lat"] <= 0).any()


def test_a_target_grows_too():
    data = weather(12, 8, 8)
    target = data.rain.isel(time=3, drop=True) ** 2
    summary = dcur.summarize(data.isel(lat=slice(5)), dim="time", target=target[:5])
    fit = dcur.cx(summary.update(data.isel(lat=slice(5, None)), target=target[5:]), 2)
    fresh = dcur.cx(data, 2, dim="time", target=target)
    assert fit.indices["time"].tolist() == fresh.indices["time"].tolist()
    np.testing.assert_allclose(fit.table().target_error, fresh.table().target_error, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "change", "later", "message"),
    [
        (lambda old: {"scale": ...}, None, {}, "scale of each variable would move"),
        (lambda old: {"center": ...}, None, {}, "one mean for all"),
        (lambda old: {"allow": {"sst": old.lat < -40}}, None, {"allow": {"sst": True}}, "differs"),
        (lambda old: {}, lambda new: new.drop_vars("rain"), {}, "no variable 'rain'"),
        (lambda old: {}, lambda new: new.assign_coords(lon=new.lon + 1), {}, "labels must match"),
        (lambda old: {}, None, {"along": "variable"}, "not a dimension that can grow"),
    ],
)
def test_what_cannot_be_added(options, change, later, message):
    data = weather(26, 8, 8)
    old, new = data.isel(lat=slice(5)), data.isel(lat=slice(5, None))
    summary = dcur.summarize(old, dim="time", **options(old))
    with pytest.raises(dcur.InputError, match=message):
        summary.update(change(new) if change else new, **later)
