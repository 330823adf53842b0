"""The same data, chunks and seed give the picks, pass counts and errors that they gave before."""

import pytest

from tests.regression.cases import CASES, observe
from tests.regression.record import recorded

RECORDED = recorded()


@pytest.mark.parametrize("name", sorted({*CASES, *RECORDED}))
def test_unchanged(name):
    found = observe(name)
    assert found["exact"] == RECORDED[name]["exact"]
    is_single_precision = "float32" in name or "large" in name
    tolerance = 1e-4 if is_single_precision else 1e-7
    assert found["close"] == pytest.approx(RECORDED[name]["close"], rel=tolerance)
