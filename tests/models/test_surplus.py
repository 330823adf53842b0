"""Past the numerical rank, picks follow the data and not its order, and the result says so."""

import json

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.cli.printing import print_model
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.volume import filled_by_volume

RANK = 4
COUNT = 24


def low_rank(height, width=30):
    """Return the data and its coordinates, with the rows of least leverage first."""
    rng = np.random.default_rng(0)
    coordinates = rng.normal(size=(height, RANK))
    coordinates = coordinates[np.argsort((coordinates**2).sum(axis=1))]
    return coordinates @ rng.normal(size=(RANK, width)), coordinates


def rows(fit):
    return fit.indices["dim_0"]


def cur(**options):
    return lambda X: rows(dcur.cur(X, RANK, n_fibers=COUNT, **options))


def cx(**options):
    return lambda X: rows(dcur.cx(X, RANK, n_slabs=COUNT, dim=0, **options))


def along_rows(values):
    return xr.DataArray(values, dims="dim_0")


def spaced(distance):
    def choose(X):
        data = xr.DataArray(X, coords={"place": along_rows(np.arange(len(X)) * 7919 % len(X))})
        return cur(spacing={"place": distance})(data)

    return choose


def selector(X, **options):
    pytest.importorskip("sklearn")
    with pytest.warns(UserWarning, match="numerical rank was passed.*representatives"):
        return dcur.apps.CURSelector(COUNT, **options).fit(X.T).get_support(indices=True)


def landmarks(X):
    pytest.importorskip("sklearn")
    estimator = dcur.apps.Landmarks("linear", n_components=COUNT, random_state=0)
    with pytest.warns(UserWarning, match="24 landmarks have rank 4"):
        return estimator.fit(X).component_indices_


# Each maps the data to the chosen rows. The second entry is the height of the data.
CHOOSERS = {
    "cur": (cur(), 600),
    "cur, screened": (cur(), 9000),
    "cur, transposed": (lambda X: rows(dcur.cur(X, RANK, n_slabs=COUNT, dim=0)), 3000),
    "cur, both sides": (lambda X: rows(dcur.cur(X, COUNT)), 600),
    "cur, lazy": (lambda X: cur()(da.from_array(X, (1000, 15))), 6000),
    "cur, sparse": (lambda X: cur()(sp.csr_array(X)), 600),
    "cur, complex": (lambda X: cur()(X * np.exp(1j * np.arange(30))), 600),
    "cur, keep": (lambda X: cur(keep={"dim_0": [X[:, 0].argmax()]})(X), 600),
    "cur, allow": (lambda X: cur(allow=along_rows(X[:, 0] > 0))(X), 600),
    "cur, spacing": (spaced(5), 600),
    "cur, target": (lambda X: cur(target=X[:, 0])(X), 600),
    "cur, summary": (lambda X: cur()(dcur.summarize(X, max_rank=COUNT)), 600),
    **{m: (cur(method=m), 600) for m in ("deim", "greedy", "cross", "maxvol")},
    "deim, lazy": (lambda X: cur(method="deim")(da.from_array(X, (300, 30))), 600),
    "leverage, top": (cur(method="leverage", sample=False), 600),
    "cx": (cx(), 600),
    "cx, float32": (lambda X: cx()(X.astype("float32")), 600),
    "cur, float32": (lambda X: cur()(X.astype("float32")), 6000),
    "cur, tight spacing": (spaced(23), 600),
    "cx, sketched": (cx(), 3000),
    "cx, deim": (cx(method="deim"), 600),
    "cx, summary": (lambda X: rows(dcur.cx(dcur.summarize(X, dim=0, max_rank=COUNT), COUNT)), 600),
    "cx, target": (lambda X: cx(target=X.sum(axis=0) + np.sin(np.arange(30)))(X), 200),
    "selector": (selector, 600),
    "selector, deim": (lambda X: selector(X, method="deim"), 600),
    "landmarks": (landmarks, 600),
    "sensors": (lambda X: rows(dcur.apps.Sensors(COUNT, dim=1).fit(X)), 200),
    **{m: (cur(method=m), 600) for m in ("leverage", "norm", "uniform")},
}
DRAWN = {"leverage", "norm", "uniform"}
# Little room is left for volume, or the aim is one to which the norms of the rows do not matter.
NOT_BY_VOLUME = {"cur, tight spacing", "cx, target"}


