"""`Model`: the life cycle that everything fitted shares. `Chooser`: what a choice adds to it."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ClassVar, Self

import pandas as pd

from dcur.drawing.figure import Picture
from dcur.drawing.html import repr_html
from dcur.engine.fingerprint import Fingerprint
from dcur.errors import InputError
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices
from dcur.standardize.store import is_by_variable
from dcur.store import result_store
from dcur.store.result_store import Contents, StoreRecord

KINDS: dict[str, type["Model"]] = {}  # each class by its name in stores; subclasses enter here


class Model(ABC):
    """Anything fitted. It can be saved, loaded, pickled, printed, plotted and reported.

    Attributes
    ----------
    provenance
        How it was made: at least ``method``, ``seed``, ``passes`` and ``version``.
    """

    _kind: ClassVar[str]  # names the class in a store
    _dataset_kind: ClassVar[str | None] = None  # the same for several variables, if it differs
    _package: ClassVar[str] = "dcur"  # where users find it

    _frame: Frame
    provenance: dict[str, Any]
    _fingerprint: Fingerprint | None = None  # of lazy data, to notice that it has changed

    def __init_subclass__(cls) -> None:
        kinds = (vars(cls).get(name) for name in ("_kind", "_dataset_kind"))
        KINDS.update(dict.fromkeys(filter(None, kinds), cls))

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of the data."""
        return self._frame.dims

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self._frame.shape

    @property
    @abstractmethod
    def plot(self) -> Callable[..., Any]:
        """Pictures: ``model.plot()`` draws an overview. Needs the ``plot`` extra."""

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
        record = self._record()
        kind = (is_by_variable(record) and self._dataset_kind) or self._kind
        contents = Contents(
            kind, self._frame, record.arrays, record.metadata, record.format, self._fingerprint
        )
        result_store.write(contents, path, overwrite, storage_options)

    def __repr__(self) -> str:
        lines = [f"  {key:<12} {value}" for key, value in self._describe().items()]
        return "\n".join([f"<{self._headline()}>", *lines])

    def _repr_html_(self) -> str:
        return repr_html(self._headline(), self._describe())

    def _require_unchanged(self) -> None:
        """Refuse to go back to the fitted data if its files now hold other values."""
        if self._fingerprint is not None:
            self._fingerprint.confirm_if_written()

    def _headline(self) -> str:
        """Return the likes of ``dcur.CUR of radiance (y: 145, x: 145, band: 200)``."""
        sizes = ", ".join(f"{text(dim)}: {size}" for dim, size in self._frame.sizes.items())
        name = "" if self._frame.name is None else f"{text(self._frame.name)} "
        return f"{self._package}.{type(self).__name__} of {name}({sizes})"

    @abstractmethod
    def _describe(self) -> dict[str, str]:
        """Return the lines of the reprs and of the report's head. Nothing may be read for them."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """Return the values that the commands print with ``--json``."""

    @abstractmethod
    def _pictures(self, data: Any) -> Iterator[Picture]:
        """Yield the pictures of a report. ``data`` is the fitted data, or None."""

    def _omissions(self, data: Any) -> str | None:
        """Say which pictures a report leaves out, and how to get them."""
        return None

    def _predict(self, data: Any) -> Any:
        """Apply the model to new data, as ``dcur predict`` does."""
        raise InputError(
            f"A {type(self).__name__} describes only the data that it was fitted to, so it "
            "predicts nothing from other data. Fit with dcur.cur, dcur.complete or "
            "dcur.apps.Sensors."
        )

    @abstractmethod
    def _record(self) -> StoreRecord:
        """Return the arrays and metadata from which `_from_store` rebuilds the model."""

    @classmethod
    @abstractmethod
    def _from_store(cls, contents: Contents) -> Self:
        """Rebuild a model from what any release has saved."""


class Chooser(Model):
    """A model that chooses actual slabs or fibers of the data: its *picks*."""

    _table_caption: ClassVar[str] = (
        "The most important come first. Each error is that of the picks down to its row."
    )

    @property
    @abstractmethod
    def indices(self) -> dict[Hashable, Indices]:
        """The chosen positions along each dimension."""

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`; the positions where a dimension has no labels."""
        return {dim: self._frame.labels(dim, at) for dim, at in self.indices.items()}

    @property
    @abstractmethod
    def rules(self) -> dict[str, Any]:
        """The rules and the target of the fit, as the options that would give them again."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """Return a row for each pick."""

    @abstractmethod
    def pick(self, data: Any) -> Any:
        """Return ``data`` at the picks, which are found by their labels."""

    @abstractmethod
    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of a report, by the plural noun for their rows."""

    @abstractmethod
    def _paired_dims(self) -> list[list[Hashable]]:
        """Group the dimensions of `indices` whose positions pair up."""
