"""The papers' figures, on the public data. benchmarks/applications.py prints them in full."""

import numpy as np
import pytest
import scipy.linalg

import dcur
from benchmarks import applications, sensors


@pytest.mark.parametrize(("n_users", "paper"), applications.PAPER_TOP_TEN.items())
def test_the_plain_fit_gives_the_papers_figures_on_jester(data_dir, n_users, paper):
    found = applications.top_ten(n_users, applications.ALL_PAIRS, plain=True, seeds=[0])
    assert found == pytest.approx(paper, abs=0.3)


def test_every_further_question_helps_on_jester(data_dir):
    found = [applications.top_ten(128, count, seeds=[0]) for count in (16, 32, 64, 128, 256)]
    assert (np.diff([applications.popularity(seeds=[0]), *found]) > 0).all()
    assert (np.array(found[2:]) >= [3.0, 3.6, 4.3]).all()


def test_salinas_a_is_classified_as_well_from_8_slabs(data_dir):
    cube = applications.salinas_a()
    compressed = applications.by_default(cube, 8, 0)
    assert applications.accuracy(compressed, 0) > applications.accuracy(cube, 0) - 1


@pytest.mark.parametrize("count", [10, 20])
def test_chosen_sensors_beat_random_ones_and_pivoted_qr(count):
    field = dcur.datasets.ostia().compute()
    fit = dcur.cur(field[:36], count, dim="time")
    noise = fit.error * sensors.rms(field[:36])
    plain, damped = (
        sensors.rms(fit.predict_slabs(field[36:], noise=size) - field[36:]) for size in (0, noise)
    )
    past, future = np.split(field.values[:, field[0].notnull().values].astype(float), [36])

    def by_least_squares(at):
        return sensors.rms(future[:, at] @ np.linalg.pinv(past[:, at]) @ past - future)

    rng = np.random.default_rng(0)
    at_random = [by_least_squares(rng.choice(past.shape[1], count, False)) for _ in range(101)]
    assert plain < np.median(at_random)
    # Pivoted QR and least squares, which is what python-sensors does by default.
    assert damped < by_least_squares(scipy.linalg.qr(past, mode="r", pivoting=True)[1][:count])


def test_leverage_finds_the_papers_genes(data_dir):
    genes, agreement = applications.top_genes()
    assert set(applications.PAPER_GENES) <= set(genes)
    assert agreement == 1


def test_leverage_finds_telling_terms(data_dir):
    assert set(applications.top_terms()) == {"labour", "game", "elect", "blair", "mobil"}


@pytest.mark.parametrize("seed", range(3))
def test_two_chosen_genes_are_one_sine_and_one_exponential(seed):
    genes = dcur.datasets.simulated_genes(seed)
    variances = np.linalg.svd(genes, compute_uv=False) ** 2
    assert variances[:2].sum() / variances.sum() == pytest.approx(0.64, abs=0.02)
    assert sorted(dcur.cur(genes, 2).R.pattern.values) == ["exponential", "sine"]
