import gzip
import io
import json
import math
import pickle
import struct
import subprocess
import sys
import zipfile

import dask
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import dcur
from dcur.io.blocks import Blocks
from dcur.io.chunking import choose_chunks
from dcur.io.location import Location

MIB = 2**20


class Shape(Blocks):
    def read(self, box):
        raise AssertionError("planning read the data")


def plan(shape, unit, axis, request=None, order=None):
    blocks = Shape(Location("/a"), shape, "f4", unit, order)
    return choose_chunks(blocks, "abcd"[: len(shape)], axis, request)


@pytest.mark.parametrize(
    ("shape", "unit", "axis", "expected"),
    [
        ((2048, 2048, 128), (256, 256, 128), 2, (256, 256, 128)),
        ((2048, 2048, 128), (16, 16, 8), 2, (32, 2048, 128)),
        ((2048, 2048, 128), None, 2, (32, 2048, 128)),
        ((128, 2048, 2048), None, 0, (128, 32, 2048)),
        ((500, 180, 360), (1, 180, 360), 0, (500, 180, 360)),
        ((9000, 720, 1440), (1, 720, 1440), 0, (8, 720, 1440)),
        ((20, 10**7), None, 1, (20, 417792)),
        ((20_000, 20_000), (2000, 2000), 1, (2000, 2000)),
        ((20_000, 20_000), (500, 500), 1, (500, 20_000)),
    ],
)
def test_chunks_for_the_job(shape, unit, axis, expected):
    assert tuple(map(max, plan(shape, unit, axis))) == expected


@given(
    st.lists(st.tuples(st.integers(1, 3000), st.integers(1, 200)), min_size=2, max_size=3),
    st.data(),
)
def test_chunks_follow_the_file_and_are_neither_tiny_nor_huge(sizes, data):
    shape, unit = zip(*sizes, strict=True)
    chunks = plan(shape, unit, data.draw(st.integers(0, len(shape) - 1)))
    assert tuple(map(sum, chunks)) == shape
    assert all(n % step == 0 for along, step in zip(chunks, unit, strict=True) for n in along[:-1])
    assert min(8 * MIB, 4 * math.prod(shape)) <= 4 * math.prod(map(max, chunks)) <= 256 * MIB


def test_chunks_as_asked(tmp_path, cube, refusal):
    np.save(tmp_path / "a.npy", cube)
    path = tmp_path / "a.npy"
    assert dcur.open(path, chunks=4).chunks == ((4, 2), (4, 3), (4, 1))
    assert dcur.open(path, chunks={"dim_1": 5, 0: (1, 5)}).chunks == ((1, 5), (5, 2), (5,))
    assert dcur.open(path, chunks=(3, -1, "auto")).chunks == ((3, 3), (7,), (5,))
    for chunks in (0, -2, 1.5, (1, 2), {0: (1, 1)}, "big"):
        assert "chunks= (--chunks)" in refusal(path, chunks=chunks)
    assert "no dimension 'z'" in refusal(path, chunks={"z": 1})
    assert "no dimension 3" in refusal(path, dim=3)


def write_envi(path, values):
    values.tofile(path.with_suffix(".img"))
    path.write_text("ENVI\nlines=200\nsamples=300\nbands=1\ndata type=5\n")


def write_hdf5(path, values):
    with h5py.File(path, "w") as root:
        root["v"] = values


LAZY = {
    "a.npy": np.save,
    "a.npz": np.savez,
    "a.nc": lambda path, values: xr.DataArray(values).to_netcdf(path),
    "a.zarr": lambda path, values: zarr.create_array(path, data=values, chunks=(50, 300)),
    "a.h5": write_hdf5,
    "a.hdr": write_envi,
    "a.tif": lambda path, values: tifffile.imwrite(path, values, compression="zlib"),
    "a.parquet": lambda path, values: pd.DataFrame(values).rename(columns=str).to_parquet(path),
}
VALUES = np.random.default_rng(0).normal(size=(200, 300))


@pytest.mark.parametrize("name", LAZY)
def test_only_what_is_asked_for_is_read(tmp_path, reads, name):
    LAZY[name](tmp_path / name, VALUES)
    opened = dcur.open(tmp_path / name, chunks={0: 50})
    dcur.io.describe(tmp_path / name)
    assert not reads
    assert len(pickle.dumps(opened.data)) < VALUES.nbytes / 20
    assert_array_equal(opened[60:62].values.squeeze(), VALUES[60:62])
    assert {math.prod(shape) for shape in reads} == {600}


