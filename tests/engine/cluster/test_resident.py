import time

import dask.array as da
import numpy as np

from dcur.apps import Landmarks
from dcur.engine.workers.resident import ResidentRows


def held_bytes(client):
    return sum(client.nbytes(summary=True).values())


def test_states_stay_on_the_workers(client):
    def step(state):
        return state + 1, state.sum()

    rows = ResidentRows(da.ones((8000, 100), chunks=2000), lambda rows, ids: rows, "counting")
    assert [rows.advance(step, sum) for _ in range(3)] == [8e5, 16e5, 24e5]
    assert held_bytes(client) >= 8 * 8e5
    del rows
    deadline = time.monotonic() + 20
    while client.who_has() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not client.who_has()


def test_a_cluster_chooses_the_same_landmarks(client):
    points = np.random.default_rng(0).random((5000, 4))
    model = Landmarks(n_components=10, random_state=0)
    expected = model.fit_transform(points)
    lazy = model.fit_transform(da.from_array(points, (1250, 4)))
    np.testing.assert_allclose(lazy.compute(), expected, atol=1e-9)
