import os

import dask.array as da
import numpy as np
import pytest

import dcur

X = np.linspace(0, 1, 8)


def test_every_worker_evaluates_and_the_train_is_the_same(client, tmp_path):
    def f(*x):
        (tmp_path / str(os.getpid())).touch()
        return np.sin(sum(x))

    data = dcur.from_function(f, [X] * 4, dtype=float)
    fit = dcur.tt_cross(data, tol=1e-9)
    assert {int(path.name) for path in tmp_path.iterdir()} == set(client.run(os.getpid).values())
    values = np.sin(sum(np.ix_(*[X] * 4)))
    np.testing.assert_allclose(fit.reconstruct(), values, atol=1e-12)
    stored = dcur.tt_cross(da.from_array(values, (4, 8, 8, 8)), tol=1e-9)
    np.testing.assert_allclose(stored.reconstruct(), values, atol=1e-12)


def test_an_error_in_the_function_reaches_the_caller(client):
    def f(x, y):
        raise ZeroDivisionError("the solver diverged")

    with pytest.raises(ZeroDivisionError, match="diverged"):
        dcur.tt_cross(dcur.from_function(f, [X, X], dtype=float), 2)
