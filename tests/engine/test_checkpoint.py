"""A fit that is killed goes on from its checkpoint, and only a fit of the same kind does."""

import errno
import itertools
import os
import pickle
import subprocess
import sys
import uuid

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr

import dcur
from dcur.engine.checkpoint.encoding import decode, encode
from tests.support import Counted, low_rank, picks, separate_blocks

VALUES = low_rank((480, 24), 5, noise=0.05)
SPANNING, SPLIT = (8, 24), (24, 8)


class Killed(Exception):
    pass


class Mortal(Counted):
    def __init__(self, array, chunks, reads):
        self.reads = reads
        super().__init__(array, chunks)

    def __getitem__(self, key):
        if len(self.corners) >= self.reads:
            raise Killed
        return super().__getitem__(key)


@pytest.fixture(autouse=True)
def _in_turn():
    with separate_blocks(), dask.config.set(scheduler="sync"):
        yield


@pytest.mark.parametrize("share", [0.5, 0.9])
@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        (SPANNING, {}),
        (SPANNING, {"center": "dim_0", "scale": "dim_0"}),
        (SPANNING, {"method": "deim"}),
        (SPANNING, {"method": "leverage"}),
        (SPANNING, {"method": "norm"}),
        (SPLIT, {"center": "dim_1"}),
        (SPANNING, {"target": VALUES[:, 0] > 0, "keep": {"dim_1": [3]}}),
    ],
)
def test_a_killed_fit_goes_on(chunks, options, share, tmp_path):
    whole = Counted(VALUES, chunks)
    expected = dcur.cur(whole.lazy, 4, **options)
    done = int(share * len(whole.corners))
    with pytest.raises(Killed):
        dcur.cur(Mortal(VALUES, chunks, done).lazy, 4, checkpoint=tmp_path, **options)
    rest = Counted(VALUES, chunks)
    with pytest.warns(UserWarning, match="class Counted.*delete the checkpoint") as caught:
        fit = dcur.cur(rest.lazy, 4, checkpoint=tmp_path, **options)
    assert caught[0].filename == __file__
    assert len(rest.corners) + done - len(whole.corners) <= 4 <= done / 7
    assert fit.provenance["passes"] == pytest.approx(rest.passes, 0.01)
    for found, wanted in zip(picks(fit), picks(expected), strict=True):
        np.testing.assert_array_equal(found, wanted)
    np.testing.assert_allclose(fit.U, expected.U, atol=1e-9 * float(abs(expected.U).max()))
    if "method" not in options:  # gathered fibers stay, chunk by chunk
        assert len(os.listdir(tmp_path)) < 20


_SCRIPT = """
import os, sys, dask, dask.array as da, dcur, numpy
from distributed import Client

def noted(chunk):
    with open("reads", "ab") as file:
        file.write(b".")
    if os.path.getsize("reads") == 50:
        os._exit(9)
    return chunk

dask.config.set({"dcur.blocks.smallest": 1, "dcur.blocks.largest": 1})
local = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
with Client(n_workers=1, threads_per_worker=1, processes=False, **local):
    data = da.from_array(numpy.load("values.npy"), (8, 24))
    print(dcur.cur(data.map_blocks(noted, meta=data), 4, checkpoint="kept").error)
"""


def test_a_cluster_that_dies_with_its_client(tmp_path):
    def run():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [sys.executable, "-c", _SCRIPT]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)

    np.save(tmp_path / "values.npy", VALUES)
    assert run().returncode == 9
    expected = dcur.cur(da.from_array(VALUES, SPANNING), 4).error
    assert float(run().stdout) == pytest.approx(expected, 1e-12)
    assert (tmp_path / "reads").stat().st_size <= 60 + 5


@pytest.mark.parametrize("kind", ["dense", "sparse", "dataset", "cross"])
def test_a_finished_fit_is_given_again(kind):
    data, options = VALUES, {"checkpoint": f"memory://{uuid.uuid4().hex}"}
    if kind == "sparse":
        data, options["center"] = sp.csr_array(VALUES.clip(0)), "dim_0"
    elif kind == "dataset":
        data = xr.Dataset({"a": (("x", "t"), VALUES), "b": (("y", "t"), VALUES[:9] * 9)}).chunk(99)
        options |= {"dim": "t", "scale": ...}
    elif kind == "cross":
        data, options["method"] = da.from_array(VALUES, 100), "cross"
    first, second = (dcur.cur(data, 3, **options) for _ in range(2))
    plain = dcur.cur(data, 3, **options | {"checkpoint": None})
    np.testing.assert_array_equal(first.U, second.U)
    np.testing.assert_allclose(first.U, plain.U, 1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 5}, "other options: rank"),
        ({"seed": 1}, "other options: seed"),
        ({"weights": xr.DataArray(np.arange(2.0, 26), dims="dim_1")}, "other options: weights"),
        ({"data": da.from_array(VALUES * 2, SPANNING)}, "values differ"),
        ({"data": da.from_array(VALUES, SPLIT)}, "chunks differ"),
        ({"data": da.from_array(VALUES[1:], SPANNING)}, "shape differs"),
    ],
)
def test_other_data_and_options_are_refused(change, message, tmp_path):
    weights = xr.DataArray(np.arange(1.0, 25), dims="dim_1")
    call = {"data": da.from_array(VALUES, SPANNING), "rank": 4, "weights": weights}
    dcur.cx(**call, checkpoint=tmp_path)
    with pytest.raises(dcur.InputError, match=message):
        dcur.cx(**call | change, checkpoint=tmp_path)
    with pytest.raises(dcur.InputError, match="other options: function"):
        dcur.cur(**call, checkpoint=tmp_path)


