import threading
import time

import dask
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import dcur
from benchmarks.functions import CASES
from benchmarks.trains import with_teneva
from tests.examples import normal
from tests.support import Counted, relative_error

X = np.linspace(0, 1, 16)


def of_ranks(shape, ranks, seed=0, dtype=float):
    rng, tensor = np.random.default_rng(seed), np.ones(1)
    for left, length, right in zip([1, *ranks], shape, [*ranks, 1], strict=True):
        tensor = np.tensordot(tensor, normal(rng, (left, length, right), dtype), 1)
    return tensor[..., 0]


def as_function(tensor):
    positions = [np.arange(length) for length in tensor.shape]
    return dcur.from_function(lambda *index: tensor[index], positions)


def true_error(fit, f, grid=X):
    return relative_error(f(*np.ix_(*[grid] * len(fit.dims))), fit.reconstruct())


def sampled_error(fit, f, grid):
    points = np.random.default_rng(99).choice(grid, (len(fit.dims), 3000))
    return relative_error(f(*points), fit.at(dict(zip(fit.dims, points, strict=True))))


class Recorded:
    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, *x):
        self.points += zip(*(along.ravel().tolist() for along in x), strict=True)
        return self.f(*x)


def smooth(*x):
    return 1 / (1 + sum(x))


@given(
    st.lists(st.tuples(st.integers(1, 7), st.integers(1, 4)), min_size=2, max_size=5),
    st.sampled_from([float, complex]),
    st.sampled_from([np.asarray, as_function]),
    st.sampled_from([1e-150, 1, 1e150]),
    st.integers(0, 99),
)
def test_an_exact_train_is_found_with_the_ranks_of_its_unfoldings(sides, dtype, form, unit, seed):
    shape, ranks = zip(*sides, strict=True)
    tensor = unit * of_ranks(shape, ranks[1:], seed, dtype)
    fit = dcur.tt_cross(form(tensor), tol=1e-9, seed=seed)
    assert relative_error(tensor, fit.reconstruct()) < 1e-9
    unfoldings = (tensor.reshape(np.prod(shape[:a]), -1) for a in range(1, len(shape)))
    assert fit.ranks == tuple(np.linalg.matrix_rank(m / unit, 1e-9) for m in unfoldings)


@pytest.mark.parametrize("name", ["1 / (1 + Σx)", "sin Σx", "Ackley", "Rosenbrock"])
def test_it_needs_fewer_evaluations_than_teneva_for_the_same_error(name):
    pytest.importorskip("teneva")
    case = CASES[name]
    count, error = with_teneva(case)
    f = Recorded(case.f)
    fit = dcur.tt_cross(dcur.from_function(f, [case.grid] * case.order), tol=max(error, 1e-13))
    assert len(f.points) < count
    assert sampled_error(fit, case.f, case.grid) < max(error, 1e-13)


def test_no_entry_is_evaluated_twice_and_all_are_counted():
    f = Recorded(smooth)
    fit = dcur.tt_cross(dcur.from_function(f, [X] * 5), tol=1e-8)
    assert len(f.points) == len(set(f.points)) == fit.provenance["evaluations"]
    assert fit.provenance["tol_met"]
    assert fit.error_estimate.value / 5 < true_error(fit, smooth) < 1e-8


def test_ranks_grow_only_where_the_error_asks_even_between_distant_axes():
    def f(a, b, c, d, e):
        return np.exp(a) * np.cos(c) * np.sin(b + d) * (2 + e)

    fit = dcur.tt_cross(dcur.from_function(f, [X] * 5), tol=1e-10)
    assert fit.ranks == (1, 2, 2, 1)
    assert true_error(fit, f) < 1e-10


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("background", [lambda *x: 0, lambda *x: np.sin(sum(x)), smooth])
def test_a_narrow_peak_is_found(background, seed):
    def f(*x):  # it is over a tenth of its height at 0.02% of the points
        return background(*x) + 3 * np.exp(-sum((v - 0.6) ** 2 for v in x) / 0.005)

    grid = np.linspace(0, 1, 21)
    fit = dcur.tt_cross(dcur.from_function(f, [grid] * 4), tol=1e-6, seed=seed)
    assert true_error(fit, f, grid) < 2e-6


