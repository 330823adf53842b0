import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.utils import estimator_checks

import dcur
from dcur.apps import CURSelector
from tests.support import low_rank, relative_error


@estimator_checks.parametrize_with_checks(
    [CURSelector(), CURSelector(1, method="leverage"), CURSelector(1, supervised=True, center=True)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["auto", "deim", "leverage"])
def test_one_feature_of_each_kind_is_kept_by_name(method):
    kinds = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 3)))[0]
    table = pd.DataFrame(np.hstack([0.1 * kinds, kinds]), columns=list("abcABC"))
    selector = CURSelector(3, method=method).set_output(transform="pandas")
    kept = selector.fit_transform(table)
    assert sorted(kept.columns.str.lower()) == ["a", "b", "c"]
    pd.testing.assert_frame_equal(kept, table[selector.get_feature_names_out()])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix, sp.coo_array])
def test_the_components_rebuild_the_data_with_the_stated_error(form):
    X = low_rank((60, 20), 4, noise=0.1)
    selector = CURSelector(4).fit(form(X))
    kept = X[:, selector.support_]
    np.testing.assert_allclose(selector.components_, np.linalg.pinv(kept) @ X, atol=1e-8)
    assert selector.error_ == pytest.approx(relative_error(X, kept @ selector.components_))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_centring_scaling_and_weights_are_as_by_hand(form):
    rng = np.random.default_rng(0)
    X, weights = low_rank((60, 20), 4, noise=0.1) * rng.uniform(1, 99, 20) + 500, rng.random(60)
    selector = CURSelector(3, center=True, scale="sample", weights=weights).fit(form(X))
    by_hand = CURSelector(3).fit((X - X.mean(0)) / X.std(0) * np.sqrt(weights)[:, None])
    np.testing.assert_array_equal(selector.ranking_, by_hand.ranking_)
    assert selector.error_ == pytest.approx(by_hand.error_)
    anomalies, gains = X - selector.mean_, np.sqrt(weights)[:, None] / selector.scale_
    rebuilt = selector.transform(anomalies) @ selector.components_
    assert relative_error(anomalies * gains, rebuilt * gains) == pytest.approx(selector.error_)


def test_only_a_supervised_selector_uses_y_and_takes_its_whole_numbers_as_classes():
    rng = np.random.default_rng(0)
    X, y = low_rank((300, 12), 3, noise=0.1), rng.integers(3, size=300)
    X[:, 4], X[:, 9] = 0.01 * (y == 1), 0.01 * (y + 0.1 * rng.standard_normal(300))
    assert not CURSelector(2).fit(X, y).support_[[4, 9]].any()
    assert list(CURSelector(2, supervised=True).fit(X, y).get_support(True)) == [4, 9]
    assert list(CURSelector(1, supervised=True).fit(X, y + 0.5).get_support(True)) == [9]


def test_leverage_keeps_the_highest_scores_even_past_the_number_of_samples():
    X = low_rank((8, 100), 3, noise=0.1)
    scores = (np.linalg.svd(X)[2][:2] ** 2).sum(axis=0)
    kept = CURSelector(12, method="leverage", rank=2).fit(X).get_support(indices=True)
    assert set(kept) == set(np.argsort(-scores)[:12])


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (CURSelector(9), "n_features=8"),
        (CURSelector(6), "n_samples=5"),
        (CURSelector(2, rank=1), "only to method"),
        (CURSelector(2, method="best"), "method"),
    ],
)
def test_bad_options_name_the_remedy(selector, message):
    with pytest.raises(dcur.InputError, match=message):
        selector.fit(low_rank((5, 8), 2))


def test_only_the_selector_needs_scikit_learn():
    script = (
        "import sys; sys.modules['sklearn'] = None; from dcur.apps import *; print(Recommender())\n"
        "from dcur.apps import CURSelector"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.startswith("Recommender(")
    assert "dcur[sklearn]" in done.stderr


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_feature_that_only_marks_a_batch_is_not_chosen(form):
    rng = np.random.default_rng(0)
    batch = rng.integers(2, size=600)
    kind = rng.random(600) < np.where(batch, 0.9, 0.1)
    X = rng.random((600, 8))
    X[:, 2] += 0.3 * kind
    X[:, 5] += 5 * batch
    selector = CURSelector(1, supervised=True, class_weight="balanced")
    assert selector.fit(form(X), kind).get_support(True).tolist() == [5]
    assert selector.fit(form(X), kind, batch=batch).get_support(True).tolist() == [2]
    assert selector.mean_.shape == (2, 8)
    with pytest.raises(dcur.InputError, match="label for each of the 600"):
        selector.fit(form(X), kind, batch=batch[:5])
