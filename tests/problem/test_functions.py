"""`from_function`, and how few entries the methods evaluate."""

import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dcur
from tests.examples import MATRIX_METHODS, Tally
from tests.support import relative_error

X, Y = np.linspace(0, 1, 300), np.linspace(1, 3, 200)


def kernel(x, y):
    return 1 / (1 + (2 * x - y) ** 2)


VALUES = kernel(X[:, None], Y)


def test_it_is_lazy_labelled_and_right():
    f = Tally(kernel)
    coords = {"x": xr.DataArray(X, attrs={"units": "m"}), "y": Y}
    array = dcur.from_function(f, coords, chunks={"x": 100})
    assert (f.since(), array.name, array.x.units, array.chunks[0]) == (0, None, "m", (100,) * 3)
    np.testing.assert_array_equal(array, VALUES)
    assert f.since() == VALUES.size
    np.testing.assert_array_equal(array[5:9, 7], VALUES[5:9, 7])
    assert f.since() == 4
    for key in [
        np.s_[::-7, [3, 1]],
        np.s_[[4, 4, 250], -1],
        np.s_[3, 4],
        np.s_[5:5],
        np.s_[None, 2],
    ]:
        np.testing.assert_array_equal(array.data[key], VALUES[key])


@pytest.mark.parametrize(
    ("f", "dtype"),
    [
        (lambda x, y: np.exp(1j * x * y), complex),
        (lambda x, y: (x * y).astype("f4"), "f4"),
        (lambda x, y: x > 0.5, bool),
        (lambda x, y: 2.0, float),
        (np.vectorize(lambda x, y: x + y), float),
        (lambda x, y: np.multiply(x, 2, out=x) + y, float),
    ],
)
def test_functions_of_many_kinds(f, dtype):
    array = dcur.from_function(f, [X[::10], Y[::10]])
    expected = np.broadcast_to(f(X[::10, None].copy(), Y[::10]), array.shape)
    assert array.dtype == dtype
    assert relative_error(expected, dcur.cur(array, 12, method="cross").reconstruct()) < 1e-6
    np.testing.assert_array_equal(array, expected)


def test_coordinates_need_not_be_numbers():
    days = np.arange("2020-01", "2020-02", dtype="M8[D]")
    array = dcur.from_function(
        lambda word, day: np.char.str_len(word) * (day - days[0]).astype("m8[D]").astype(int),
        {"word": ["a", "bb", "ccc"], "day": days},
    )
    fit = dcur.cur(array, 1, method="greedy")
    np.testing.assert_allclose(fit.reconstruct(), np.outer([1, 2, 3], np.arange(31)))


@pytest.mark.parametrize(
    ("f", "coords", "options", "message"),
    [
        (VALUES, [X, Y], {}, "not a function"),
        (lambda x, y: math.exp(x * y), [X, Y], {}, "np.vectorize"),
        (lambda x: x, [X, Y], {}, "one array for each dimension"),
        (kernel, {}, {}, "coords"),
        (kernel, {"x": 300, "y": Y}, {}, "1-D"),
        (kernel, [X, Y], {"chunks": {"z": 4}}, "'z'"),
        (kernel, [X, Y], {"chunks": (1, 2, 3)}, "chunks"),
        (lambda x, y: x.astype(str), [X, Y], {}, "numbers"),
        (kernel, [X, Y], {"dtype": int}, "float64 values for an array of int64"),
        (lambda x, y: np.subtract.outer(x, y), [X, Y], {}, "entry by entry"),
    ],
)
def test_bad_functions_and_coordinates(f, coords, options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(dcur.from_function(f, coords, **options), 2, method="cross")


def transpose(chunk):
    return -chunk


def assigned(array):
    array = array.copy()
    array[3] = 7.0
    return array


DERIVED = {
    "scaled": lambda a: a * 2,
    "reversed": lambda a: a.isel(x=slice(None, None, -1)),
    "cut": lambda a: a.isel(y=slice(50)),
    "replaced": lambda a: a.copy(data=da.ones(a.shape)),
    "scaled, then rechunked": lambda a: (a * 2).chunk(70),
    "rechunked, then scaled": lambda a: a.chunk(70) * 2,
    "mapped by a namesake": lambda a: a.copy(data=a.data.map_blocks(transpose)),
    "assigned to": assigned,
    "persisted": lambda a: a.persist(),
    "cast": lambda a: a.astype("f4"),
}


@pytest.mark.parametrize("name", DERIVED)
def test_a_derived_array_is_not_taken_for_the_function(name):
    array = DERIVED[name](dcur.from_function(kernel, {"x": X, "y": Y}, chunks=100))
    fit = dcur.cur(array, 16, method="maxvol")
    np.testing.assert_array_equal(fit.R, array.values[fit.indices["x"]])
    assert relative_error(array, fit.reconstruct()) < 1e-5


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.chunk(70),
        lambda a: a.rename(x="u").rename("k"),
        lambda a: a.assign_coords(x=-X),
        lambda a: a.chunk(70).T.chunk(90),
        lambda a: a.data,
    ],
)
def test_changes_that_keep_the_values_keep_the_fast_path(change):
    f = Tally(kernel)
    array = change(dcur.from_function(f, {"x": X, "y": Y}))
    fit = dcur.cur(array, 8, method="cross")
    assert f.since() < VALUES.size / 5
    assert relative_error(array, fit.reconstruct()) < 1e-2


