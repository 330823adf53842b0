"""What every result can do."""

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.reading.entries import Entries
from dcur.engine.reading.source import Source
from dcur.errors import check_count
from dcur.labels.frame import Frame, text
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Array, Indices
from dcur.passes import distance
from dcur.store import result_store
from dcur.store.result_store import Contents, Stored


class Result(ABC):
    """An approximation of a labelled tensor.

    Attributes
    ----------
    error
        ‖A − approximation‖_F / ‖A‖_F if the passes made determine it, else None.
    error_estimate
        The same from a sample of entries, with an interval, if the method made one, else None.
    provenance
        How it was made: ``method``, ``seed``, ``passes``, ``version`` and ``core_built_on``.
    """

    _kind: ClassVar[str]  # names the class in a store
    _title: ClassVar[str | None] = None  # for people, if not the name of the class
    _witness: Fingerprint | None = None  # lets a save notice that lazy data has changed

    def __init__(self, frame: Frame, error: float | None, provenance: dict[str, Any]) -> None:
        self._frame = frame
        self.error = error
        self.error_estimate: ErrorEstimate | None = None
        self.provenance = provenance

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the data."""
        return self._frame.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._frame.shape

    @property
    def compression(self) -> float:
        """The number of entries in the data over the number in the factors, zeros included."""
        return self._frame.size / self._factor_entries()

    @property
    @abstractmethod
    def indices(self) -> dict[Hashable, Indices]:
        """The chosen positions along each dimension."""

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`; the positions where a dimension has no labels."""
        return {dim: self._frame.labels(dim, at) for dim, at in self.indices.items()}

    @abstractmethod
    def reconstruct(self) -> xr.DataArray:
        """The approximation: lazy, with the data's dimensions, labels, name and attributes."""

    def measure_error(self, data: Any) -> float:
        """The exact relative Frobenius error against ``data``, in one pass. NaNs are skipped."""
        return self._measure(self._frame.conform(data))

    def estimate_error(self, data: Any, n_samples: int = 10_000, *, seed: int = 0) -> ErrorEstimate:
        """The relative error from ``n_samples`` entries, drawn uniformly.

        Only the chunks that hold them are read. An error that sits in very few entries can be
        missed. For that reason sparse data is measured exactly, which costs little.
        """
        n_samples = check_count("n_samples", n_samples, least=2)
        rng = np.random.default_rng(check_count("seed", seed, least=0))
        array = self._frame.conform(data)
        if (sample := self._sample(array, n_samples, rng)) is None:
            exact = self._measure(array)
            return ErrorEstimate(exact, exact, exact)
        return estimate(*sample)

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a self-contained Zarr store, which `dcur.load` and plain xarray open.

        ``path`` may be an fsspec URL. ``overwrite`` replaces a dcur store and nothing else, and
        only once the new one is whole. Lazy data that has changed since the fit is refused.
        """
        arrays, facts = self._to_store()
        facts |= {"error": self.error, "provenance": self.provenance}
        facts["error_estimate"] = self.error_estimate and list(self.error_estimate)
        contents = Contents(
            self._kind, self._frame, arrays, facts, self._format, witness=self._witness
        )
        result_store.write(contents, path, overwrite, storage_options)

    @classmethod
    def _load(cls, contents: Contents) -> Self:
        result = cls._from_store(contents)
        if bounds := contents.facts["error_estimate"]:
            result.error_estimate = ErrorEstimate(*bounds)
        return result

    def _repr_html_(self) -> str:
        from dcur.drawing.html import summary_html

        return summary_html(self)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{text(dim)}: {size}" for dim, size in self._frame.sizes.items())
        name = "" if self._frame.name is None else f"{text(self._frame.name)} "
        lines = [f"  {key:<12} {value}" for key, value in self._summary().items()]
        return "\n".join(
            [f"<dcur.{self._title or type(self).__name__} of {name}({sizes})>", *lines]
        )

    def _summary(self) -> dict[str, str]:
        """The lines of the repr. Nothing may be computed for them."""
        passes = self.provenance["passes"]
        return {
            "method": f"{self.provenance['method']}, {passes} pass{'es' * (passes != 1)}",
            **self._describe_choice(),
            "error": self._describe_error(),
            **self._describe_reference(),
            "compression": f"{self.compression:,.1f}×",
        }

    def _describe_error(self) -> str:
        if self.error is None:
            return str(self.error_estimate or "not measured")
        return f"{self.error:.4g}"

    def _describe_reference(self) -> dict[str, str]:
        """What the error is relative to."""
        return {}

    @property
    def _format(self) -> int:
        """The oldest store format that holds all of the result."""
        return 1

    def _sample(self, array: Any, count: int, rng: np.random.Generator) -> Any:
        """`_compared_at` random entries; None for sparse data."""
        if lazy.holds_sparse(array):
            return None
        return self._compared_at(array, tuple(rng.integers(n, size=count) for n in self.shape))

    def _compared_at(self, array: Any, index: tuple[Indices, ...]) -> tuple[Array, Array]:
        """The data and the approximation at paired positions, as errors weigh them."""
        return Entries.of(Source.of(array), keep=False).at(index), self._values_at(index)

    def _measure(self, array: Any) -> float:
        return distance.array_error(array, self.reconstruct().data)

    @abstractmethod
    def _describe_choice(self) -> dict[str, str]: ...

    @abstractmethod
    def _factor_entries(self) -> int: ...

    @abstractmethod
    def _values_at(self, index: tuple[Indices, ...]) -> Array:
        """The approximation at paired positions, one array for each axis."""

    @abstractmethod
    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        """The arrays, and the facts that JSON can hold, from which `_from_store` rebuilds it."""

    @classmethod
    @abstractmethod
    def _from_store(cls, contents: Contents) -> Self: ...


def listed(labels: Any, most: int = 24) -> str:
    shown = ", ".join(text(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown}, … ({len(labels) - most} more)"
