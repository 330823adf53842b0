"""The arguments of dcur.open, dcur.io.describe, and their command-line form."""

import gzip
import json
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import dcur
from dcur.cli import app


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"format": "grib"}, "no format 'grib'"),
        ({"var": "x"}, "single unnamed array"),
        ({"var": 3}, "name of one variable"),
        ({"delimiter": ";"}, "does not apply to npy"),
        ({"missing": "NA"}, "does not apply to npy"),
        ({"missing": [None]}, "numbers or words"),
        ({"header": 0}, "True or False"),
        ({"decimal": ";"}, "'.' or ','"),
        ({"encoding": "latin-99"}, "an encoding such as"),
        ({"skip_rows": -1}, "a number of lines"),
        ({"long": "user"}, "two label columns"),
        ({"absent": "zero"}, "for long tables"),
        ({"labels": "terms.txt"}, "labels for a dimension"),
        ({"storage_options": "anon"}, "a dict"),
    ],
)
def test_bad_options(tmp_path, refusal, options, cause):
    np.save(tmp_path / "a.npy", np.eye(2))
    assert cause in refusal(tmp_path / "a.npy", **options)


def test_what_is_not_a_data_file(tmp_path, write, refusal):
    assert "no such file" in refusal(tmp_path / "a.nc")
    assert "a folder" in refusal(tmp_path)
    assert "goes straight to dcur.cur" in refusal(np.eye(2))
    assert "does not recognise" in refusal(write("a.bin", bytes(range(256))))
    assert "as netcdf" in refusal(write("a.nc", "<html>Not found</html>"))
    np.save(tmp_path / "a.npy", np.zeros((0, 3)))
    assert "is empty" in refusal(tmp_path / "a.npy")


def test_the_content_outranks_the_name(tmp_path, cube):
    xr.DataArray(cube).to_netcdf(tmp_path / "download")
    np.save(tmp_path / "a.npy", cube)
    (tmp_path / "a.npy").rename(tmp_path / "a.csv")
    assert_array_equal(dcur.open(tmp_path / "download"), cube)
    assert_array_equal(dcur.open((tmp_path / "a.csv").as_uri()), cube)


def test_missing_numbers(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1, 9900], [-1, 4]], "i2"))
    expected = np.array([[1, np.nan], [np.nan, 4]], "f4")
    opened = dcur.open(tmp_path / "a.npy", missing=[9900, -1, 1e9])
    assert_array_equal(opened.values, expected, strict=True)


@pytest.fixture
def weather(tmp_path, cube):
    dims = ("time", "y", "x")
    data = xr.Dataset({"u": (dims, cube), "v": (dims, cube), "note": "text"}, {"x": range(5)})
    data.to_netcdf(tmp_path / "w.nc", encoding={"u": {"chunksizes": (1, 7, 5)}})
    return str(tmp_path / "w.nc")


def test_describe(weather):
    description = json.loads(json.dumps(dcur.io.describe(weather)))
    assert (description["format"], description["default"]) == ("netcdf", None)
    assert list(description["variables"]) == ["u", "v"]
    assert list(description["unreadable"]) == ["note"]
    assert dcur.io.describe(weather, "u", {"y": 2})["variables"] == {
        "u": {
            "dims": ["time", "y", "x"],
            "shape": [6, 7, 5],
            "dtype": "float64",
            "stored_entries": None,
            "chunks": [6, 2, 5],
            "n_chunks": 4,
            "file_chunks": [1, 7, 5],
            "coords": ["x"],
        }
    }


def test_printed_description(weather):
    text = CliRunner().invoke(app, ["info", str(weather)]).stdout
    for part in ("u: float64", "time (6), y (7), x (5)", "in the file: 1 x 7 x 5", "--var"):
        assert part in text
    text = CliRunner().invoke(app, ["info", str(weather), "--var", "v", "--json"]).stdout
    assert json.loads(text)["default"] == "v"


def reading_of(arguments):
    """Return the keyword arguments that a command gives to dcur.open for these flags."""
    with mock.patch.object(dcur, "open", side_effect=FileNotFoundError, create=True) as opening:
        done = CliRunner().invoke(app, ["fit", "input", "--rank", "2", *arguments.split()])
    if not opening.called:
        raise done.exception
    return {name: value for name, value in opening.call_args.kwargs.items() if name != "dim"}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", {}),
        ("--var u --chunks y=4,x=-1", {"var": "u", "chunks": {"y": 4, "x": -1}}),
        ("--chunks 4,auto", {"chunks": (4, "auto")}),
        ("--chunks 4 --skip-rows 0", {"chunks": 4, "skip_rows": 0}),
        ("--no-header --no-index", {"header": False, "index": False}),
        ("--index a --index 2", {"index": ["a", "2"]}),
        ("--missing=-999 --missing n.d.", {"missing": [-999, "n.d."]}),
        ("--dims a,b --labels a=x=y.txt", {"dims": ["a", "b"], "labels": {"a": "x=y.txt"}}),
        ("--long u,i,r --absent zero", {"long": ["u", "i", "r"], "absent": "zero"}),
        (
            '--storage-option anon=false --storage-option key=007 --storage-option c={"n":1}',
            {"storage_options": {"anon": False, "key": "007", "c": {"n": 1}}},
        ),
    ],
)
def test_command_line_options(arguments, expected):
    assert reading_of(arguments) == expected


@pytest.mark.parametrize(
    "arguments",
    ["--chunks big", "--labels terms.txt", "--index a --no-index", "--storage-option hunter2"],
)
def test_bad_command_line_options(arguments):
    with pytest.raises(dcur.InputError, match=arguments.split()[0]) as caught:
        reading_of(arguments)
    assert "hunter2" not in str(caught.value)


def test_the_options_import_no_array_library():
    heavy = "{'dask', 'xarray', 'numpy', 'pandas'}"
    script = f"import sys, dcur.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_a_stray_word_exits_2_with_the_place(write):
    path = write("t.csv", "gene,a,b\nx,1,2\ny,3,oops\n")
    script = "from dcur.cli import main; main()"
    command = [sys.executable, "-c", script, "fit", str(path), "--rank", "1"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "t.csv: line 3, column 3" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("name", "content", "package", "extra"),
    [
        ("a.svm", b"1 1:1\n", "sparse", "sparse"),
        ("a.tif", b"II*\0", "tifffile", "io"),
        ("a.h5", b"\x89HDF\r\n\x1a\n", "h5py", "io"),
    ],
)
def test_a_missing_extra_is_named(write, refusal, monkeypatch, name, content, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    assert f'pip install "dcur[{extra}]"' in refusal(write(name, content))


@pytest.mark.parametrize(
    ("name", "content", "line"),
    [
        ("a", b"GRIB\0\0\0\2", "engine='cfgrib'"),
        ("a.grb2", b"\1\r\r\nGRIB\0", "engine='cfgrib'"),
        ("a.nii", bytes(344) + b"n+1\0", "nibabel.load("),
        ("a.hdr", bytes(344) + b"ni1\0", "nibabel.load("),
        ("a.nii.gz", gzip.compress(bytes(344) + b"n+1\0", mtime=0), "nibabel.load("),
        ("a.fits", b"SIMPLE  =                    T".ljust(2880), "fits.getdata("),
        ("a.FITS.gz", gzip.compress(b"SIMPLE  = T".ljust(2**17), mtime=0), "fits.getdata("),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_referred_to_their_libraries(write, refusal, name, content, line):
    path = write(name, content)
    assert line in refusal(path)
    assert repr(str(path)) in refusal(path)
