"""Datasets, against their variables prepared and laid end to end by hand."""

import json

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import dcur
from dcur.cli import app
from dcur.engine.grid import Partition
from dcur.engine.stacking import Stacking
from tests.prepared import by_hand, weather


def assert_close_in_any_order(found, expected):
    xr.testing.assert_allclose(found.transpose(*found.dims), expected.transpose(*found.dims))


def own(option, array):
    if isinstance(option, xr.Dataset):
        return option[array.name]
    return [dim for dim in array.dims if dim != "time"] if option == "fibers" else option


def options_for(array, center=None, scale=None, weights=None):
    weights = own(weights, array) if isinstance(weights, xr.Dataset) else weights
    return {"center": own(center, array), "scale": own(scale, array), "weights": weights}


def matrix(data, **options):
    prepared = [by_hand(array, **options_for(array, **options))[0] for array in data.values()]
    rows = [part.transpose(..., "time").values.reshape(-1, data.sizes["time"]) for part in prepared]
    return np.concatenate(rows)


def true_error(data, rebuilt, **options):
    missed = 0
    for name, array in data.items():
        assert (rebuilt[name].isnull() == array.isnull()).all()
        gains = by_hand(array, **options_for(array, **options))[2]
        missed += float((((array - rebuilt[name]) * gains) ** 2).sum())
    return np.sqrt(missed / np.nansum(matrix(data, **options) ** 2))


@given(st.lists(st.lists(st.integers(1, 3), min_size=1, max_size=3), min_size=1, max_size=3))
@settings(max_examples=30)
def test_rows_follow_the_chunks(sizes):
    side = Partition((), tuple((0, *np.cumsum(along).tolist()) for along in sizes))
    numbers = np.arange(np.prod(side.shape))
    chunked = da.from_array(numbers.reshape(side.shape), tuple(map(tuple, sizes)))
    expected = np.concatenate([part.compute().ravel() for part in chunked.blocks.ravel()])
    joining, rows = Stacking((side, side)), np.arange(2 * len(numbers))
    assert joining.fibers(rows).tolist() == [*expected, *(expected + len(numbers))]
    assert joining.rows(joining.fibers(rows)).tolist() == rows.tolist()


@given(
    center=st.sampled_from([None, "time", "time.month", ..., "fibers", "given"]),
    scale=st.sampled_from([None, "time", ..., "given"]),
    weights=st.sampled_from([None, "lat", "time", "level"]),
    chunks=st.sampled_from([None, {"lat": 3, "lon": 4}, {"time": 7, "level": 2}, "mixed"]),
    function=st.sampled_from([dcur.cur, dcur.cx]),
    masked=st.booleans(),
    split=st.booleans(),
)
def test_a_dataset_fits_as_its_joined_matrix(
    center, scale, weights, chunks, function, masked, split
):
    data = weather(masked=masked)
    options = {
        "center": data.mean("time") + 0.1 if center == "given" else center,
        "scale": data.std() if scale == "given" else scale,
        "weights": weights and xr.DataArray(1.0 + np.arange(data.sizes[weights]), dims=weights),
    }
    source = data if chunks is None else data.assign(wind=data.wind.chunk(time=5, x=3))
    source = data.chunk(chunks) if isinstance(chunks, dict) else source
    small = {"dcur.blocks.smallest": "1kB", "dcur.blocks.largest": "2kB"} if split else {}
    with dask.config.set(small):
        fit = function(source, 5, dim="time", **options)
    assert fit.error == pytest.approx(true_error(data, fit.reconstruct(), **options), rel=1e-6)
    assert fit.measure_error(source) == pytest.approx(fit.error, rel=1e-6)
    assert fit.error <= 1.03 * function(matrix(data, **options), 5).error


@pytest.fixture(scope="module")
def fitted():
    data = weather()
    options = {"center": "time.month", "scale": ..., "weights": "coslat"}
    return data, data.chunk(lat=4, x=3).dcur.cur(12, dim="time", **options)


def test_the_factors_are_the_variables_own_values(fitted):
    data, fit = fitted
    assert isinstance(fit, dcur.CUR)
    chosen = data.sel(time=fit.selected["time"])
    for name in data:
        np.testing.assert_array_equal(fit.C[name], chosen[name])
        assert fit.C[name].attrs == fit.reconstruct()[name].attrs == data[name].attrs
        assert fit.reconstruct()[name].dims == data[name].dims
    assert {"sst", "wind"} <= set(fit.selected["variable"])
    for pick, name in enumerate(fit.selected["variable"]):
        dims = set(data[name].dims) - {"time"}
        series = data[name].sel({dim: fit.selected[dim][pick] for dim in dims})
        np.testing.assert_array_equal(fit.R[pick], series)
        for dim in {"lat", "lon", "level", "x"} - dims:
            assert fit.indices[dim][pick] == -1
            assert np.isnan([fit.selected[dim][pick], fit.R[dim][pick]]).all()
    assert fit.reconstruct().attrs == data.attrs
    assert_close_in_any_order(fit.mean, data.groupby("time.month").mean())
    assert float(fit.scale.wind) > 500 * float(fit.scale.sst)