def test_a_climb_finds_a_peak_whose_foot_is_under_tol():
    def f(*x):
        return 1 + 1e3 * np.exp(-sum((v - 0.6) ** 2 for v in x) / 0.008)

    fit = dcur.tt_cross(dcur.from_function(f, [X] * 8), tol=1e-4)
    assert float(fit.at(dict.fromkeys(fit.dims, 0.6))) == pytest.approx(1001, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "f",
    [
        lambda *x: 1.0 * (sum(x) > 2.05),
        lambda a, b, c, d: np.maximum(np.maximum(a, b), np.maximum(c, d)),
        lambda a, b, c, d: (a == d) + b * c,
        lambda *x: np.abs(sum(x) - 2),
    ],
)
def test_steps_and_kinks(f, seed):
    grid = np.linspace(0, 1, 6)
    fit = dcur.tt_cross(dcur.from_function(f, [grid] * 4), tol=1e-8, seed=seed)
    assert true_error(fit, f, grid) < 1e-8


@pytest.mark.parametrize("seed", range(6))
def test_a_singular_corner_is_found(seed):
    def f(*x):
        return 1 / np.sqrt(1e-3 + sum(v**2 for v in x))

    fit = dcur.tt_cross(dcur.from_function(f, [X] * 4), tol=1e-5, seed=seed)
    assert true_error(fit, f) < 2e-5


def test_fifty_dimensions():
    data = dcur.from_function(smooth, [X] * 50)
    fit = dcur.tt_cross(data, tol=1e-6)
    assert fit.provenance["evaluations"] < 30_000
    assert sampled_error(fit, smooth, X) < 1e-6
    assert fit.estimate_error(data).value < 1e-6
    line = fit.reconstruct().isel(dict.fromkeys(fit.dims[1:], 8))
    np.testing.assert_allclose(line, smooth(X, 49 * X[8]), rtol=1e-5)
    for whole in (lambda: fit.measure_error(data), fit.reconstruct().compute):
        with pytest.raises(dcur.InputError, match="too many entries"):
            whole()
    with pytest.raises(dcur.InputError, match="at most 64"):
        dcur.from_function(smooth, [X] * 65)


def test_max_evaluations_gives_the_best_so_far_and_says_that_tol_was_not_met():
    errors = []
    for budget in (200, 1000, 2500):
        f = Recorded(smooth)
        with pytest.warns(UserWarning, match="tol=1e-13 was not met.*max_evaluations"):
            fit = dcur.tt_cross(dcur.from_function(f, [X] * 5), tol=1e-13, max_evaluations=budget)
        assert len(f.points) <= budget
        assert "was not met" in repr(fit)
        assert fit.provenance["tol_met"] is False
        errors.append(true_error(fit, smooth))
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.parametrize("budget", [1, 30])
def test_too_few_evaluations_are_refused_with_a_number_that_works(budget):
    data = dcur.from_function(smooth, [X] * 5)
    with pytest.raises(dcur.InputError, match="too few") as refusal:
        dcur.tt_cross(data, max_evaluations=budget)
    enough = int(str(refusal.value).split("=")[1].split()[0])
    assert dcur.tt_cross(data, max_evaluations=enough).ranks == (1,) * 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [np.asarray, as_function])
def test_a_rank_is_the_most_that_is_used(form):
    tensor = smooth(*np.ix_(*[X] * 4))
    assert dcur.tt_cross(form(tensor), [2, 4, 3]).ranks == (2, 4, 3)
    assert dcur.tt_cross(form(of_ranks((8, 8, 8), (2, 3))), 6).ranks == (2, 3)
    with pytest.warns(UserWarning, match="not met.*Raise the rank"):
        dcur.tt_cross(form(tensor), 2, tol=1e-9)


