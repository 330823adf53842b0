"""Every command refuses a bad output before it reads anything, and changes no file."""

import itertools
import os
import shutil
import sys
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr

import dcur
from tests.cli.commands import FLAGS, OUTPUTS, SIDE_FILES, invoke
from tests.support import low_rank

LINES = {
    "fit": "fit {input} --rank 2",
    "summarize": "summarize {input} --output summary.zarr",  # a later --output takes its place
    "complete": "complete {input} --rank 2",
    "sensors": "sensors {input} -n 2 --dim 0",
    "representatives": "representatives {input} -n 2",
    "reconstruct": "reconstruct {store}",
    "pick": "pick {store} {input}",
    "predict": "predict {store} {input} --output predicted.nc",
    "report": "report {store}",
    "demo": "demo",
}
EVERY_OUTPUT = [(name, flag) for name, flags in OUTPUTS.items() for flag in flags]
EXPORTS = [(name, flag) for name, flag in EVERY_OUTPUT if OUTPUTS[name][flag].endswith(".nc")]
REPORTS = [(name, flag) for name, flag in EVERY_OUTPUT if OUTPUTS[name][flag] == "out.html"]
# The demo reads no file, and has rules of its own for what it replaces.
READING_FILES = [(name, flag) for name, flag in EVERY_OUTPUT if name != "demo"]
MAY_EXTEND = {("--keep", "out.zarr"), ("--keep", "picks.csv"), ("--update", "out.zarr")}


class WorkBegan(Exception):
    """A command has accepted its outputs."""


def each(pairs):
    return pytest.mark.parametrize(("name", "flag"), pairs)


def line_of(name, flag, path, input="in.npy", store="fit.zarr"):
    return f"{LINES[name].format(input=input, store=store)} {flag} {path}"


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """Return a folder with an earlier output of every kind, which --overwrite may replace."""
    from dcur.plot.report import OPENING

    folder = tmp_path_factory.mktemp("earlier")
    data = xr.DataArray(low_rank((9, 6), 2), dims=("time", "site"), name="heat")
    np.save(folder / "in.npy", data)
    tables = f"--table {folder}/picks.csv --alternatives {folder}/others.csv"
    invoke(f"fit {folder}/in.npy --rank 2 -o {folder}/out.zarr {tables}")
    for name in ("out.nc", "errors.nc", "out.csv", "weights.csv", "quality.csv"):
        dcur.export(data, folder / name)
    dcur.export(xr.Dataset({"heat": data, "wind": 2 * data}), folder / "both.zarr")
    (folder / "out.html").write_text(OPENING)
    return folder


