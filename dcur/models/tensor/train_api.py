"""`dcur.tt_cross`."""

import sys
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.engine.entry_cache import EntryCache
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError, check_count, check_fraction
from dcur.labels.inputs import as_labelled
from dcur.models.tensor import tt_cross as tensor_train
from dcur.models.tensor.train import TensorTrain, rank_dim
from dcur.problem.problem import Problem

_REMEDIES = {
    "rank": "Raise the rank, or leave it out",
    "max_evaluations": "Raise max_evaluations",
    "memory": "They fill the Dask setting dcur.limits.factor; raise that, or tol",
    "rounding": "What is left is rounding, or too rare to be found again. Raise tol or n_probes",
}


def tt_cross(
    data: Any,
    rank: Any = None,
    *,
    tol: float | None = None,
    max_evaluations: int | None = None,
    n_probes: int = 512,
    seed: int = 0,
) -> TensorTrain:
    """Approximate a tensor of many dimensions by a tensor train, from few of its entries.

    Each rank grows only where the error asks for it. No entry is evaluated twice, and a function
    gets its points in batches, which are shared among Dask's threads or a cluster's workers. Give
    any of ``rank``, ``tol`` and ``max_evaluations``: the first that is reached ends the search. If
    ``tol`` is then not met, a warning says so.

    Parameters
    ----------
    data
        A function from `from_function`, or as for `cur`, but dense and without gaps.
    rank
        The highest rank between two neighbouring dimensions: one number, or one for each pair.
    tol
        The relative Frobenius error to reach, as judged on random entries.
    max_evaluations
        The most entries to evaluate, those for the error estimate included. The result is then the
        best train so far.
    n_probes
        The least number of fresh random entries on which a train has to pass. More of them find
        narrower peaks.
    seed
        The same data and seed give the same train.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> grid = dict.fromkeys("abcdefghij", np.linspace(0, 1, 32))
    >>> fit = dcur.tt_cross(dcur.from_function(lambda *x: np.sin(sum(x)), grid), tol=1e-10)
    >>> max(fit.ranks), fit.provenance["evaluations"] < 2500
    (2, True)
    >>> round(float(fit.at(dict.fromkeys(grid, 1))), 6)  # sin 10
    -0.544021
    """
    problem, seed = Problem.parse(as_labelled(data), None), check_count("seed", seed, least=0)
    problem.reserve(*map(rank_dim, range(len(problem.frame.dims) + 1)))
    if rank is None and tol is None and max_evaluations is None:
        raise InputError("Nothing says when to stop. Give tol, a rank or max_evaluations.")
    if problem.A.is_sparse:
        raise InputError(
            "Nearly every entry of a sparse array is zero, so a few of them say little about it. "
            "Use dcur.curt or dcur.cur, which read it all and keep it sparse."
        )
    ranks, n_probes = _ranks(problem.frame.shape, rank), check_count("n_probes", n_probes, least=16)
    tol = None if tol is None else check_fraction("tol", tol)
    budget = None if max_evaluations is None else check_count("max_evaluations", max_evaluations)
    ledger = EntryCache(problem.A.source, problem.frame.name_place)
    with single_threaded_blas():
        found = tensor_train.tt_cross(ledger, ranks, tol or 0, budget, n_probes, seed)
    notes: dict[str, Any] = {"evaluations": len(ledger), "stopped_by": found.stopped_by}
    if tol is not None:
        notes |= {"tol": tol, "tol_met": found.stopped_by == "tol"}
    if caution := _caution(found, len(ledger), tol):
        warnings.warn(caution, stacklevel=2)
    provenance = problem.provenance("tt", seed, "client", **notes)
    return TensorTrain(
        problem.frame,
        found.train,
        found.positions,
        provenance=provenance,
        error_estimate=found.estimate,
    )


def _ranks(shape: tuple[int, ...], rank: Any) -> list[int]:
    count = len(shape) - 1
    if rank is None:
        return [sys.maxsize] * count
    ranks = [rank] * count if np.ndim(rank) == 0 else list(rank)
    if isinstance(rank, Mapping) or len(ranks) != count:
        raise InputError(
            "A train has a rank between each dimension and the next. Give one rank, or a list of "
            f"{count}."
        )
    return [check_count("rank", given) for given in ranks]


def _caution(found: tensor_train.TrainCross, count: int, tol: float | None) -> str | None:
    if found.stopped_by == "zeros":
        return (
            f"All {count:,} entries that were probed are zero, and so is the train. If there are "
            "others, raise n_probes, or narrow the coordinates to where they lie."
        )
    if found.stopped_by == "tol" or (tol is None and found.stopped_by != "memory"):
        return None
    what = "The search stopped early"
    if tol is not None:
        what = f"tol={tol:g} was not met" + " for certain" * (found.estimate.high <= tol)
    return (
        f"{what}: after {count:,} evaluations the error is {found.estimate}. "
        f"{_REMEDIES[found.stopped_by]}."
    )
