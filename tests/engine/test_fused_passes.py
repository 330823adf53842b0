"""Several passes on one read."""

import numpy as np
import pytest

from dcur.engine.passes import Reduction, TwoStagePass, fuse
from dcur.engine.unfolding import Unfolding
from tests.support import Counted, separate_blocks

VALUES = np.random.default_rng(0).standard_normal((12, 6))


class PowerSum(Reduction):
    def __init__(self, power):
        self.power = power

    def block(self, block, prepared):
        return (block.values**self.power).sum()


class SumTimesRowSums(Reduction, TwoStagePass):
    """Adds up each entry times a power of the sum of its row."""

    def __init__(self, power):
        self.power = power

    def look(self, block):
        return block.values.sum(axis=1)

    def combine(self, looks):
        return sum(looks)

    def prepare(self, look, rows):
        return look**self.power

    def block(self, block, prepared):
        return prepared @ block.values.sum(axis=1)


def run(job, chunks):
    data = Counted(VALUES, chunks)
    with separate_blocks():
        return Unfolding(data.lazy, [1]).run(job), data.passes


@pytest.mark.parametrize("chunks", [(4, 6), (4, 2)])
def test_each_pass_gets_its_own_summary_from_one_read(chunks):
    found, passes = run(fuse(PowerSum(1), PowerSum(2)), chunks)
    assert found == pytest.approx((VALUES.sum(), (VALUES**2).sum()))
    assert passes == 1


@pytest.mark.parametrize("chunks", [(4, 6), (4, 2)])
def test_passes_of_two_stages_share_the_first(chunks):
    found, passes = run(fuse(SumTimesRowSums(1), SumTimesRowSums(2)), chunks)
    sums = VALUES.sum(axis=1)
    assert found == pytest.approx(((sums**2).sum(), (sums**3).sum()))
    assert passes == run(SumTimesRowSums(1), chunks)[1]
