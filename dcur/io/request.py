"""The arguments of ``open`` and ``describe``, and the loading of a variable from all the files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.errors import InputError
from dcur.io import detection, scenes
from dcur.io.aligning import with_common_dim_order
from dcur.io.blocks import MaskedBlocks
from dcur.io.contents import FileContents, FileVariable
from dcur.io.joining import join_files
from dcur.io.labels import apply_labels
from dcur.io.location import Location, expand
from dcur.io.options import ReadOptions, as_tuple, option, parse_options
from dcur.io.sparse_blocks import MaskedSparse, SparseBlocks


@dataclass
class OpenRequest:
    """The checked arguments that ``open`` and ``describe`` share.

    ``markers`` are the numbers that the user declared to mean "missing".
    """

    locations: list[Location]
    options: ReadOptions
    format: str | None
    concat: str | int | None
    dims: Sequence[str] | None
    labels: Mapping[Any, Any] | None
    markers: list[float]

    @classmethod
    def of(
        cls,
        source: Any,
        *,
        dims: Sequence[str] | None = None,
        labels: Mapping[Any, Any] | None = None,
        missing: Any = None,
        concat: str | int | None = None,
        format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **reading: Any,
    ) -> "OpenRequest":
        """Check the arguments of ``dcur.open``, and expand its source to a list of files."""
        given = as_tuple(missing) or ()
        if not all(isinstance(item, str | int | float | np.number) for item in given):
            raise InputError(f"{option('missing')} takes numbers or words, not {missing!r}.")
        words = tuple(item for item in given if isinstance(item, str))
        markers = [np.asarray(item).item() for item in given if not isinstance(item, str)]
        options = parse_options(missing_words=words, **reading)
        return cls(expand(source, storage_options), options, format, concat, dims, labels, markers)

    def read(self, location: Location) -> tuple[str, FileContents]:
        """Return the format and the contents of one file."""
        return detection.read(location, self.format, self.options)

    def choose(self, contents: FileContents, var: Any) -> list[str]:
        """Return the names of the variables that ``var`` asks for."""
        if var is None:
            return [contents.choose(self.locations[0], None)]
        names = contents.split(var) if isinstance(var, str) else var
        is_list = isinstance(names, list | tuple) and len(names) > 0
        if not is_list or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"{option('var')} is the name of one variable or a list of names, not {var!r}."
            )
        chosen = [contents.choose(self.locations[0], name) for name in names]
        if len(set(chosen)) < len(chosen):
            raise InputError(f"{option('var')} names a variable twice in {var!r}. Name each once.")
        return chosen

    def load(self, first: FileContents, name: str, *, relabel: bool = True) -> FileVariable:
        """Return one variable joined over all the files, given the contents of the first."""
        pieces = (self._piece(first, place, name) for place in range(len(self.locations)))
        is_single = len(self.locations) == 1 and self.concat is None
        if is_single:
            variable = next(pieces)
        else:
            # Each file holds a marker in its own precision, which joining would widen.
            masked = with_common_dim_order(map(self._masked, pieces))
            variable = join_files(scenes.aligned_rasters(masked, self.concat), self.concat)
        if relabel:
            scenes.free_dim_names(variable, self.dims)
            apply_labels(variable, self.dims, self.labels, self.options.encoding)
        return self._masked(variable) if is_single else variable

    def _masked(self, variable: FileVariable) -> FileVariable:
        """Replace the ``markers`` in a variable by NaN, lazily and in place."""
        if self.markers and isinstance(variable.blocks, SparseBlocks):
            if 0 in self.markers:
                raise variable.blocks.location.error(
                    f"sparse data cannot have 0 as {option('missing')}: it would become dense."
                )
            variable.blocks = MaskedSparse(variable.blocks, self.markers)
        elif self.markers:
            variable.blocks = MaskedBlocks(variable.blocks, self.markers)
        return variable

    def _piece(self, first: FileContents, place: int, name: str) -> FileVariable:
        """Load a variable from the file at position ``place`` in the list."""
        location = self.locations[place]
        contents = self.read(location)[1] if place else first
        entry = contents.entries[contents.choose(location, name or None)]
        with location.reading(repr(name) if name else "the array"):
            variable = entry.load()
        variable.blocks.check_file_chunks()
        return variable
