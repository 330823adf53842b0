"""The choice of a reader for a file, from its first bytes and its name."""

import importlib
import zipfile
from dataclasses import dataclass, fields

from dcur.errors import InputError
from dcur.io import text
from dcur.io.contents import FileContents
from dcur.io.formats import cell_ranger, envi, foreign
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option


@dataclass(frozen=True)
class FileFormat:
    """A format's reader, as a function in a module of ``formats``, and the options it takes."""

    module: str
    suffixes: tuple[str, ...]
    options: tuple[str, ...] = ()
    function: str = "read"


_HEAD_BYTES = 1024  # the start of a file that is searched for a signature
# These options apply to every table, and to tables of text cells.
_TABLE_OPTIONS = ("index", "long", "absent")
_CELL_OPTIONS = (*_TABLE_OPTIONS, "header", "skip_rows", "decimal", "missing_words")

FORMATS = {
    "zarr": FileFormat("zarr_store", (".zarr",)),
    "netcdf": FileFormat("netcdf", (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")),
    "hdf5": FileFormat("hdf5", (".h5", ".hdf5", ".he5", ".h5ad", ".loom")),
    "npy": FileFormat("numpy_files", (".npy",), function="read_npy"),
    "npz": FileFormat("numpy_files", (".npz",), function="read_npz"),
    "matlab": FileFormat("matlab", (".mat",)),
    "envi": FileFormat("envi", (".hdr", ".img", ".bil", ".bip", ".bsq", ".raw", ".envi", ".sli")),
    "tiff": FileFormat("tiff", (".tif", ".tiff")),
    "vrt": FileFormat("gdal", (".vrt",), function="read_vrt"),
    "jpeg2000": FileFormat("gdal", (".jp2", ".j2k"), function="read_jpeg2000"),
    "matrixmarket": FileFormat("matrix_market", (".mtx", ".mm")),
    "10x": FileFormat("cell_ranger", (), function="read_folder"),
    "svmlight": FileFormat("svmlight", (".svmlight", ".libsvm", ".svm"), ("zero_based",)),
    "csv": FileFormat("tables.delimited", (".csv", ".tsv", ".tab"), (*_CELL_OPTIONS, "delimiter")),
    "xlsx": FileFormat("tables.workbook", (".xlsx", ".xlsm"), _CELL_OPTIONS),
    "parquet": FileFormat("tables.parquet", (".parquet", ".pq"), _TABLE_OPTIONS),
}

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): "netcdf",
    (b"\x93NUMPY",): "npy",
    (b"MATLAB 5", b"MATLAB 7"): "matlab",
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): "tiff",
    (b"<VRTDataset",): "vrt",
    (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"): "jpeg2000",
    (b"PAR1\x15",): "parquet",
}
_UNSUPPORTED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a Python pickle, which dcur never loads. Save the array with numpy.save"
    ),
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel file. Save it as a plain .xlsx or as CSV",
    (b"\x0e\x03\x13\x01",): "HDF4, which dcur does not read. Convert it to NetCDF or HDF5",
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


def read(location: Location, name: str | None, options: ReadOptions) -> tuple[str, FileContents]:
    """Return the format of a file and its contents. A ``name`` overrides the detection."""
    if name is not None and name not in FORMATS:
        raise InputError(
            f"There is no format {name!r}. Give {option('format')} one of {', '.join(FORMATS)}."
        )
    with location.reading():
        name = name or detect(location, options)
    chosen = FORMATS[name]
    for field in fields(options):
        is_given = getattr(options, field.name) != field.default
        # The encoding also applies to files of labels, which any format may have.
        if is_given and field.name not in (*chosen.options, "encoding"):
            given = option(field.name.removesuffix("_words"))
            raise location.error(f"{given} as given does not apply to {name} files. Leave it out.")
    # Readers load on demand: most need a package that the others do not.
    reader = getattr(importlib.import_module(f"dcur.io.formats.{chosen.module}"), chosen.function)
    with location.reading(f"it as {name}"):
        return name, reader(location, options)


def _by_suffix(name: str) -> str | None:
    return next((key for key, form in FORMATS.items() if name.endswith(form.suffixes)), None)


def detect(location: Location, options: ReadOptions) -> str:
    """Return the name of a file's format. A signature counts for more than the suffix."""
    name = location.name.lower()
    by_name = _by_suffix(name)
    kind = location.kind()
    if kind != "file" or (by_name == "zarr" and not location.is_local):
        return _detect_folder(location, kind)
    head = location.head(_HEAD_BYTES)
    if not head:
        raise location.error("the file is empty. Copy or export it again.")
    # Raw values may start like anything.
    if by_name == "envi" and (header := envi.find_header(location)):
        # NIfTI also comes as a pair of .hdr and .img.
        foreign.refuse_by_signature(location, header.head(_HEAD_BYTES))
        return by_name
    if head.startswith(_HDF5):
        is_netcdf = by_name == "netcdf" or (by_name is None and b"_NCProperties" in head)
        return "netcdf" if is_netcdf else "hdf5"
    for signatures, found in _SIGNATURES.items():
        if head.startswith(signatures):
            return found
    if head.startswith(b"PK\x03\x04"):
        return by_name if by_name in ("npz", "xlsx") else _detect_archive(location)
    if by_name not in (None, "csv", "xlsx"):
        return str(by_name)
    if by_name is None and envi.find_header(location):
        return "envi"
    foreign.refuse_by_signature(location, head)
    for signatures, what in _UNSUPPORTED.items():
        if head.startswith(signatures):
            raise location.error(f"this is {what}.")
    by_name = by_name or _by_suffix(
        name.removesuffix(".gz").removesuffix(".bz2").removesuffix(".xz")
    )
    if by_name in ("csv", "xlsx", "matrixmarket", "svmlight"):
        return str(by_name)
    foreign.refuse_by_name(location)
    found_in_text = text.sniff(location, options.encoding)
    if found_in_text is None:
        raise location.error(
            "dcur does not recognise this binary file. If it is compressed, unpack it; if it is "
            f"ENVI, put its .hdr beside it; or give {option('format')}: {', '.join(FORMATS)}."
        )
    return found_in_text


def _detect_folder(location: Location, kind: str | None) -> str:
    """Return the format of a folder, and raise for anything else that is not a file."""
    # A web server may serve a store's files and deny that its folder exists.
    if any(location.child(marker).is_file() for marker in _ZARR_MARKERS):
        return "zarr"
    if kind is None:
        raise FileNotFoundError
    if kind == "other":
        raise location.error("this is a pipe or a device. Save the data to a file first.")
    if cell_ranger.is_folder(location):
        return "10x"
    raise location.error(
        f"this is a folder, and no Zarr store: it has none of {', '.join(_ZARR_MARKERS)}. "
        "Name a file in it, or several with a pattern such as '*.nc' or '*.parquet'. For 10x "
        "counts, name the folder that has matrix.mtx.gz; if that name has a prefix, name the file "
        f"and give {option('labels')}."
    )


def _detect_archive(location: Location) -> str:
    """Return the format of a zip archive, from the names of its members."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(marker in names for marker in _ZARR_MARKERS):
        return "zarr"
    if any(name.endswith(".npy") for name in names):
        return "npz"
    raise location.error(
        "this zip archive is not .npz, .xlsx or Zarr. Unpack it, or export the data as CSV."
    )
