import pickle

import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.utils.estimator_checks import parametrize_with_checks

import dcur
from benchmarks.gaps import scattered
from tests.support import low_rank


@parametrize_with_checks([dcur.apps.Imputer()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_new_rows_of_a_table_are_filled_in_its_own_units():
    table = load_wine(as_frame=True).data
    train, test = table.iloc[::2], table.iloc[1::2]
    hidden = scattered(test.shape, 0.1)
    imputer = dcur.apps.Imputer().set_output(transform="pandas").fit(train)
    filled = pickle.loads(pickle.dumps(imputer)).transform(test.mask(hidden))
    assert filled.index.equals(test.index)
    assert filled.mask(hidden).equals(test.mask(hidden))
    ours, means = (
        ((guess - test) / table.std()).values[hidden] for guess in (filled, train.mean())
    )
    assert np.linalg.norm(ours) < 0.85 * np.linalg.norm(means)


def test_masks_and_what_was_never_observed():
    full = low_rank((40, 8), 2) + 3
    hidden = scattered(full.shape, 0.05)
    hidden[0] = hidden[:, 5] = True
    masked = np.ma.array(np.where(hidden, -9999, full), mask=hidden)
    with pytest.warns(UserWarning, match=r"features \[5\] have no observed value"):
        filled = dcur.apps.Imputer(3).fit_transform(masked)
    full[0], full[:, 5] = masked.mean(axis=0), 0
    np.testing.assert_allclose(filled, full, atol=1e-6)
    with pytest.raises(dcur.InputError, match="Every value"):
        dcur.apps.Imputer().fit(np.full((4, 3), np.nan))


def test_outliers_are_replaced():
    full = low_rank((80, 20), 2)
    spoiled = full + 50 * scattered(full.shape, 0.03)
    imputer = dcur.apps.Imputer(2, outliers=True)
    np.testing.assert_allclose(imputer.fit_transform(spoiled), full, atol=1e-5)
    np.testing.assert_allclose(imputer.means_, full.mean(axis=0), atol=0.2)
