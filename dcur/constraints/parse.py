"""The options ``keep``, ``allow``, ``spacing``, ``cost`` and ``budget``, checked."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.constraints import spacing as spacings
from dcur.constraints.arrays import labelled, lookup
from dcur.constraints.axis import AxisConstraints
from dcur.constraints.constraints import Constraints
from dcur.constraints.keep import kept_picks
from dcur.constraints.record import ConstraintRecord
from dcur.errors import InputError
from dcur.labels.frame import text
from dcur.linalg.matrices import Array
from dcur.linalg.subset.feasible import SLACK
from dcur.problem.problem import Problem
from dcur.standardize.tables import Lookup


def parse_constraints(
    problem: Problem,
    keep: Any = None,
    allow: Any = None,
    spacing: Any = None,
    cost: Any = None,
    budget: Any = None,
) -> Constraints:
    rules, kept = {side: AxisConstraints(side) for side in ("slabs", "fibers")}, {}
    options: dict[str, Any] = {}
    for side, (ids, names) in ({} if keep is None else kept_picks(problem, keep)).items():
        rows = ids if side == "slabs" else problem.rows_of(ids)
        rules[side], kept[side] = replace(rules[side], kept=rows, kept_names=names), ids.tolist()
    for given in listed_masks(allow):
        mask = labelled(problem, given, "allow", as_mask)
        side, flags = lookup(problem, mask, "allow", 1.0)
        if not flags.table.any():
            raise InputError("allow is False throughout, so no pick would fit. Allow some.")
        flags = replace(flags, table=flags.table > 0)
        if not flags.table.all():
            rules[side] = replace(rules[side], masks=(*rules[side].masks, flags))
        options.setdefault("allow", []).append(mask)
    if spacing is not None:
        for side, ruler in spacings.rulers(problem, spacing):
            rules[side] = replace(rules[side], rulers=(*rules[side].rulers, ruler))
        options["spacing"] = spacings.recorded(spacing)
    if cost is not None or budget is not None:
        options["budget"] = _budget(cost, budget)
        options["cost"] = labelled(problem, cost, "cost", _as_costs)
        if isinstance(options["cost"], float):
            raise InputError("cost is one number. Give an array over the slabs or the fibers.")
        side, prices = lookup(problem, options["cost"], "cost", np.nan)
        rules[side] = _priced(rules[side], prices, options["budget"], problem.A.shape)
    for own in rules.values():
        _check_kept(own)
    return Constraints(rules["slabs"], rules["fibers"], None, ConstraintRecord(options, kept))


def listed_masks(allow: Any) -> list[Any]:
    if isinstance(allow, list | tuple) and not any(
        isinstance(m, numbers.Number | np.bool_) for m in allow
    ):
        return list(allow)
    return [] if allow is None else [allow]


def as_mask(values: Array) -> Array:
    """Files hold masks as numbers, often with no data where the mask is closed."""
    if (odd := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise InputError(
            f"allow holds {text(values[odd][0])}, where True or False is needed. Pass a "
            "comparison, such as depth < 200."
        )
    return np.asarray(values == 1)


def _as_costs(values: Array) -> Array:
    if values.dtype.kind == "c" or (values < 0).any():
        raise InputError("cost has negative or complex values. Use 0 for what is free.")
    return values.astype(float)


def _budget(cost: Any, budget: Any) -> float:
    if cost is None or budget is None:
        lacking = "cost" if cost is None else "budget"
        raise InputError(f"cost and budget go together. Give {lacking} too.")
    if (
        isinstance(budget, bool)
        or not isinstance(budget, numbers.Real)
        or not 0 <= float(budget) < np.inf
    ):
        raise InputError(f"budget={budget!r} is not valid. Give a number, in the units of cost.")
    return float(budget)


def _priced(
    rules: AxisConstraints, cost: Lookup, budget: float, shape: tuple[int, int]
) -> AxisConstraints:
    """What has no finite cost cannot be had."""
    cost = replace(cost, table=np.where(np.isnan(cost.table), np.inf, cost.table))
    left = budget * (1 + SLACK) - cost(rules.kept).sum()
    if left < 0:
        raise InputError(
            f"budget={text(budget)} is less than the {text(cost(rules.kept).sum())} that keep "
            f"costs; {np.count_nonzero(np.sort(cost(rules.kept)).cumsum() <= budget)} of its "
            f"{len(rules.kept)} {rules.noun} would fit. Raise the budget, or keep fewer."
        )
    prices = np.sort(cost.table[cost.table <= left])
    if not prices.size and not rules.kept.size:
        raise InputError(
            f"budget={text(budget)} buys none of the {rules.noun}, so 0 picks would fit: the "
            f"least cost is {text(cost.table.min())}. Raise the budget."
        )
    if cost.classes.is_each:
        ids = np.arange(cost.classes.count)
        open_prices = np.sort(cost(ids[rules.may_join(ids)]))
        prices = open_prices[open_prices <= left]
    else:  # many may share the least
        prices = np.append(np.repeat(prices[:1], min(shape)), prices[1:])
    most = len(rules.kept) + int((prices[: min(shape)].cumsum() <= left).sum())
    extent = (float(prices[0]), float(prices[-1])) if prices.size else (0.0, 0.0)
    most = max(min(most, *shape), len(rules.kept), 1)
    return replace(rules, cost=cost, budget=budget, price_range=extent, most=most)


def _check_kept(rules: AxisConstraints) -> None:
    limits, names = rules.feasible(rules.kept), rules.kept_names
    for closed in np.flatnonzero(~limits.allowed)[:1]:
        raise InputError(
            f"keep names {names[closed]}, which allow rules out; {limits.allowed.sum()} of the "
            f"{len(names)} kept would fit. Allow it, or leave it out of keep."
        )
    for pick in range(len(names) if limits.spacing else 0):
        assert limits.spacing is not None
        for other in np.flatnonzero(limits.spacing.near(pick)[:pick])[:1]:
            fit = len(limits.filled([], np.arange(len(names)), len(names)))
            raise InputError(
                f"keep names {names[other]} and {names[pick]}, which are closer than spacing "
                f"permits; {fit} of the {len(names)} kept would fit. Leave one out, or close "
                "their surroundings with allow in place of spacing."
            )
