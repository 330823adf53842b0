import itertools

import numpy as np
import pytest
import scipy.linalg

from dcur.linalg.subset.blend import blend
from dcur.linalg.subset.feasible import Feasible, Spacing
from dcur.linalg.subset.search import choose, ranking, search
from dcur.linalg.subset.subspace import Subspace, unit_columns


def problem(seed, shape=(30, 40), width=6, dtype=float):
    rng = np.random.default_rng(seed)

    def draw(*size):
        values = rng.standard_normal((2, *size))
        return values[0] if dtype is float else values[0] + 1j * values[1]

    basis = draw(shape[0], shape[0]) / np.arange(1, shape[0] + 1)
    return unit_columns(basis @ draw(*shape)), basis @ draw(shape[0], width)


def loss(candidates, target, picks):
    basis = scipy.linalg.orth(candidates[:, list(picks)])
    return np.linalg.norm(target - basis @ (basis.conj().T @ target)) ** 2 / np.sum(
        abs(target) ** 2
    )


def greedy_loss(candidates, target, count):
    left, total = candidates.copy(), np.sum(abs(target) ** 2)
    for _ in range(count):
        lengths = np.sum(abs(left) ** 2, axis=0).clip(1e-12)
        best = np.argmax(np.sum(abs(target.conj().T @ left) ** 2, axis=0) / lengths)
        unit = left[:, [best]] / np.sqrt(lengths[best])
        left, target = (part - unit @ (unit.conj().T @ part) for part in (left, target))
    return np.sum(abs(target) ** 2) / total


def neighbours(picks, size):
    for place, rival in itertools.product(range(len(picks)), set(range(size)) - set(picks)):
        yield [*picks[:place], rival, *picks[place + 1 :]]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(3))
def test_no_single_swap_helps(seed, dtype):
    candidates, target = problem(seed, dtype=dtype)
    picks = choose(candidates, target, 5).tolist()
    best = min(loss(candidates, target, other) for other in neighbours(picks, 40))
    assert loss(candidates, target, picks) <= 1.001 * best


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_choice_in_blocks_is_as_good_as_one_by_one(dtype):
    candidates, target = problem(0, (160, 400), 100, dtype)
    picks = choose(candidates, target, 90)
    assert len(set(picks)) == 90
    assert loss(candidates, target, picks) <= greedy_loss(candidates, target, 90)


@pytest.mark.parametrize("seed", range(6))
def test_swaps_keep_within_the_limits_and_none_there_helps(seed):
    candidates, target = problem(seed)
    rng = np.random.default_rng(seed)
    allowed, cost = rng.random(40) < 0.7, rng.uniform(1, 4, 40)
    limits = Feasible(allowed, np.array([7]), Spacing((np.arange(40.0)[:, None] / 3,)), cost, 12)

    def is_legal(picks):
        is_open = 7 in picks and all(allowed[pick] or pick == 7 for pick in picks)
        return is_open and np.diff(sorted(picks)).min() >= 3 and cost[picks].sum() <= 12

    picks = search(Subspace(candidates, target), 20, limits).tolist()
    assert is_legal(picks)
    assert not any(is_legal([*picks, more]) for more in range(40))
    others = [loss(candidates, target, o) for o in neighbours(picks, 40) if is_legal(o)]
    assert loss(candidates, target, picks) <= 1.001 * min(others, default=1)


def test_a_spacing_that_leaves_just_enough_room_is_met():
    limits = Feasible(np.ones(40, bool), spacing=Spacing((np.arange(40.0)[:, None] / 5,)))
    picks = search(Subspace(*problem(1)), 8, limits)
    assert len(picks) == 8
    assert np.diff(np.sort(picks)).min() >= 5


def test_columns_of_zeros_come_last():
    candidates = unit_columns(np.array([[0, 1, 0, 2, 3], [0, 1, 0, 2, 3.0]]))
    assert sorted(choose(candidates, np.ones((2, 1)), 3)) == [1, 3, 4]


def test_among_exact_fits_the_best_conditioned_is_chosen():
    candidates, _ = problem(2, (12, 300))
    picks = choose(candidates, candidates, 12)
    pivots = scipy.linalg.qr(candidates, pivoting=True)[2][:12]
    ours, theirs = (
        np.linalg.norm(np.linalg.solve(candidates[:, p], candidates)) for p in (picks, pivots)
    )
    assert ours <= theirs


def test_a_ranking_is_greedy_and_gives_the_loss_of_each_beginning():
    candidates, target = problem(3, (10, 14))
    order = ranking(span := Subspace(candidates, target))
    losses = span.losses_along(order)
    assert sorted(order) == list(range(14))
    exact = [loss(candidates, target, order[: k + 1]) for k in range(14)]
    np.testing.assert_allclose(losses, exact, rtol=1e-7, atol=1e-25)
    assert losses[4] == pytest.approx(greedy_loss(candidates, target, 5))


def test_a_blend_lowers_the_weighted_sum_of_two_losses():
    first, second = problem(4, (50, 20)), problem(5, (4, 20))
    both = blend([Subspace(*first), Subspace(*second)], (0.7, 0.3))
    picks = search(both, 5, Feasible.none(20)).tolist()

    def total(picks):
        return 0.7 * loss(*first, picks) + 0.3 * loss(*second, picks)

    assert total(picks) <= 1.001 * min(map(total, neighbours(picks, 20)))


@pytest.mark.parametrize("seed", range(6))
def test_a_start_of_near_copies_is_cut_to_one_of_each(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((8, 3))
    matrix = np.hstack([columns, columns + 1e-9 * rng.standard_normal((8, 3))])
    picks = choose(unit_columns(matrix), matrix, 3, start=np.arange(6))
    assert sorted(picks % 3) == [0, 1, 2]
