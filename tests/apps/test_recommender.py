import itertools
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.apps import Recommender, preference_tensor
from dcur.apps.recommender.predictors import RidgePredictor, merits
from dcur.apps.recommender.questions import draw_pairs
from tests.support import Counted

NAN = np.nan


def signs(ratings):
    ratings = np.asarray(ratings, float)
    return np.sign(ratings[:, :, None] - ratings[:, None, :])


def hits(recommended, ratings):
    true = np.argsort(-np.asarray(ratings), axis=1)[:, : recommended.shape[1]]
    return np.mean(
        [len({*ours} & {*theirs}) for ours, theirs in zip(recommended, true, strict=True)]
    )


@pytest.fixture(scope="module")
def ratings():
    return dcur.datasets.simulated_ratings(1500, 40).to_pandas()


@pytest.fixture(scope="module")
def fitted(ratings):
    return Recommender(32, 24).fit(ratings[300:])


@given(arrays(float, (4, 5), elements=st.sampled_from([-1.5, 0, 1, 2, NAN])))
def test_the_tensor_holds_the_signs_of_differences(table):
    assert_array_equal(preference_tensor(table), signs(table))


def test_the_tensor_is_lazy_labelled_and_safe_for_unsigned_ratings(ratings):
    counted = Counted(np.array([[1, 200, 3]] * 4, np.uint8), 2)
    tensor = preference_tensor(counted.lazy)
    assert not counted.corners
    assert_array_equal(tensor, signs(counted.array))
    first, second = ratings.loc[7, ["item 3", "item 9"]]
    entry = preference_tensor(ratings).sel(user=7, item="item 3", rival="item 9")
    assert entry == np.sign(first - second)
    assert preference_tensor(np.zeros((10, 50_000))).data.blocks[0, 0, 0].nbytes < 2**25


def test_the_plain_fit_is_tensor_cur_written_out(ratings):
    train, new = ratings.to_numpy()[50:], ratings.to_numpy()[:50]
    recommender = Recommender(12, 30, plain=True).fit(train)
    first, second = np.transpose(recommender.questions)
    C, answers = signs(train[recommender.basis_users]), signs(new)[:, first, second]
    slabs = np.tensordot(answers @ np.linalg.pinv(C[:, first, second]), C, 1)
    assert_array_equal(recommender.answers(new), answers)
    assert_array_equal(recommender.recommend(answers), np.argsort(-slabs.sum(axis=2))[:, :10])
    assert recommender.score(new) == pytest.approx(hits(recommender.recommend(answers), new))


def test_the_default_core_is_a_ridge_regression_within_the_basis(ratings):
    train, pairs = ratings.to_numpy(), draw_pairs(40, 6, np.random.default_rng(0))
    core = RidgePredictor.fit(np.array_split(train, 7), train[:5], pairs)
    answers, targets = signs(train)[:, *pairs.T], merits(train)
    covariance = np.cov(answers.T, targets.T, bias=True)[:6] * 1500 / 1510  # shrunk by ten users
    span = np.linalg.qr((targets[:5] - core.prior).T)[0]
    assert_allclose(core.prior, targets.mean(axis=0), atol=2e-3)
    ridge = np.mean(np.diag(core.covariance - covariance[:, :6]))
    assert_allclose(core.covariance, covariance[:, :6] + ridge * np.eye(6), atol=1e-4)
    assert_allclose(core.cross, covariance[:, 6:] @ span @ span.T, atol=1e-4)