def loaded(path):
    return zarr.open(path)[:]


@pytest.mark.parametrize(
    "opened", [dcur.open, da.from_zarr, loaded, lambda path: da.from_array(loaded(path), 48) + 1]
)
def test_one_changed_entry_is_noticed_in_a_local_store_or_in_memory(opened, tmp_path):
    path = str(tmp_path / "a.zarr")
    array = zarr.create_array(path, shape=VALUES.shape, chunks=(48, 24), dtype=float)
    array[:] = VALUES
    for _ in range(2):
        dcur.cur(opened(path), 4, checkpoint=tmp_path / "kept")
    array[0, 0] = 7
    with pytest.raises(dcur.InputError, match="other data"):
        dcur.cur(opened(path), 4, checkpoint=tmp_path / "kept")


@pytest.mark.parametrize("failing", [1, 5])
def test_a_full_disk_is_a_short_message_and_room_lets_the_fit_go_on(failing, tmp_path, monkeypatch):
    writes = itertools.count(1)

    def fsync(descriptor):
        if next(writes) >= failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    data = da.from_array(VALUES, SPANNING)
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        with pytest.raises(dcur.InputError, match=r"not be written: no space left.*Make room"):
            dcur.cur(data, 4, checkpoint=tmp_path)
    assert len(os.listdir(tmp_path)) == failing - 1  # and so no draft
    fit = dcur.cur(data, 4, checkpoint=tmp_path)
    assert fit.error == pytest.approx(dcur.cur(VALUES, 4).error)


def test_other_files_are_left_alone_and_damage_is_named(tmp_path):
    (tmp_path / "notes").write_text("mine")
    for place in tmp_path, tmp_path / "notes":
        with pytest.raises(dcur.InputError, match="not a checkpoint"):
            dcur.cur(VALUES, 4, checkpoint=place)
    with pytest.raises(dcur.InputError, match="path or the URL"):
        dcur.cur(VALUES, 4, checkpoint=True)
    expected = dcur.cur(VALUES, 4, checkpoint=tmp_path / "kept")
    (part,) = (tmp_path / "kept").glob("*.part")
    part.write_bytes(part.read_bytes()[:-1])
    with pytest.raises(dcur.InputError, match=f"{part.name}.* is damaged"):
        dcur.cur(VALUES, 4, checkpoint=tmp_path / "kept")
    part.unlink()
    assert dcur.cur(VALUES, 4, checkpoint=tmp_path / "kept").error == expected.error


@pytest.mark.parametrize("is_local", [True, False])
def test_a_mapper_names_the_folder(is_local, tmp_path):
    mapper = fsspec.get_mapper(str(tmp_path) if is_local else f"memory://{uuid.uuid4().hex}")
    data = da.from_array(VALUES, SPANNING)
    first, second = (dcur.cur(data, 4, checkpoint=mapper) for _ in range(2))
    assert second.error == first.error
    assert sorted(name.rpartition(".")[2] for name in mapper) == ["json", "part"]


def test_a_remote_error_shows_no_credential(monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError("the key s3cr3t is wrong")

    mapper = fsspec.get_mapper(f"memory://{uuid.uuid4().hex}", key="s3cr3t")
    monkeypatch.setattr(type(mapper.fs), "ls", refuse)
    with pytest.raises(dcur.InputError, match=r"Cannot list .* the key \*\*\* is wrong"):
        dcur.cur(VALUES, 4, checkpoint=mapper)


@pytest.mark.parametrize("named", [len, dcur.cur, dcur.InputError, decode])
def test_a_part_can_name_no_function(named):
    with pytest.raises(pickle.UnpicklingError, match="it names"):
        decode(encode(named))


def test_the_flag(tmp_path):
    from typer.testing import CliRunner

    from dcur.cli import app

    np.save(tmp_path / "a.npy", VALUES)
    command = ["fit", str(tmp_path / "a.npy"), "--checkpoint", str(tmp_path / "kept"), "--rank"]
    assert CliRunner().invoke(app, [*command, "4"]).exit_code == 0
    assert list((tmp_path / "kept").glob("*.part"))
    assert CliRunner().invoke(app, [*command, "5"]).exit_code != 0