def test_without_a_scale_the_larger_units_take_the_fibers():
    assert set(dcur.cur(weather(), 6, dim="time", center="time").selected["variable"]) == {"wind"}


def test_predictions_are_datasets_in_the_datas_units(fitted):
    data, fit = fitted
    rebuilt = fit.reconstruct().compute()
    for values in (data, data.chunk(time=9), fit.R):
        assert_close_in_any_order(fit.predict_slabs(values), rebuilt)
    xr.testing.assert_allclose(fit.predict_slabs(data.isel(time=4)), rebuilt.isel(time=4))
    xr.testing.assert_allclose(fit.predict_fibers(data), rebuilt)
    xr.testing.assert_allclose(fit.predict_fibers(fit.C.sst), rebuilt.sst)
    with pytest.raises(dcur.InputError, match="no variable 'wind'"):
        fit.predict_slabs(data[["sst", "index"]])
    with pytest.raises(dcur.InputError, match="which variable"):
        fit.predict_fibers(data.sst.rename("other"))


def test_the_estimate_covers_the_error(fitted):
    data, fit = fitted
    found = fit.estimate_error(data, 20_000)
    assert found.low < fit.error < found.high < 1.2 * fit.error


@pytest.mark.parametrize("names", [{}, {"sst": "a/b", "wind": "Index"}])
@pytest.mark.parametrize("function", [dcur.cur, dcur.cx])
def test_a_saved_fit_is_whole(tmp_path, function, names):
    data = weather().rename(names).chunk(lat=4)
    fit = function(data, 6, dim="time", center="time", scale=..., weights="coslat")
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert repr(loaded) == repr(fit)
    for name in ("C", "mean", "scale", "weights", "R" if function is dcur.cur else "X"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(fit, name))
    xr.testing.assert_identical(loaded.reconstruct(), fit.reconstruct())
    opened = xr.open_dataset(tmp_path / "fit.zarr", engine="dcur")
    xr.testing.assert_identical(opened, fit.reconstruct())
    plain = xr.open_zarr(tmp_path / "fit.zarr", consolidated=False)
    assert plain["C_0" if names else "C_sst"].units == "K"


def test_a_variable_that_changed_is_not_saved(tmp_path):
    data = weather()
    data.to_zarr(tmp_path / "data.zarr", consolidated=False)
    fit = dcur.cur(xr.open_zarr(tmp_path / "data.zarr", consolidated=False), 4, dim="time")
    (data[["sst"]] + 1).to_zarr(tmp_path / "data.zarr", mode="r+", consolidated=False)
    with pytest.raises(dcur.InputError, match="has changed"):
        fit.save(tmp_path / "fit.zarr")


@pytest.mark.parametrize(("scale", "passes"), [("time", 1), (..., 2)])
def test_each_chunk_is_read_once_in_a_pass(scale, passes):
    reads = []

    def counted(chunk):
        reads.append(chunk.size)
        return chunk

    data = (
        weather().chunk(lat=2).map(lambda a: a.copy(data=a.data.map_blocks(counted, dtype=float)))
    )
    reads.clear()
    fit = dcur.cur(data, 4, dim="time", center="time", scale=scale)
    assert sum(reads) == passes * sum(array.size for array in data.values())
    assert fit.provenance["passes"] == passes


@pytest.mark.parametrize("method", ["deim", "norm", "uniform", "leverage", "cross"])
def test_the_other_methods_take_a_dataset(method):
    data, options = weather(), {"center": "time", "scale": ...}
    fit = dcur.cur(data.chunk(lat=3, x=2), 4, dim="time", method=method, **options)
    error = true_error(data, fit.reconstruct(), **options)
    assert fit.measure_error(data) == pytest.approx(error)
    assert fit.error in (None, pytest.approx(error))


