"""What a reader found in a file, and the choice of one variable from it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.io.blocks import NUMERIC_KINDS, Blocks
from dcur.io.location import Location
from dcur.io.options import option

LabelReaders = dict[str, Callable[[], np.ndarray]]
_MAX_REASONS = 8  # an error explains at most this many refused variables


@dataclass
class FileVariable:
    """One variable of a file with its labels, not yet cut into chunks."""

    blocks: Blocks
    dims: tuple[str, ...] = ()
    coords: dict[str, xr.Variable] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    name: str | None = None
    # The dimension along which further files continue this one.
    record_dim: str | None = None
    # Lists in the same file that `labels=` may name.
    label_readers: LabelReaders = field(default_factory=dict)
    # Such lists, by axis, where the file ties them to one.
    axis_readers: dict[int, LabelReaders] = field(default_factory=dict)
    # If the format does not record its width, this returns the values with more columns.
    widen: Callable[[int], Blocks] | None = None
    # The value of each option that the reader had to work out, and that joined files must share.
    guessed: dict[str, Any] = field(default_factory=dict)
    # A raster's axis of bands, counted from the end. A single band gains it when files are stacked.
    band_axis: int | None = None

    def __post_init__(self) -> None:
        self.dims = self.dims or default_dims(self.blocks.ndim)

    def rename(self, new: Mapping[Any, str]) -> None:
        """Give dimensions and coordinates new names."""
        self.dims = tuple(new.get(dim, dim) for dim in self.dims)
        self.coords = {
            new.get(name, name): xr.Variable([new.get(d, d) for d in old.dims], old.data, old.attrs)
            for name, old in self.coords.items()
        }

    @property
    def band_dim(self) -> str | None:
        """The dimension of a raster's bands, if it has one."""
        axis = self.band_axis
        return None if axis is None or -axis > len(self.dims) else self.dims[axis]

    def dim_of(self, name: Any) -> Any:
        """Return the dimension of a one-dimensional coordinate, or any other name as it is."""
        coord = self.coords.get(name) if isinstance(name, str) else None
        return coord.dims[0] if coord is not None and coord.ndim == 1 else name


@dataclass
class VariableEntry:
    """A variable as it is listed before it is loaded.

    ``refusal`` says why it cannot be opened. ``is_data`` is false for a variable that is never the
    default, such as a coordinate or a hidden sheet.
    """

    load: Callable[[], FileVariable]
    shape: tuple[int, ...] | None = None
    refusal: str | None = None
    is_data: bool = True