def test_axes_follow_a_chain_of_transposes():
    array = dcur.from_function(lambda x, y, z: x + 2 * y * z, {"x": X[:9], "y": Y[:8], "z": Y[:7]})
    turned = array.transpose("z", "x", "y").chunk(3).transpose("z", "y", "x")
    assert relative_error(turned, dcur.fstd(turned, 2).reconstruct()) < 1e-10


@pytest.mark.parametrize("method", [*MATRIX_METHODS, "uniform"])
def test_a_huge_kernel_and_its_follow_ups(method, tmp_path):
    f, n = Tally(kernel), 200_000
    x, y = np.linspace(0, 1, n), np.linspace(1, 3, n)
    array = dcur.from_function(f, {"x": x, "y": y})
    fit = dcur.cur(array, n_slabs=10, n_fibers=10, method=method)
    assert fit.provenance["passes"] == pytest.approx(f.entries / n**2, rel=0.01)
    assert f.since() < 0.002 * n**2
    corner = fit.reconstruct()[-500:, :400].values
    error = fit.estimate_error(array, 2000)
    assert f.since() < 100_000
    fit.save(tmp_path / "fit.zarr")
    assert f.since() <= 10 * n
    np.testing.assert_array_equal(fit.C, kernel(x[:, None], fit.selected["y"]))
    if method != "uniform":
        assert relative_error(kernel(x[-500:, None], y[:400]), corner) < 1e-3
        assert fit.error_estimate.value == pytest.approx(error.value, rel=0.2)
        assert error.high < 1e-4


@pytest.mark.parametrize("method", ["fstd", "hierarchical_cur"])
def test_a_huge_cube_and_its_follow_ups(method, tmp_path):
    def potential(x, y, z):
        return (0.01 + x**2 + 2 * y**2 + 3 * z**2) ** -0.5

    f, x = Tally(potential), np.linspace(0, 1, 1000)
    cube = dcur.from_function(f, {"x": x, "y": x, "z": x})
    fit = getattr(dcur, method)(cube, 10)
    assert f.since() < 0.002 * 1000**3
    fit.save(tmp_path / "fit.zarr")
    assert relative_error(potential(x[:, None], x[500], x), fit.reconstruct()[:, 500]) < 1e-4
    assert fit.estimate_error(cube, 2000).high < 1e-4
    assert f.since() == 2000


def test_more_entries_than_an_integer_can_count():
    x = np.linspace(0, 1, 3000)
    wave = dcur.from_function(lambda *xs: np.sin(sum(xs)), dict.fromkeys("abcdef", x))
    for decompose in (dcur.fstd, dcur.hierarchical_cur):
        assert decompose(wave, 2).error_estimate.high < 1e-8


def test_a_reduction_that_lacks_its_axis_is_refused():
    points, numbers = np.random.default_rng(0).random((30, 3)), np.arange(30)
    array = dcur.from_function(lambda i, j: np.linalg.norm(points[i] - points[j]), [numbers] * 2)
    with pytest.raises(dcur.InputError, match="entry by entry"):
        dcur.cur(array, 2, method="cross")
