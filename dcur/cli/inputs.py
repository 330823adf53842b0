"""Open a command's input, and the arrays and files that its options name.

`dcur.open` reads the ISO dates among a table's labels as text. They stay text, so that a command
prints and writes the labels that the file has. They become dates only where a calendar is needed,
or where the model or the data that they are matched with has dates.
"""

import os
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dcur
from dcur.cli import kinds, parsing
from dcur.cli.table import is_table, read_picks

_ISO_DATE = re.compile(r"\d{4}-\d\d")
# These arguments of `dcur.open` describe the files, and so hold for every variable in them.
_FILE_ARGUMENTS = ("concat", "format", "storage_options")


def one_source(paths: Sequence[str]) -> str | list[str]:
    """Return a single path as itself, and several as a list."""
    return paths[0] if len(paths) == 1 else list(paths)


def with_dates(data: Any, dims: Iterable[Hashable]) -> Any:
    """Return the data with dates along each of ``dims`` whose labels are all ISO dates."""
    import pandas as pd

    for dim in dims:
        labels = data.indexes.get(dim)
        if labels is None or not all(isinstance(x, str) and _ISO_DATE.match(x) for x in labels):
            continue
        try:
            dates = pd.to_datetime(labels, format="ISO8601")
        except ValueError:  # They only began like dates.
            continue
        data = data.assign_coords({dim: dates})
    return data


def dims_with_dates(labels: Mapping[Hashable, Any]) -> list[Hashable]:
    """Return the keys whose arrays of labels hold dates."""
    return [dim for dim, values in labels.items() if values.dtype.kind == "M"]


@dataclass(frozen=True)
class Labels:
    """The coordinates and sizes of data that is not at hand, such as that of a summary."""

    coords: Any
    sizes: Mapping[Hashable, int]


@dataclass(frozen=True)
class Input:
    """The opened data, and what it takes to open other arrays beside it.

    ``source`` and ``reading`` are the arguments that `dcur.open` was given. ``target`` is the
    argument for ``--target``, once `with_target` has found it.
    """

    data: Any
    source: str | list[str]
    reading: dict[str, Any]
    target: Any = None

    @classmethod
    def open(
        cls,
        source: str | list[str],
        reading: dict[str, Any],
        dim: Hashable | None,
        dated: Iterable[Hashable],
    ) -> "Input":
        """Open the data in chunks that suit ``dim``, with dates along the dimensions ``dated``."""
        data = dcur.open(source, dim=dim, **reading)
        return cls(with_dates(data, dated), source, reading)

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
            return text
        if _is_path(text):
            return self.file(text)
        try:
            return self._like_data(self._variable(text))
        except dcur.InputError as error:
            names = ", ".join(map(repr, dict.fromkeys([*self.data.sizes, *self.data.coords])))
            raise dcur.InputError(
                f"{flag} {text!r} is neither a file, nor one of the data's dimensions and "
                f"coordinates ({names}), nor a variable that can be read: {error}"
            ) from None

    def file(self, path: str) -> Any:
        """Return the array in a file of its own."""
        return self._like_data(dcur.open(path, storage_options=self.storage_options))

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
        """Return ``weights``: the word coslat, or an array."""
        return text if text == "coslat" else self.array("--weights", text)

    def forced_picks(self, texts: Sequence[str]) -> dict[Hashable, list[Any]]:
        """Return ``keep``: for each dimension, the labels that are typed or were chosen earlier."""
        example = "band=3,7 or lat=10,lon=30, or name a saved result"
        labels: dict[Hashable, list[Any]] = {}
        for text in texts:
            pairs: Sequence[tuple[Hashable, Any]]
            if not _is_path(text):
                pairs = parsing.named_values("--keep", text, example)
            elif is_table(Path(text)):
                pairs = read_picks(text, list(self.data.sizes))
            else:
                pairs = self._picks_of_model(text)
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
            target = data.coords[text] if as_classes else text
        elif dims_with_that_label and len(data.sizes) == 2:
            column = {dims_with_that_label[-1]: text}
            target = data.sel(column, drop=True)
            data = data.drop_sel(column)
        elif text.lower().endswith(".csv") and os.path.isfile(text):
            target = self._target_in_table(text)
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
        """Return the array with dates where the data has them, and with no spare dimension."""
        array = with_dates(array, dims_with_dates(self.data.coords))
        # A table's single column, or MATLAB's 1 × n, is a vector.
        spare = [dim for dim, size in array.sizes.items() if size == 1 != self.data.sizes.get(dim)]
        return array.squeeze(spare, drop=True)

    def _picks_of_model(self, path: str) -> list[tuple[Hashable, Any]]:
        """Return the dimension and label of each pick of a saved model."""
        refusal = "has no picks to keep. Name a result of dcur fit, sensors or representatives."
        selected = dict(kinds.load_having("selected", path, self.storage_options, refusal).selected)
        for dim in set(dims_with_dates(selected)) & set(self.data.coords):
            # The model may have as dates what this run has left as text.
            own = self.data.coords[dim]
            dates = with_dates(own, [dim]).coords[dim].values
            if dates.dtype.kind != "M":
                continue
            spelling = dict(zip(dates.astype(selected[dim].dtype), own.values, strict=True))
            selected[dim] = [spelling.get(date, date) for date in selected[dim]]
        return [(dim, label) for dim, labels in selected.items() for label in labels]

    def _target_in_table(self, path: str) -> Any:
        """Return the values in a CSV file. They may be words, which `dcur.open` does not read."""
        import pandas as pd

        try:
            table = pd.read_csv(path)
        except ValueError as error:
            raise dcur.InputError(f"--target {path!r} cannot be read as a table: {error}") from None
        if table.shape[1] > 2:
            raise dcur.InputError(
                f"--target {path!r} has {table.shape[1]} columns. Give it a header and one column "
                "of values, perhaps after one of the fibers' labels."
            )
        if table.shape[1] == 1:
            return table.iloc[:, 0].to_numpy()
        dim = table.columns[0]
        target = table.set_index(dim).iloc[:, 0]
        if dim in dims_with_dates(self.data.coords):
            target.index = with_dates(target.to_xarray(), [dim]).indexes[dim]
        return target.rename_axis(None)


def _is_path(text: str) -> bool:
    return "://" in text or os.path.exists(text)


def _as_classes(target: Any) -> Any:
    """Return the target with its values as text, which dcur takes for class labels."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    values = np.asarray(target)
    codes, classes = pd.factorize(values.ravel())
    # A missing value has the code -1, and so becomes the None at the end.
    named = np.array([*map(str, classes), None], object)[codes].reshape(values.shape)
    if isinstance(target, pd.Series):
        return pd.Series(named, target.index)
    return target.copy(data=named) if isinstance(target, xr.DataArray) else named
