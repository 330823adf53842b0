"""Every public file against an independent read, then fitted and saved."""

import anndata
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_svmlight_file
from spectral.io import envi

import dcur

# The other libraries warn of these files' old layouts.
pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::FutureWarning", "ignore::anndata.OldFormatWarning"
)


def from_netcdf(path, var):
    # One file declares a NaN fill for integers, which netCDF4 casts with a warning.
    with netCDF4.Dataset(path) as root, np.errstate(invalid="ignore"):
        return np.ma.filled(root[var][:], np.nan)


def from_envi(path, var):
    header = envi.read_envi_header(path.with_suffix(".hdr"))
    parameters = envi.gen_params({"byte order": "0"} | header)
    sizes = {"l": parameters.nrows, "s": parameters.ncols, "b": parameters.nbands}
    order = {"bsq": "bls", "bil": "lbs", "bip": "lsb"}[header["interleave"]]
    (name,) = (name for name in FILES["envi"] if path.stem in name and not name.endswith(".hdr"))
    data = path.parents[1] / name
    values = np.fromfile(data, parameters.dtype, offset=parameters.offset)
    return np.einsum(f"{order}->lsb", values.reshape([sizes[axis] for axis in order]))


def from_matlab(path, var):
    if not h5py.is_hdf5(path):
        return scipy.io.loadmat(path)[var]
    with h5py.File(path) as root:
        item = root[var]
        if isinstance(item, h5py.Group):
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            parts = (item.get("data", np.zeros(0))[:], item.get("ir", [])[:], item["jc"][:])
            return scipy.sparse.csc_array(parts, shape)
        values = item[()].T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def from_anndata(path, var):
    data = anndata.read_h5ad(path)
    place, _, name = var.partition("/")
    return data.X if not name else data.raw.X if place == "raw" else getattr(data, place)[name]


def from_pairs(path, var):
    rows = [[pair.split(":") for pair in line.split()] for line in path.read_text().splitlines()]
    entries = [(i, int(j) - 1, float(value)) for i, row in enumerate(rows) for j, value in row]
    i, j, values = zip(*entries, strict=True)
    return scipy.sparse.coo_array((values, (i, j)))


READERS = {
    "netcdf": from_netcdf,
    "envi": from_envi,
    "matlab": from_matlab,
    "h5ad": from_anndata,
    "npz": lambda path, var: np.load(path)[var],
    "mtx": lambda path, var: scipy.io.mmread(path),
    "tiff": lambda path, var: tifffile.imread(path),
    "csv": lambda path, var: pd.read_csv(path, float_precision="round_trip").to_numpy(),
    "zarr_v2": lambda path, var: zarr.open_array(path / var, mode="r")[:],
    "svmlight": lambda path, var: load_svmlight_file(path)[0],
    "pairs": from_pairs,
    "labels": lambda path, var: np.loadtxt(path, ndmin=2),
    "classes": lambda path, var: np.loadtxt(path, comments="%"),
}
# The files are named, so that others in the same folders do not matter.
FILES = {
    "netcdf": [
        "netcdf/eraint_uvz.nc",
        "netcdf/hgt_djf.nc",
        "netcdf/nemo/nemo_1m_20150101-20150201_grid-T.nc",
        "netcdf/nemo/nemo_1m_20150201-20150301_grid-T.nc",
        "netcdf/nemo/nemo_1m_20150301-20150401_grid-T.nc",
        "netcdf/ostia_monthly.nc",
        "netcdf/sst_ndjfm_anom.nc",
    ],
    "envi": [
        "envi/4_noimage_agg256.dat",
        "envi/4_noimage_agg256.hdr",
        "envi/ang20140912t192359_corr_v1c_img_2580-2590_540-550.hdr",
        "envi/ang20140912t192359_corr_v1c_img_2580-2590_540-550.img",
        "envi/corn-kernel-hyperspectral.hdr",
        "envi/corn-kernel-hyperspectral.raw",
        "envi/iop_apig.hdr",
        "envi/iop_apig.img",
    ],
    "matlab": [
        "matlab/test3dmatrix_7.4_GLNX86.mat",
        "matlab/testcomplex_7.4_GLNX86.mat",
        "matlab/testhdf5_7.4_GLNX86.mat",
        "matlab/testmatrix_4.2c_SOL2.mat",
        "matlab/testmatrix_6.1_SOL2.mat",
        "matlab/testmulti_7.4_GLNX86.mat",
        "matlab/testsparse_7.4_GLNX86.mat",
        "matlab/v73_bundles.mat",
        "matlab/v73_testfile1.mat",
        "matlab/v73_testfile13.mat",
        "matlab/v73_testfile14.mat",
        "matlab/v73_testfile15.mat",
        "salinas_a/SalinasA_corrected.mat",
        "salinas_a/SalinasA_gt.mat",
    ],
    "h5ad": [
        "h5ad/anndata_v0.7.8_sparse.h5ad",
        "h5ad/pbmc68k_reduced.h5ad",
        "h5ad/pbmc68k_reduced_legacy_v0.5.h5ad",
    ],
    "npz": [
        "atoms/mlearn_soap.npz",
        "jester/jester_all.npz",
        "jester/jester_complete.npz",
        "spectra/nirsoil.npz",
        "tumours/stt.npz",
        "video/escalator.npz",
    ],
    "mtx": [
        "bbc/bbc.mtx",
        "matrixmarket/array_hermitian.mtx",
        "matrixmarket/array_symmetric.mtx",
        "matrixmarket/bcsstk13.mtx",
        "matrixmarket/jagmesh7.mtx",
        "matrixmarket/karate.mtx",
        "matrixmarket/lp_afiro.mtx",
        "matrixmarket/matrix_array_complex_general.mtx",
        "matrixmarket/matrix_array_integer_general.mtx",
        "matrixmarket/matrix_array_real_general.mtx",
        "matrixmarket/matrix_coordinate_complex_general.mtx",
        "matrixmarket/matrix_coordinate_complex_hermitian.mtx",
        "matrixmarket/matrix_coordinate_integer_general.mtx",
        "matrixmarket/matrix_coordinate_pattern_general.mtx",
        "matrixmarket/matrix_coordinate_real_general.mtx.gz",
        "matrixmarket/matrix_coordinate_real_skew-symmetric.mtx",
        "matrixmarket/west0067.mtx",
    ],
    "tiff": ["tiff/calcium_imaging.tif", "tiff/multipage.tif", "tiff/multipage_rgb.tif"],
    "csv": [
        "khan/Khan_xtest.csv",
        "khan/Khan_xtrain.csv",
        "khan/Khan_ytest.csv",
        "khan/Khan_ytrain.csv",
    ],
    "zarr_v2": ["zarr_v2/10x-10k-subset.zarr"],
    "svmlight": ["farm_ads/farm-ads.svmlight"],
    "pairs": ["dexter/dexter_train.data"],
    "labels": ["dexter/dexter_train.labels"],
    "classes": ["bbc/bbc.classes"],
}
each_file = pytest.mark.parametrize(
    ("kind", "name"), [pytest.param(kind, name, id=name) for kind in FILES for name in FILES[kind]]
)


