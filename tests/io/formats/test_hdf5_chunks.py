"""Chunks decoded outside HDF5 equal what the library reads."""

import h5py
import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dcur
from dcur.io.formats import hdf5_chunks
from dcur.io.internals import netcdf_lock


@pytest.fixture
def decoded(monkeypatch):
    """Whether each box was decoded here."""
    outcomes, original = [], hdf5_chunks.StoredChunks.decoded

    def watched(self):
        values = original(self)
        outcomes.append(values is not None)
        return values

    monkeypatch.setattr(hdf5_chunks, "_SMALLEST", 0)
    monkeypatch.setattr(hdf5_chunks.StoredChunks, "decoded", watched)
    return outcomes


def write(path, values, written=None, **storage):
    with netCDF4.Dataset(path, "w") as root:
        sizes = (None, *values.shape[1:])
        dims = [root.createDimension(f"d{i}", n).name for i, n in enumerate(sizes)]
        root.createVariable("d0", "i4", "d0")[:] = np.arange(len(values))
        variable = root.createVariable("v", values.dtype, dims, **{"zlib": True} | storage)
        variable[written or slice(len(values))] = values[written or slice(None)]
    return path


@pytest.mark.parametrize("seed", range(24))
def test_over_types_filters_and_boxes(tmp_path, monkeypatch, decoded, seed):
    rng = np.random.default_rng(seed)
    if seed % 3 == 0:
        monkeypatch.setattr(hdf5_chunks, "_inflater", lambda: hdf5_chunks._inflate)
    order, kind = rng.choice(["<", ">"]), rng.choice(["u1", "i2", "i4", "f4", "f8"])
    values = rng.integers(0, 100, (5, 11, 9)).astype(order + kind)
    unit = tuple(int(rng.integers(1, n + 1)) for n in values.shape)
    filters = {"shuffle": bool(rng.integers(2)), "fletcher32": bool(rng.integers(2))}
    if seed % 2:
        endian = "native" if kind == "u1" else {"<": "little", ">": "big"}[order]
        path = write(tmp_path / "a.nc", values, chunksizes=unit, endian=endian, **filters)
    else:
        with h5py.File(path := tmp_path / "a.h5", "w") as root:
            root.create_dataset("v", data=values, chunks=unit, compression="gzip", **filters)
    opened = dcur.open(path, chunks=tuple(rng.integers(3, 9, 3).tolist()))
    assert_array_equal(opened, values)
    assert_array_equal(opened[1:4, 2, ::2], values[1:4, 2, ::2])
    assert set(decoded) == {True}


@pytest.mark.parametrize("written", [slice(0, 2), slice(2, 4)])
def test_records_that_were_never_written(tmp_path, decoded, written):
    expected = np.full((4, 30, 30), np.nan)
    expected[written] = 1
    path = write(tmp_path / "a.nc", np.ones((4, 30, 30)), written, chunksizes=(1, 30, 30))
    assert_array_equal(dcur.open(path, chunks=(1, -1, -1)), expected)


def test_decoding_holds_no_lock(tmp_path, monkeypatch, decoded):
    held = []

    def inflate(stored, most):
        held.append(any(lock.locked() for lock in netcdf_lock().locks))
        return hdf5_chunks._inflate(stored, most)

    monkeypatch.setattr(hdf5_chunks, "_inflater", lambda: inflate)
    path = write(tmp_path / "a.nc", np.ones((2, 40, 40)))
    dcur.open(path).compute(scheduler="synchronous")
    assert set(held) == {False}


@pytest.mark.parametrize("options", [{}, {"fletcher32": True, "complevel": 1}])
def test_a_damaged_chunk_is_an_error(tmp_path, options):
    path = write(tmp_path / "a.nc", np.random.default_rng(0).random((2, 40, 40)), **options)
    with h5py.File(path) as root:
        place = root["v"].id.get_chunk_info(0)
    content = bytearray(path.read_bytes())
    content[place.byte_offset + place.size // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(dcur.InputError, match="corrupt"):
        dcur.open(path).compute()
