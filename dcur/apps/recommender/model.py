"""`Recommender`, which recommends items from a few questions of the form "this or that?"."""

import os
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

import dcur
from dcur.apps.recommender import archive
from dcur.apps.recommender.predictors import PlainPredictor, RidgePredictor, merits
from dcur.apps.recommender.questions import centred, choose_pairs, draw_pairs, pair_count
from dcur.apps.recommender.ratings import (
    answers_to,
    as_numbers,
    as_ratings,
    batches,
    labels_along,
    one_row,
    over_items,
    positions_of,
)
from dcur.apps.recommender.seen import seen_mask
from dcur.errors import InputError, check_count
from dcur.labels.gaps import gaps_as_nan
from dcur.linalg.matrices import Array
from dcur.settings import check_limit

# The questions and the basis users are chosen in memory, on a sample of this many users.
_SAMPLE_USERS = 4000
# The fit needs about this many bytes for each question and each question or item. Most go to the
# sums of the cross-validation.
_BYTES_PER_COVARIANCE = 200
_OPTIONS = ("n_users", "n_questions", "seed", "plain")


@dataclass(frozen=True)
class _FittedState:
    """What a recommender has learned."""

    items: pd.Index
    users: pd.Index  # the basis users
    pairs: Array  # questions × 2: positions in `items`
    predictor: PlainPredictor | RidgePredictor


