"""The gains that the subset search goes by equal differences of losses found by least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dcur.linalg.subset.residuals import UNUSABLE
from dcur.linalg.subset.subspace import Subspace, unit_columns

N = 12


@pytest.fixture
def subspace(draw):
    return Subspace(unit_columns(draw.normal(30, N)), draw.normal(30, draw.size(1, 6)))


def loss(subspace, columns):
    X = subspace.candidates
    Y = subspace.target
    if subspace.noise is not None:
        X = np.vstack([X, np.diag(subspace.noise)])
        Y = np.vstack([Y, np.zeros((N, Y.shape[1]))])
    return np.linalg.norm(Y - X[:, columns] @ np.linalg.pinv(X[:, columns]) @ Y) ** 2


def gains(subspace, chosen, dropped=None):
    """Return the fall in the loss for each candidate that joins, perhaps in another's place."""
    others = [column for column in chosen if column != dropped]
    before = loss(subspace, chosen)
    return [UNUSABLE if j in chosen else before - loss(subspace, [*others, j]) for j in range(N)]


@pytest.mark.parametrize("has_noise", [False, True])
def test_a_factorisation_rates_every_addition_and_swap(subspace, draw, has_noise):
    subspace.noise = draw.rng.random(N) if has_noise else None
    chosen = draw.rng.permutation(N)[: draw.size(1, 6)].tolist()
    subspace.refactorize(chosen)
    assert subspace.loss == pytest.approx(loss(subspace, chosen))
    assert_allclose(subspace.gains(), gains(subspace, chosen), atol=1e-12)
    swaps = [gains(subspace, chosen, dropped) for dropped in chosen]
    assert_allclose(subspace.swap_gains(), swaps, atol=1e-12)


def test_an_extension_updates_the_gains(subspace):
    subspace.refactorize([3])
    subspace.extend([7, 0])
    subspace.extend([5])
    assert subspace.loss == pytest.approx(loss(subspace, [3, 7, 0, 5]))
    assert_allclose(subspace.gains(), gains(subspace, [3, 7, 0, 5]), atol=1e-12)


@pytest.mark.parametrize("pivots", [1, 7, 120])
def test_a_tableau_stays_right_through_random_pivots(subspace, draw, pivots):
    subspace.refactorize(range(4))
    tableau = subspace.swap_tableau(np.arange(4, N))
    for column in draw.rng.integers(1, N, pivots).tolist():
        tableau.pivot(column)
    chosen = tableau.chosen
    present = loss(subspace, chosen)
    without = [loss(subspace, [other for other in chosen if other != c]) for c in chosen]
    assert tableau.loss == pytest.approx(present)
    assert_allclose(tableau.drop_costs(), np.array(without) - present, atol=1e-11)
    assert_allclose(tableau.gains(), gains(subspace, chosen), atol=1e-11)
    swaps = [gains(subspace, chosen, dropped) for dropped in chosen]
    assert_allclose(tableau.swap_gains(chosen), swaps, atol=1e-11)
