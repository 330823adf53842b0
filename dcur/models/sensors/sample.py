"""The surveyed fibers in memory, and their division into training and held-out slabs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices, energy
from dcur.models.sensors.covariance import Records

_FOLDS = 5


@dataclass(frozen=True)
class Sample:
    """``anomalies`` are centred and scaled. The three roles are positions among their rows."""

    ids: Indices
    points: Array
    anomalies: Array
    scales: Array  # what each row was divided by
    noise: Array  # the variance of an instrument's error there, after scaling
    candidates: Indices
    targets: Indices
    checks: Indices
    gains: Array  # of the targets' errors
    multiplicity: Array  # of the targets
    slab_gains: Array
    groups: Indices | None  # of the slabs, if the means that were subtracted are the data's own

    def at_slabs(self, slabs: Indices) -> "Sample":
        groups = None if self.groups is None else self.groups[slabs]
        anomalies, gains = self.anomalies[:, slabs], self.slab_gains[slabs]
        return replace(self, anomalies=anomalies, slab_gains=gains, groups=groups)

    def records(self) -> Records:
        shares = self.slab_gains / np.linalg.norm(self.slab_gains)
        return Records(self.ids, self.points, self.anomalies * shares)

    def mean_variance(self, records: Records) -> float:
        """What a ridge is relative to. It is that of the candidates if the others are constant."""
        rows = [records.values[self.checks], records.values[self.candidates]]
        return energy(rows[0]) / len(rows[0]) or energy(rows[1]) / len(rows[1]) or 1.0

    def folds(self) -> Iterator[tuple["Sample", "Sample"]]:
        """Training and held-out slabs, both about the means of the training slabs alone."""
        for train, test in self._splits():
            past, future = self.at_slabs(train), self.at_slabs(test)
            if past.groups is not None and future.groups is not None:
                for group in np.unique(future.groups):
                    mean = past.anomalies[:, past.groups == group].mean(axis=1, keepdims=True)
                    past.anomalies[:, past.groups == group] -= mean
                    future.anomalies[:, future.groups == group] -= mean
            yield past, future

    def _splits(self) -> list[tuple[Indices, Indices]]:
        """Runs of slabs are held out, since neighbours in time would give each other away."""
        slabs = np.arange(len(self.slab_gains))
        groups = np.zeros_like(slabs) if self.groups is None else self.groups
        by_group = np.argsort(groups, kind="stable")
        interleaved = [np.sort(by_group[start::_FOLDS]) for start in range(_FOLDS)]
        for parts in (np.array_split(slabs, _FOLDS), interleaved):
            trains = [np.delete(slabs, part) for part in parts]
            tests = [p[np.isin(groups[p], groups[t])] for p, t in zip(parts, trains, strict=True)]
            splits = [pair for pair in zip(trains, tests, strict=True) if len(pair[1])]
            if 2 * sum(map(len, tests)) > len(slabs):
                break
        if len(slabs) < 3 or not splits:
            raise InputError(
                "Sensors are tested on slabs that are held out, so they need at least 3 slabs that "
                "hold data, and more than there are groups in center. Give a longer record."
            )
        return splits
