import subprocess
import sys
import warnings

import pytest


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dcur", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_imports_neither_dask_nor_xarray(arguments):
    imported = imported_by(*arguments)
    assert "typer" in imported
    assert not imported & {"dask", "xarray", "numpy"}


def test_a_fit_of_a_table_imports_no_other_reader_no_store_and_no_cluster(tmp_path):
    (tmp_path / "a.csv").write_text("gene,a,b,c\nx,1,2,4\ny,3,5,1\nz,4,4,9\n")
    imported = imported_by("fit", tmp_path / "a.csv", "--rank", "2")
    assert "xarray" in imported
    unused = "distributed zarr netCDF4 h5py rasterio tifffile matplotlib sklearn anndata"
    assert not imported & {*unused.split(), "scipy.stats", "scipy.optimize", "scipy.spatial"}


@pytest.mark.parametrize(
    "imports",
    ["import dcur, xarray", "import xarray, dcur", "from dcur import cur; import xarray"],
)
def test_the_accessor_appears_in_either_import_order(imports):
    code = f"{imports}; print(xarray.DataArray([[3.0], [4.0]]).dcur.slab_norms().values)"
    assert python(code) == "[5.]\n"


def test_dcur_changes_no_global_setting(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # so that a limit left at one would show
    code = """
import copy, sys, dask.array, distributed, numpy, scipy.linalg, threadpoolctl, xarray, zarr
def state():
    pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    options = dask.config.config, dict(xarray.get_options()), zarr.config.config, numpy.geterr()
    return copy.deepcopy(options), pools, numpy.random.get_state()[1].tolist(), list(sys.meta_path)
before = state()
import dcur
dcur.cur(numpy.eye(9), 2).reconstruct().compute()
print(state() == before)
"""
    assert python(code) == "True\n"


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning, PendingDeprecationWarning])
def test_a_deprecation_warning_from_dcur_fails_a_test(category):
    with pytest.raises(category):
        warnings.warn_explicit("old", category, "dcur/io/cf.py", 1, module="dcur.io.cf")
