import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RationalQuadratic
from sklearn.kernel_approximation import Nystroem
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from benchmarks.kernels import SETS, trace_errors
from dcur import InputError
from dcur.apps import Landmarks
from dcur.apps.landmarks.kernels import PairwiseKernel
from tests.support import Counted

POINTS = np.random.default_rng(0).random((300, 6))


def nystroem(kernel, chosen):
    return kernel[:, chosen] @ np.linalg.pinv(kernel[np.ix_(chosen, chosen)]) @ kernel[chosen]


@parametrize_with_checks([Landmarks(n_components=5)])
@pytest.mark.filterwarnings("ignore:n_components")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_has_the_arguments_and_attributes_of_nystroem():
    assert Landmarks().get_params() == Nystroem().get_params()
    ours, theirs = Landmarks(n_components=8).fit(POINTS), Nystroem(n_components=8).fit(POINTS)
    assert vars(ours).keys() == vars(theirs).keys()
    np.testing.assert_array_equal(ours.components_, POINTS[ours.component_indices_])
    vars(theirs).update(vars(ours))
    np.testing.assert_allclose(ours.transform(POINTS), theirs.transform(POINTS), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        *((name, np.asarray) for name in ("rbf", "laplacian", "chi2", "poly", "linear", "cosine")),
        *((name, sp.csr_matrix) for name in ("rbf", "laplacian", "poly", "cosine")),
    ],
)
def test_features_give_the_nystroem_approximation(name, form):
    kernel = pairwise_kernels(POINTS, metric=name)
    model = Landmarks(name, n_components=5, random_state=0)
    Z = model.fit_transform(form(POINTS))
    np.testing.assert_allclose(Z @ Z.T, nystroem(kernel, model.component_indices_), atol=1e-9)
    given_whole = Landmarks("precomputed", n_components=5, random_state=0).fit(kernel)
    np.testing.assert_array_equal(given_whole.component_indices_, model.component_indices_)
    np.testing.assert_allclose(given_whole.transform(kernel[:7]), Z[:7], atol=1e-9)


@pytest.mark.parametrize(("count", "bound"), [(50, 0.87), (200, 1)])
def test_it_beats_randomly_pivoted_cholesky(count, bound):
    uniform, pivoted, ours = trace_errors(SETS["Digits"](), count, seeds=1)
    assert ours < bound * min(pivoted, uniform)


@given(st.integers(1, 80), st.integers(1, 12), st.sampled_from([0.01, 1, 100]), st.integers(0, 9))
def test_it_keeps_to_six_kernel_values_for_each_point_and_landmark(n, count, gamma, seed):
    count, calls = min(count, n), []

    def kernel(x, y, gamma):
        calls.append(None)
        return np.exp(-gamma * ((x - y) ** 2).sum())

    options = {"n_components": count, "random_state": seed}
    model = Landmarks(kernel, kernel_params={"gamma": gamma}, **options).fit(POINTS[:n])
    assert len(calls) <= 6 * count * n
    assert len(set(model.component_indices_)) == count


