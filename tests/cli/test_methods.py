"""Each method of ``dcur fit`` takes the options that apply, and refuses the others by name.

test_options.py shows what each option does.
"""

import functools
import json
import shutil

import numpy as np
import pytest
import xarray as xr

import dcur
from tests.cli.commands import GROUP, flags_in, invoke
from tests.prepared import field

DRAWING, PIVOTING = {"norm", "uniform"}, {"greedy", "cross", "maxvol"}
CUR = {"auto", "deim", "linear_time", "leverage", *DRAWING, *PIVOTING}
CX = {"auto --cx", "deim --cx", "leverage --cx"}
ALONG_DIM = CUR | CX | {"svd"}
METHODS = ALONG_DIM | {"fstd", "curt", "hierarchical", "tt"}
DEFAULT, LEVERAGE = {"auto", "auto --cx"}, {"leverage", "leverage --cx"}

WORKS_WITH = {
    "--rank 3": METHODS,
    "--seed 1": METHODS,
    "--tol 0.3": {"auto", "tt", *PIVOTING},
    "--dim lat": ALONG_DIM,
    "--table picks.csv": METHODS - {"svd"},
    "--center time": ALONG_DIM,
    "--scale time": ALONG_DIM,
    "--weights coslat": ALONG_DIM,
    "--alternatives others.csv": DEFAULT,
    "--slabs 4": CUR | CX,
    "--checkpoint parts": ALONG_DIM,
    "--fibers 4": CUR,
    "--core intersection": CUR,
    "--keep time=2001-03-01": DEFAULT,
    "--allow early": DEFAULT,
    "--spacing time=60D": DEFAULT,
    "--quota price=1,": DEFAULT,
    "--cost price --budget 5": DEFAULT,
    "--target depth": DEFAULT,
    "--target zone --classes --mix 0.5": DEFAULT,
    "--slab-weights slabs.nc": DRAWING,
    "--fiber-weights fibers.nc": DRAWING,
    "--epsilon 0.9 --delta 0.9": {"linear_time"},
    "--trials 2": LEVERAGE,
    "--top": LEVERAGE,
    "--threshold 1e-6": PIVOTING,
    "--max-evaluations 500": {"tt"},
    "--probes 50": {"tt"},
}
OF_NO_METHOD = {
    "inputs",
    "--data",
    "--log-normalize",
    "--method",
    "--cx",
    "--scheduler",
    "--workers",
}
OF_THE_OUTPUT = {"--output", "--report", "--overwrite", "--json"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("options"), field((12, 5, 6), offset=0)
    data, months = data.transpose(..., "time"), xr.DataArray(np.arange(12), dims="time")
    depth = data.std("time")
    labels = {"early": months < 8, "price": 1 + months % 2, "depth": depth}
    labels["zone"] = (depth > depth.median()).astype(int)
    data.assign_coords(labels).to_netcdf(folder / "a.nc")
    data.std(["lat", "lon"]).to_netcdf(folder / "slabs.nc")
    depth.to_netcdf(folder / "fibers.nc")
    return folder


@functools.cache
def opened_once(source, dim=None, storage_options=None, open_file=dcur.open):
    """Stand in for `dcur.open`, since hundreds of cases read the same three files."""
    return open_file(source, dim=dim, storage_options=storage_options).load()


@pytest.mark.parametrize("method", sorted(METHODS))
@pytest.mark.parametrize("option", WORKS_WITH)
def test_it_works_or_is_refused_by_name(option, method, folder, monkeypatch):
    monkeypatch.chdir(folder)
    if "--checkpoint" in option:
        shutil.rmtree("parts", ignore_errors=True)
    else:
        monkeypatch.setattr(dcur, "open", opened_once)
    rank = "" if option.startswith(("--rank", "--tol")) else "--rank 2"
    line = f"fit a.nc --json --overwrite --method {method} {rank} {option}"
    if method in WORKS_WITH[option]:
        assert json.loads(invoke(line))["method"] == method.split()[0]
        return
    with pytest.raises(dcur.InputError, match="does not apply") as refusal:
        invoke(line)
    message = str(refusal.value).replace("_", "-")
    assert any(flag.removeprefix("--") in message for flag in flags_in(option))


def test_the_table_has_every_option():
    parameters = GROUP.commands["fit"].params
    flags = {p.opts[-1] for p in parameters if "Reading" not in str(p.rich_help_panel)}
    tried = {flag for option in WORKS_WITH for flag in flags_in(option)}
    assert flags == tried | OF_NO_METHOD | OF_THE_OUTPUT