@pytest.mark.parametrize("chunks", [None, {"cell": 20}])
def test_a_sparse_variable_stays_sparse(chunks):
    sparse, rng = pytest.importorskip("sparse"), np.random.default_rng(0)
    counts = rng.poisson(0.2, (60, 30)) * 1.0
    data = xr.Dataset(
        {"rna": (("cell", "gene"), counts), "protein": (("cell", "tag"), rng.random((60, 4)))}
    )
    source = data.assign(rna=data.rna.copy(data=sparse.COO.from_numpy(counts)))
    fit = dcur.cur(source.chunk(chunks) if chunks else source, 5, center="cell", scale="cell")
    assert fit.dim == "cell"
    assert isinstance(fit.C.rna.compute().data, sparse.COO)
    data = data.rename(cell="time")
    rebuilt = fit.reconstruct().rename(cell="time")
    assert fit.error == pytest.approx(true_error(data, rebuilt, center="time", scale="time"))


def test_leverage_scores_are_apart_by_variable():
    data, options = weather(), {"center": "time", "scale": ...}
    scores = dcur.leverage_scores(data.chunk(lat=3), 3, dim="time", **options)
    left = np.linalg.svd(matrix(data, **options), full_matrices=False)[0][:, :3]
    found = np.concatenate([scores[f"fibers_{name}"].values.ravel() for name in data])
    np.testing.assert_allclose(found, (left**2).sum(axis=1) / 3, atol=1e-9)


def test_cell_bounds_and_grid_mappings_are_no_variables():
    data = weather()[["sst", "index"]]
    data["crs"], data["time_bnds"] = 0, (("time", "bound"), np.zeros((36, 2)))
    data.time.attrs["bounds"], data.sst.attrs["grid_mapping"] = "time_bnds", "crs"
    rebuilt = dcur.cur(data, 3, dim="time").reconstruct()
    assert list(rebuilt) == ["sst", "index"]
    assert "crs" in rebuilt.coords


def with_gap(data):
    data.wind[1, 2, 3, 0] = np.nan
    return data


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.assign(depth=d.sst[0].drop_vars("time")),
            {},
            "'depth' has no dimension 'time'",
        ),
        (lambda d: d.assign(note=d.time.dt.month.astype(str)), {}, "variable 'note' has dtype"),
        (lambda d: d[["sst", "wind"]], {"dim": None}, "needs dim.*'time', 'lat'"),
        (lambda d: d, {"dim": "day"}, "not a dimension"),
        (lambda d: d.rename(level="variable"), {}, "named 'variable'"),
        (with_gap, {}, r"level=500, .*\(1, 2, 3, 0\)\) of 'wind'"),
        (lambda d: d, {"center": True}, "center='time'.*for one for each slab"),
        (lambda d: d, {"center": ("lat", "lon")}, "In the variable 'wind'"),
        (lambda d: d, {"scale": "fibers"}, "between the variables"),
        (lambda d: d, {"scale": {"sst": 1.0}}, "'wind': scale has no value"),
        (lambda d: d, {"weights": {"sts": 2.0}}, "'sts', which is no variable"),
        (lambda d: d, {"weights": {"sst": -1.0}}, "not negative"),
        (lambda d: d, {"method": "norm", "fiber_weights": np.ones(3)}, "Dataset"),
    ],
)
def test_bad_input_names_its_cause(change, options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(change(weather()), 3, **{"dim": "time", **options})


def test_the_command_line_reads_and_writes_all_variables(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = weather()
    data.to_netcdf("weather.nc")
    options = "weather.nc --var sst,wind,index --dim time --rank 5 --center time --scale ..."
    commands = [
        f"fit {options} --weights coslat -o fit.zarr --report fit.html --json",
        f"scores {options}",
        "reconstruct fit.zarr -o rebuilt.nc",
    ]
    runs = [
        CliRunner().invoke(app, command.split(), catch_exceptions=False) for command in commands
    ]
    assert [run.exit_code for run in runs] == [0, 0, 0]
    by_area = {"center": "time", "scale": ..., "weights": np.cos(np.deg2rad(data.lat))}
    error = true_error(data, xr.load_dataset("rebuilt.nc"), **by_area)
    assert json.loads(runs[0].stdout)["error"] == pytest.approx(error)
    assert "fibers_wind" in runs[1].stdout
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert "wind: Chosen times" in page
    assert "Not drawn" not in page


def test_a_variables_picture_has_its_own_fibers(fitted):
    data, fit = fitted
    curves = fit.plot["wind"].fibers(anomalies=False).lines
    R = fit.R[fit._pick_order("fibers").order]
    np.testing.assert_allclose([c.get_ydata() for c in curves], R[R["variable"] == "wind"])
    assert list(fit.plot.compare(data)) == ["sst", "wind"]
    plt.close("all")
