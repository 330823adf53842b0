"""``--center``, ``--scale`` and ``--weights``, and other options whose value is an array."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import dcur
from dcur.cli.dates import with_dates_like


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Preparing the data")


_CENTER = (
    "Subtract the mean over these dimensions (time, or lat,lon, or ... for all), the mean of each "
    "group (time.month), or a variable or file."
)
_SCALE = "Divide by the spread over these dimensions (... for each variable), or by a variable."
_WEIGHTS = "Weight the squared error by a variable or coordinate of the input, a file, or coslat."
Center = Annotated[str | None, _option("DIMS", _CENTER)]
Scale = Annotated[str | None, _option("DIMS", _SCALE)]
Weights = Annotated[str | None, _option("NAME", _WEIGHTS)]

_OF_ANY_VARIABLE = ("concat", "format", "storage_options")


@dataclass(frozen=True)
class Input:
    """The opened data, and what it takes to open other arrays beside it."""

    data: Any
    source: str | list[str]
    reading: dict[str, Any]

    def preparation(
        self, center: str | None, scale: str | None, weights: str | None
    ) -> dict[str, Any]:
        """The keyword arguments for those of the three options that were given."""
        found = {
            name: self._statistic(f"--{name}", text)
            for name, text in (("center", center), ("scale", scale))
            if text is not None
        }
        if weights is not None:
            is_word = weights == "coslat"
            found["weights"] = weights if is_word else self.array("--weights", weights)
        return found

    def array(self, flag: str, text: str) -> Any:
        """A coordinate of the data (by its name), a file, or another variable of the input."""
        if text in self.data.coords:
            return text
        if "://" in text or os.path.exists(text):
            return self.file(text)
        options = {key: self.reading[key] for key in _OF_ANY_VARIABLE if key in self.reading}
        try:
            return self._like_data(self._variable(text, options))
        except dcur.InputError as error:
            names = ", ".join(map(repr, dict.fromkeys([*self.data.dims, *self.data.coords])))
            raise dcur.InputError(
                f"{flag} {text!r} is neither a file, nor one of the data's dimensions and "
                f"coordinates ({names}), nor a variable that can be read: {error}"
            ) from None

    def file(self, path: str) -> Any:
        return self._like_data(dcur.open(path, storage_options=self.reading.get("storage_options")))

    def _variable(self, name: str, options: dict[str, Any]) -> Any:
        from dcur.io import describe

        # Each of several files repeats what does not vary between them, such as cell areas.
        first, *others = describe(self.source, **options)["files"]
        if others:
            alone = dcur.open(first, var=name, storage_options=options.get("storage_options"))
            if all(self.data.sizes.get(dim) == size for dim, size in alone.sizes.items()):
                return alone
        return dcur.open(self.source, var=name, **options)

    def _like_data(self, array: Any) -> Any:
        array = with_dates_like(array, self.data.coords)
        # A table's single column, or MATLAB's 1 × n, is a vector.
        spare: list[Hashable] = [dim for dim, size in array.sizes.items() if size == 1]
        return array.squeeze([dim for dim in spare if self.data.sizes.get(dim) != 1], drop=True)

    def _statistic(self, flag: str, text: str) -> Any:
        if text == "...":
            return ...
        names = [name.strip() for name in text.split(",")]
        if all(name.lstrip("-").isdigit() for name in names):
            return [int(name) for name in names]
        known = {*self.data.dims, *self.data.coords, "fibers"}
        if len(names) > 1 and set(names) <= known:
            return names
        is_grouping = text.partition(".")[0] in known and not os.path.exists(text)
        return text if text in known or is_grouping else self.array(flag, text)
