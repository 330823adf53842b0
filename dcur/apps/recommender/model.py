"""Recommend from a few questions of the form "this or that?"."""

import os
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

import dcur
from dcur.apps.recommender import archive
from dcur.apps.recommender.predictors import Plain, Regularised, merits
from dcur.apps.recommender.questions import centred, choose_pairs, draw_pairs, pair_count
from dcur.apps.recommender.ratings import (
    Array,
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
from dcur.settings import check_limit

_PANEL = 4000  # users on whom the questions and the basis are chosen
_OPTIONS = ("n_users", "n_questions", "seed", "plain")


@dataclass(frozen=True)
class _Model:
    items: pd.Index
    users: pd.Index
    pairs: Array
    predictor: Plain | Regularised


class Recommender:
    """Tensor-CUR on the preference tensor (Mahoney, Maggioni and Drineas 2006), never built.

    Its slabs are a few *basis users*, and its fibers a few *questions*: pairs of items. A new user
    answers the questions, and is rebuilt as a blend of the basis users.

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
        self._fitted: _Model | None = None

    def __repr__(self) -> str:
        return f"Recommender({', '.join(f'{name}={getattr(self, name)}' for name in _OPTIONS)})"

    @property
    def questions(self) -> list[tuple[Any, Any]]:
        """The pairs of item labels to ask about; unless ``plain``, the most telling first."""
        first, second = (self._model.items[side].tolist() for side in self._model.pairs.T)
        return list(zip(first, second, strict=True))

    @property
    def basis_users(self) -> list[Any]:
        """The labels of the basis users."""
        return self._model.users.tolist()

    def fit(self, ratings: Any) -> Self:
        """Learn from users × items: an array, a DataFrame or a DataArray, NaN where unrated."""
        table = as_ratings(ratings)
        items, rng = labels_along(table, 1), np.random.default_rng(self.seed)
        self._check_sizes(len(table), items)
        drawn = self.n_users if self.plain else min(len(table), max(_PANEL, self.n_users))
        users = np.sort(rng.choice(len(table), drawn, replace=False))
        panel = table.variable[users].to_numpy()
        if not (np.fmax.reduce(panel, axis=1) > np.fmin.reduce(panel, axis=1)).any():
            raise InputError(
                f"None of {drawn:,} users rates one item above another, so there is nothing to "
                "learn. Give ratings that differ; for likes alone, use 0 for the other items."
            )
        predictor: Plain | Regularised
        if self.plain:
            pairs = draw_pairs(len(items), self.n_questions, rng)
            predictor = Plain.fit(panel, pairs)
        else:
            panel_merits = np.vstack(
                [merits(some) for some in batches(as_ratings(panel), 1)], dtype=np.float32
            )
            pairs = choose_pairs(panel, panel_merits, self.n_questions, rng)
            basis = self._choose_basis(centred(panel_merits), rng)
            everyone = batches(table, len(pairs) + len(items))
            users, predictor = users[basis], Regularised.fit(everyone, panel[basis], pairs)
        self._fitted = _Model(items, labels_along(table, 0)[users], pairs, predictor)
        return self

    def answers(self, ratings: Any) -> Array:
        """What users with these ratings would answer: users × questions, or one user's row."""
        ratings = gaps_as_nan(ratings)
        if np.ndim(ratings) == 1:
            return self.answers(one_row(ratings))[0]
        pairs, table = self._model.pairs, over_items(ratings, self._model.items)
        return np.concatenate([answers_to(pairs, some) for some in batches(table, len(pairs))])

    def recommend(self, answers: Any, top: int = 10, *, seen: Any = None) -> Array:
        """The labels of the ``top`` items for each user, best first.

        ``answers`` is users × questions, or one user's row: +1 if the first item of the question
        is preferred, −1 if the second, 0 for a tie, and NaN if it was skipped.

        ``seen`` holds the items to leave out: their labels, for all users alike; a collection of
        labels for each user; or a boolean mask over the items, such as ``ratings.notna()``.

        Answers that are labelled with the questions are matched by label, as are users where
        both ``answers`` and ``seen`` label them.
        """
        given, items = self._check_answers(answers), self._model.items
        rows = np.atleast_2d(given)
        users = _labels(answers, 0) if given.ndim == 2 else None
        top, barred = check_count("top", top), seen_mask(seen, items, len(rows), users)
        left = len(items) - barred.sum(axis=1).max(initial=0)
        if top > left:
            raise InputError(f"top={top}, but a user has only {left} items left. Ask for fewer.")
        best = _best(np.where(barred, -np.inf, self._scores(rows)), top)
        return items.to_numpy()[best if given.ndim == 2 else best[0]]

    def score(self, ratings: Any, top: int = 10) -> float:
        """The top-N measure: how many of a user's true ``top`` items are found, on average.

        Each user answers as their ratings say, and is recommended ``top`` of the items that they
        rated. Items that tie for the last true places share them. Users who rated no more than
        ``top`` items are left out. For a fair score, pass users whom `fit` has not seen.
        """
        top, pairs = check_count("top", top), self._model.pairs
        hits = []
        for some in batches(over_items(ratings, self._model.items), len(pairs)):
            some = some[np.count_nonzero(~np.isnan(some), axis=1) > top].astype(float)
            if len(some):
                scores = np.where(np.isnan(some), -np.inf, self._scores(answers_to(pairs, some)))
                hits.append(np.take_along_axis(_credit(some, top), _best(scores, top), 1).sum(1))
        if not hits:
            raise InputError(f"No user rated more than top={top} items. Use a smaller top.")
        return float(np.concatenate(hits).mean())

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write one file, without pickle. ``overwrite`` replaces a saved recommender only."""
        model = self._model
        options = {name: getattr(self, name) for name in _OPTIONS}
        options["plain"] = isinstance(model.predictor, Plain)
        labels = {"items": model.items, "users": model.users}
        arrays = {"pairs": model.pairs, **vars(model.predictor)}
        archive.write(path, overwrite, archive.Contents(options, labels, arrays))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open what `save` wrote."""
        options, labels, arrays = archive.read(path)
        recommender = cls(**options)
        kind = Plain if recommender.plain else Regularised
        predictor = kind(*(arrays[field.name] for field in fields(kind)))
        recommender._fitted = _Model(labels["items"], labels["users"], arrays["pairs"], predictor)
        return recommender

    @property
    def _model(self) -> _Model:
        if self._fitted is None:
            raise InputError("The recommender is not fitted yet. Call fit(ratings) first.")
        return self._fitted

    def _check_sizes(self, n_users: int, items: pd.Index) -> None:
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
            size = 200 * self.n_questions * (self.n_questions + len(items))
            check_limit("core", size, f"A fit of {self.n_questions:,} questions", "Ask for fewer")

    def _choose_basis(self, tastes: Array, rng: np.random.Generator) -> Array:
        """Users who span the others' tastes. Past one for each item, any will do."""
        count = min(self.n_users, tastes.shape[1])
        (best,) = dcur.cx(tastes, count, dim=0, seed=self.seed).indices.values()
        others = rng.permutation(np.delete(np.arange(len(tastes)), best))
        return np.sort(np.concatenate([best, others])[: self.n_users])

    def _check_answers(self, answers: Any) -> Array:
        values, count = as_numbers(answers, "answers"), len(self._model.pairs)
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
        labels, questions = _labels(answers, -1), pd.Index(self.questions, tupleize_cols=False)
        if labels is not None and isinstance(labels[0], tuple):
            if (at := positions_of(questions, labels)) is None:
                raise InputError(
                    "The answers are labelled with other pairs than the questions. Label them "
                    "with recommender.questions, or pass plain values in that order."
                )
            values = values[..., at]
        return values.astype(float)

    def _scores(self, answers: Array) -> Array:
        """Users × items. Those who skipped the same questions are solved for together."""
        scores = np.empty((len(answers), len(self._model.items)))
        groups: dict[bytes, list[int]] = {}
        for user, skipped in enumerate(np.isnan(answers)):
            groups.setdefault(skipped.tobytes(), []).append(user)
        for users in groups.values():
            asked = np.flatnonzero(~np.isnan(answers[users[0]]))
            scores[users] = self._model.predictor.scores(answers[users][:, asked], asked)
        return scores


def _labels(table: Any, axis: int) -> pd.Index | None:
    """The labels along an axis, if there are any beyond the positions that pandas fills in."""
    index = None
    if isinstance(table, pd.DataFrame | pd.Series):
        index = table.axes[axis]
    elif isinstance(table, xr.DataArray):
        index = table.indexes.get(table.dims[axis])
    is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if index is None or is_default else index.to_flat_index()


def _best(scores: Array, top: int) -> Array:
    return np.argsort(-scores, axis=1, kind="stable")[:, :top]


def _credit(ratings: Array, top: int) -> Array:
    """Each item's chance to be among the user's ``top``, if ties are broken at random."""
    last = -np.sort(-ratings, axis=1)[:, top - 1, None]
    above, tied = ratings > last, ratings == last
    return above + tied * (top - above.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
