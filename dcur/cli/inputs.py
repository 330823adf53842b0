"""Open a command's input, and the arrays and files that its options name."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dcur
from dcur.cli import kinds, parsing
from dcur.cli.labels import labelled_like, positions, spelled_like, with_dates
from dcur.cli.table import read_picks

# These arguments of `dcur.open` describe the files, and so hold for every variable in them.
_FILE_ARGUMENTS = ("concat", "format", "storage_options")


def one_source(paths: Sequence[str]) -> str | list[str]:
    """Return a single path as itself, and several as a list."""
    return paths[0] if len(paths) == 1 else list(paths)


@dataclass(frozen=True)
class Labels:
    """The coordinates and sizes of data that is not at hand, such as that of a summary."""

    coords: Any
    sizes: Mapping[Hashable, int]


@dataclass(frozen=True)
class Input:
    """The opened data, and what it takes to open other arrays beside it.

    ``source`` and ``reading`` are the arguments that `dcur.open` was given. ``target`` is the
    argument for ``--target``, once `with_target` has found it. ``original`` is the data with
    the labels that the file has.
    """

    data: Any
    source: str | list[str]
    reading: dict[str, Any]
    target: Any = None
    original: Any = None

    @classmethod
    def open(
        cls,
        source: str | list[str],
        reading: dict[str, Any],
        dim: Hashable | None,
        dated: Iterable[Hashable] = (),
        like: Mapping[Any, Any] | None = None,
    ) -> "Input":
        """Open the data in chunks that suit ``dim``.

        Text labels take the types of a model's coordinates ``like``, and else become dates along
        the dimensions ``dated``.
        """
        original = dcur.open(source, dim=dim, **reading)
        data = original if like is None else labelled_like(original, like)
        return cls(with_dates(data, dated), source, reading, original=original)

    def spelled_as_given(self, result: Any) -> Any:
        """Return a result with the input's own text for the labels that were converted."""
        return spelled_like(result, self.data, self.original)

    @property
    def storage_options(self) -> dict[str, Any] | None:
        """The options of fsspec."""
        return self.reading.get("storage_options")

    def has_several_variables(self) -> bool:
        """Return whether ``var`` chose more than one of the file's variables."""
        from dcur.io import describe

        var = self.reading.get("var", "")
        if isinstance(var, str) and "," not in var:
            return False
        # The comma may be part of one variable's name.
        return len(describe(self.source, var, **self._file_arguments())["variables"]) > 1

    def array(self, flag: str, text: str) -> Any:
        """Return the name of a coordinate, or the array in a file or in a variable of the input."""
        if text in self.data.coords:
            return _as_flags(self.data.coords[text]) if flag == "--allow" else text
        if _is_path(text):
            return self.file(text, flag)
        try:
            return self._like_data(self._variable(text))
        except dcur.InputError as error:
            names = ", ".join(map(repr, dict.fromkeys([*self.data.sizes, *self.data.coords])))
            raise dcur.InputError(
                f"{flag} {text!r} is neither a file, nor one of the data's dimensions and "
                f"coordinates ({names}), nor a variable that can be read: {error}"
            ) from None

    def file(self, path: str, flag: str, as_classes: bool = False) -> Any:
        """Return the array in the file that the option ``flag`` names, in the data's order."""
        from dcur.cli.side_table import aligned_matrix

        table = self._side_table(flag, path)
        if (
            table is not None
            and (array := replace(table, as_classes=as_classes).array()) is not None
        ):
            return array
        array = dcur.open(path, storage_options=self.storage_options)
        if table is not None:
            array = aligned_matrix(array, self.data)
            if flag == "--target" and "dim_1" in array.indexes:
                array = array.rename(dim_1="target")  # Each column is a thing to predict.
        return self._like_data(array)

    def statistic(self, flag: str, text: str) -> Any:
        """Return ``center`` or ``scale``: dimensions, a grouping (time.month) or an array."""
        if text == "...":
            return ...
        names = parsing.dimensions(text)
        if all(isinstance(name, int) for name in names):
            return names
        known = {*self.data.sizes, *self.data.coords, "fibers"}
        if len(names) > 1 and set(names) <= known:
            return names
        if text in known or known.intersection(parsing.grouped_dims(text)):
            return text
        return self.array(flag, text)

    def weights(self, text: str) -> Any:
        """Return ``weights``: the word coslat or balanced, or an array."""
        return text if text in ("coslat", "balanced") else self.array("--weights", text)

    def forced_picks(self, texts: Sequence[str]) -> dict[Hashable, list[Any]]:
        """Return ``keep``: for each dimension, the labels that are typed or were chosen earlier."""
        example = "band=3,7 or lat=10,lon=30, or name a saved result"
        labels: dict[Hashable, list[Any]] = {}
        for text in texts:
            pairs: Sequence[tuple[Hashable, Any]]
            if not _is_path(text):
                pairs = parsing.named_values("--keep", text, example)
            else:
                pairs = self._picks_in_file(text)
            for dim, label in pairs:
                labels.setdefault(dim, []).append(label)
        return labels

    def with_target(self, text: str | None, as_classes: bool) -> "Input":
        """Return the input with its target. A table's column that is the target leaves the data."""
        if text is None:
            if as_classes:
                raise dcur.InputError("--classes says how to read a target. Give --target too.")
            return self
        data = self.data
        dims_with_that_label = [
            dim for dim, index in data.indexes.items() if index.dtype.kind == "O" and text in index
        ]
        if text in data.coords:
            target = data.coords[text] if as_classes else _checked_target(data.coords[text])
        elif dims_with_that_label and len(data.sizes) == 2:
            column = {dims_with_that_label[-1]: text}
            target = data.sel(column, drop=True)
            data = data.drop_sel(column)
        elif _is_path(text):
            target = self.file(text, "--target", as_classes)
        else:
            target = self.array("--target", text)
        return replace(self, data=data, target=_as_classes(target) if as_classes else target)

    def _file_arguments(self) -> dict[str, Any]:
        return {key: self.reading[key] for key in _FILE_ARGUMENTS if key in self.reading}

    def _variable(self, name: str) -> Any:
        """Return another variable of the input's files."""
        from dcur.io import describe

        # Each of several files repeats what does not vary between them, such as cell areas.
        first, *others = describe(self.source, **self._file_arguments())["files"]
        if others:
            alone = dcur.open(first, var=name, storage_options=self.storage_options)
            if all(self.data.sizes.get(dim) == size for dim, size in alone.sizes.items()):
                return alone
        return dcur.open(self.source, var=name, **self._file_arguments())

    def _like_data(self, array: Any) -> Any:
        """Return the array with the data's types of labels, and with no spare dimension."""
        array = labelled_like(array, self.data.coords)
        # A table's single column, or MATLAB's 1 × n, is a vector.
        spare = [dim for dim, size in array.sizes.items() if size == 1 != self.data.sizes.get(dim)]
        return array.squeeze(spare, drop=True)

    def _side_table(self, flag: str, path: str) -> Any:
        """Return the table in a file, or None if it has another format or is a pattern."""
        from dcur.cli.side_table import SideTable
        from dcur.io.location import locate
        from dcur.io.options import parse_options

        location = locate(path, self.storage_options)
        with location.reading():
            if not location.is_file():
                return None
        words = tuple(word for word in self.reading.get("missing", ()) if isinstance(word, str))
        shared = {name: self.reading.get(name) for name in ("encoding", "decimal")}
        return SideTable.read(
            flag, location, parse_options(missing_words=words, **shared), self.data
        )

    def _picks_in_file(self, path: str) -> list[tuple[Hashable, Any]]:
        """Return the dimension and label of each pick in a table or a saved model."""
        table = self._side_table("--keep", path)
        if table is None:
            refusal = "has no picks to keep. Name a result of dcur fit, sensors or representatives."
            selected = kinds.load_having("selected", path, self.storage_options, refusal).selected
            pairs = [(dim, label) for dim, labels in selected.items() for label in labels]
            return self._with_own_labels(pairs)
        cells = [row.cells for row in table.columns.rows]
        written = read_picks(path, cells, list(self.data.sizes))
        return table.picks() if written is None else self._with_own_labels(written)

    def _with_own_labels(self, pairs: Sequence[tuple[Hashable, Any]]) -> list[tuple[Hashable, Any]]:
        """Return the picks with the data's own labels, which may be text where theirs are dates."""
        own = list(pairs)
        for dim in {dim for dim, _ in pairs if dim in self.data.coords and dim in self.data.sizes}:
            labels = self.data.coords[dim].variable.to_index()
            rows = [row for row, pair in enumerate(pairs) if pair[0] == dim]
            found = positions([str(pairs[row][1]) for row in rows], labels)
            for row, place in zip(rows, found, strict=True):
                if place >= 0:
                    own[row] = (dim, labels[place])
        return own


