"""From a field and the options of `dcur.apps.Sensors` to the fitted regression."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dcur.constraints.parse import parse_constraints
from dcur.engine import lazy
from dcur.engine.streaming import in_memory
from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.labels.geographic import latitudes
from dcur.linalg.matrices import Array, Indices, row_energies
from dcur.models.picks import Picks
from dcur.models.sensors.covariance import Positions, Sites
from dcur.models.sensors.draw import RowDraw, survey
from dcur.models.sensors.maps import MapKernels
from dcur.models.sensors.placement import Network, place
from dcur.models.sensors.result import Regression
from dcur.models.sensors.sample import PlacementSample
from dcur.problem.problem import OVER_DIM, Problem
from dcur.settings import check_limit
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.tables import Lookup

_HELD_BYTES = 2**28  # larger maps of lazy data stay lazy


@dataclass(frozen=True)
class Options:
    count: int | None
    dim: Hashable | None
    center: Any
    scale: Any
    weights: Any
    noise: Any
    rules: Mapping[str, Any]
    seed: int


def fit_regression(field: Any, options: Options) -> Regression:
    center = OVER_DIM if options.center is None else options.center
    standardization = {"center": center, "scale": options.scale, "weights": options.weights}
    problem = Problem.parse(field, options.dim, **standardization).unweighted()
    dim = problem.dim
    slab_weights, fiber_weights = problem.weights()
    _check(problem)
    noise, A = _noise(problem, options.noise), problem.A
    asked = parse_constraints(problem, **options.rules)
    if asked.slabs:
        raise InputError(
            f"{asked.slabs.names[0]} runs along {dim!r}, but the rules of sensors are about their "
            f"places. Give it along {', '.join(map(repr, problem.fiber_dims))}."
        )
    rules = asked.fibers
    count = options.count or rules.most or 1
    rules.require_count(count)
    check_limit("summary", 8 * (3 * count) ** 2, f"Choosing {count:,} sensors", "Ask for fewer")
    positions = Positions.of(problem.frame, problem.axis, latitudes(problem.frame.coords))
    with single_threaded_blas():
        found = survey(A, count, rules, fiber_weights, options.seed)
        rules.require_some(found.candidates, count)
        if rules.cost is None and count > A.present_shape[0]:
            raise InputError(
                f"n_sensors={count:,} is too large: {A.present_shape[0]:,} places hold data. Ask "
                "for fewer, or choose another dim."
            )
        rules.require_room(len(found.candidates), count)
        # The regression is in the data's units, so it needs only the mean.
        about = problem.fitted_standardizer().without("scale", "weights")
        sample, means = _gather(problem, about, found, positions, noise)
        gains = sample.target_factors * np.sqrt(fiber_weights(found.targets))
        sample = replace(
            sample,
            target_factors=gains,
            column_factors=sample.column_factors * np.sqrt(slab_weights),
        )
        usable = sample.at_columns(np.flatnonzero(sample.column_factors))
        network = place(usable, count, rules.feasible(found.candidates), options.seed)
        rules.require_room(len(network.sensors), count)
    sensors = network.sensors
    maps = _maps(problem, about, _kernels(sample, sensors, network, positions))
    provenance = problem.provenance(
        "sensors", options.seed, "client", **asdict(network.localization)
    )
    if is_held := A.source.in_memory or sum(own.nbytes for own in maps) <= _HELD_BYTES:
        maps, about = _held(maps, about, A.source.in_memory)
        provenance["passes"] += 1
    scales = sample.scales[sensors]
    facts = {
        "held_out_error": network.held_out_error,
        "held_out_rmse": None if len(problem.arrays) > 1 else network.held_out_rmse,
        "inflation": network.inflation,
        "provenance": provenance,
    }
    return Regression(
        Picks(
            problem.frame,
            problem.axis,
            None,
            sample.ids[sensors],
            asked.record_for(fibers=problem.rows_of(sample.ids[sensors])),
        ),
        about,
        maps,
        network.covariance * np.outer(scales, scales),
        None if means is None else means[sensors],
        network.errors,
        facts,
        None if is_held else problem.fingerprint(),
    )


def _check(problem: Problem) -> None:
    problem.reserve("fiber")
    if problem.A.is_sparse or problem.frame.dtype.kind == "c":
        raise InputError(
            "Sensors need a dense field of real numbers. For sparse or complex data use dcur.cur "
            "and its predict_slabs."
        )
    mean = problem.standardizer.along_slabs.mean
    if mean is not None and mean.varies_by_slab and mean.groups is None:
        raise InputError(
            f"With this center each slab has a mean of its own, which a new slab would not have. "
            f"Use center={problem.dim!r}, or groups as in '{problem.dim}.month'."
        )


def _noise(problem: Problem, noise: Any) -> Lookup:
    field = problem.table_of(noise, "noise", 0.0)
    values = field.known[:, 0]
    if field.columns.count > 1 or (values < 0).any() or np.isinf(values).any():
        raise InputError(
            "noise is the standard deviation of an instrument's error. Give one finite number "
            "that is not negative, or one for each place."
        )
    return Lookup(field.rows, np.nan_to_num(values))


def _gather(
    problem: Problem, about: Standardizer, found: RowDraw, positions: Positions, noise: Lookup
) -> tuple[PlacementSample, Array | None]:
    """The surveyed fibers, as yet without weights; and their means."""
    A, roles = problem.A, (found.candidates, found.targets, found.checks)
    rows = np.unique(np.concatenate(roles))
    raw, slabs = A.rows(rows), np.arange(A.shape[1])
    steps = A.standardizer_of(raw, rows)
    down, across = steps.side_gains(np.arange(len(rows)), slabs)
    down = np.where(down > 0, down, 1)
    anomalies, means, groups = raw.astype(float), about.row_means(steps), None
    if means is not None and about.along_slabs.mean is not None:
        means, codes = (
            np.broadcast_to(means, (len(rows), means.shape[1])),
            about.along_slabs.mean.codes(len(slabs)),
        )
        anomalies -= means[:, codes]
        asked = [part.mean for part in problem.standardizer.variables]
        is_own = any(mean and mean.values is None and mean.varies_by_fiber for mean in asked)
        groups = codes if is_own else None
    anomalies[:, A.missing_columns] = across[A.missing_columns] = 0
    anomalies *= down[:, None]
    ids = problem.fibers_of(rows)
    candidates, targets, checks = (np.searchsorted(rows, role) for role in roles)
    return PlacementSample(
        ids=ids,
        points=positions(ids),
        anomalies=np.nan_to_num(anomalies, copy=False),
        scales=1 / down,
        noise=(noise(rows) * down) ** 2,
        candidates=candidates,
        targets=targets,
        checks=checks,
        target_factors=np.ones(len(targets)),
        multiplicity=found.multiplicity,
        column_factors=across,
        groups=groups,
    ), means


def _kernels(
    sample: PlacementSample, sensors: Indices, network: Network, positions: Positions
) -> MapKernels:
    scales = sample.scales[sensors]
    shares = sample.column_factors**2 / (sample.column_factors**2).sum()
    readings = sample.anomalies[sensors] * scales[:, None]
    spreads = np.sqrt(row_energies(readings * np.sqrt(shares)))
    places = Sites(sample.ids[sensors], sample.points[sensors], spreads)
    own = network.nugget * scales**2
    upper = np.linalg.cholesky(network.covariance).T * scales
    seen = (readings * shares) @ readings.T + np.diag(sample.noise[sensors] * scales**2)
    return MapKernels(
        readings,
        shares,
        places,
        own,
        network.localization,
        upper,
        seen,
        network.model_share,
        positions,
    )


def _maps(problem: Problem, about: Standardizer, kernels: MapKernels) -> list[Any]:
    maps, first, width = [], 0, len(kernels.readings) + 1
    for part, array in zip(about.variables, problem.arrays, strict=True):
        axis, anomalies = part.axis, part.centred(array)
        sums = lazy.sum_over_pieces(anomalies, axis, kernels.sums, np.real, (width, width), float)
        maps.append(lazy.map_whole_fibers(sums, axis, partial(kernels.maps, first), width, float))
        first += part.frame.size // part.frame.shape[axis]
    return maps


def _held(maps: list[Any], about: Standardizer, local: bool) -> tuple[list[Any], Standardizer]:
    """The maps and the means in memory, from one pass. Then the data is needed no longer."""
    means = [part.mean and part.mean.values for part in about.variables]
    found = in_memory([*maps, *means], "regression", local=local)
    parts = [
        replace(part, mean=part.mean and replace(part.mean, values=values))
        for part, values in zip(about.variables, found[len(maps) :], strict=True)
    ]
    return found[: len(maps)], replace(about, variables=parts)
