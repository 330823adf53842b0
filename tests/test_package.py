import subprocess
import sys
import warnings

import pytest


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_imports_neither_dask_nor_xarray(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "dcur", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"dask", "xarray", "numpy"}


@pytest.mark.parametrize(
    "imports",
    ["import dcur, xarray", "import xarray, dcur", "from dcur import cur; import xarray"],
)
def test_the_accessor_appears_in_either_import_order(imports):
    code = f"{imports}; print(xarray.DataArray([[3.0], [4.0]]).dcur.slab_norms().values)"
    assert python(code) == "[5.]\n"


def test_dcur_changes_no_global_setting():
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
