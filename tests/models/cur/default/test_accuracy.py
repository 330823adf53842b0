import numpy as np
import pytest

from benchmarks import accuracy


@pytest.mark.parametrize("split_dim", [False, True])
def test_the_default_method_beats_every_peer(data_dir, split_dim):
    ratios = []
    for case, error, recomputed, peers in accuracy.compare(split_dim=split_dim):
        assert error == pytest.approx(recomputed, 0.01), case
        ratios.append(error / accuracy.best_peer(peers)[0])
    assert max(ratios) <= 1.01
    assert np.exp(np.mean(np.log(ratios))) <= 0.95
