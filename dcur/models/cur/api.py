"""`dcur.cur` and `dcur.cx`."""

from collections.abc import Hashable, Mapping
from typing import Any

from dcur.constraints.balance import parse_problem
from dcur.engine.threads import single_threaded_blas
from dcur.engine.workers.placement import build_core
from dcur.linalg.cores import solve
from dcur.models.cur import cross, deim
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX
from dcur.models.cur.default import auto
from dcur.models.cur.options import RULES, Method, make_request, refuse_fiber_rules
from dcur.models.cur.request import SlabChoice
from dcur.models.cur.sampling import leverage, tensor_cur
from dcur.models.cur.summary.choosing import cur_from, cx_from
from dcur.models.cur.summary.model import Summary
from dcur.models.cur.surplus import surplus_of_cur, surplus_of_cx
from dcur.models.cur.wrapping import as_cur, as_cx
from dcur.problem.resuming import resuming

_WEIGHTS = {"slab_weights", "fiber_weights"}
_TRIALS = {"n_trials", "sample"}
_SKELETON = {"tol", "threshold"}

CUR_METHODS = {
    "auto": Method(auto.auto, {"tol", *RULES}),
    "deim": Method(deim.deim),
    "norm": Method(tensor_cur.by_norm, _WEIGHTS, draws=True),
    "uniform": Method(tensor_cur.uniformly, _WEIGHTS, draws=True),
    "linear_time": Method(
        tensor_cur.linear_time, {"epsilon", "delta"}, needs_rank=True, draws=True
    ),
    "leverage": Method(leverage.algorithm_cur, _TRIALS, needs_rank=True, draws=True),
    "greedy": Method(cross.greedy, _SKELETON),
    "cross": Method(cross.cross, _SKELETON),
    "maxvol": Method(cross.maxvol, _SKELETON),
}
CX_METHODS = {
    "auto": Method(auto.auto_cx, {*RULES}),
    "deim": Method(deim.deim_slabs),
    "leverage": Method(leverage.leverage_slabs, _TRIALS, needs_rank=True, draws=True),
}
# The arguments that say what is decomposed and how the job runs. All others are for the method.
_NOT_FOR_THE_METHOD = ("data", "dim", "center", "scale", "weights", "method", "checkpoint")