def variables(path):
    return dcur.io.describe(path)["variables"]


@pytest.mark.parametrize("kind", FILES)
def test_values_equal_an_independent_read(data_dir, kind):
    found = [(data_dir / name, var) for name in FILES[kind] for var in variables(data_dir / name)]
    assert found
    for path, var in found:
        opened, expected = dcur.open(path, var or None), READERS[kind](path, var)
        assert opened.shape == expected.shape, (path, var)
        if scipy.sparse.issparse(expected):
            panels = [block.compute().to_scipy_sparse() for block in opened.data.blocks.ravel()]
            assert (scipy.sparse.vstack(panels) != expected).nnz == 0, (path, var)
        else:
            assert_allclose(opened.values, expected, rtol=1e-14, err_msg=f"{path} {var}")


@each_file
def test_each_file_is_fitted_and_saved(data_dir, tmp_path, kind, name):
    arrays = [dcur.open(data_dir / name, var or None) for var in variables(data_dir / name)]
    largest = max(arrays, key=lambda array: array.size)
    fit = dcur.cur(largest, rank=1, dim=0 if kind == "netcdf" else None)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert 0 <= loaded.error <= 1
    for dim, labels in fit.selected.items():
        assert_array_equal(loaded.selected[dim], labels)


def test_labels_of_the_public_files(data_dir):
    nemo = dcur.open(data_dir / "netcdf/nemo/nemo_1m_20150[123]01-20150[234]01_grid-T.nc")
    assert nemo.nav_lat.dims == ("y", "x")
    assert [(t.month, t.calendar) for t in nemo.time_counter.values] == [
        (month, "360_day") for month in (1, 2, 3)
    ]
    labels = {"term": data_dir / "bbc/bbc.terms", "document": data_dir / "bbc/bbc.docs"}
    news = dcur.open(data_dir / "bbc/bbc.mtx", labels=labels)
    assert news.term.values.tolist() == labels["term"].read_text(encoding="utf-8").split()
    assert news.document.values[0] == "business.001"
    for name in FILES["h5ad"]:
        path = data_dir / name
        opened, expected = dcur.open(path), anndata.read_h5ad(path)
        assert opened.cell.values.tolist() == list(expected.obs_names)
        assert opened.gene.values.tolist() == list(expected.var_names)
        for column in expected.obs.select_dtypes("category"):
            names = dcur.open(path, labels={"cell": f"obs/{column}"}).cell.values
            assert names.tolist() == list(expected.obs[column].astype(str))


@pytest.mark.parametrize(
    ("name", "var", "cause"),
    [
        ("bbc/bbc.docs", None, "list of labels"),
        ("bbc/bbc.terms", None, "list of labels"),
        ("farm_ads/farm-ads.terms", None, "list of labels"),
        ("netcdf/eraint_uvz.nc", None, "several variables"),
        ("matlab/v73_testfile15.mat", "x_10_0", "is empty"),
        ("matlab/v73_testfile1.mat", "data/cell_", "MATLAB cell"),
        ("matlab/v73_testfile1.mat", "data/missing_", "MATLAB missing"),
        ("tumours/stt.npz", "gene", "holds text"),
    ],
)
def test_the_rest_is_refused_with_the_cause(data_dir, refusal, name, var, cause):
    assert cause in refusal(data_dir / name, var)
