"""The default method against five peers, on seven public data sets.

The peers take a minute and do not depend on dcur, so their errors are recorded in
peer_errors.json, as `benchmarks.accuracy.peers_on` gives them.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks import accuracy

pytestmark = pytest.mark.usefixtures("data_dir")
PEER_ERRORS = json.loads(Path(__file__).with_name("peer_errors.json").read_text())


def recorded_peers_on(name):
    return {rank: PEER_ERRORS[f"{name}/{rank}"] for rank in accuracy.RANKS}


@pytest.mark.parametrize("split_dim", [False, True])
def test_the_default_method_beats_every_peer(split_dim, monkeypatch):
    monkeypatch.setattr(accuracy, "peers_on", recorded_peers_on)
    ratios = []
    for case, error, recomputed, peers in accuracy.compare(split_dim=split_dim):
        assert error == pytest.approx(recomputed, 0.01), case
        ratios.append(error / accuracy.best_peer(peers)[0])
    assert max(ratios) <= 1.01
    assert np.exp(np.mean(np.log(ratios))) <= 0.95


@pytest.mark.parametrize("name", ["tumours", "ostia"])
def test_the_recorded_best_peer_is_still_the_best(name):
    for rank, errors in accuracy.peers_on(name).items():
        recorded = accuracy.best_peer(recorded_peers_on(name)[rank])[0]
        assert recorded == pytest.approx(accuracy.best_peer(errors)[0], rel=1e-3)