def cur(
    data: Any,
    rank: int | None = None,
    *,
    dim: Hashable | None = None,
    tol: float | None = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    keep: Mapping[Any, Any] | None = None,
    allow: Any = None,
    spacing: Mapping[Any, Any] | None = None,
    quota: Mapping[Any, Any] | None = None,
    cost: Any = None,
    budget: float | None = None,
    target: Any = None,
    mix: float = 0.0,
    n_slabs: int | None = None,
    n_fibers: int | None = None,
    method: str = "auto",
    core: str | None = None,
    seed: int = 0,
    slab_weights: Any = None,
    fiber_weights: Any = None,
    epsilon: float | None = None,
    delta: float | None = None,
    n_trials: int = 1,
    sample: bool = True,
    threshold: float | None = None,
    checkpoint: Any = None,
) -> CUR:
    """Approximate a matrix or tensor by a few of its own slabs and fibers.

    A *slab* is what fixing ``dim`` leaves (one band's image); a *fiber* runs along ``dim`` (one
    pixel's spectrum). For a matrix with the default ``dim`` they are columns and rows.

    Parameters
    ----------
    data
        A DataArray, a Dask or NumPy array, a DataFrame, or a SciPy or pydata sparse array, with
        two or more dimensions. Slabs and fibers that are NaN throughout are left out. Or a Dataset
        whose variables all have ``dim``: C, the reconstruction and predictions are then Datasets,
        and ``selected["variable"]`` says whose each fiber is. Give it ``scale=...``. Or a
        `Summary` of any of these, from which the choice is made without a read.
    rank
        The pivoting methods choose this many slabs and fibers. The sampling methods draw four
        times as many slabs, and as many fibers as their core needs.
    dim
        The name or number of the dimension along which slabs are chosen; by default the last.
    tol
        In place of ``rank``: the relative Frobenius error to meet, with the smallest rank found.
        The methods that read few entries meet it by an estimate, which is in ``error_estimate``.
    center
        Decompose anomalies: subtract the mean over ``dim``, over all the other dimensions, or over
        everything (``...``), named as for xarray's ``mean``. Or the mean of each group of slabs,
        as in ``"time.month"``, or each slab's mean in each group of fibers, as in ``"cell.batch"``;
        a ``target`` is then predicted within the groups. Or each fiber's least-squares line, as in
        ``"time.trend"``. Or a DataArray of your own.
    scale
        Divide the centred data by its root mean square over such dimensions, or by a DataArray.
        ``...`` gives one figure for each variable. What is constant is left as it is.
    weights
        Multiply the squared error by these: a DataArray over ``dim`` or over other dimensions,
        a Series, the name of a coordinate, ``"coslat"`` for the area of a cell, or ``"balanced"``
        so that each class of the ``target`` counts alike. Choices, errors and ``tol`` refer to
        √weights · (data − mean) / scale. C and R stay the data's own values.
    keep
        Picks that must be chosen, and count towards the rank: ``{dimension: labels}``, as in a
        result's ``selected``. The labels of fibers pair up.
    allow
        A boolean DataArray over ``dim`` or over other dimensions, or a list of such. Only what is
        True may be chosen. All of the data is still approximated.
    spacing
        ``{coordinate: distance}``: any two picks of a side differ by that much in at least one of
        its named coordinates. Times take ``"30D"``; the key ``"km"`` is along a great circle,
        or in projected x and y; and the key ``("x", "y")`` is a straight line in those.
    quota
        ``{coordinate: (least, most)}``: the number of picks for each value of a coordinate, or of
        a part of times such as ``"time.month"``. None is no bound. A dict in place of the pair
        gives each value its own, and there ``...`` stands for all other values.
    cost, budget
        A cost for each slab, or for each fiber, and the most that their picks may cost in all. The
        budget replaces that side's count. Without a rank, the other side gets as many.
    target, mix
        Choose the slabs that predict ``target``, which runs over the fibers or names a coordinate:
        numbers, or class labels (text, categories, booleans). NaN is unlabelled. ``mix``, from 0
        to 1, is the share of the aim that is still to rebuild the data.
    n_slabs, n_fibers
        The numbers to choose or to draw, in place of those that follow from ``rank``. Past the
        numerical rank, picks are chosen by their gain in volume, which favours extremes, and
        ``provenance["rank_passed"]`` says so. `dcur.apps.representatives` chooses typical ones.
    method
        ``"auto"`` has the lowest error and, for up to about a thousand slabs, reads the data
        once. The others are ``"deim"`` and the sampling methods ``"norm"``, ``"uniform"``,
        ``"linear_time"`` and ``"leverage"``. The manual compares them. ``"greedy"``,
        ``"cross"`` and ``"maxvol"`` read only a few slabs and fibers. Only ``"auto"`` takes
        rules and a target.
    core
        ``"optimal"`` for U = C⁺AR⁺, ``"intersection"`` for U = W⁺, or None for the method's own.
    seed
        The same data, chunks and seed give the same choice.
    slab_weights, fiber_weights
        For ``"norm"`` and ``"uniform"``: draw in proportion to these instead. They run over
        ``dim`` and over the other dimensions, with the data's labels.
    epsilon, delta
        For ``"linear_time"``: draw enough for an error of at most ‖A − A_k‖ + epsilon·‖A‖, with
        probability 1 − delta (0.9 by default).
    n_trials, sample
        For ``"leverage"``: keep the best of ``n_trials`` draws, or with ``sample=False`` take the
        highest scores.
    threshold
        For ``"greedy"``, ``"cross"`` and ``"maxvol"``: singular values of W up to this, in the
        data's units, are left out of U = W⁺ (the pseudo-skeleton).
    checkpoint
        A folder or URL, which the workers can reach, for the finished parts of a long fit. If the
        fit is killed, the same call goes on from there. Other data or options are refused.

    Raises
    ------
    InputError
        For data or options that cannot be used, and for a ``tol`` that cannot be met.

    Examples
    --------
    >>> import numpy as np, dcur
    >>> hilbert = 1 / (np.arange(1, 201)[:, None] + np.arange(50))
    >>> fit = dcur.cur(hilbert, tol=1e-6)
    >>> fit.error <= 1e-6, fit.C.sizes["slab"] < 12
    (True, True)
    """
    arguments = dict(locals())
    options = _method_options(arguments)
    if isinstance(data, Summary):
        return cur_from(data._state, CUR_METHODS, arguments, options)
    problem = parse_problem(data, dim, target, center=center, scale=scale, weights=weights)
    problem.reserve("slab", "fiber")
    request, constraints = make_request(problem, method, CUR_METHODS, **options)
    with single_threaded_blas(), resuming("cur", problem, arguments):
        found = CUR_METHODS[method].run(problem.A, request).in_order(problem.fibers_of)
        notes = found.notes | surplus_of_cur(problem.A, request, found)
        provenance = problem.provenance(method, request.seed, found.built_on, **notes)
        return as_cur(problem, found, provenance, constraints)


def cx(
    data: Any,
    rank: int | None = None,
    *,
    dim: Hashable | None = None,
    center: Any = None,
    scale: Any = None,
    weights: Any = None,
    keep: Mapping[Any, Any] | None = None,
    allow: Any = None,
    spacing: Mapping[Any, Any] | None = None,
    quota: Mapping[Any, Any] | None = None,
    cost: Any = None,
    budget: float | None = None,
    target: Any = None,
    mix: float = 0.0,
    n_slabs: int | None = None,
    method: str = "auto",
    seed: int = 0,
    n_trials: int = 1,
    sample: bool = True,
    checkpoint: Any = None,
) -> CX:
    """Approximate every slab by a combination of a few: ``data ≈ C ×_dim X``, with X = C⁺A.

    ``method`` is ``"auto"``, ``"deim"`` or ``"leverage"`` (ColumnSelect). The other arguments are
    those of `cur`.

    >>> import numpy as np, dcur
    >>> dcur.cx(np.diag([1.0, 5.0, 2.0]), rank=2).indices
    {'dim_1': array([1, 2])}
    """
    arguments = dict(locals())
    options = _method_options(arguments)
    if isinstance(data, Summary):
        return cx_from(data._state, CX_METHODS, arguments, options)
    problem = parse_problem(data, dim, target, center=center, scale=scale, weights=weights)
    problem.reserve("slab")
    request, constraints = make_request(problem, method, CX_METHODS, **options)
    refuse_fiber_rules(problem, constraints)
    with single_threaded_blas(), resuming("cx", problem, arguments):
        found = SlabChoice(*CX_METHODS[method].run(problem.A, request)).in_order()
        X, built_on = build_core(solve, found.projection.columns, found.projection.data)
        notes = surplus_of_cx(problem.A, request, found)
        provenance = problem.provenance(method, request.seed, built_on, **notes)
        return as_cx(problem, found, X, provenance, constraints)


def _method_options(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in _NOT_FOR_THE_METHOD}
