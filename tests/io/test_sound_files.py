"""A sound file opens, or is refused for what dcur lacks. It is never called corrupt."""

import gzip
import json
import subprocess
import sys

import dask
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dcur
from dcur.io.formats.tables.cells import Notation

VALUES = np.arange(12.0).reshape(4, 3)


def rewrite(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


@pytest.mark.parametrize(
    ("version", "name", "fields"),
    [
        (3, "zarr.json", {"data_type": "float7"}),
        (3, "zarr.json", {"codecs": [{"name": "bytes"}, {"name": "new"}]}),
        (2, ".zarray", {"compressor": {"id": "new"}}),
        (2, ".zarray", {"filters": [{"id": "pickle"}]}),
    ],
)
def test_an_array_that_zarr_cannot_open_spoils_no_other(tmp_path, refusal, version, name, fields):
    path = tmp_path / "a.zarr"
    root = zarr.open_group(path, zarr_format=version)
    root["v"], root["notes/list"] = VALUES, np.ones(2)
    rewrite(path / "notes/list" / name, **fields)
    assert_array_equal(dcur.open(path), VALUES)
    assert "corrupt" not in refusal(path, "notes/list")
    root["w"] = VALUES
    rewrite(path / "w" / name, **fields)
    assert "several variables" in refusal(path)


def test_hdf5_with_a_type_or_a_filter_that_is_lacking(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        h5py.h5d.create(root.id, b"when", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2,)))
        packed = root.create_dataset(
            "v", (4, 3), "f8", chunks=(4, 3), compression=40000, allow_unknown_filter=True
        )
        packed.id.write_direct_chunk((0, 0), VALUES.tobytes())
    with pytest.raises(dcur.InputError, match="hdf5plugin") as caught:
        dcur.open(tmp_path / "a.h5").compute()
    assert "corrupt" not in str(caught.value)


def test_netcdf_with_an_attribute_of_a_ragged_type(tmp_path):
    xr.DataArray(VALUES, name="v").to_netcdf(tmp_path / "a.nc")
    with h5py.File(tmp_path / "a.nc", "r+") as root:
        ragged = np.array([np.arange(2), np.arange(3)], object)
        root["v"].attrs.create("runs", ragged, dtype=h5py.vlen_dtype(int))
    assert_array_equal(dcur.open(tmp_path / "a.nc"), VALUES)


@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
def test_a_file_that_another_program_is_writing(tmp_path, refusal, name):
    xr.DataArray(VALUES, name="v").to_netcdf(tmp_path / name, engine="netcdf4")
    holds = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holds, tmp_path / name], **pipes) as writer:
        writer.stdout.readline()
        message = refusal(tmp_path / name)
        writer.communicate(b"\n")
    assert "open for writing" in message


@pytest.mark.parametrize("version", [2, 3])
def test_cell_ranger(tmp_path, dense, refusal, version):
    counts = scipy.sparse.csc_array(VALUES[:3])
    ids, names = ("genes", "gene_names") if version == 2 else ("features/id", "features/name")
    with h5py.File(tmp_path / "a.h5", "w") as root:
        group = root.create_group("mm10" if version == 2 else "matrix")
        for part in ("data", "indices", "indptr", "shape"):
            group[part] = getattr(counts, part)
        for key, letters in [("barcodes", "xyz"), (ids, "123"), (names, "abc")]:
            group[key] = np.array(list(letters), "S")
    opened = dcur.open(tmp_path / "a.h5")
    assert_array_equal(dense(opened), VALUES[:3])
    assert ["".join(opened[n].values) for n in ("cell", "gene_ids", "gene")] == [
        "xyz",
        "123",
        "abc",
    ]
    assert "".join(dcur.open(tmp_path / "a.h5", labels={"gene": "id"}).gene.values) == "123"
    assert "each 'gene'" in refusal(tmp_path / "a.h5", labels={"cell": "id"})


def test_a_matrix_beside_rows_and_columns(tmp_path, refusal):
    lists = {"group": np.ones((4, 1)), "wavelength": np.ones((1, 3))}
    scipy.io.savemat(tmp_path / "a.mat", {"set": lists, "v": VALUES, **lists})
    np.savez(tmp_path / "a.npz", v=VALUES, **lists)
    for name in ("a.mat", "a.npz"):
        assert_array_equal(dcur.open(tmp_path / name), VALUES)
    scipy.io.savemat(tmp_path / "b.mat", lists)
    assert "several" in refusal(tmp_path / "b.mat")


def test_chunks_far_larger_than_their_array(tmp_path, refusal):
    data = xr.DataArray(VALUES, {"y": np.arange(4), "x": np.arange(3)}, name="v")
    for name, chunks in [("v", (10**5, 3)), ("y", (10**6,))]:
        path = tmp_path / f"{name}.zarr"
        data.to_zarr(path, encoding={name: {"chunks": chunks}}, consolidated=False)
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("v", data=VALUES, chunks=(10**5, 3), maxshape=(None, 3))
    for source in ("v.zarr", "y.zarr", "a.h5", "v*"):
        with dask.config.set({"dcur.limits.table": "1 MiB"}):
            message = refusal(tmp_path / source, concat="y" if "*" in source else None)
        assert "own chunks" in message
        assert "corrupt" not in message


def test_the_index_that_parquet_declares_is_not_allocated(tmp_path):
    table = pa.Table.from_pandas(pd.DataFrame(VALUES, columns=list("abc")))
    written = table.schema.pandas_metadata
    written["index_columns"][0]["stop"] = 10**15
    pq.write_table(
        table.replace_schema_metadata({"pandas": json.dumps(written)}), tmp_path / "a.pq"
    )
    assert_array_equal(dcur.open(tmp_path / "a.pq"), VALUES)


@pytest.mark.parametrize(
    ("name", "unit", "count"),
    [
        ("cells.csv.gz", b"0,1,2,3,4,5,6,7\n", 2**18),
        ("spaced.txt.gz", b"0 1 2 3 4 5 6 7\n", 2**18),
        ("blank.csv.gz", b"\n", 2**21),
        ("line.csv.gz", b"x", 2**22),
        ("pairs.svm.gz", b"1 1:1 2:1 3:1 4:1\n", 2**17),
    ],
)
def test_text_that_fits_but_whose_table_would_not(write, refusal, monkeypatch, name, unit, count):
    monkeypatch.setattr(Notation, "values", lambda *_: pytest.fail("parsed"))
    with dask.config.set({"dcur.limits.table": "8 MiB"}):
        assert "dcur.limits.table" in refusal(write(name, gzip.compress(unit * count, 1)))


def test_links_that_lead_nowhere(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["values"] = np.eye(2)
        file["loop"], file["gone"] = h5py.SoftLink("/loop"), h5py.ExternalLink("gone.h5", "/a")
    np.testing.assert_array_equal(dcur.open(tmp_path / "a.h5"), np.eye(2))


def test_a_virtual_array_needs_its_files(tmp_path, refusal):
    with h5py.File(tmp_path / "part.h5", "w") as file:
        file["values"] = np.eye(2)
    layout = h5py.VirtualLayout((2, 2), float)
    layout[:] = h5py.VirtualSource("part.h5", "values", (2, 2))
    with h5py.File(tmp_path / "whole.h5", "w") as file:
        file.create_virtual_dataset("values", layout)
    np.testing.assert_array_equal(dcur.open(tmp_path / "whole.h5"), np.eye(2))
    (tmp_path / "part.h5").unlink()
    assert "part.h5, which is missing" in refusal(tmp_path / "whole.h5")
