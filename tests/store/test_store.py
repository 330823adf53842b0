import dataclasses
import datetime
import json
import signal
import subprocess
import sys

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dcur
from dcur.store import result_store, staging, zarr_access
from tests.support import low_rank

VALUES = low_rank((6, 5, 8), 3, noise=0.1)
DAYS = pd.date_range("2021-03-24", periods=8)
LABELS = {
    "strings": np.array(["a", "", "007", "NA", "é", "漢", "a", "x y"]),
    "objects": np.array(list("abcdefgh"), object),
    "bytes": np.array(list("abcdefgh"), "S3"),
    "mixed": np.array([1, "a", None, 2.5, (1, 2), datetime.date(2020, 1, 1), True, b"x"], object),
    "datetimes": DAYS + pd.Timedelta(1, "ns"),
    "seconds, with NaT": np.array(["1900-01-01", "NaT", *DAYS[2:].astype(str)], "M8[s]"),
    "timedeltas": DAYS - DAYS[3],
    "time zone": DAYS.tz_localize("Europe/Paris"),
    "cftime": xr.date_range("0001-02-27", periods=8, calendar="360_day", use_cftime=True),
    "julian": xr.date_range("1200-02-27", periods=8, freq="7h", calendar="julian", use_cftime=True),
    "periods as objects": np.array([*DAYS.to_period("D")[:7], "rest"], object),
    "periods": DAYS.to_period("D"),
    "categories": pd.CategoricalIndex(list("abbaccab"), list("cbaz"), ordered=True),
    "intervals": pd.interval_range(0, 8, closed="left"),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(8), 3)),
    "unsigned": np.arange(8, dtype="u8") + 2**63,
    "multi": pd.MultiIndex.from_product([["b", "a"], DAYS[:4]], names=["site", "day"]),
}


def cube(labels=None):
    data = xr.DataArray(VALUES, dims=("y", "x", "band"), name="radiance", attrs={"units": "W"})
    if isinstance(labels, pd.MultiIndex):
        return data.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "band"))
    return data if labels is None else data.assign_coords(band=labels)


def assert_same(loaded, fit):
    for name in ("C", "U", "R"):
        xr.testing.assert_identical(getattr(loaded, name), getattr(fit, name))
    xr.testing.assert_identical(loaded.reconstruct(), fit.reconstruct())
    np.testing.assert_equal(loaded.indices, fit.indices)
    assert repr(loaded) == repr(fit)
    assert (loaded.error, loaded.svd_error) == (fit.error, fit.svd_error)
    assert loaded.provenance == fit.provenance


@pytest.mark.filterwarnings(
    "error",
    # What xarray 2025.1 says, or makes pandas say, of times.
    "ignore:Converting non-nanosecond precision",
    "ignore:.*decode_timedelta will default to False",
    "ignore:DatetimeIndex.values returning an ndarray",
)
@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("dim", ["band", "y"])
def test_labels_come_back_the_same(kind, dim, tmp_path):
    data = cube(LABELS[kind])
    fit = dcur.cur(data, 3, dim=dim)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert_same(loaded, fit)
    # Taken by position, which drops an index's frequency: that is a cache, not a label.
    ours, theirs = (array.indexes["band"][[*range(8), 0]] for array in (loaded.reconstruct(), data))
    pd.testing.assert_index_equal(ours, theirs)
    assert loaded.reconstruct().band.dtype == data.band.dtype
    with zarr_access.without_notices():
        np.testing.assert_array_equal(xr.open_zarr(tmp_path / "fit.zarr").C, fit.C)


def test_other_coordinates_names_and_attributes(tmp_path):
    attrs = {
        "scale_factor": 10.0,
        "_FillValue": np.float32("nan"),
        "range": np.array([1, 2], "i2"),
        "nested": {1: (None, 2j), "when": np.datetime64("2020-01-01")},
    }
    data = cube().rename(y="C", x="a/b").assign_attrs(attrs).chunk(C=4)
    data = data.assign_coords(
        lat=(("C", "a/b"), da.from_array(VALUES[..., 0], 3), {"units": "degrees_north"}),
        U=("band", np.arange(8), {"units": "days since 2000-01-01"}),
        when=DAYS[0],
        source="buoy",
    )
    fit = dcur.cur(data, 3)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert_same(loaded, fit)
    assert repr(loaded.C.attrs) == repr(data.attrs)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "fit.zarr").C, fit.C)


def test_plain_xarray_reads_the_factors_and_labels(tmp_path):
    data = cube(LABELS["cftime"]).assign_coords(lat=(("y", "x"), VALUES[..., 0]))
    data.encoding = {"dtype": "int16", "scale_factor": 1e-4}
    fit = dcur.cur(data.chunk(y=(1, 3, 2), band=3), 3)
    fit.save(tmp_path / "fit.zarr")
    plain = xr.open_zarr(tmp_path / "fit.zarr")
    xr.testing.assert_allclose(
        xr.dot(plain.C, plain.U, plain.R), fit.reconstruct().drop_attrs(deep=False)
    )
    np.testing.assert_array_equal(plain.band[plain.slab_index.values], fit.selected["band"])


