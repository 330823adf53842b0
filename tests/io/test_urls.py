import pickle
import traceback
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
from fsspec import register_implementation
from fsspec.implementations.memory import MemoryFileSystem
from moto.server import ThreadedMotoServer
from numpy.testing import assert_array_equal
from s3fs import S3FileSystem
from spectral.io import envi

import dcur

SECRET = "dummy-secret-for-tests"
VALUES = np.random.default_rng(0).normal(size=(6, 7))
NAMES = (
    "a.npy a.npz a.mat a.mtx a.csv a.xlsx a.parquet a.tif a.hdr a.img a.zarr store 3.nc 4.nc a.h5"
)


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    """Storage options for a mock S3 on loopback that holds VALUES in every format."""
    folder = tmp_path_factory.mktemp("bucket")
    data = xr.DataArray(VALUES, {"time": np.arange(6)}, ("time", "x"), "v")
    frame = pd.DataFrame(VALUES, columns=list("abcdefg"))
    np.save(folder / "a.npy", VALUES)
    np.savez(folder / "a.npz", VALUES)
    scipy.io.savemat(folder / "a.mat", {"a": VALUES})
    scipy.io.mmwrite(folder / "a.mtx", VALUES)
    frame.to_csv(folder / "a.csv")
    frame.to_excel(folder / "a.xlsx")
    frame.to_parquet(folder / "a.parquet")
    tifffile.imwrite(folder / "a.tif", VALUES, compression="zlib")
    envi.save_image(str(folder / "a.hdr"), VALUES)
    data.to_zarr(folder / "a.zarr", consolidated=False)
    data.to_dataset().to_zarr(folder / "store", zarr_format=2)
    data.to_netcdf(folder / "3.nc", format="NETCDF3_CLASSIC")
    data.to_netcdf(folder / "4.nc")
    data.to_netcdf(folder / "a.h5")
    data[:2].to_netcdf(folder / "part1.nc")
    data[2:].to_netcdf(folder / "part2.nc")
    (folder / "terms.txt").write_text("\n".join("abcdefg"))
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server.start()
        try:
            endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
            options = {"key": "dummy-key", "secret": SECRET, "endpoint_url": endpoint}
            filesystem = S3FileSystem(**options)
            filesystem.mkdir("readers")
            filesystem.put(f"{folder}/", "readers/", recursive=True)
            yield options
        finally:
            server.stop()


@pytest.mark.parametrize("name", [*NAMES.split(), "part*.nc"])
def test_every_format_from_s3(bucket, name):
    opened = dcur.open(f"s3://readers/{name}", chunks=4, storage_options=bucket)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(opened)).squeeze(), VALUES, rtol=1e-14)
    described = dcur.io.describe(f"s3://readers/{name}", storage_options=bucket)
    assert SECRET not in f"{opened!r} {opened.encoding} {described} {dict(opened.data.dask)}"


def test_labels_and_missing_files_on_s3(bucket, refusal):
    labels = {"term": "s3://readers/terms.txt"}
    opened = dcur.open("s3://readers/a.npy", labels=labels, storage_options=bucket)
    assert_array_equal(opened.sel(term="c"), VALUES[:, 2])
    for name in ("b.npy", "b.zarr"):
        assert f"{name}: no such file" in refusal(f"s3://readers/{name}", storage_options=bucket)


def test_a_signed_http_url(bucket, refusal):
    filesystem = S3FileSystem(**bucket)
    assert_array_equal(dcur.open(filesystem.url("readers/a.npy"), chunks=4), VALUES)
    assert "?" not in refusal(filesystem.url("readers/b.npy"))


def test_files_in_a_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive, archive.open("a.npy", "w") as file:
        np.save(file, VALUES)
    assert_array_equal(dcur.open(f"zip://*.npy::{tmp_path}/a.zip", chunks=4), VALUES)


class Indiscreet(MemoryFileSystem):
    """Quotes its URL and its options in errors, as some clients do."""

    protocol = "indiscreet"

    def info(self, path, **kwargs):
        raise PermissionError(
            f"indiscreet://me:{SECRET}2@host/a?token={SECRET}3 {self.storage_options}"
        )


def test_credentials_stay_out_of_errors():
    register_implementation("indiscreet", Indiscreet, clobber=True)
    url = f"indiscreet://me:{SECRET}2@host/a.npy?token={SECRET}3"
    with pytest.raises(dcur.InputError, match=r"indiscreet://host/a\.npy: access was") as caught:
        dcur.open(url, storage_options={"client": {"password": SECRET}})
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.end_to_end
def test_what_another_program_wrote_to_s3_is_seen(bucket, tmp_path):
    other = S3FileSystem(**bucket, skip_instance_cache=True)
    for day in (1, 2):
        other.pipe(f"readers/days/{day}.csv", b"a,b\n1,2\n")
        assert len(dcur.open("s3://readers/days/*.csv", storage_options=bucket)) == day
    other.pipe("readers/days/1.csv", b"a,b\n1,2\n3,4\n")
    assert len(dcur.open("s3://readers/days/1.csv", storage_options=bucket)) == 2
    for name in ("old", "new"):
        xr.Dataset({name: (("t", "x"), VALUES)}).to_zarr(tmp_path / name, consolidated=False)
        other.put(f"{tmp_path / name}/", "readers/growing.zarr/", recursive=True)
        opened = dcur.open("s3://readers/growing.zarr", name, storage_options=bucket)
        assert_array_equal(opened, VALUES)
