"""Labelled arrays laid out as plain variables."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from dcur.engine.fingerprint import Fingerprint
from dcur.labels.frame import Frame
from dcur.store import coordinates
from dcur.store.attributes import to_json
from dcur.store.ownership import CLAIM, LABELS


@dataclass
class Variable:
    """An array as it is written, with names that are safe in a store."""

    dims: Sequence[str]
    values: Any
    attrs: dict[str, Any] = field(default_factory=dict)
    is_guarded: bool = False  # gets a digest, by which a reader notices a replacement
    fingerprint: Fingerprint | None = None  # is asked once the values are written
    fill_value: Any = None  # Zarr's, which is zero by default


class Layout:
    """A frame's coordinates as plain variables, under names that are safe and not ``reserved``."""

    def __init__(self, frame: Frame, reserved: Iterable[str]) -> None:
        self._taken = {name.casefold() for name in [*reserved, LABELS]}
        self._names: dict[Hashable, str] = {}
        self.dims = [self.name(dim) for dim in frame.dims]
        self.variables: dict[str, Variable] = {}
        self.parts: dict[str, Variable] = {}  # what only dcur needs, to restore the labels
        recipes = []
        for name, plain in coordinates.encode_coordinates(frame.coords).items():
            dims = [self.name(dim) for dim in frame.coords.variables[name].dims]
            self.variables[self.name(name)] = Variable(dims, plain.values, plain.attrs)
            parts = [f"{LABELS}/{len(self.parts) + n}" for n in range(len(plain.parts))]
            for path, part in zip(parts, plain.parts, strict=True):
                own_dims = [f"{path.replace('/', '_')}_{axis}" for axis in range(part.ndim)]
                self.parts[path] = Variable(own_dims, part)
            where = {"name": to_json(name), "array": self.name(name), "parts": parts}
            recipes.append(where | plain.recipe)
        self.recipe = {
            "dims": to_json(frame.dims),
            "shape": list(frame.shape),
            "dtype": frame.dtype.str,
            "name": to_json(frame.name),
            "attrs": to_json(frame.attrs),
            "coords": recipes,
            "indexes": coordinates.index_recipes(frame.coords),
        }

    def name(self, original: Hashable) -> str:
        """Return the name under which a dimension or coordinate is stored."""
        if original not in self._names:
            safe = re.sub(r"^\W|^__|[^\w .+-]|[ .]$", "_", str(original)[:100]) or "_"
            # Some file systems do not tell upper case from lower.
            while safe.casefold() in self._taken or safe in ("zarr.json", CLAIM):
                safe += "_"
            self._taken.add(safe.casefold())
            self._names[original] = safe
        return self._names[original]

    @property
    def root_attrs(self) -> dict[str, Any]:
        """The attribute by which xarray tells coordinates from data."""
        extra = [name for name in self.variables if name not in self.dims and " " not in name]
        return {"coordinates": " ".join(extra)} if extra else {}