def test_a_tol_under_rounding_ends_with_a_warning():
    with pytest.warns(UserWarning, match="rounding"):
        fit = dcur.tt_cross(dcur.from_function(lambda *x: np.sin(sum(x)), [X] * 6), tol=1e-18)
    assert fit.ranks == (2,) * 5


def test_noise_that_never_fits_ends_at_the_limit_on_memory():
    data = dcur.from_function(lambda *x: np.sin(1e9 * np.prod(np.add(x, 1), axis=0)), [X] * 8)
    with dask.config.set({"dcur.limits.factor": "1 MB"}), pytest.warns(match="limits.factor"):
        assert dcur.tt_cross(data, tol=0.01).provenance["stopped_by"] == "memory"


def test_noisy_data_is_fitted_nearly_to_its_noise():
    clean = of_ranks((40, 40, 40), (4, 4))
    noisy = clean + 0.01 * clean.std() * np.random.default_rng(0).standard_normal(clean.shape)
    assert dcur.tt_cross(noisy, 4).measure_error(noisy) < 0.02
    for form in (np.asarray, as_function):
        fit = dcur.tt_cross(form(noisy), tol=0.02)
        assert fit.measure_error(noisy) < 0.02
        assert max(fit.ranks) < 12


def test_zeros_are_not_taken_on_trust():
    with pytest.warns(UserWarning, match="are zero"):
        fit = dcur.tt_cross(np.zeros((30, 30, 30)), tol=0.1)
    assert not fit.reconstruct().any()
    assert not fit.provenance["tol_met"]


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_a_value_that_is_not_finite_names_its_point(bad, word):
    grid = {"x": [1, 2, 3], "y": [0.5, 1.5], "z": [7, 8]}
    data = dcur.from_function(lambda x, y, z: np.where(x * y * z == 36, bad, x), grid)
    with pytest.raises(dcur.InputError, match=f"function is {word} at x=3, y=1.5, z=8"):
        dcur.tt_cross(data, 2)
    with pytest.raises(dcur.InputError, match=f"data is {word} at x=3, y=1.5, z=8"):
        dcur.tt_cross(data.compute(), 2)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((3, 3, 3)), {}, "when to stop"),
        (np.ones((3, 3, 3)), {"rank": [1, 2, 3]}, "list of 2"),
        (np.ones((3, 3)), {"rank": {"dim_0": 2}}, "list of 1"),
        (np.ones((3, 3)), {"rank": 0}, "rank=0"),
        (np.ones((3, 3)), {"tol": 2}, "tol=2"),
        (np.ones(3), {"rank": 1}, "at least 2 dimensions"),
        (sp.eye_array(5), {"rank": 1}, "sparse"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.tt_cross(data, **options)


@pytest.mark.parametrize(("dtype", "step"), [(np.float32, 1 / 3), (np.int16, 1)])
def test_a_chunked_array_gives_the_same_train_from_one_read(dtype, step):
    tensor = (step * sum(np.ix_(*[np.arange(20)] * 3))).astype(dtype)
    counted = Counted(tensor, 10)
    fit, plain = dcur.tt_cross(counted.lazy, 5), dcur.tt_cross(counted.array, 5)
    assert (counted.passes, fit.ranks) == (1, (2, 2))
    np.testing.assert_array_equal(fit.reconstruct(), plain.reconstruct())
    assert relative_error(tensor, fit.reconstruct()) < 1e-6


def test_batches_are_shared_among_threads():
    threads = set()

    def f(*x):
        threads.add(threading.get_ident())
        time.sleep(0.002)
        return sum(x)

    with dask.config.set(num_workers=3):
        dcur.tt_cross(dcur.from_function(f, [X] * 3, dtype=float), 2)
    assert len(threads) >= 3
