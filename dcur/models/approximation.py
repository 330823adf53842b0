"""`Approximation`: a model that rebuilds the data, and so has an error that can be measured."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from dcur.drawing.figure import Picture
from dcur.drawing.reconstruction import Reconstruction, ReconstructionPlots
from dcur.engine import lazy
from dcur.engine.entries import Entries
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.source import Source
from dcur.errors import check_count
from dcur.labels.frame import Frame
from dcur.linalg.estimate import ErrorEstimate, estimate
from dcur.linalg.matrices import Array, Indices
from dcur.models import surplus
from dcur.models.base import Model
from dcur.store.result_store import Contents, StoreRecord


class Approximation(Model):
    """An approximation of a labelled tensor, or of each variable of a Dataset.

    Attributes
    ----------
    error
        ‖A − approximation‖_F / ‖A‖_F if the passes made determine it, else None.
    error_estimate
        The same from a sample of entries, with an interval, if the method made one, else None.
    provenance
        How it was made: ``method``, ``seed``, ``passes``, ``version`` and ``core_built_on``.
        If there are more picks than their numerical rank, ``rank_passed`` gives both numbers.
    """

    def __init__(
        self,
        frame: Frame,
        *,
        provenance: dict[str, Any],
        error: float | None = None,
        error_estimate: ErrorEstimate | None = None,
        fingerprint: Fingerprint | None = None,
    ) -> None:
        self._frame = frame
        self.provenance = provenance
        self.error = error
        self.error_estimate = error_estimate
        self._fingerprint = fingerprint

    @property
    def compression(self) -> float:
        """The number of entries in the data over the number in the factors, zeros included."""
        return self._frame.size / self._factor_entries()

    @property
    def plot(self) -> Callable[..., Any]:
        """Pictures: ``plot()`` draws a rebuilt slab, ``plot.compare(data)`` the data beside it."""
        self._require_unchanged()
        return ReconstructionPlots(self._frame, self._reconstructions())

    @abstractmethod
    def reconstruct(self) -> Any:
        """Return the approximation: lazy, with the data's labels, name and attributes."""

    def measure_error(self, data: Any) -> float:
        """Return the exact relative Frobenius error against ``data``, in one pass.

        NaNs are skipped.
        """
        return self._measure(self._frame.values_of(data))

    def estimate_error(self, data: Any, n_samples: int = 10_000, *, seed: int = 0) -> ErrorEstimate:
        """Estimate the relative error from ``n_samples`` entries, drawn uniformly.

        Only the chunks that hold them are read. An error that sits in very few entries can be
        missed. For that reason sparse data is measured exactly, which costs little.
        """
        n_samples = check_count("n_samples", n_samples, least=2)
        rng = np.random.default_rng(check_count("seed", seed, least=0))
        arrays = self._frame.values_of(data)
        if any(map(lazy.holds_sparse, arrays)):
            exact = self._measure(arrays)
            return ErrorEstimate(exact, exact, exact)
        shares = [own.size / self._frame.size for own in self._frame.variables.values()]
        compared = []
        for number, count in enumerate(rng.multinomial(n_samples, shares)):
            if count:
                index = tuple(rng.integers(length, size=count) for length in arrays[number].shape)
                actual = Entries.of(Source.of(arrays[number]), keep=False).at(index)
                compared.append(self._compared_at(number, actual, index))
        return estimate(*np.hstack(compared))

    def _describe(self) -> dict[str, str]:
        passes = self.provenance["passes"]
        lines = {
            "method": f"{self.provenance['method']}, {passes} pass{'es' * (passes != 1)}",
            **self._frame.describe_variables(),
            **self._describe_choice(),
            "error": self._describe_error(),
            **self._describe_reference(),
            "compression": f"{self.compression:,.1f}×",
        }
        if note := surplus.note(self.provenance):
            lines["note"] = ". Also, ".join(filter(None, [lines.pop("note", None), note]))
        return lines

    def _describe_error(self) -> str:
        if self.error is None:
            return str(self.error_estimate or "not measured")
        return f"{self.error:.4g}"

    def _describe_reference(self) -> dict[str, str]:
        """Return the lines that say what the error is relative to."""
        return {}

    def _figures(self) -> dict[str, Any]:
        # Every approximation has the same keys. A subclass fills in those that it has values for.
        return {
            "method": self.provenance["method"],
            "shape": self.shape,
            "dims": self.dims,
            "dim": None,
            "error": self.error,
            "error_estimate": self.error_estimate and self.error_estimate._asdict(),
            "svd_error": None,
            "held_out_rmse": None,
            "compression": self.compression,
            "indices": {},
            "selected": {},
            "provenance": self.provenance,
        }

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return ReconstructionPlots(self._frame, self._reconstructions())._for_report(data)

    def _error_record(self) -> StoreRecord:
        """Return the part of the record that `_stored_errors` reads."""
        bounds = self.error_estimate and list(self.error_estimate)
        metadata = {"error": self.error, "provenance": self.provenance, "error_estimate": bounds}
        return StoreRecord({}, metadata)

    @staticmethod
    def _stored_errors(contents: Contents) -> dict[str, Any]:
        """Return the keyword arguments of `__init__` from a store."""
        metadata = contents.metadata
        bounds = metadata["error_estimate"]
        return {
            "provenance": metadata["provenance"],
            "error": metadata["error"],
            "error_estimate": ErrorEstimate(*bounds) if bounds else None,
        }

    @abstractmethod
    def _describe_choice(self) -> dict[str, str]:
        """Return the lines that say what was chosen."""

    @abstractmethod
    def _factor_entries(self) -> int:
        """Count the entries of the factors."""

    @abstractmethod
    def _measure(self, arrays: Sequence[Any]) -> float:
        """Return the exact relative error against the values of each variable."""

    @abstractmethod
    def _compared_at(self, variable: int, actual: Array, index: tuple[Indices, ...]) -> Array:
        """Return two rows, as errors weigh them: ``actual`` entries and their approximation."""

    @abstractmethod
    def _reconstructions(self) -> dict[Hashable, Reconstruction]:
        """Return, for each variable, what pictures need in order to rebuild a slab of it."""