def test_backend_gives_the_lazy_reconstruction(tmp_path):
    fit = dcur.cur(cube(LABELS["datetimes"]), 3)
    fit.save(tmp_path / "fit.zarr")
    for chunks in (None, {}):
        opened = xr.open_dataset(tmp_path / "fit.zarr", engine="dcur", chunks=chunks).radiance
        assert not opened.variable._in_memory
        xr.testing.assert_allclose(opened[[4, 1], 2, ::3], fit.reconstruct()[[4, 1], 2, ::3])
        xr.testing.assert_identical(opened, fit.reconstruct())


@pytest.fixture
def saved(tmp_path):
    fit = dcur.cur(cube(), 2)
    fit.save(tmp_path / "fit.zarr")
    return fit, tmp_path / "fit.zarr"


@pytest.mark.parametrize("atomic", [True, False])
def test_overwriting_needs_the_flag(saved, atomic, monkeypatch):
    if not atomic:
        monkeypatch.setattr(staging, "_exchange_atomically", lambda *_: False)
    old, path = saved
    new = dcur.cur(cube(), 3)
    with pytest.raises(dcur.InputError, match="overwrite=True"):
        new.save(path)
    assert_same(dcur.load(path), old)
    new.save(path, overwrite=True)
    assert_same(dcur.load(path), new)
    assert list(path.parent.iterdir()) == [path]


def test_overwriting_removes_only_a_dcur_store(saved, tmp_path):
    fit, path = saved
    (tmp_path / "thesis").mkdir()
    precious = [tmp_path / "thesis" / "a.tex", path / "notes.txt", tmp_path / "file"]
    for file in precious:
        file.write_text("keep")
    zarr.create_group(tmp_path / "data.zarr")
    for target in (tmp_path / "thesis", path, tmp_path / "file", tmp_path / "data.zarr"):
        with pytest.raises(dcur.InputError, match=r"never overwritten|did not write"):
            fit.save(target, overwrite=True)
    assert [file.read_text() for file in precious] == ["keep"] * 3


def test_a_loaded_fit_can_be_saved_over_itself_but_notices_another(saved):
    fit, path = saved
    loaded = dcur.load(path)
    loaded.save(path, overwrite=True)
    assert_same(loaded, fit)
    dcur.cur(cube() * 2, 2).save(path, overwrite=True)
    with pytest.raises(dcur.InputError, match="replaced"):
        loaded.reconstruct().compute()


FAILING_SAVE = """
import os, sys, numpy as np, dask.array as da, dcur
armed = []
def read(chunk, block_id=None):
    if armed and block_id[0] == 1:
        os.kill(os.getpid(), 9) if sys.argv[1] == "kill" else 1 / 0
    return chunk
data = da.ones((600_000, 3), chunks=(200_000, 3))
fit = dcur.cur(data.map_blocks(read, meta=data._meta), 1)
armed.append(True)
fit.save(sys.argv[2], overwrite=True)
"""


@pytest.mark.parametrize(("fault", "status"), [("kill", -signal.SIGKILL), ("raise", 1)])
def test_a_failed_save_leaves_the_old_store_and_no_half_store(saved, fault, status):
    fit, path = saved
    run = subprocess.run([sys.executable, "-c", FAILING_SAVE, fault, path], capture_output=True)
    assert run.returncode == status
    assert_same(dcur.load(path), fit)
    drafts = set(path.parent.iterdir()) - {path}
    assert len(drafts) == (fault == "kill")
    for draft in drafts:
        with pytest.raises(dcur.InputError, match="did not finish"):
            dcur.load(draft)


def test_load_refuses_what_it_cannot_read_whole(saved, tmp_path):
    _, path = saved
    with pytest.raises(dcur.InputError, match="does not exist"):
        dcur.load(tmp_path / "absent.zarr")
    with pytest.raises(dcur.InputError, match="not a dcur store"):
        dcur.load(tmp_path)
    chunk = path / "C" / "c" / "0" / "0" / "0"
    chunk.write_bytes(chunk.read_bytes()[:20])
    with pytest.raises(dcur.InputError, match="damaged"):
        dcur.load(path).C.compute()
    chunk.unlink()
    with pytest.raises(dcur.InputError, match="C lacks some of its chunks"):
        dcur.load(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["dcur_format"] = result_store.FORMATS[-1] + 1
    (path / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(dcur.InputError, match="Upgrade dcur"):
        dcur.load(path)


def test_the_format_is_recorded_and_reported(saved):
    fit, path = saved
    contents = result_store.read(path, None)
    assert contents.format == 1
    result_store.write(dataclasses.replace(contents, format=2), path, True, None)
    assert zarr.open_group(path).attrs["dcur_format"] == result_store.read(path, None).format == 2
    assert_same(dcur.load(path), fit)