@given(st.integers(2, 12))
def test_every_pair_can_be_drawn_and_none_twice(n):
    pairs = draw_pairs(n, n * (n - 1) // 2, np.random.default_rng(0))
    assert sorted(map(tuple, pairs)) == list(itertools.combinations(range(n), 2))


def test_the_default_has_no_dip_where_the_plain_fit_has(ratings):
    def scores(**options):
        fits = (Recommender(32, count, **options).fit(ratings[300:]) for count in (16, 32, 64))
        return [fit.score(ratings[:300]) for fit in fits]

    plain, default = scores(plain=True), scores()
    assert plain[1] < min(plain[0], plain[2])
    assert max(plain) < default[0] < default[1] < default[2]


def test_one_user_and_every_kind_of_table_get_the_same_items(ratings, fitted):
    answers = fitted.answers(ratings[:5])
    recommended = fitted.recommend(answers, top=3)
    assert_array_equal(fitted.recommend(answers[2].tolist(), top=3), recommended[2])
    assert_array_equal(fitted.answers(ratings.iloc[:5, ::-1]), answers)
    lazy = xr.DataArray(ratings[300:]).chunk({"user": 170})
    for table in (lazy, lazy.T, ratings[300:].astype("Float64")):
        again = Recommender(32, 24).fit(table)
        assert (again.questions, again.basis_users) == (fitted.questions, fitted.basis_users)
        assert_array_equal(again.recommend(answers, top=3), recommended)


def test_a_skipped_question_is_one_that_was_not_asked(ratings):
    train, new = ratings.to_numpy()[300:], ratings.to_numpy()[:300]
    many, few = (Recommender(40, count).fit(train) for count in (30, 8))
    assert many.questions[:8] == few.questions
    answers = many.answers(new)
    answers[:, 8:] = NAN
    assert hits(many.recommend(answers), new) == pytest.approx(few.score(new), abs=0.05)


@pytest.mark.parametrize("plain", [False, True])
def test_a_user_who_skips_everything_gets_what_is_popular(plain):
    table = np.random.default_rng(0).normal(size=(200, 6)) + 3 * np.arange(6)
    recommender = Recommender(20, 4, plain=plain).fit(table)
    assert recommender.recommend([NAN] * 4, top=3).tolist() == [5, 4, 3]


def test_ratings_with_gaps_teach_nearly_as_much(ratings, fitted):
    hidden = np.random.default_rng(0).random(ratings.shape) < 0.4
    gappy = ratings.mask(hidden)
    gappy.iloc[400], gappy.iloc[300:, 7] = NAN, NAN
    recommender = Recommender(32, 24).fit(gappy[300:])
    assert recommender.score(ratings[:300]) > 0.85 * fitted.score(ratings[:300])
    assert not any("item 7" in question for question in recommender.questions)


def test_seen_items_are_left_out_in_any_form(ratings, fitted):
    answers = fitted.answers(ratings[:2])
    ranked = fitted.recommend(answers, top=40)
    seen = [ranked[0, :2].tolist(), {ranked[1, 0]}]
    mask = pd.DataFrame([ratings.columns.isin(list(s)) for s in seen], columns=ratings.columns)
    for form in (seen, mask, mask.to_numpy(), mask.iloc[:, ::-1]):
        assert_array_equal(
            fitted.recommend(answers, 3, seen=form), [ranked[0, 2:5], ranked[1, 1:4]]
        )
    for form in (seen[0], mask.iloc[0, ::-1], mask.to_numpy()[0], tuple(seen[0])):
        assert_array_equal(fitted.recommend(answers[0], 3, seen=form), ranked[0, 2:5])
    assert_array_equal(fitted.recommend(answers[0], 3, seen=ranked[0, 0]), ranked[0, 1:4])
    assert_array_equal(fitted.recommend(answers, 3, seen=[]), ranked[:, :3])


def test_the_score_shares_ties_and_ignores_unrated_items():
    recommender = Recommender(1, 1).fit([[4, 3, 2, 1]] * 9)
    assert recommender.score([[1, 1, 1, 1]], top=2) == 1
    assert recommender.score([[NAN, 5, 1, 2], [NAN, NAN, 1, 2]], top=2) == 1


@pytest.mark.parametrize("plain", [False, True])
def test_fitting_never_builds_the_tensor(plain):
    table = dcur.datasets.simulated_ratings(1000, 1000)
    tracemalloc.start()
    Recommender(16, 16, plain=plain).fit(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000**3 / 10


@pytest.mark.parametrize(
    "labels",
    [
        list("abcdef"),
        [3, "x", 2.5, "y", 0, -1],
        pd.date_range("2020", periods=6),
        pd.MultiIndex.from_product([["book", "film"], [1, 2, 3]]),
    ],
)
@pytest.mark.parametrize("plain", [False, True])
def test_a_loaded_recommender_is_the_same(labels, plain, ratings, tmp_path):
    table = ratings.iloc[:200, :6].set_axis(labels, axis=1)
    saved = Recommender(5, 4, seed=3, plain=plain).fit(table)
    saved.save(tmp_path / "model")
    loaded = Recommender.load(tmp_path / "model")
    assert (repr(loaded), loaded.questions) == (repr(saved), saved.questions)
    assert set(itertools.chain(*loaded.questions)) <= set(labels)
    answers, seen = saved.answers(table), [table.columns[1]]
    assert_array_equal(*(r.recommend(answers, 5, seen=seen) for r in (loaded, saved)))
    assert loaded.score(table, 2) == saved.score(table, 2)


def test_saving_destroys_nothing_else_and_loading_checks_the_format(fitted, tmp_path):
    model, other = tmp_path / "model.npz", tmp_path / "other.npz"
    np.savez(other, precious=[1])
    fitted.save(model)
    with pytest.raises(dcur.InputError, match="overwrite=True"):
        fitted.save(model)
    fitted.save(model, overwrite=True)
    for path in (other, tmp_path):
        with pytest.raises(dcur.InputError, match="never overwritten"):
            fitted.save(path, overwrite=True)
        with pytest.raises(dcur.InputError, match="not a saved recommender"):
            Recommender.load(path)
    assert np.load(other)["precious"] == 1
    np.savez(model, dcur_recommender=np.frombuffer(json.dumps({"format": 2}).encode(), np.uint8))
    with pytest.raises(dcur.InputError, match="Upgrade"):
        Recommender.load(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, t: Recommender().questions, "not fitted"),
        (lambda r, t: Recommender().fit(t[:20]), "20 users"),
        (lambda r, t: Recommender(5, 4).fit(t.iloc[:, :3]), "only 3 pairs"),
        (lambda r, t: Recommender(1, 1).fit(t.iloc[:, [0, 0]]), "repeats"),
        (lambda r, t: Recommender(1, 1).fit([[1, NAN], [2, 2]]), "nothing to learn"),
        (lambda r, t: Recommender(1, 1).fit(sp.eye_array(4)), "sparse"),
        (lambda r, t: Recommender(1, 1).fit([["good", "bad"]]), "real numbers"),
        (lambda r, t: Recommender(1, 1).fit([[1j, 2]]), "real numbers"),
        (lambda r, t: r.recommend([1, 1]), "each of the 24 questions"),
        (lambda r, t: r.recommend([5] * 24), "other values"),
        (lambda r, t: r.recommend([True] * 24), "other values"),
        (lambda r, t: r.recommend([1] * 24, top=40, seen="item 0"), "only 39 items left"),
        (lambda r, t: r.recommend([1] * 24, seen=["item 99"]), "not an item"),
        (lambda r, t: r.recommend([1] * 24, seen=[[], []]), "for 2 users"),
        (lambda r, t: r.recommend([1] * 24, seen=t[:1]), "not of booleans"),
        (lambda r, t: r.score(t.iloc[:, 1:]), "not the 40"),
        (lambda r, t: r.score(t, top=40), "smaller top"),
    ],
)
def test_bad_input_names_the_remedy(call, message, fitted, ratings):
    with pytest.raises(dcur.InputError, match=message):
        call(fitted, ratings)


