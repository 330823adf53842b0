import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import dcur
from dcur.apps import CURSelector
from tests.support import low_rank

X = low_rank((300, 20), 8, noise=0.05, decay=0.8) + np.linspace(0, 3, 300)[:, None]
BATCHES = [slice(12), slice(12, 13), slice(13, 150), slice(150, None)]


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("options", "y"),
    [
        ({}, None),
        ({"center": True, "scale": True, "weights": np.arange(1.0, 21)}, None),
        ({"supervised": True, "center": True, "mix": 0.2}, X[:, 3] - X[:, 9] ** 2),
        ({"supervised": True}, np.argsort(np.argsort(X[:, 4])) // 30),
    ],
    ids=["plain", "prepared", "numbers", "classes"],
)
def test_batches_give_what_one_fit_gives(kind, options, y):
    selector, whole = CURSelector(4, **options), CURSelector(4, **options).fit(X, y)
    for rows in BATCHES:
        selector.partial_fit(kind(X[rows]), None if y is None else y[rows])
        selector = pickle.loads(pickle.dumps(selector))
    np.testing.assert_array_equal(selector.ranking_, whole.ranking_)
    np.testing.assert_allclose(selector.components_, whole.components_, atol=1e-7)
    assert selector.error_ == pytest.approx(whole.error_)
    assert whole.mean_ is None or np.allclose(selector.mean_, X.mean(axis=0))


def test_a_bad_batch_changes_nothing_and_fit_starts_anew():
    selector = CURSelector(3).partial_fit(X[:100])
    with pytest.raises(ValueError, match="19 features"):
        selector.partial_fit(X[:, 1:])
    assert selector.partial_fit(X[100:]).summary_.shape == X.shape
    with pytest.warns(UserWarning, match="starts anew"):
        selector.fit(X).partial_fit(X[:50])
    assert selector.summary_.shape == (50, 20)


def test_what_partial_fit_cannot_take():
    assert not hasattr(CURSelector(method="deim"), "partial_fit")
    with pytest.raises(dcur.InputError, match="for each feature"):
        CURSelector(3, weights=np.ones(300)).partial_fit(X)
