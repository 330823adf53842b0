import numpy as np
import pytest

from dcur.constraints.axis import AxisConstraints
from dcur.linalg.factor import top_directions
from dcur.passes.rows import RowSample, RowScreen
from dcur.standardize.blocks import MatrixStandardizer


@pytest.mark.parametrize("lost", [0, 700, 2999])
def test_one_candidate_fewer_leaves_the_rest_of_the_sample_alone(lost):
    """Processors round differently, which can tip a row at the margin in or out."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3000, 40)) / np.arange(1, 41)
    screen, directions = RowScreen(len(rows), 500, 5, 0, AxisConstraints()), top_directions(rows, 5)
    every = np.arange(len(rows))
    with_it, without = (
        screen.merge([RowSample(ids, rows[ids], 1.0)], directions, MatrixStandardizer()).ids
        for ids in (every, np.delete(every, lost))
    )
    assert 250 < len(with_it) <= 500
    assert len(np.setxor1d(with_it, without)) <= 6