def test_far_clusters_each_get_a_landmark_however_small():
    sizes = [5000, 20, 5, 1]
    points = np.repeat(1e8 + 50.0 * np.arange(4), sizes)[:, None]
    points += 1e-3 * np.random.default_rng(0).standard_normal(points.shape)
    Z = Landmarks(gamma=1, n_components=4, random_state=0).fit_transform(points)
    np.testing.assert_allclose((Z**2).sum(axis=1), 1, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_that_is_used_up_is_matched_and_not_called_indefinite(dtype, seed):
    line = POINTS[:, :1]
    kernel = rbf_kernel(line, gamma=3)
    for model, X in ((Landmarks(gamma=3), line), (Landmarks("precomputed"), kernel)):
        Z = model.set_params(n_components=40, random_state=seed).fit_transform(X.astype(dtype))
        assert Z.shape == (300, 40)
        np.testing.assert_allclose(Z @ Z.T, kernel, atol=np.finfo(dtype).eps ** 0.5)


def test_a_kernel_of_zeros_gives_features_of_zeros():
    assert not Landmarks("linear", n_components=2).fit_transform(np.zeros((5, 2))).any()


@pytest.mark.parametrize(
    ("kernel", "X"),
    [
        ("sigmoid", 3 * POINTS - 1),
        ("additive_chi2", POINTS),
        ("precomputed", cdist(POINTS, POINTS)),
        ("precomputed", -np.eye(300)),
        ("precomputed", (cdist(POINTS, POINTS) < 0.7).astype(float)),
        ("precomputed", np.tril(rbf_kernel(POINTS))),
    ],
)
def test_a_kernel_that_is_not_positive_semidefinite_is_refused(kernel, X):
    with pytest.raises(InputError, match="not positive semidefinite"):
        Landmarks(kernel, n_components=10, random_state=0).fit(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gauss"}, "not known"),
        ({"kernel": np.dot, "gamma": 1}, "gamma applies only"),
        ({"gamma": -1}, "gamma=-1"),
        ({"n_components": 0}, "n_components=0"),
        ({"kernel": "precomputed"}, "square"),
        ({"kernel": "poly", "degree": 5000}, "infinity"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        Landmarks(**options).fit(POINTS)


def test_a_factor_past_the_limit_is_refused():
    with dask.config.set({"dcur.limits.factor": 1000}), pytest.raises(InputError, match="sample"):
        Landmarks(n_components=5).fit(POINTS)


def test_more_landmarks_than_points_warns_and_is_exact():
    with pytest.warns(UserWarning, match="all of them"):
        Z = Landmarks().fit_transform(POINTS[:20])
    np.testing.assert_allclose(Z @ Z.T, rbf_kernel(POINTS[:20]), atol=1e-10)


def test_lazy_data_is_read_once_and_gives_the_same_landmarks(monkeypatch):
    points, sizes = np.random.default_rng(1).random((5000, 4)), []
    plain = Landmarks(n_components=10, random_state=0).fit(points)
    between = PairwiseKernel.between

    def counted_between(self, points, others, ids):
        sizes.append(len(points) * len(others))
        return between(self, points, others, ids)

    monkeypatch.setattr(PairwiseKernel, "between", counted_between)
    counted = Counted(points, (1100, 3))
    model = Landmarks(n_components=10, random_state=0).fit(xr.DataArray(counted.lazy))
    assert sum(sizes) + 5000 <= 6 * 10 * 5000
    Z = model.transform(counted.lazy)
    assert counted.passes == 1
    np.testing.assert_array_equal(model.component_indices_, plain.component_indices_)
    np.testing.assert_allclose(Z.compute(), plain.transform(points), atol=1e-9)


def test_lazy_data_is_checked_too():
    points = POINTS.copy()
    points[200, 1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        Landmarks(n_components=3).fit(da.from_array(points, 100))
    with pytest.raises(ValueError, match="features"):
        Landmarks(n_components=3).fit(POINTS).transform(da.ones((9, 2)))


def test_masked_values_are_not_taken_for_data():
    with pytest.raises(ValueError, match="NaN"):
        Landmarks(n_components=3).fit(np.ma.masked_greater(POINTS, 0.99))


def test_sparse_chunks():
    lazy = da.from_array(POINTS, (100, 6)).map_blocks(sp.csr_array)
    model = Landmarks(n_components=5, random_state=0)
    expected = model.fit_transform(POINTS)
    np.testing.assert_allclose(model.fit_transform(lazy).compute(), expected, atol=1e-9)


def test_tables_keep_their_index():
    table = pd.DataFrame(POINTS, index=np.arange(300) + 7, columns=list("abcdef"))
    Z = Landmarks(n_components=2).set_output(transform="pandas").fit_transform(table)
    assert (list(Z.columns), Z.index[0]) == (["landmarks0", "landmarks1"], 7)


def test_a_kernel_object_of_scikit_learn():
    kernel = 2 * RationalQuadratic(0.3)
    features = Landmarks(kernel, n_components=12, random_state=0).fit_transform(POINTS[:12])
    np.testing.assert_allclose(features @ features.T, kernel(POINTS[:12]), atol=1e-8)


@pytest.mark.parametrize("kind", [sp.csr_matrix, sp.csr_array])
def test_a_function_gets_rows_in_the_class_that_was_given(kind):
    seen = set()

    def linear(x, y):
        seen.update([type(x), type(y)])
        return x.multiply(y).sum()

    Landmarks(linear, n_components=2, random_state=0).fit_transform(kind(POINTS[:6]))
    assert seen == {kind}
