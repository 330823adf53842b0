"""Stores behind URLs: a mock S3 on loopback, and fsspec's memory."""

import asyncio
import json
import logging
import threading
import traceback
import uuid
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from fsspec.implementations.memory import MemoryFileSystem
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem

import dcur
from dcur.store.export import export
from tests.engine.cluster.support import DCUR, HOST, VALUES, cube, local_cluster, run, tapped

pytestmark = pytest.mark.end_to_end

SECRET = "dummy-secret-for-tests"
LABELLED = cube().compute().assign_coords(band=list("abcdefghijklmnop"), height=2.0)


@pytest.fixture(autouse=True)
def _many_tasks():
    """Keep the cube's chunks apart, but do not make a block of each row of data in memory."""
    with dask.config.set({"dcur.blocks.smallest": "2 kB", "dcur.blocks.largest": 1}):
        yield


@pytest.fixture(scope="module")
def s3():
    """The storage options of a mock S3 with the bucket ``fits``."""
    server = ThreadedMotoServer(HOST, 0, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("NO_PROXY", HOST)
        server.start()
        try:
            endpoint = f"http://{HOST}:{server.get_host_and_port()[1]}"
            options = {"key": "dummy-key", "secret": SECRET, "endpoint_url": endpoint}
            fsspec.filesystem("s3", **options).mkdir("fits")
            cube().to_zarr("s3://fits/cube.zarr", storage_options=options, consolidated=False)
            yield options
        finally:
            server.stop()


@pytest.fixture(params=["memory", "s3", "file"])
def place(request, tmp_path):
    """A URL that is free, and its storage options."""
    folder = tmp_path if request.param == "file" else f"fits/{uuid.uuid4().hex}"
    options = request.getfixturevalue("s3") if request.param == "s3" else None
    return f"{request.param}://{folder}/fit.zarr", options


def files(url, options=None):
    filesystem, path = fsspec.url_to_fs(url, **(options or {}))
    filesystem.invalidate_cache()
    return {name.removeprefix(path): filesystem.cat_file(name) for name in filesystem.find(path)}


def assert_holds(url, fit, options=None):
    loaded = dcur.load(url, storage_options=options)
    xr.testing.assert_identical(loaded.reconstruct(), fit.reconstruct())
    plain = xr.open_zarr(url, storage_options=options)
    for name in "CUR":
        np.testing.assert_array_equal(plain[name], getattr(fit, name))


def test_save_load_and_overwrite(place):
    url, options = place
    first, second = dcur.cur(LABELLED.chunk(y=6), 3), dcur.cx(LABELLED.assign_coords(height=3), 2)
    with pytest.raises(dcur.InputError, match="does not exist"):
        dcur.load(url, storage_options=options)
    first.save(url, storage_options=options)
    assert_holds(url, first, options)
    names, loaded = set(files(url, options)), dcur.load(url, storage_options=options)
    with pytest.raises(dcur.InputError, match="overwrite=True"):
        second.save(url, storage_options=options)

    loaded.save(url, True, storage_options=options)
    xr.testing.assert_identical(loaded.C, first.C)
    second.save(url, True, storage_options=options)
    with pytest.raises(dcur.InputError, match="replaced"):
        loaded.C.compute()
    unconsolidated = xr.open_zarr(url, storage_options=options, consolidated=False)
    np.testing.assert_array_equal(unconsolidated.X, second.X)
    assert unconsolidated.height == 3
    assert "U" not in unconsolidated

    first.save(url, True, storage_options=options)
    assert_holds(url, first, options)
    assert len(files(url, options)) == len(names)


@pytest.mark.parametrize("stranger", ["", "/notes.txt", "/zarr.json", "store and notes"])
def test_only_a_dcur_store_is_overwritten(place, stranger):
    (url, options), fit = place, dcur.cur(VALUES, 2)
    if stranger == "store and notes":
        fit.save(url, storage_options=options)
        stranger = "/notes.txt"
    with fsspec.open(url + stranger, "w", **(options or {})) as file:
        file.write('{"zarr_format": 3, "node_type": "group"}')
    before = files(url, options)
    with pytest.raises(dcur.InputError, match=r"never overwritten|did not write"):
        fit.save(url, True, storage_options=options)
    assert files(url, options) == before


def test_a_neighbour_with_a_longer_name_is_left_alone(place):
    (url, options), fit = place, dcur.cur(VALUES, 2)
    fit.save(url + "2", storage_options=options)
    fit.save(url, storage_options=options)
    fit.save(url, True, storage_options=options)
    assert_holds(url + "2", fit, options)


class History(dict):
    """The files of a memory file system, with a copy from after every change."""

    def __init__(self):
        self.states = []

    def __setitem__(self, name, file):
        super().__setitem__(name, file)
        self.states.append(dict(self))

    def __delitem__(self, name):
        super().__delitem__(name)
        self.states.append(dict(self))


@pytest.mark.parametrize("replacing", [False, True])
def test_a_save_killed_at_any_moment_leaves_a_whole_result(replacing, monkeypatch):
    url, history = "memory://fit.zarr", History()
    # Equal shapes, so that a mixture of the two would load.
    old, new, later = (
        dcur.cur(VALUES[::step] * scale, 2) for step, scale in [(1, 1), (-1, 2), (2, 3)]
    )
    monkeypatch.setattr(MemoryFileSystem, "store", history)
    if replacing:
        old.save(url)
        history.states.clear()
    new.save(url, overwrite=True)
    outcomes = []
    for state in history.states:
        monkeypatch.setattr(MemoryFileSystem, "store", dict(state))
        try:
            outcomes.append(
                new if dcur.load(url).indices["dim_0"][0] == new.indices["dim_0"][0] else old
            )
        except dcur.InputError:
            outcomes.append(None)
        else:
            assert_holds(url, outcomes[-1])
        if len(outcomes) % 4 == 0:
            later.save(url, overwrite=True)
            assert_holds(url, later)
            assert len(files(url)) == len(history)
    switch = outcomes.index(new)
    assert switch > 5
    assert outcomes == [old if replacing else None] * switch + [new] * (len(outcomes) - switch)


def test_a_save_that_fails_leaves_the_old_files_and_can_be_repeated(place):
    (url, options), armed = place, []
    dcur.cur(VALUES, 2).save(url, storage_options=options)
    before = set(files(url, options))
    fit = dcur.cur(LABELLED.chunk().map_blocks(lambda block: block * (1 / 0 if armed else 1)), 3)
    armed.append(True)
    with pytest.raises(ZeroDivisionError):
        fit.save(url, True, storage_options=options)
    assert set(files(url, options)) - {"/dcur_saving"} == before
    assert_holds(url, dcur.cur(VALUES, 2), options)

    with pytest.raises(ZeroDivisionError):
        fit.save(url + "2", storage_options=options)
    armed.clear()
    fit.save(url + "2", storage_options=options)
    assert_holds(url + "2", fit, options)


def test_a_second_save_is_refused_or_stops_the_first():
    url, armed, second = f"memory://{uuid.uuid4().hex}.zarr", [], dcur.cur(VALUES, 2)

    def interfere(block_id):
        if armed:
            with pytest.raises(dcur.InputError, match="still running"):
                second.save(url)
            second.save(url, overwrite=True)

    first = dcur.cur(tapped(cube(-1), interfere), 3)
    armed.append(True)
    with pytest.raises(dcur.InputError, match="another save took it over"):
        first.save(url)
    assert_holds(url, second)


def hold_back(monkeypatch, key, meanwhile):
    """Let the first upload of ``key`` reach the server only after ``meanwhile`` has run."""
    send, waiting = S3FileSystem._call_s3, [meanwhile]

    async def send_late(self, method, *args, **request):
        if method == "put_object" and request["Key"].endswith(key) and waiting:
            await asyncio.to_thread(waiting.pop())
        return await send(self, method, *args, **request)

    monkeypatch.setattr(S3FileSystem, "_call_s3", send_late)


@pytest.mark.parametrize(
    ("slow", "replacing"),
    [
        ("/C/c/0/0/0", False),
        ("/X/0.0", True),
        ("fit.zarr/zarr.json", True),
        ("fit.zarr/zarr.json", False),
    ],
)
def test_a_write_that_arrives_after_a_later_save_changes_nothing(s3, slow, replacing, monkeypatch):
    url = f"s3://fits/{uuid.uuid4().hex}/fit.zarr"
    # Equal shapes, so that a mixture of the two would load.
    earlier, later = dcur.cx(VALUES, 2), dcur.cx(VALUES[::-1, :, ::-1] * 2, 2)
    if replacing:
        earlier.save(url, storage_options=s3)

    hold_back(monkeypatch, slow, partial(later.save, url, True, storage_options=s3))
    with pytest.raises(dcur.InputError, match="another save took it over"):
        earlier.save(url, replacing, storage_options=s3)
    loaded = dcur.load(url, storage_options=s3)
    xr.testing.assert_identical(loaded.C, later.C)
    xr.testing.assert_identical(loaded.X, later.X)


def test_of_two_saves_that_both_find_the_place_free_one_is_refused(s3, monkeypatch):
    url = f"s3://fits/{uuid.uuid4().hex}.zarr"
    winner = dcur.cx(VALUES * 2, 2)

    hold_back(monkeypatch, "dcur_saving", partial(winner.save, url, storage_options=s3))
    with pytest.raises(dcur.InputError, match="overwrite=True"):
        dcur.cx(VALUES, 2).save(url, storage_options=s3)
    xr.testing.assert_identical(dcur.load(url, storage_options=s3).C, winner.C)


def test_a_lost_chunk_is_noticed(place):
    url, options = place
    dcur.cur(VALUES, 2).save(url, storage_options=options)
    loaded = dcur.load(url, storage_options=options)
    filesystem, path = fsspec.url_to_fs(url, **(options or {}))
    filesystem.rm(f"{path}/C/c/0/0/0")
    with pytest.raises(dcur.InputError, match="is missing"):
        loaded.C.compute()
    with pytest.raises(dcur.InputError, match="C lacks some of its chunks"):
        dcur.load(url, storage_options=options)


def test_an_export_is_ordinary_zarr(place):
    url, options = place
    for scale in (1, 2):
        export(LABELLED.chunk(y=6) * scale, url, True, options)
        np.testing.assert_array_equal(dcur.open(url, storage_options=options), VALUES * scale)
        np.testing.assert_array_equal(
            zarr.open_array(f"{url}/cube", mode="r", storage_options=options), VALUES * scale
        )


def test_loading_from_a_web_server_that_lists_nothing(tmp_path, monkeypatch):
    class Unlisted(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            self.send_error(403)

    monkeypatch.setenv("NO_PROXY", HOST)
    fit = dcur.cur(VALUES, 2)
    fit.save(tmp_path / "fit.zarr")
    with ThreadingHTTPServer((HOST, 0), partial(Unlisted, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://{HOST}:{server.server_port}/fit.zarr"
            xr.testing.assert_identical(dcur.load(url).C, fit.C)
            with pytest.raises(dcur.InputError, match="cannot be written"):
                fit.save(url, overwrite=True)
        finally:
            server.shutdown()


def test_s3_round_trip_on_workers_shows_no_secret(s3, caplog):
    url, expected = "s3://fits/workers.zarr", dcur.cur(cube(), 4)
    caplog.set_level(logging.INFO)
    # Started here, so that the workers too are kept from looking for instance metadata.
    with local_cluster(1, silence_logs=logging.INFO) as cluster, Client(cluster) as client:
        fit = dcur.cur(dcur.open("s3://fits/cube.zarr", chunks=(6, 10, 16), storage_options=s3), 4)
        for _ in range(2):
            fit.save(url, True, storage_options=s3)
        loaded = dcur.load(url, storage_options=s3)
        np.testing.assert_allclose(loaded.reconstruct(), expected.reconstruct())
        stored = files(url, s3)
        fsspec.filesystem("s3", **s3).rm(url, recursive=True)
        with pytest.raises(dcur.InputError, match="removed"):
            loaded.measure_error(cube())
        logs = client.get_worker_logs(), client.get_scheduler_logs(), client.get_events()
    assert "Compute Failed" in str(logs)
    for credential in (SECRET, s3["key"]):
        assert credential not in f"{logs} {caplog.text} {fit.provenance} {loaded!r} {stored}"


@pytest.mark.parametrize("url", ["s3://no-such-bucket/a.zarr", f"s3://me:{SECRET}@fits/a.zarr"])
def test_errors_name_the_place_and_no_secret(s3, url):
    for action in (dcur.cur(VALUES, 2).save, dcur.load):
        with pytest.raises(dcur.InputError, match=r"s3://[a-z-]+/a\.zarr") as caught:
            action(url, storage_options=s3)
        assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("url", ["nowhere://a.zarr", "memory://fit[1].zarr"])
def test_urls_that_cannot_be_written(url):
    with pytest.raises(dcur.InputError, match=r"Check the URL|cannot hold"):
        dcur.cur(VALUES, 2).save(url)


def test_the_command_line_on_s3(s3):
    flags = [f"--storage-option={key}={value}" for key, value in s3.items()]
    source, fit, out = (f"s3://fits/{name}.zarr" for name in ("cube", "cli", "out"))
    runs = [
        run([*DCUR, "fit", source, "--rank", 4, "-o", fit, "--json", *flags]),
        run([*DCUR, "info", fit, "--json", *flags]),
        run([*DCUR, "reconstruct", fit, "-o", out, *flags]),
    ]
    assert [ran.returncode for ran in runs] == [0, 0, 0]
    assert json.loads(runs[0].stdout) == json.loads(runs[1].stdout)
    assert not any(SECRET in ran.stdout + ran.stderr for ran in runs)
    expected = dcur.cur(cube(), 4).reconstruct()
    np.testing.assert_allclose(xr.open_zarr(out, storage_options=s3).cube, expected)
