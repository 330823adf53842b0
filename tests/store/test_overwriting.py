"""Overwriting removes only what dcur wrote, keeps permissions, and shows in a loaded result."""

import os
import stat
import uuid
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import dcur
from dcur.store import digest
from dcur.store.export import export
from dcur.store.staging import staged
from tests.support import low_rank

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

DATA = xr.DataArray(low_rank((6, 8), 3, noise=0.1), {"band": np.arange(8)}, ("site", "band"), "C")
NOTES = xr.Dataset({"notes": ("band", np.arange(8.0))})
WRITERS = {
    "result": lambda path: dcur.cx(DATA, 2).save(path, overwrite=True),
    "export": lambda path: export(DATA, path, True),
}


def add_file(name):
    def add(path):
        with fsspec.open(f"{path}/{name}", "w") as file:
            file.write("keep")

    return add


def add_array_attribute(path, *, consolidate=False):
    zarr.open_array(f"{path}/C", mode="r+").attrs["checked"] = "yes"
    if consolidate:
        zarr.consolidate_metadata(path)


ADDITIONS = {
    "group": lambda path: NOTES.to_zarr(path, group="mine"),
    "variable": lambda path: NOTES.to_zarr(path, mode="a"),
    "unconsolidated variable": lambda path: NOTES.to_zarr(path, mode="a", consolidated=False),
    "coordinate": lambda path: NOTES.set_coords("notes").to_zarr(path, mode="a"),
    "hidden file": add_file(".notes"),
    "file in an array": add_file("C/notes.txt"),
    "file among the chunks": add_file("C/c/0/0.bak"),
    "attribute": lambda path: zarr.open_group(path, mode="r+").attrs.update(checked="yes"),
    "attribute of an array": add_array_attribute,
    "consolidated attribute": lambda path: add_array_attribute(path, consolidate=True),
}


@pytest.fixture(params=["disk", "url"])
def path(request, tmp_path):
    return f"{tmp_path if request.param == 'disk' else f'memory://{uuid.uuid4().hex}'}/out.zarr"


def files(path):
    filesystem, root = fsspec.url_to_fs(path)
    return {name: filesystem.cat_file(name) for name in filesystem.find(root)}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("addition", ADDITIONS)
def test_what_a_user_added_is_never_deleted(writer, addition, path):
    WRITERS[writer](path)
    ADDITIONS[addition](path)
    before = files(path)
    with pytest.raises(dcur.InputError, match=r"did not write|never overwritten"):
        WRITERS[writer](path)
    assert files(path) == before


def test_what_is_added_during_the_save_is_kept_too(path):
    armed = []

    def read(chunk):
        if armed:
            add_file("notes.txt")(path)
        return chunk

    fit = dcur.cx(DATA.chunk().data.map_blocks(read), 2)
    fit.save(path)
    armed.append(True)
    with pytest.raises(dcur.InputError, match=r"notes\.txt"):
        fit.save(path, overwrite=True)
    assert b"keep" in files(path).values()


def test_a_link_to_a_folder_is_kept(tmp_path):
    WRITERS["result"](tmp_path / "fit.zarr")
    (tmp_path / "fit.zarr" / "source").symlink_to(tmp_path)
    with pytest.raises(dcur.InputError, match="'source', which dcur did not write"):
        WRITERS["result"](tmp_path / "fit.zarr")


def test_a_damaged_store_can_be_replaced(tmp_path):
    path = tmp_path / "fit.zarr"
    WRITERS["result"](path)
    (path / "C" / "c" / "0" / "0").unlink()
    (path / "X" / "zarr.json").write_text("{")
    WRITERS["result"](path)
    assert dcur.load(path).C.notnull().all()


def modes(top):
    return {(p.is_dir(), stat.S_IMODE(p.stat().st_mode)) for p in [top, *top.rglob("*")]}


@pytest.mark.parametrize(("folders", "others"), [(0o700, 0o600), (0o2770, 0o660), (0o555, 0o444)])
def test_permissions_are_kept_also_for_new_arrays(folders, others, tmp_path):
    path = tmp_path / "fit.zarr"
    dcur.cx(DATA, 2).save(path)
    for member in [path, *path.rglob("*")]:
        member.chmod(folders if member.is_dir() else others)
    dcur.cur(DATA, 2).save(path, overwrite=True)
    assert modes(path) == {(True, folders), (False, others)}
    assert list(tmp_path.iterdir()) == [path]


def test_a_private_store_is_private_while_it_is_written(tmp_path):
    path, seen = tmp_path / "fit.zarr", []

    def read(chunk):
        seen.extend(stat.S_IMODE(draft.stat().st_mode) for draft in tmp_path.glob(".*.partial"))
        return chunk

    fit = dcur.cx(DATA.chunk().data.map_blocks(read), 2)
    path.mkdir(0o700)
    fit.save(path)
    assert seen == [0o700]


def test_a_file_keeps_its_mode_and_group(tmp_path):
    path, groups = tmp_path / "out.nc", os.getgroups()
    export(DATA, str(path), False)
    group = 1234 if os.geteuid() == 0 else groups[-1]
    os.chown(path, -1, group)
    path.chmod(0o640)
    export(DATA * 2, str(path), True)
    assert (stat.S_IMODE(path.stat().st_mode), path.stat().st_gid) == (0o640, group)


def test_without_overwrite_a_file_that_appears_at_the_last_moment_stays(tmp_path, monkeypatch):
    target = tmp_path / "out"
    monkeypatch.setattr(
        "dcur.store.staging.inherit_permissions", lambda *_: target.write_text("theirs")
    )
    with pytest.raises(dcur.InputError, match="exists"), staged(target, False, Path.stat) as draft:
        draft.write_text("ours")
    assert target.read_text() == "theirs"


def test_a_replacement_that_differs_only_in_its_slabs_is_noticed(path):
    # Negating a fiber changes neither the choice, nor X, nor the error.
    first, second = dcur.cx(DATA, 2), dcur.cx(DATA * np.array([-1, 1, 1, 1, 1, 1])[:, None], 2)
    np.testing.assert_array_equal(first.X, second.X)
    first.save(path)
    loaded = dcur.load(path)
    second.save(path, overwrite=True)
    with pytest.raises(dcur.InputError, match="replaced"):
        loaded.C.compute()


def test_the_lazy_factor_of_a_completion_notices_a_lost_chunk(tmp_path):
    dcur.complete(DATA, 2).save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    (tmp_path / "fit.zarr" / "factor" / "c" / "0" / "0").unlink()
    with pytest.raises(dcur.InputError, match="damaged"):
        loaded.reconstruct().compute()


@pytest.mark.parametrize("dtype", ["?", "i2", "f4", ">f8", "c16"])
def test_a_digest_depends_on_the_values_and_not_on_the_chunks(dtype):
    values = (np.arange(60).reshape(3, 4, 5) % 7).astype(dtype)

    def of(*parts):
        return digest.digest([digest.share(*part) for part in parts], values.shape, values.dtype)

    whole = of((values, (0, 0, 0)))
    assert whole == of((values[:, :1], (0, 0, 0)), (values[:, 1:], (0, 1, 0)))
    assert whole != of((values[::-1], (0, 0, 0)))