def test_chunks_are_read_by_another_process_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, save in LAZY.items():
        save(tmp_path / name, VALUES)
    script = "import pickle, sys; print(*(float(a.max()) for a in pickle.load(sys.stdin.buffer)))"
    arrays = pickle.dumps([dcur.open(name) for name in LAZY])
    done = subprocess.run(
        [sys.executable, "-c", script], input=arrays, capture_output=True, cwd=tmp_path.parent
    )
    assert list(map(float, done.stdout.split())) == [VALUES.max()] * len(LAZY), done.stderr


def test_a_rewritten_file_is_a_new_array(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    before = dcur.open(tmp_path / "a.npy").persist()
    np.save(tmp_path / "a.npy", 3 * np.eye(2))
    assert_array_equal(dcur.open(tmp_path / "a.npy") - before, 2 * np.eye(2))


def test_sparse_panels_have_about_equal_weight(tmp_path):
    crowded = scipy.sparse.csr_array(np.ones((20, 500)))
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.vstack([crowded, scipy.sparse.eye(500)]))
    with dask.config.set({"dcur.blocks.smallest": "16 kB"}):
        rows, columns = dcur.open(tmp_path / "a.npz").chunks
    assert columns == (500,)
    assert rows[0] <= 6
    assert rows[-1] > 200


def test_the_limit_is_a_setting(tmp_path, write, refusal):
    np.savez_compressed(tmp_path / "a.npz", VALUES)
    scipy.io.savemat(tmp_path / "a.mat", {"a": np.zeros((200, 300))}, do_compression=True)
    pd.DataFrame(VALUES[:, :20]).to_excel(tmp_path / "a.xlsx")
    write("long.csv", "1,2,9,4\n" * 10_000)
    write("packed.csv.gz", gzip.compress(b"1,2,9,4\n" * 100_000))
    for name in ("a.npz", "a.mat", "a.xlsx", "long.csv", "packed.csv.gz"):
        with dask.config.set({"dcur.limits.table": "100 kB"}):
            message = refusal(tmp_path / name)
        assert name in message
        assert "dcur.limits.table" in message


CAPPED = """
import json, resource, sys
import dcur, dcur.io.formats.matlab, dcur.io.formats.zarr_store, psutil
cap = psutil.Process().memory_info().vms + 2**30
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sys.argv[1:]:
    try:
        dcur.open(path)
    except dcur.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")
def test_absurd_headers_are_refused_under_a_memory_cap(tmp_path, write):
    huge = 10**11
    header = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (huge, 1000)}
    np.lib.format.write_array_header_1_0(header, shape)
    write("a.npy", header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", header.getvalue())
    np.savez(tmp_path / "coo.npz", format="coo", shape=(huge, huge), data=[1], row=[0], col=[0])
    write("dense.mtx", f"%%MatrixMarket matrix array real general\n{huge} 1000\n1\n")
    write("entries.mtx", f"%%MatrixMarket matrix coordinate real general\n9 9 {huge}\n1 1 1\n")
    write("rows.mtx", f"%%MatrixMarket matrix coordinate real general\n{huge} 9 1\n1 1 1\n")
    write("a.svm", f"1 {huge}:1\n")
    write("four.mat", struct.pack("<5i", 0, 2**31 - 1, 1000, 0, 2) + b"a\0" + bytes(200))
    zarr.create_array(tmp_path / "many.zarr", shape=(huge, huge), chunks=(10, 10), dtype="f8")
    zarr.create_array(tmp_path / "one.zarr", shape=(huge, 9), chunks=(9, 9), dtype="f8")
    metadata = json.loads((tmp_path / "one.zarr/zarr.json").read_text())
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = [huge, 9]
    (tmp_path / "one.zarr/zarr.json").write_text(json.dumps(metadata))
    paths = sorted(map(str, tmp_path.iterdir()))
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    messages = done.stdout.splitlines()
    assert [message.partition(": ")[0] for message in messages] == paths, done.stderr
    assert all("dcur.limits.table" in m or "header describes" in m for m in messages)