def _is_path(text: str) -> bool:
    return "://" in text or os.path.exists(text)


def _as_flags(coord: Any) -> Any:
    """Return a table's column of TRUE and FALSE as a mask, and the name of any other coordinate."""
    import numpy as np

    from dcur.io.formats.tables.cells import TRUTH

    if coord.dtype.kind != "O":
        return coord.name
    words = [str(cell).lower() or "false" for cell in coord.values.ravel()]
    if not all(word in TRUTH for word in words):
        return coord.name
    return coord.copy(data=np.reshape([TRUTH[word] for word in words], coord.shape))


def _checked_target(coord: Any) -> Hashable:
    """Return the name of a coordinate, unless it is numbers that a stray word has made text."""
    from dcur.io.formats.tables.cells import POINT

    cells = [str(cell) for cell in coord.values.ravel()] if coord.dtype.kind == "O" else []
    words = [cell for cell in cells if POINT.is_word(cell)]
    if len(set(words)) == 1 and len(words) < sum(map(POINT.is_number, cells)):
        raise dcur.InputError(
            f"--target {coord.name} holds numbers and also {words[0]!r}. Correct that, or give "
            "--classes if they are all classes."
        )
    return coord.name


def _as_classes(target: Any) -> Any:
    """Return the target with its values as text, which dcur takes for class labels."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    values = np.asarray(target)
    codes, classes = pd.factorize(values.ravel())
    # A missing value has the code -1, and so becomes the None at the end.
    named = np.array([*map(str, classes), None], object)[codes].reshape(values.shape)
    return target.copy(data=named) if isinstance(target, xr.DataArray) else named