@pytest.fixture(scope="module")
def labelled():
    table = dcur.datasets.simulated_ratings(300, 20).to_pandas().rename(index="u{}".format)
    return Recommender(10, 6).fit(table[:250]), table[250:]


def test_users_are_matched_by_label(labelled):
    recommender, new = labelled
    answers = pd.DataFrame(recommender.answers(new), new.index)
    seen = pd.DataFrame(np.random.default_rng(0).random(new.shape) < 0.4, new.index, new.columns)
    expected = recommender.recommend(answers.to_numpy(), 3, seen=seen)
    lists = seen.apply(lambda row: list(row.index[row]), axis=1)
    for shuffled in (seen[::-1], xr.DataArray(seen[::-1]), lists[::-1]):
        assert_array_equal(recommender.recommend(answers, 3, seen=shuffled), expected)
    with pytest.raises(dcur.InputError, match="different users"):
        recommender.recommend(answers, 3, seen=seen.rename(index=str.upper))


def test_questions_are_matched_by_label(labelled):
    recommender, new = labelled
    row = recommender.answers(new.iloc[0])
    assert_array_equal(row, recommender.answers(new)[0])
    answers = pd.Series(row, pd.MultiIndex.from_tuples(recommender.questions))
    assert_array_equal(recommender.recommend(answers[::-1]), recommender.recommend(row))
    with pytest.raises(dcur.InputError, match="other pairs"):
        recommender.recommend(answers.swaplevel())


def test_an_integer_mask_and_a_long_table_are_refused(labelled):
    recommender = Recommender(10, 6).fit(labelled[1].to_numpy())
    with pytest.raises(dcur.InputError, match="booleans"):
        recommender.recommend(np.ones(6), 3, seen=np.arange(20) % 2)
    with pytest.raises(dcur.InputError, match="pivot"):
        Recommender(1, 1).fit(pd.DataFrame({"user": [1, 2], "item": [7, 8], "rating": [5, 3]}))
