import dask
import numpy as np
import pytest

import dcur
from benchmarks.gaps import scattered
from tests.support import Counted, low_rank, relative_error, separate_blocks


def spoil(full, share=0.1, seed=1):
    rng, wrong = np.random.default_rng(seed), scattered(full.shape, share, seed + 10)
    errors = rng.uniform(3, 20, full.shape) * rng.choice([-1, 1], full.shape) * full.std()
    return full + wrong * errors, wrong


@pytest.mark.parametrize(("hidden", "rank"), [(0, 5), (0.3, 5), (0.1, None)])
def test_exact_recovery_with_a_tenth_grossly_wrong(hidden, rank):
    full = low_rank((300, 120), 5)
    (spoiled, wrong), gaps = spoil(full), scattered(full.shape, hidden)
    spoiled[gaps] = np.nan
    model = dcur.complete(spoiled, rank, outliers=True)
    assert model.rank == 5
    assert relative_error(full, model.reconstruct()) < 1e-5
    np.testing.assert_array_equal(model.outliers(spoiled), wrong & ~gaps)
    filled, sound = model.fill(spoiled).values, ~(wrong | gaps)
    np.testing.assert_array_equal(filled[sound], full[sound])
    assert relative_error(full, filled) < 1e-5
    assert model.provenance["outlier_share"] == pytest.approx(0.1, abs=0.01)


def test_out_of_core_with_chunks_that_split_the_fibers():
    full = low_rank((4000, 60), 3)
    spoiled, wrong = spoil(full)
    source = Counted(spoiled, (1000, 30))
    with separate_blocks(), dask.config.set({"dcur.limits.factor": "8MB"}):
        model = dcur.complete(source.lazy, 3, outliers=True)
    assert model.provenance["sampled_fibers"] < 1000
    passes = source.passes
    mask = model.outliers(source.lazy)
    assert source.passes == passes <= 6
    np.testing.assert_array_equal(mask.values, wrong, strict=True)
    assert relative_error(full, model.reconstruct()) < 1e-5


@pytest.mark.parametrize("one_sided", [False, True])
def test_noise_is_not_taken_for_outliers(one_sided):
    noisy = low_rank((300, 60), 3, noise=0.1)
    spoiled, wrong = spoil(noisy, 0.05)
    spoiled = noisy + wrong * noisy.std() * 1.2 if one_sided else spoiled
    model = dcur.complete(spoiled, 3, outliers=True)
    found = model.outliers(spoiled).values
    assert found[wrong].all()
    assert found[~wrong].mean() < 1e-3
    assert model.held_out_rmse == pytest.approx(0.1 * noisy.std(), 0.2)


@pytest.mark.parametrize("options", [{}, {"center": 0, "scale": 0}])
def test_a_few_huge_values_such_as_unmarked_fill_values(options):
    full = low_rank((200, 40), 2) + 5
    spoiled = np.where(scattered(full.shape, 0.01), -9999, full)
    filled = dcur.complete(spoiled, 4, outliers=True, **options).fill(spoiled)
    assert relative_error(full, filled) < 1e-3


def test_refusals():
    values = low_rank((20, 10), 2)
    with pytest.raises(dcur.InputError, match="outliers=True"):
        dcur.complete(values, 2).outliers(values)
    with pytest.raises(dcur.InputError, match="True or False"):
        dcur.complete(values, 2, outliers=0.1)
    with pytest.raises(dcur.InputError, match="does not take outliers"):
        dcur.complete(values, 2, outliers=True, method="cur+")
