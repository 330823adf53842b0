"""A large choice for a target projects the data only on the chosen columns."""

import numpy as np
import pytest
import scipy.sparse as sp

import dcur
from dcur.models.cur.default import candidates


@pytest.mark.parametrize("center", [None, 0])
def test_a_third_pass_gives_the_same_fit(center, monkeypatch):
    data = sp.random_array(
        (300, 1300), density=0.1, format="csr", random_state=np.random.default_rng(0)
    )
    target = data[:, [900, 5, 40]] @ np.array([3.0, 2.0, 1.0])
    early = dcur.cx(data, 3, target=target, center=center)
    monkeypatch.setattr(candidates, "_COSTLY_PROJECTION", 0)
    late = dcur.cx(data, 3, target=target, center=center)
    assert late.provenance["passes"] == early.provenance["passes"] + 1
    assert late.table()["dim_1"].tolist() == [900, 5, 40]
    assert late.error == pytest.approx(early.error)
    np.testing.assert_allclose(late.X, early.X, atol=1e-9)
