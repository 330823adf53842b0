"""The direct path gives what Zarr gives, and refuses what Zarr refuses."""

import asyncio
import pickle
import tempfile
from pathlib import Path

import fsspec
import numcodecs
import numpy as np
import pytest
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr import codecs

import dcur
from dcur.engine.reading import buffers
from dcur.engine.reading.buffers import Buffers
from dcur.engine.reading.zarr_bytes import folder_of
from dcur.engine.reading.zarr_direct import DirectArray

DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "i8", "f2", "f4", "f8", "c8", "c16"]
FORMAT_2 = [
    None,
    *(numcodecs.get_codec({"id": n}) for n in ("zstd", "blosc", "lz4", "gzip", "zlib")),
]
FORMAT_3 = [
    [],
    [codecs.ZstdCodec()],
    [codecs.ZstdCodec(checksum=True)],
    [codecs.BloscCodec(cname="lz4", shuffle="bitshuffle")],
    [codecs.GzipCodec()],
]
WHOLE = (slice(None), slice(None))


@st.composite
def layouts(draw):
    """The arguments of ``zarr.create_array``."""
    ndim = draw(st.integers(1, 3))
    shape, chunks = (draw(st.tuples(*[st.integers(1, most)] * ndim)) for most in (9, 4))
    dtype = np.dtype(draw(st.sampled_from(DTYPES)))
    fill = draw(st.sampled_from([0, 1, np.nan] if dtype.kind == "f" else [0, 1]))
    options = {"shape": shape, "chunks": chunks, "dtype": dtype, "fill_value": dtype.type(fill)}
    separator, is_big = draw(st.sampled_from("./")), draw(st.booleans())
    if draw(st.integers(0, 2)) == 0:
        return options | {
            "zarr_format": 2,
            "dtype": dtype.newbyteorder(">" if is_big else "<"),
            "order": draw(st.sampled_from("CF")),
            "compressors": draw(st.sampled_from(FORMAT_2)),
            "chunk_key_encoding": {"name": "v2", "separator": separator},
        }
    if draw(st.booleans()):
        options["filters"] = [codecs.TransposeCodec(order=draw(st.permutations(range(ndim))))]
    if draw(st.booleans()):
        shard = tuple(size * draw(st.integers(1, 3)) for size in chunks)
        end = draw(st.sampled_from(["start", "end"]))
        options["shards"] = {"shape": shard, "index_location": end}
    checksum = [codecs.Crc32cCodec()] * draw(st.booleans())
    keys = draw(st.sampled_from(["default", "v2"]))
    return options | {
        "serializer": codecs.BytesCodec(endian="big" if is_big else "little"),
        "compressors": draw(st.sampled_from(FORMAT_3)) + checksum,
        "chunk_key_encoding": {"name": keys, "separator": separator},
    }


def boxes(shape):
    def along(length):
        ends = st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True)
        return ends.map(lambda pair: slice(*sorted(pair)))

    return st.tuples(*map(along, shape))


class WithoutPipeline:
    """A Zarr array that only tells about itself."""

    def __init__(self, array):
        self._array = array

    def __getattr__(self, name):
        return getattr(self._array, name)


@settings(max_examples=120)
@given(layouts(), st.booleans(), st.data())
def test_both_paths_give_the_same_values(options, is_local, data):
    with tempfile.TemporaryDirectory() as folder:
        array = zarr.create_array(folder if is_local else {}, name="a/b", **options)
        written = data.draw(boxes(array.shape))  # the other chunks stay absent
        values = np.random.default_rng(0).random(array.shape) * 100
        array[written] = values[written].astype(array.dtype)
        direct = DirectArray(WithoutPipeline(array))
        for box in data.draw(boxes(array.shape)), (slice(None),) * array.ndim:
            np.testing.assert_array_equal(direct[box], array[box], strict=True)


def stored(folder, side=8, **options):
    values = np.random.default_rng(0).random((2 * side, side), "f4")
    options = {"shape": values.shape, "chunks": (side, side), "dtype": "f4", **options}
    array = zarr.create_array(folder, **options)
    array[:] = values
    files = (path for path in Path(folder).rglob("[0-9]*") if path.is_file())
    return array, values, max(files)


@pytest.mark.parametrize("side", [4, 16, 200, 900])  # each has another header in Zstandard
def test_chunks_are_decoded_in_place(side, tmp_path, monkeypatch):
    array, values, _ = stored(tmp_path, side)
    decode = numcodecs.Zstd.decode
    monkeypatch.setattr(numcodecs.Zstd, "decode", lambda self, buf, out: decode(self, buf, out))
    with Buffers().in_use():
        np.testing.assert_array_equal(DirectArray(array)[WHOLE], values)


@pytest.mark.parametrize(
    "options",
    [
        *({"zarr_format": 2, "compressors": codec} for codec in FORMAT_2),
        *({"compressors": steps} for steps in FORMAT_3),
        {"chunks": (4, 4), "shards": (8, 8)},
    ],
)
@pytest.mark.parametrize("damage", ["cut", "emptied", "of a smaller chunk"])
def test_a_corrupt_chunk_is_an_error(options, damage, tmp_path):
    array, _, file = stored(tmp_path / "a", **options)
    if damage == "of a smaller chunk":
        file.write_bytes(stored(tmp_path / "b", **options, dtype="f2")[2].read_bytes())
    else:
        file.write_bytes(file.read_bytes()[: -9 if damage == "cut" else 0])
    with pytest.raises(Exception):  # noqa: B017, PT011  (each codec has its own)
        DirectArray(array)[WHOLE]


