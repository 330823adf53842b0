"""Parse the options ``keep``, ``allow``, ``spacing``, ``quota``, ``cost`` and ``budget``."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.constraints.arrays import labelled, lookup
from dcur.constraints.axis import AxisConstraints
from dcur.constraints.constraints import Constraints
from dcur.constraints.groups import Partition
from dcur.constraints.keep import kept_picks
from dcur.constraints.quota import partitions
from dcur.constraints.record import ConstraintRecord
from dcur.constraints.spacing import distance_metrics, recorded_spacing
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
    *,
    quota: Any = None,
    beyond_rank: bool = False,
) -> Constraints:
    """Check the options against the data, and sort each to the slabs or to the fibers.

    A budget buys no more picks than the matrix can have rank, which suffice to rebuild it, unless
    the model gains from picks ``beyond_rank``.
    """
    sides = {side: AxisConstraints(side) for side in ("slabs", "fibers")}
    kept = {}
    options: dict[str, Any] = {}

    for side, (picks, names) in ({} if keep is None else kept_picks(problem, keep)).items():
        ids = picks if side == "slabs" else problem.rows_of(picks)
        sides[side] = replace(sides[side], kept=ids, kept_names=names)
        kept[side] = picks.tolist()

    for given in listed_masks(allow):
        mask = labelled(problem, given, "allow", as_mask)
        side, flags = lookup(problem, mask, "allow", 1.0)
        if not flags.table.any():
            raise InputError("allow is False throughout, so no pick would fit. Allow some.")
        flags = replace(flags, table=flags.table > 0)
        if not flags.table.all():
            sides[side] = replace(sides[side], masks=(*sides[side].masks, flags))
        options.setdefault("allow", []).append(mask)

    if spacing is not None:
        for side, metric in distance_metrics(problem, spacing):
            sides[side] = replace(sides[side], metrics=(*sides[side].metrics, metric))
        options["spacing"] = recorded_spacing(spacing)

    if cost is not None or budget is not None:
        options["budget"] = _budget(cost, budget)
        options["cost"] = labelled(problem, cost, "cost", _as_costs)
        if isinstance(options["cost"], float):
            raise InputError("cost is one number. Give an array over the slabs or the fibers.")
        side, prices = lookup(problem, options["cost"], "cost", np.nan)
        n_fibers, n_slabs = problem.A.shape
        limit = n_fibers if side == "fibers" else n_slabs
        limit = limit if beyond_rank else min(n_fibers, n_slabs)
        sides[side] = _with_budget(sides[side], prices, options["budget"], limit)

    for own in sides.values():
        _check_kept(own)

    for side, partition, recorded in () if quota is None else partitions(problem, quota):
        sides[side] = _with_partition(sides[side], partition)
        options.setdefault("quota", {})[partition.name] = recorded
    return Constraints(sides["slabs"], sides["fibers"], None, ConstraintRecord(options, kept))


def listed_masks(allow: Any) -> list[Any]:
    """Return ``allow`` as a list of masks. A list of plain numbers is one mask."""
    if isinstance(allow, list | tuple) and not any(
        isinstance(m, numbers.Number | np.bool_) for m in allow
    ):
        return list(allow)
    return [] if allow is None else [allow]


def as_mask(values: Array) -> Array:
    """Return a mask's flags. Files hold masks as numbers, often with NaN where they are closed."""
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


def _with_budget(
    constraints: AxisConstraints, cost: Lookup, budget: float, limit: int
) -> AxisConstraints:
    """Add the budget, and work out the most picks that it could buy, up to ``limit``.

    What has no finite cost cannot be had.
    """
    cost = replace(cost, table=np.where(np.isnan(cost.table), np.inf, cost.table))
    kept_costs = cost(constraints.kept)
    left = budget * (1 + SLACK) - kept_costs.sum()
    if left < 0:
        raise InputError(
            f"budget={text(budget)} is less than the {text(kept_costs.sum())} that keep "
            f"costs; {np.count_nonzero(np.sort(kept_costs).cumsum() <= budget)} of its "
            f"{len(kept_costs)} {constraints.noun} would fit. Raise the budget, or keep fewer."
        )
    prices = np.sort(cost.table[cost.table <= left])
    if not prices.size and not constraints.kept.size:
        raise InputError(
            f"budget={text(budget)} buys none of the {constraints.noun}, so 0 picks would fit: the "
            f"least cost is {text(cost.table.min())}. Raise the budget."
        )
    if cost.groups.is_each:
        ids = np.arange(cost.groups.count)
        open_prices = np.sort(cost(ids[constraints.may_join(ids)]))
        prices = open_prices[open_prices <= left]
    else:  # many may share the least
        affordable = left / prices[0] if prices.size and prices[0] else limit
        prices = np.append(np.repeat(prices[:1], int(min(affordable + 1, limit))), prices[1:])
    most = len(kept_costs) + int((prices[:limit].cumsum() <= left).sum())
    extent = (float(prices[0]), float(prices[-1])) if prices.size else (0.0, 0.0)
    most = max(min(most, limit), len(kept_costs), 1)
    return replace(constraints, cost=cost, budget=budget, price_range=extent, most=most)


def _with_partition(constraints: AxisConstraints, partition: Partition) -> AxisConstraints:
    """Add the groups of one coordinate. Refuse forced picks that are too many for their group."""
    held = partition.held(constraints.kept)
    for group in np.flatnonzero(held > partition.most).tolist():
        raise InputError(
            f"keep names {held[group]} of the {constraints.noun} with {partition.named([group])}, "
            f"but quota allows at most {partition.most[group]:.0f}. Keep fewer, or raise the quota."
        )
    constraints = replace(constraints, partitions=(*constraints.partitions, partition))
    return replace(constraints, most=constraints.most and max(constraints.most, constraints.fewest))


def _check_kept(constraints: AxisConstraints) -> None:
    """Refuse forced picks that a mask or the spacing forbids."""
    feasible = constraints.feasible(constraints.kept)
    names = constraints.kept_names
    if not feasible.allowed.all():
        closed = int(feasible.allowed.argmin())
        raise InputError(
            f"keep names {names[closed]}, which allow rules out; {feasible.allowed.sum()} of the "
            f"{len(names)} kept would fit. Allow it, or leave it out of keep."
        )
    for pick in range(len(names) if feasible.spacing else 0):
        assert feasible.spacing is not None
        too_near = feasible.spacing.near(pick)[:pick]
        if too_near.any():
            other = int(too_near.argmax())
            fit = len(feasible.filled([], np.arange(len(names)), len(names)))
            raise InputError(
                f"keep names {names[other]} and {names[pick]}, which are closer than spacing "
                f"permits; {fit} of the {len(names)} kept would fit. Leave one out, or close "
                "their surroundings with allow in place of spacing."
            )
