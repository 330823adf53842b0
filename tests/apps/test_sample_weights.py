"""``sample_weight`` and ``class_weight`` of `CURSelector`, against scikit-learn's own weights."""

import numpy as np
import pytest

import dcur

class_weights = pytest.importorskip("sklearn.utils.class_weight")

RNG = np.random.default_rng(0)
Y = RNG.permutation(np.repeat([3, 5, 9], [150, 130, 10]))
X = RNG.normal(size=(len(Y), 8))
X[:, 0] += 2 * (Y == 3) - 2 * (Y == 5)
X[:, 1] += 6 * (Y == 9)
OWN = RNG.uniform(0.5, 2, len(Y))


def selector(**options):
    return dcur.apps.CURSelector(1, **{"supervised": True, **options})


def error_of_feature(feature, weights):
    weighted = X * np.sqrt(weights)[:, None]
    left = np.linalg.lstsq(weighted[:, [feature]], weighted)[1].sum()
    return np.sqrt(left) / np.linalg.norm(weighted)


@pytest.mark.parametrize(
    "options", [{"weights": "balanced"}, {"class_weight": "balanced"}, {"class_weight": {9: 20}}]
)
def test_weights_of_classes_are_scikit_learns(options):
    assert selector().fit(X, Y).get_support(True) == [0]
    fitted = selector(**options).fit(X, Y)
    assert fitted.get_support(True) == [1]
    weights = class_weights.compute_sample_weight(*options.values(), Y)
    assert fitted.error_ == pytest.approx(error_of_feature(1, weights))


def test_balance_allows_for_the_samples_own_weights():
    fitted = selector(class_weight="balanced").fit(X, Y, sample_weight=OWN)
    assert fitted.error_ == pytest.approx(error_of_feature(1, OWN / np.bincount(Y, OWN)[Y]))


def test_batches_are_weighted_as_the_whole():
    fitted = selector(class_weight={9: 20})
    for batch in np.array_split(np.arange(len(Y)), 3):
        fitted.partial_fit(X[batch], Y[batch], sample_weight=OWN[batch])
    assert fitted.error_ == pytest.approx(error_of_feature(1, OWN * np.where(Y == 9, 20, 1)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: selector(weights="balanced").partial_fit(X, Y), "Give class_weight a dict"),
        (lambda: selector(class_weight="balanced").fit(X, X[:, 0]), "classes as y"),
        (lambda: selector(class_weight="balanced", supervised=False).fit(X, Y), "supervised=True"),
        (lambda: selector(class_weight={"9": 20}).fit(X, Y), "no class of y"),
        (lambda: selector(class_weight="even").fit(X, Y), "not valid"),
        (lambda: selector(weights=OWN).fit(X, Y, sample_weight=OWN), "does not go with"),
        (lambda: selector().fit(X, Y, sample_weight=-OWN), "not negative"),
    ],
)
def test_weights_that_cannot_be_used_are_refused(call, message):
    with pytest.raises(dcur.InputError, match=message):
        call()