@pytest.mark.parametrize("compressors", [[codecs.Crc32cCodec()], FORMAT_3[2]])
def test_a_checksum_catches_one_wrong_bit(compressors, tmp_path):
    array, _, file = stored(tmp_path, compressors=compressors)
    content = bytearray(file.read_bytes())
    content[100] ^= 1
    file.write_bytes(content)
    with pytest.raises(RuntimeError, match="checksum"):
        DirectArray(array)[WHOLE]


def test_other_codecs_and_other_indices_are_left_to_zarr(tmp_path):
    array, values, _ = stored(tmp_path / "a", zarr_format=2, filters=[numcodecs.Shuffle(4)])
    assert not DirectArray(array).is_direct
    np.testing.assert_array_equal(DirectArray(array)[WHOLE], values)
    direct = pickle.loads(pickle.dumps(DirectArray(stored(tmp_path / "b")[0])))
    for key in np.s_[3], np.s_[::2, :], np.s_[2:2, :], np.s_[..., 1], np.s_[[1, 9], :]:
        np.testing.assert_array_equal(direct[key], values[key])


def test_absent_chunks_are_reported(tmp_path):
    array, _, file = stored(tmp_path)
    file.unlink()
    calls = []
    direct = DirectArray(array, lambda: calls.append(1))
    direct[:8, :]
    assert not calls
    assert not direct[8:, :].any()
    assert calls == [1]


def test_a_buffer_is_used_again_only_after_its_last_view():
    def address(array):
        return array.__array_interface__["data"][0]

    with Buffers().in_use():
        first = buffers.empty((512, 512), "f4")
        place, view = address(first), first.T[3:].reshape(-1, 512)[:, ::2]
        del first
        second = buffers.empty((512, 512), "f4")
        assert address(second) != place
        del view
        assert address(buffers.empty((500, 512), "i4")) == place


@pytest.mark.parametrize("options", [{}, {"chunks": (700, 350), "shards": (1400, 700)}])
def test_large_chunks_which_are_mapped(options, tmp_path):
    array, values, _ = stored(tmp_path, 700, **{"dtype": "f8", "compressors": [], **options})
    np.testing.assert_array_equal(DirectArray(array)[WHOLE], values)
    np.testing.assert_array_equal(DirectArray(array)[700:, 350:], values[700:, 350:])


def through_fsspec(path, **options):
    files = AsyncFileSystemWrapper(fsspec.filesystem("file"))
    files.asynchronous = True
    return zarr.open_array(zarr.storage.FsspecStore(files, True, path, **options), mode="r")


@pytest.mark.parametrize("spelling", ["{}/a", "file://{}/a/", "local://{}/a", "~/a", "a"])
def test_every_spelling_of_a_local_path(spelling, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    _, values, _ = stored(tmp_path / "a")
    array = through_fsspec(spelling.format(tmp_path))
    assert Path(folder_of(array.store_path)) == tmp_path / "a"
    np.testing.assert_array_equal(DirectArray(WithoutPipeline(array))[WHOLE], values)


def test_the_store_decides_what_is_absent(tmp_path):
    array, _, file = stored(tmp_path)
    file.unlink()
    with pytest.raises(FileNotFoundError):
        DirectArray(through_fsspec(str(tmp_path), allowed_exceptions=()))[WHOLE]
    file.mkdir()
    np.testing.assert_array_equal(DirectArray(array)[WHOLE], array[WHOLE])


@pytest.mark.skipif(not hasattr(zarr.errors, "ChunkNotFoundError"), reason="needs Zarr 3.2")
@pytest.mark.parametrize("options", [{}, {"chunks": (4, 4), "shards": (8, 8)}])
def test_a_lost_chunk_is_refused_where_zarr_is_told_to(options, tmp_path):
    _, values, file = stored(tmp_path, **options)
    file.unlink()
    with zarr.config.set({"array.read_missing_chunks": False}):
        direct = DirectArray(zarr.open_array(tmp_path))
        opened = dcur.open(tmp_path)
    np.testing.assert_array_equal(direct[:8, :], values[:8])
    with pytest.raises(zarr.errors.ChunkNotFoundError):
        direct[WHOLE]
    with pytest.raises(dcur.InputError, match="a chunk is lost"):
        dcur.cx(opened, 2)


def test_shards_are_read_if_numcodecs_lacks_their_checksum(tmp_path, monkeypatch):
    array, values, _ = stored(tmp_path, chunks=(4, 4), shards=(8, 8))
    monkeypatch.delattr(numcodecs.checksum32, "CRC32C")
    np.testing.assert_array_equal(DirectArray(array)[WHOLE], values)


@pytest.mark.parametrize("options", [{}, {"chunks": (4, 4), "shards": (8, 8)}])
def test_another_class_under_a_standard_name_is_left_to_zarr(options, tmp_path):
    class Other(codecs.GzipCodec):
        pass

    usual, _, _ = stored(tmp_path / "a", compressors=[codecs.GzipCodec()], **options)
    other, _, _ = stored(tmp_path / "b", compressors=[Other()], **options)
    assert DirectArray(usual).is_direct
    assert not DirectArray(other).is_direct
    with zarr.config.set({"codec_pipeline.path": "elsewhere.Pipeline"}):
        assert not DirectArray(usual).is_direct


def test_a_limit_on_requests_is_kept():
    under_way = [0]

    class Counting(zarr.storage.MemoryStore):
        async def get(self, *args, **kwargs):
            under_way.append(under_way[-1] + 1)
            await asyncio.sleep(0.002)
            under_way.append(under_way[-1] - 1)
            return await super().get(*args, **kwargs)

    array = zarr.create_array(Counting(), shape=(8, 2), chunks=(1, 1), dtype="f4")
    under_way[:] = [0]
    with zarr.config.set({"async.concurrency": 2}):
        DirectArray(array)[WHOLE]
    assert 1 <= max(under_way) <= 2
