"""The commands that take a saved model do what its methods do, for every kind of model."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

import dcur
from tests.cli.commands import invoke
from tests.support import low_rank

pytestmark = pytest.mark.usefixtures("beside_shared_files")

TIME = pd.date_range("2001", periods=18, freq="MS")
ALL = xr.DataArray(
    low_rank((18, 3, 5), 2, noise=0.1, axis=0),
    {"time": TIME, "depth": [0, 5, 9], "site": list("abcde")},
    name="heat",
)
GAPPY = ALL.where(np.random.default_rng(0).random(ALL.shape) > 0.1)
BOTH = xr.Dataset({"heat": ALL, "wind": ALL.isel(depth=0, drop=True) ** 2})
FITTED = ALL[:12]
INPUTS = {"fitted": FITTED, "doubled": 2 * FITTED, "later": ALL[12:], "gappy": GAPPY[:12]}
MAKERS = {
    "cur": lambda: dcur.cur(FITTED, 2, dim="time"),
    "cx": lambda: dcur.cx(FITTED, 2, dim="site"),
    "summary": lambda: dcur.summarize(FITTED).with_data(None),
    "complete": lambda: dcur.complete(INPUTS["gappy"], 2, dim="time"),
    "sensors": lambda: dcur.apps.Sensors(2, dim="time").fit(FITTED),
    "representatives": lambda: dcur.apps.representatives(FITTED, 3, dim="time"),
    "by_site": lambda: dcur.apps.representatives(FITTED, 2, dim="site"),
    "fstd": lambda: dcur.fstd(FITTED, 2),
    "hierarchical": lambda: dcur.hierarchical_cur(FITTED, 2),
    "tt": lambda: dcur.tt_cross(FITTED, 2),
}
MULTIWAY = ["fstd", "hierarchical", "tt"]


@functools.cache
def model_of(name):
    return MAKERS[name]()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for name, data in INPUTS.items():
        data.to_netcdf(folder / f"{name}.nc")
    for name in MAKERS:
        model_of(name).save(folder / f"{name}.zarr")
    return folder


def assert_writes(line, expected):
    invoke(f"{line} -o out.nc")
    found = xr.load_dataarray("out.nc")
    assert found.dims == expected.dims
    for dim in expected.indexes:
        np.testing.assert_array_equal(found[dim], expected[dim])
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(found, expected, atol=1e-9)
    else:
        np.testing.assert_array_equal(found, expected)


def assert_refuses(line, message):
    with pytest.raises(dcur.InputError, match=message):
        invoke(f"{line} -o out.nc")
    assert not Path("out.nc").exists()


@pytest.mark.parametrize("name", MAKERS)
def test_info_and_report(name, monkeypatch):
    # The contract of the models draws the real pages, which is slow.
    monkeypatch.setattr("dcur.plot.report.report_html", lambda model, data: repr(model))
    model = model_of(name)
    assert invoke(f"info ../{name}.zarr") == f"{model}\n"
    record = json.loads(invoke(f"info ../{name}.zarr --json"))
    assert record["provenance"]["method"] == model.provenance["method"]
    assert record["dim"] == (None if name in MULTIWAY else model.dim)
    invoke(f"report ../{name}.zarr -o page.html")
    assert Path("page.html").read_text("utf-8") == repr(model)


@pytest.mark.parametrize("name", ["cx", "complete", "representatives", *MULTIWAY])
def test_reconstruct(name):
    assert_writes(f"reconstruct ../{name}.zarr", model_of(name).reconstruct())


@pytest.mark.parametrize("name", ["cx", "representatives", *MULTIWAY])
def test_pick(name):
    line = f"pick ../{name}.zarr ../doubled.nc"
    assert_refuses(f"{line} --fibers", "--fibers does not apply")
    assert_writes(line, INPUTS["doubled"].sel(model_of(name).selected))


@pytest.mark.parametrize(
    ("name", "source", "method"),
    [
        ("cur", "doubled", "predict_fibers"),
        ("cur", "later", "predict_slabs"),
        ("cx", "later", "predict_fibers"),
        ("complete", "gappy", "fill"),
        ("sensors", "later", "predict"),
        ("representatives", "later", "assign"),
        ("by_site", "doubled", "assign"),
    ],
)
def test_predict(name, source, method):
    expected = getattr(model_of(name), method)(INPUTS[source])
    assert_writes(f"predict ../{name}.zarr ../{source}.nc", expected)


@pytest.mark.parametrize("name", ["summary", *MULTIWAY])
def test_predict_refuses_the_others_by_name(name):
    assert_refuses(f"predict ../{name}.zarr ../later.nc", type(model_of(name)).__name__)


def test_the_nearest_representatives_are_listed_from_a_table_with_dates_as_text():
    table = ALL.isel(depth=0, drop=True).to_pandas().rename_axis(columns=None)
    table[:12].to_csv("old.csv")
    table[12:].to_csv("new.csv")
    invoke("representatives old.csv --dim time -n 3 --save days.zarr --table days.csv")
    invoke("predict days.zarr new.csv -o nearest.csv")
    days = table.loc[pd.read_csv("days.csv", parse_dates=["time"])["time"]]
    distances = np.linalg.norm(table[12:].to_numpy()[:, None] - days.to_numpy(), axis=2)
    found = pd.read_csv("nearest.csv", parse_dates=["time", "representative"])
    assert found["time"].tolist() == TIME[12:].tolist()
    assert found["representative"].tolist() == days.index[distances.argmin(1)].tolist()


@pytest.mark.parametrize("method", MULTIWAY)
def test_the_table_of_a_multiway_method(method):
    line = f"fit ../fitted.nc --rank 2 --method {method} --table picks.csv"
    invoke(line)
    found = pd.read_csv("picks.csv")
    expected = model_of(method).table()
    assert list(found) == ["side", "rank", *expected, "error"]
    column = "position" if method == "tt" else "site"
    assert found[column].fillna("").tolist() == expected[column].fillna("").tolist()
    with pytest.raises(dcur.InputError, match="keep"):
        invoke("fit ../fitted.nc --rank 3 --keep picks.csv")
    invoke(f"{line} --overwrite")


def test_sensors_predict_from_a_sparse_table_of_readings():
    sensors = model_of("sensors")
    readings = sensors.pick(INPUTS["later"]).transpose("time", "fiber").values
    scipy.sparse.save_npz("readings.npz", scipy.sparse.csr_array(readings))
    invoke("predict ../sensors.zarr readings.npz -o out.nc")
    np.testing.assert_allclose(xr.load_dataarray("out.nc"), sensors.predict(INPUTS["later"]))


def test_several_variables_are_completed():
    gappy = BOTH.assign(heat=GAPPY)
    gappy.to_netcdf("in.nc")
    expected = dcur.complete(gappy, 2, dim="time").fill(gappy)
    invoke("complete in.nc --var heat,wind --dim time --rank 2 -o filled.nc --save model.zarr")
    invoke("predict model.zarr in.nc -o again.nc")
    for path in ("filled.nc", "again.nc"):
        xr.testing.assert_allclose(xr.load_dataset(path), expected)


@pytest.mark.parametrize("ending", ["nc", "zarr", "csv", "parquet"])
def test_the_standard_errors_are_written(ending):
    table = GAPPY.isel(dict.fromkeys(GAPPY.dims[2:], 0), drop=True)
    table.to_netcdf("in.nc")
    expected = dcur.complete(table, 1, dim="time").uncertainty(table)
    invoke(f"complete in.nc --dim time --rank 1 --uncertainty first.{ending} --save model.zarr")
    invoke(f"predict model.zarr in.nc -o filled.nc --uncertainty second.{ending}")
    for name in ("first", "second"):
        found = dcur.open(f"{name}.{ending}").values
        np.testing.assert_allclose(found if found.shape == expected.shape else found.T, expected)


def test_a_summary_of_several_variables_is_updated():
    old = BOTH.isel(site=slice(3))
    new = BOTH.isel(site=slice(3, None))
    for name, data in {"old": old, "new": new, "all": BOTH}.items():
        data.to_netcdf(f"{name}.nc")
    expected = dcur.cur(dcur.summarize(old, dim="time").update(new), 2)
    invoke("summarize old.nc --var heat,wind --dim time -o old.zarr")
    invoke("summarize new.nc --update old.zarr -o all.zarr")
    record = json.loads(invoke("fit all.zarr --rank 2 --data all.nc --json"))
    assert record["error"] == pytest.approx(expected.error)
    np.testing.assert_equal(record["indices"], expected.indices)


@pytest.mark.filterwarnings("error:.*Zarr V3 specification")
@pytest.mark.parametrize("output", ["out.nc", "out.csv", "out.zarr"])
@pytest.mark.parametrize("has_classes", [False, True])
def test_predict_target_writes_the_target_of_new_fibers(output, has_classes):
    values = np.random.default_rng(0).normal(size=(60, 5))
    values[:, 3] += 3 * np.sign(values[:, 3])
    spectra = xr.DataArray(values, {"sample": np.arange(60), "band": list("abcde")}, name="light")
    truth = np.where(values[:, 3] > 0, "clay", "sand") if has_classes else 2 * values[:, 3] + 1
    dcur.cx(spectra[:40], 1, dim="band", target=truth[:40]).save("model.zarr")
    spectra[40:].to_netcdf("new.nc")
    invoke(f"predict model.zarr new.nc --predict-target -o {output}")
    if output.endswith(".csv"):
        found = pd.read_csv(output, index_col="sample").iloc[:, 0].to_xarray()
    else:
        found = xr.open_dataset(output)["prediction"]
    assert found["sample"].values.tolist() == list(range(40, 60))
    assert found.values.tolist() == pytest.approx(truth[40:].tolist())


def classified_scene(names):
    """Save a scene and a fit of its two classes, and return the class of each pixel."""
    values = np.random.default_rng(0).normal(size=(6, 7, 3))
    values[..., 1] += 9 * np.sign(values[..., 1])
    coords = {"y": np.arange(6.0, 0, -1), "x": np.arange(7.0), "band": [4, 5, 6]}
    scene = xr.DataArray(values, coords, name="light")
    truth = np.where(values[..., 1] > 0, *names)
    dcur.cx(scene, 1, dim="band", target=truth).save("model.zarr")
    scene.to_netcdf("scene.nc")
    return truth


@pytest.mark.filterwarnings("error:.*Zarr V3 specification")
@pytest.mark.parametrize("output", ["out.nc", "out.csv", "out.zarr"])
def test_predict_target_writes_a_map_of_classes(output):
    truth = classified_scene(["corn", "woods"])
    invoke(f"predict model.zarr scene.nc --predict-target -o {output}")
    if output.endswith(".csv"):
        found = pd.read_csv(output, index_col=["y", "x"]).to_xarray()
    else:
        found = xr.open_dataset(output)
    assert found["prediction"].sortby("y", ascending=False).values.tolist() == truth.tolist()


def test_an_image_holds_numbered_classes_and_refuses_words():
    pytest.importorskip("rasterio")
    truth = classified_scene(["3", "11"])
    invoke("predict model.zarr scene.nc --predict-target -o out.tif")
    np.testing.assert_array_equal(dcur.open("out.tif").squeeze(), truth.astype(int))
    shutil.rmtree("model.zarr")
    classified_scene(["corn", "woods"])
    with pytest.raises(dcur.InputError, match="these classes are words"):
        invoke("predict model.zarr scene.nc --predict-target -o words.tif")


def test_a_fit_prints_the_names_and_the_error_of_its_target():
    values = np.random.default_rng(0).normal(size=(40, 6))
    table = pd.DataFrame(values, [f"s{row}" for row in range(40)], [*"abcd", "N", "C"])
    table[list("abcd")].to_csv("spectra.csv", index_label="sample")
    table[["N", "C"]].to_csv("soil.csv", index_label="sample")
    printed = invoke("fit spectra.csv --cx --rank 4 --target soil.csv")
    design = np.column_stack([values[:, :4], np.ones(40)])
    missed = np.linalg.lstsq(design, values[:, 4:])[1] / (40 * values[:, 4:].var(axis=0))
    assert "target       N, C\n" in printed
    assert f"target error {np.sqrt(missed.mean()):.4g}" in printed


def test_predict_target_needs_a_fit_with_one():
    dcur.cx(FITTED, 2, dim="site").save("model.zarr")
    FITTED.to_netcdf("new.nc")
    with pytest.raises(dcur.InputError, match="dcur fit --target"):
        invoke("predict model.zarr new.nc --predict-target -o out.nc")