def mean_square(coordinates):
    """Return the r-th root of det(XᵀX / k), which is about 1 for k rows drawn at random."""
    return np.linalg.det(coordinates.T @ coordinates / len(coordinates)) ** (1 / RANK)


@pytest.mark.parametrize("name", CHOOSERS)
def test_shuffling_the_rows_leaves_the_quality_as_it_was(name):
    choose, height = CHOOSERS[name]
    X, coordinates = low_rank(height)
    order = np.random.default_rng(1).permutation(height)
    in_order = mean_square(coordinates[choose(X)])
    shuffled = mean_square(coordinates[order[choose(X[order])]])
    # Picks by position would make the first figure a tenth of the second.
    assert in_order == pytest.approx(shuffled, rel=0.3 if name in DRAWN else 0.1)
    if name not in DRAWN | NOT_BY_VOLUME:
        assert in_order > 0.8 * mean_square(coordinates[-COUNT:])


@pytest.mark.parametrize("dtype", [float, complex])
def test_each_addition_has_the_largest_determinant(dtype):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3, 80)).view(dtype)
    picks = [0, 1, 2]
    while len(picks) < 15:
        trials = [X[:, [*picks, j]] for j in range(X.shape[1])]
        volumes = np.array([abs(np.linalg.det(trial @ trial.conj().T)) for trial in trials])
        volumes[picks] = 0
        picks.append(int(volumes.argmax()))
    assert filled_by_volume(X, [0, 1, 2], 15, Feasible.none(X.shape[1])) == picks


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("method", ["auto", "deim", "cross", "leverage", "norm"])
def test_the_result_says_that_the_rank_was_passed(method, dtype):
    X = low_rank(300)[0].astype(dtype)
    fit = dcur.cur(X, RANK, n_fibers=COUNT, method=method)
    assert fit.provenance["rank_passed"] == {"fibers": {"picks": len(rows(fit)), "rank": RANK}}
    assert "dcur.apps.representatives" in repr(fit)
    within = dcur.cur(X, RANK, method=method)
    assert "rank_passed" not in within.provenance
    assert "representatives" not in repr(within)


def test_the_note_survives_a_store_and_reaches_the_commands(tmp_path, capsys):
    dcur.cx(low_rank(300)[0], 9).save(tmp_path / "fit.zarr")
    print_model(dcur.load(tmp_path / "fit.zarr"), as_json=True)
    printed = capsys.readouterr()
    passed = json.loads(printed.out)["provenance"]["rank_passed"]
    assert passed == {"slabs": {"picks": 9, "rank": RANK}}
    assert "the 9 slabs have rank 4 at most" in printed.err


def test_slabs_in_very_different_units_are_not_surplus():
    X = np.random.default_rng(0).normal(size=(50, 3)) * [1, 1e-9, 1e9]
    assert "rank_passed" not in dcur.cx(X, 3).provenance


@pytest.mark.parametrize("method", ["curt", "fstd"])
def test_tensor_methods_say_that_the_rank_was_passed(method):
    rng = np.random.default_rng(0)
    Y = np.einsum("ia,ja,ka->ijk", *rng.normal(size=(3, 12, 2)))
    passed = getattr(dcur, method)(Y, 5).provenance["rank_passed"]
    assert list(passed.values()) == [{"picks": 5, "rank": 2}] * 3
    assert "rank_passed" not in getattr(dcur, method)(Y, 2).provenance