@pytest.fixture
def files(earlier, tmp_path, monkeypatch):
    shutil.copytree(earlier, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_work(files, monkeypatch):
    """Make the first step of any work raise WorkBegan."""

    def begin(*arguments, **options):
        raise WorkBegan

    for name in ("open", "progress", "cur"):
        monkeypatch.setattr(dcur, name, begin)
    monkeypatch.setattr(dcur.datasets, "indian_pines", lambda: None)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refused(no_work):
    """Return a check that some lines are refused before any work, with no change to any file."""

    def refused(message, *lines):
        before = snapshot()
        for line in lines:
            with pytest.raises(dcur.InputError, match=message):
                invoke(line)
        assert snapshot() == before

    return refused


def assert_accepted(line):
    with pytest.raises(WorkBegan):
        invoke(line)


def test_every_command_that_writes_is_here():
    assert set(LINES) == set(OUTPUTS) == {name for name in FLAGS if "--overwrite" in FLAGS[name]}


@each(EVERY_OUTPUT)
def test_an_earlier_output_needs_overwrite(name, flag, refused):
    line = line_of(name, flag, OUTPUTS[name][flag])
    refused("--overwrite", line)
    assert_accepted(f"{line} --overwrite")


@each(EVERY_OUTPUT)
def test_a_folder_of_other_files_is_never_replaced(name, flag, refused):
    path = Path("mine", OUTPUTS[name][flag])
    path.mkdir(parents=True)
    (path / "notes.txt").write_text("mine")
    refused("Choose another path", f"{line_of(name, flag, path)} --overwrite")


@each(READING_FILES)
def test_the_input_is_never_replaced(name, flag, refused):
    path = OUTPUTS[name][flag]
    os.symlink(path, f"link-{path}")
    spellings = [
        path,
        f"./{path}",
        f"file://{Path(path).resolve()}",
        f"link-{path}",
        f"*{path[1:]}",
    ]
    roles = [role for role in ("input", "store") if role in LINES[name]]
    lines = [
        f"{line_of(name, flag, path, **{role: spelling})} --overwrite"
        for role, spelling in itertools.product(roles, spellings)
    ]
    refused("is the input", *lines)


@each(READING_FILES)
def test_a_side_file_is_never_replaced(name, flag, refused):
    path = OUTPUTS[name][flag]
    lines = []
    for side in sorted(SIDE_FILES.keys() & FLAGS[name]):
        line = f"{line_of(name, flag, path)} {side} {SIDE_FILES[side].format(path)} --overwrite"
        if (side, path) in MAY_EXTEND:
            assert_accepted(line)
        else:
            lines.append(line)
    refused("is the input", *lines, f"{line_of(name, flag, path, path, path)} --overwrite")


@each(EXPORTS)
def test_a_folder_that_holds_the_input_is_never_replaced(name, flag, refused):
    line = line_of(name, flag, "both.zarr", "both.zarr/heat", "both.zarr/heat")
    refused("is the input", f"{line} --overwrite")


@each(EXPORTS)
def test_an_input_at_a_url_is_never_replaced(name, flag, refused, tmp_path):
    url = f"memory://{tmp_path.name}/in.zarr"
    dcur.export(np.eye(3), url)
    before = dict(fsspec.get_mapper(url))
    refused("is the input", f"{line_of(name, flag, url, f'{url}/', url)} --overwrite")
    assert dict(fsspec.get_mapper(url)) == before
    fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        (name, *pair)
        for name, flags in OUTPUTS.items()
        for pair in itertools.combinations([*flags, *{"--checkpoint"} & FLAGS[name]], 2)
    ],
)
def test_two_outputs_cannot_share_a_path(name, first, second, refused):
    refused("same path", f"{line_of(name, first, 'new.csv')} {second} ./new.csv --overwrite")


def test_an_output_cannot_hold_one_that_is_written_before_it(refused):
    refused(
        "inside the other",
        "fit in.npy --rank 2 -o new.zarr --checkpoint new.zarr/parts",
        "complete in.npy -o new.zarr --save new.zarr/model.zarr",
    )


@each(EVERY_OUTPUT)
def test_a_missing_folder_must_be_one_that_can_be_made(name, flag, refused):
    path = OUTPUTS[name][flag]
    refused("not a folder|Not a directory", line_of(name, flag, f"in.npy/new/{path}"))
    assert_accepted(line_of(name, flag, f"new/{path}"))


@each([pair for pair in EVERY_OUTPUT if pair not in REPORTS])
def test_a_name_must_suit_the_output(name, flag, refused):
    refused(r"\.zarr|\.csv", line_of(name, flag, "new.html"))


@each(EXPORTS + REPORTS)
def test_a_missing_extra_is_named(name, flag, refused, monkeypatch):
    is_report = (name, flag) in REPORTS
    monkeypatch.setitem(sys.modules, "matplotlib" if is_report else "pyarrow", None)
    refused(r"pip install", line_of(name, flag, "new.html" if is_report else "new.parquet"))


# Representatives put their variables side by side.
@each([(n, flag) for n, flag in EXPORTS if "{store}" not in LINES[n] and n != "representatives"])
def test_a_table_cannot_take_several_variables(name, flag, files, monkeypatch):
    for owner, function in [(dcur, "complete"), (dcur.apps, "Sensors"), (dcur.apps, name)]:
        monkeypatch.setattr(owner, function, None, raising=False)
    with pytest.raises(dcur.InputError, match="holds one variable"):
        invoke(f"{line_of(name, flag, 'new.csv', 'both.zarr')} --var heat,wind")


def test_a_summary_and_a_choice_are_extended_in_place(files):
    invoke("summarize in.npy -o all.zarr")
    invoke("summarize in.npy --update all.zarr --grows dim_0 -o all.zarr --overwrite")
    assert dcur.load("all.zarr").shape == (18, 6)
    kept = set(dcur.load("out.zarr").indices["dim_1"])
    np.save("in.npy", low_rank((9, 6), 4))
    invoke("fit in.npy --rank 3 --keep out.zarr -o out.zarr --overwrite")
    assert kept < set(dcur.load("out.zarr").indices["dim_1"])