class Recommender:
    """Tensor-CUR on the preference tensor (Mahoney, Maggioni and Drineas 2006), never built.

    Its slabs are a few *basis users*, and its fibers a few *questions*: pairs of items. A new user
    answers the questions, and is rebuilt as a linear combination of the basis users.

    Parameters
    ----------
    n_users, n_questions
        How many basis users and questions to choose.
    seed
        The same ratings and seed give the same choice.
    plain
        The paper's fit: users and questions drawn uniformly, and U = W⁺. It fails where
        ``n_questions`` is near ``n_users``. By default the most telling questions are chosen, and
        the core is fitted on all training users, with a ridge cross-validated among them.

    Examples
    --------
    >>> import pandas as pd, dcur
    >>> tastes = [[5, 4, 2, 1], [1, 2, 4, 5]] * 20
    >>> ratings = pd.DataFrame(tastes, columns=["tea", "scone", "taco", "salsa"])
    >>> recommender = dcur.apps.Recommender(n_users=2, n_questions=1).fit(ratings)
    >>> recommender.questions
    [('scone', 'salsa')]
    >>> recommender.recommend([-1], top=2).tolist()
    ['salsa', 'taco']
    """

    def __init__(
        self, n_users: int = 128, n_questions: int = 64, seed: int = 0, *, plain: bool = False
    ) -> None:
        self.n_users = check_count("n_users", n_users)
        self.n_questions = check_count("n_questions", n_questions)
        self.seed = check_count("seed", seed, least=0)
        self.plain = bool(plain)
        self._fitted: _FittedState | None = None

    def __repr__(self) -> str:
        return f"Recommender({', '.join(f'{name}={getattr(self, name)}' for name in _OPTIONS)})"

    @property
    def questions(self) -> list[tuple[Any, Any]]:
        """The pairs of item labels to ask about; unless ``plain``, the most telling first."""
        state = self._state
        first = state.items[state.pairs[:, 0]].tolist()
        second = state.items[state.pairs[:, 1]].tolist()
        return list(zip(first, second, strict=True))

    @property
    def basis_users(self) -> list[Any]:
        """The labels of the basis users."""
        return self._state.users.tolist()

    def fit(self, ratings: Any) -> Self:
        """Learn from users × items: an array, a DataFrame or a DataArray, NaN where unrated."""
        table = as_ratings(ratings)
        items = labels_along(table, 1)
        self._check_sizes(len(table), items)
        rng = np.random.default_rng(self.seed)
        n_drawn = self.n_users if self.plain else min(len(table), max(_SAMPLE_USERS, self.n_users))
        users = np.sort(rng.choice(len(table), n_drawn, replace=False))
        sample = table.variable[users].to_numpy()
        _check_has_preferences(sample)

        predictor: PlainPredictor | RidgePredictor
        if self.plain:
            pairs = draw_pairs(len(items), self.n_questions, rng)
            predictor = PlainPredictor.fit(sample, pairs)
        else:
            sample_merits = np.vstack(
                [merits(batch) for batch in batches(as_ratings(sample), 1)], dtype=np.float32
            )
            pairs = choose_pairs(sample, sample_merits, self.n_questions, rng)
            basis = self._choose_basis(centred(sample_merits), rng)
            users = users[basis]
            all_users = batches(table, len(pairs) + len(items))
            predictor = RidgePredictor.fit(all_users, sample[basis], pairs)
        self._fitted = _FittedState(items, labels_along(table, 0)[users], pairs, predictor)
        return self

    def answers(self, ratings: Any) -> Array:
        """Return what users with these ratings would answer: users × questions, or one row."""
        ratings = gaps_as_nan(ratings)
        if np.ndim(ratings) == 1:
            return self.answers(one_row(ratings))[0]
        pairs = self._state.pairs
        table = over_items(ratings, self._state.items)
        return np.concatenate([answers_to(pairs, batch) for batch in batches(table, len(pairs))])

    def recommend(self, answers: Any, top: int = 10, *, seen: Any = None) -> Array:
        """Return the labels of the ``top`` items for each user, best first.

        ``answers`` is users × questions, or one user's row: +1 if the first item of the question
        is preferred, −1 if the second, 0 for a tie, and NaN if it was skipped.

        ``seen`` holds the items to leave out: their labels, for all users alike; a collection of
        labels for each user; or a boolean mask over the items, such as ``ratings.notna()``.

        Answers that are labelled with the questions are matched by label, as are users where
        both ``answers`` and ``seen`` label them.
        """
        given = self._check_answers(answers)
        items = self._state.items
        rows = np.atleast_2d(given)
        users = _explicit_labels(answers, 0) if given.ndim == 2 else None
        top = check_count("top", top)
        is_seen = seen_mask(seen, items, len(rows), users)
        left = len(items) - is_seen.sum(axis=1).max(initial=0)
        if top > left:
            raise InputError(f"top={top}, but a user has only {left} items left. Ask for fewer.")
        best = _top_positions(np.where(is_seen, -np.inf, self._scores(rows)), top)
        return items.to_numpy()[best if given.ndim == 2 else best[0]]

    def score(self, ratings: Any, top: int = 10) -> float:
        """Return how many of a user's true ``top`` items are found on average: the top-N measure.

        Each user answers as their ratings say, and is recommended ``top`` of the items that they
        rated. Items that tie for the last true places share them. Users who rated no more than
        ``top`` items are left out. For a fair score, pass users whom `fit` has not seen.
        """
        top = check_count("top", top)
        hits = []
        for batch in batches(over_items(ratings, self._state.items), len(self._state.pairs)):
            n_rated = np.count_nonzero(~np.isnan(batch), axis=1)
            if (n_rated > top).any():
                hits.append(self._hits(batch[n_rated > top].astype(float), top))
        if not hits:
            raise InputError(f"No user rated more than top={top} items. Use a smaller top.")
        return float(np.concatenate(hits).mean())

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write one file, without pickle. ``overwrite`` replaces a saved recommender only."""
        state = self._state
        options = {name: getattr(self, name) for name in _OPTIONS}
        options["plain"] = isinstance(state.predictor, PlainPredictor)
        labels = {"items": state.items, "users": state.users}
        arrays = {"pairs": state.pairs, **vars(state.predictor)}
        archive.write(path, overwrite, archive.ArchiveContents(options, labels, arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        options, labels, arrays = archive.read(path)
        recommender = cls(**options)
        kind = PlainPredictor if recommender.plain else RidgePredictor
        predictor = kind(*(arrays[field.name] for field in fields(kind)))
        recommender._fitted = _FittedState(
            labels["items"], labels["users"], arrays["pairs"], predictor
        )
        return recommender

    @property
    def _state(self) -> _FittedState:
        """The result of `fit`. Asking for it before a fit is an error."""
        if self._fitted is None:
            raise InputError("The recommender is not fitted yet. Call fit(ratings) first.")
        return self._fitted

    def _check_sizes(self, n_users: int, items: pd.Index) -> None:
        """Refuse repeated items, and more basis users or questions than the ratings allow."""
        if not items.is_unique:
            repeated = items[items.duplicated()].tolist()[0]
            raise InputError(f"The item label {repeated!r} repeats. Give each item its own.")
        if self.n_users > n_users:
            raise InputError(
                f"n_users={self.n_users}, but the ratings have {n_users:,} users. Ask for at most "
                "that many, and check that users run down the rows."
            )
        if self.n_questions > pair_count(len(items)):
            raise InputError(
                f"n_questions={self.n_questions}, but {len(items)} items make only "
                f"{pair_count(len(items)):,} pairs. Ask for at most that many."
            )
        if not self.plain:
            size = _BYTES_PER_COVARIANCE * self.n_questions * (self.n_questions + len(items))
            check_limit("core", size, f"A fit of {self.n_questions:,} questions", "Ask for fewer")

    def _choose_basis(self, centred_merits: Array, rng: np.random.Generator) -> Array:
        """Return the positions of ``n_users`` rows of users × items that best span the others.

        One user for each item spans everything, so any further users are drawn at random.
        """
        n_rows, n_items = centred_merits.shape
        count = min(self.n_users, n_items)
        (best,) = dcur.cx(centred_merits, count, dim=0, seed=self.seed).indices.values()
        others = rng.permutation(np.delete(np.arange(n_rows), best))
        return np.sort(np.concatenate([best, others])[: self.n_users])

    def _check_answers(self, answers: Any) -> Array:
        """Return valid answers as floats, in the order of the questions."""
        values = as_numbers(answers, "answers")
        count = len(self._state.pairs)
        if values.ndim not in (1, 2) or values.shape[-1] != count:
            raise InputError(
                f"The answers have shape {values.shape}. Give one for each of the {count} "
                "questions, as one row or as users × questions, with NaN for those skipped."
            )
        if values.dtype.kind == "b" or not np.isin(values[~np.isnan(values)], (-1, 0, 1)).all():
            raise InputError(
                "The answers hold other values than +1 (the first item is preferred), −1 (the "
                "second), 0 (a tie) and NaN (skipped). To start from ratings, use answers(ratings)."
            )
        labels = _explicit_labels(answers, -1)
        if labels is not None and isinstance(labels[0], tuple):
            questions = pd.Index(self.questions, tupleize_cols=False)
            if (positions := positions_of(questions, labels)) is None:
                raise InputError(
                    "The answers are labelled with other pairs than the questions. Label them "
                    "with recommender.questions, or pass plain values in that order."
                )
            values = values[..., positions]
        return values.astype(float)

    def _hits(self, ratings: Array, top: int) -> Array:
        """Return, for each user, how many of their true ``top`` items would be recommended."""
        scores = self._scores(answers_to(self._state.pairs, ratings))
        recommended = _top_positions(np.where(np.isnan(ratings), -np.inf, scores), top)
        return np.take_along_axis(_chance_in_top(ratings, top), recommended, axis=1).sum(axis=1)

    def _scores(self, answers: Array) -> Array:
        """Return users × items. Users who skipped the same questions share one linear solve."""
        scores = np.empty((len(answers), len(self._state.items)))
        groups: dict[bytes, list[int]] = {}
        for user, skipped in enumerate(np.isnan(answers)):
            groups.setdefault(skipped.tobytes(), []).append(user)
        for users in groups.values():
            asked = np.flatnonzero(~np.isnan(answers[users[0]]))
            scores[users] = self._state.predictor.scores(answers[users][:, asked], asked)
        return scores


def _check_has_preferences(ratings: Array) -> None:
    """Refuse users × items in which every user gives all items the same rating."""
    if not (np.fmax.reduce(ratings, axis=1) > np.fmin.reduce(ratings, axis=1)).any():
        raise InputError(
            f"None of {len(ratings):,} users rates one item above another, so there is nothing to "
            "learn. Give ratings that differ; for likes alone, use 0 for the other items."
        )


def _explicit_labels(table: Any, axis: int) -> pd.Index | None:
    """Return the labels along an axis, or None if there are only pandas's default positions."""
    index = None
    if isinstance(table, pd.DataFrame | pd.Series):
        index = table.axes[axis]
    elif isinstance(table, xr.DataArray):
        index = table.indexes.get(table.dims[axis])
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if index is None or is_default else index.to_flat_index()


def _top_positions(scores: Array, top: int) -> Array:
    """Return users × ``top``: the positions of the highest scores, best first."""
    return np.argsort(-scores, axis=1, kind="stable")[:, :top]


def _chance_in_top(ratings: Array, top: int) -> Array:
    """Return users × items: the chance to be in a user's ``top``, if ties are broken at random."""
    cutoff = -np.sort(-ratings, axis=1)[:, top - 1, None]
    above = ratings > cutoff
    tied = ratings == cutoff
    places_left = top - above.sum(axis=1, keepdims=True)
    return above + tied * places_left / tied.sum(axis=1, keepdims=True)