@dataclass
class FileContents:
    """The variables of a file by name. A single unnamed array is called ``""``.

    ``default`` opens when no variable is named. If ``advice`` is set, a variable must be named, and
    the advice is the error otherwise.
    """

    entries: dict[str, VariableEntry]
    default: str | None = None
    advice: str | None = None
    # Without names for dimensions, a single row or column is a list, as in MATLAB.
    has_named_dims: bool = False

    @classmethod
    def single(cls, variable: FileVariable) -> "FileContents":
        """Return the contents of a file that holds one unnamed array."""
        blocks = variable.blocks
        entry = VariableEntry(
            lambda: variable, blocks.shape, refusal_for(blocks.shape, blocks.dtype)
        )
        return cls({"": entry}, default="")

    def candidates(self) -> list[str]:
        """Return the variables that could be meant when none is named."""
        if self.default is not None:
            return [self.default]
        usable = {name: entry for name, entry in self.entries.items() if not entry.refusal}
        data = [name for name, entry in usable.items() if entry.is_data]
        tensors = [name for name in data if _is_tensor(usable[name].shape)]
        matrices = [name for name in tensors if not _is_vector(usable[name].shape)]
        if matrices and not self.has_named_dims:
            return matrices
        return tensors or data

    def choose(self, location: Location, var: str | None) -> str:
        """Return the name of the variable that ``var`` means, or raise if it cannot be opened."""
        name = self._only_candidate(location) if var is None else self._find(location, var)
        if refusal := self.entries[name].refusal:
            raise location.error(f"{repr(name) if name else 'the array'} {refusal}.")
        return name

    def split(self, names: str) -> list[str]:
        """Split ``"a,b"`` into names. A comma within a variable's name separates nothing."""
        words = names.split(",")
        found = []
        while words:
            longest_first = (",".join(words[:count]).strip() for count in range(len(words), 0, -1))
            name = next(filter(self._entry_name, longest_first), words[0].strip())
            found.append(name)
            del words[: name.count(",") + 1]
        return found if len(found) > 1 and not self._entry_name(names) else [names]

    def _entry_name(self, var: str) -> str | None:
        """Return the key of ``entries`` that ``var`` spells, if there is one."""
        # MATLAB users write the field of a struct with a dot.
        spellings = (var, var.strip("/"), var.replace(".", "/"))
        return next((name for name in spellings if name in self.entries), None)

    def _only_candidate(self, location: Location) -> str:
        """Return the one variable that could be meant, or raise if there are more or none."""
        if self.advice:
            raise location.error(self.advice)
        names = self.candidates()
        if len(names) > 1:
            several = f", or several, as in {','.join(names[:2])}" if self.has_named_dims else ""
            raise location.error(
                f"there are several variables: {self._listing(names)}. "
                f"Choose one with {option('var')}{several}."
            )
        if not names:
            reasons = [
                f"{name!r} {entry.refusal or 'only describes the grid'}"
                for name, entry in self.entries.items()
            ]
            found = "; ".join(reasons[:_MAX_REASONS]) or "it has no variables"
            raise location.error(f"there is no numeric array to open: {found}.")
        return names[0]

    def _find(self, location: Location, var: str) -> str:
        """Return the key that ``var`` spells, or raise with the names that would do."""
        if name := self._entry_name(var):
            return name
        if list(self.entries) == [""]:
            raise location.error(f"it holds a single unnamed array. Leave out {option('var')}.")
        usable = [name for name, entry in self.entries.items() if name and not entry.refusal]
        usable.sort(key=lambda name: not self.entries[name].is_data)
        raise location.error(
            f"there is no variable {var!r}. "
            f"Give {option('var')} one of: {self._listing(usable) or '(none is numeric)'}."
        )

    def _listing(self, names: list[str]) -> str:
        """Return names with their shapes, for a message."""
        shapes = [self.entries[name].shape for name in names]
        return abbreviated(
            [
                f"{name} ({' x '.join(map(str, shape))})" if shape else name
                for name, shape in zip(names, shapes, strict=True)
            ]
        )


def _is_tensor(shape: tuple[int, ...] | None) -> bool:
    """Return whether a shape is unknown, or has two or more axes and several entries."""
    return shape is None or (len(shape) >= 2 and math.prod(shape) > 1)


def _is_vector(shape: tuple[int, ...] | None) -> bool:
    return shape is not None and math.prod(shape) == max(shape)


def abbreviated(names: Sequence[Any], most: int = 30) -> str:
    """Join the first ``most`` names with commas, and count the rest."""
    listed = ", ".join(map(str, names[:most]))
    return listed if len(names) <= most else f"{listed} and {len(names) - most:,} more"


def default_dims(ndim: int) -> tuple[str, ...]:
    return tuple(f"dim_{axis}" for axis in range(ndim))


def refusal_for(shape: Sequence[int], dtype: np.dtype) -> str | None:
    """Return why an array of this shape and type cannot be opened, or None if it can."""
    if dtype.kind in "SUT":
        return "holds text, not numbers"
    if dtype.kind == "O":
        return "holds text or objects, not numbers"
    if dtype.names:
        return f"holds records ({abbreviated(dtype.names, 5)}); save the fields as a plain array"
    if dtype.kind not in NUMERIC_KINDS:
        return f"holds {dtype}, not numbers"
    return f"is empty: its shape is {tuple(shape)}" if 0 in shape else None


def as_labels(values: Any) -> np.ndarray:
    """Return labels with bytes decoded. Text becomes objects, so one long label pads no other."""
    values = np.asarray(values)
    if values.dtype.kind not in "SUTO":
        return values
    labels = np.empty(values.size, object)
    labels[:] = [as_text(item) for item in values.ravel().tolist()]
    return labels.reshape(values.shape)


def as_text(item: Any) -> Any:
    """Decode bytes as UTF-8, or else as Latin-1. Return anything else as it is."""
    if not isinstance(item, bytes):
        return item
    try:
        return item.decode()
    except UnicodeDecodeError:
        return item.decode("latin-1")


def type_of(labels: xr.Variable) -> Any:
    """Return the type of some labels. An older xarray calls that of zones and periods "object"."""
    if labels.dtype == object and labels.ndim == 1:
        dtype = labels.to_index().dtype
        if isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
            return dtype
    return labels.dtype
