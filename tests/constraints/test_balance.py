"""``weights="balanced"``, and weights from a column of a table."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import dcur
from dcur.models.cur.api import CX_METHODS
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.options import make_request
from dcur.problem.problem import Problem

SIZES = {"common": 300, "usual": 260, "rare": 12}


@pytest.fixture
def cells():
    """Gene 0 parts the two large classes, and gene 1 marks the rare one more sharply."""
    kinds = np.repeat(list(SIZES), list(SIZES.values()))
    values = np.random.default_rng(0).normal(size=(len(kinds), 12))
    values[:, 0] += 2 * (kinds == "common") - 2 * (kinds == "usual")
    values[:, 1] += 6 * (kinds == "rare")
    coords = {"cell": [f"c{i}" for i in range(len(kinds))], "kind": ("cell", kinds)}
    return xr.DataArray(values, coords, ("cell", "gene"))


def by_hand(cells):
    return np.array([cells.sizes["cell"] / (3 * SIZES[kind]) for kind in cells.kind.values])


@pytest.mark.parametrize("form", ["dense", "lazy", "sparse", "summary"])
def test_a_rare_class_counts_as_much_as_a_large_one(cells, form):
    def fit(rank, **options):
        options["target"] = cells.kind.values
        if form == "summary":
            return dcur.cx(dcur.summarize(cells, **options), rank)
        forms = {"dense": cells, "lazy": cells.chunk(cell=100), "sparse": sp.csr_array(cells.data)}
        return dcur.cx(forms[form], rank, **options)

    assert list(*fit(1).indices.values()) == [0]
    balanced = fit(1, weights="balanced")
    assert list(*balanced.indices.values()) == [1]
    weighted = cells.values * np.sqrt(by_hand(cells))[:, None]
    left = np.linalg.lstsq(weighted[:, [1]], weighted)[1].sum()
    assert balanced.error == pytest.approx(np.sqrt(left) / np.linalg.norm(weighted))


def test_unlabelled_fibers_have_the_mean_weight_and_a_saved_fit_keeps_the_weights(tmp_path):
    cube = xr.DataArray(np.random.default_rng(1).random((2, 3, 5)), dims=("y", "x", "band"))
    kinds = xr.DataArray(np.array([["a", "a", None], ["a", "b", None]]), dims=("y", "x"))
    dcur.cur(cube, 2, target=kinds.T, weights="balanced").save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    np.testing.assert_allclose(fit.weights, [[2 / 3, 2 / 3, 1], [2 / 3, 2, 1]])
    assert "each class counts alike" in repr(fit)


def test_the_variables_of_a_dataset_share_the_weights(cells):
    both = xr.Dataset({"spliced": cells, "unspliced": cells**2})
    weights = xr.DataArray(by_hand(cells), dims="cell")
    fits = [dcur.cx(both, 2, dim="gene", target="kind", weights=w) for w in ("balanced", weights)]
    assert fits[0].error == pytest.approx(fits[1].error)


def test_a_coordinate_named_balanced_is_taken_as_the_weights(cells):
    named = cells.assign_coords(balanced=("cell", by_hand(cells)))
    np.testing.assert_allclose(dcur.cx(named, 2, weights="balanced").weights, by_hand(cells))


@pytest.mark.parametrize("dtype", [float, "Float64", "category"])
def test_a_series_of_weights_is_matched_by_its_labels(cells, dtype):
    series = pd.Series(by_hand(cells), cells.cell.values).astype(dtype)[::-1]
    np.testing.assert_allclose(dcur.cx(cells, 2, weights=series).weights, by_hand(cells))


def test_balance_is_refused_where_there_are_no_classes(cells):
    with pytest.raises(dcur.InputError, match="there is no target"):
        dcur.cx(cells, 2, weights="balanced")
    with pytest.raises(dcur.InputError, match="target holds numbers"):
        dcur.cur(cells, 2, target=cells.values[:, 0], weights="balanced")
    with pytest.raises(dcur.InputError, match="only cur, cx and summarize"):
        dcur.apps.representatives(cells, 2, weights="balanced")


def test_a_balanced_summary_refuses_an_update_also_after_saving(cells, tmp_path):
    dcur.summarize(cells[::2], target="kind", weights="balanced").save(tmp_path / "s.zarr")
    with pytest.raises(dcur.InputError, match="cannot be updated"):
        dcur.load(tmp_path / "s.zarr").update(cells[1::2])


def test_the_ridge_grows_with_the_sampling_error_of_the_class_means(cells):
    kinds = cells.kind.values
    flags = (kinds[:, None] == list(SIZES)).astype(float)
    roots = np.sqrt(by_hand(cells))[:, None]
    moments = TargetMoments.of(cells.values * roots, flags * roots, roots)
    request, _ = make_request(Problem.parse(cells, None), "auto", CX_METHODS, rank=4, target=kinds)
    feasible = request.column_constraints.feasible(np.arange(12))
    ridges = moments._ridge_for_classes(request.target, 4, feasible)

    groups = cells.groupby("kind")
    within = groups.var().mean("kind").values
    shares = within / (within + groups.mean().var("kind").values)
    growth = 1 + 4 * np.mean([1 / size for size in SIZES.values()]) * shares
    np.testing.assert_allclose(ridges / ridges[0], growth / growth[0])
