"""The data's own words for its slabs and fibers: "8 bands", "20 stations", "12 times"."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

from dcur.labels.frame import Frame, has_default_dims, text
from dcur.labels.geographic import latitudes
from dcur.labels.georeference import map_coords

_IN_FULL = {
    "lat": "latitude",
    "lon": "longitude",
    "lev": "level",
    "obs": "observation",
    "var": "variable",
    "freq": "frequency",
}
# A dimension that is named after a unit is called by what that measures.
_MEASURED_IN = {
    **dict.fromkeys(["nm", "um", "µm", "μm"], "wavelength"),
    **dict.fromkeys(["cm-1", "cm^-1", "1/cm"], "wavenumber"),
    **dict.fromkeys(["Hz", "kHz", "MHz", "GHz", "THz"], "frequency"),
    **dict.fromkeys(["eV", "keV", "MeV"], "energy"),
    **dict.fromkeys(["Pa", "hPa"], "pressure"),
    "ms": "time",
}
_UNITS = "|".join(map(re.escape, _MEASURED_IN))
_UNIT_SUFFIX = re.compile(rf"[ _]+[(\[]?({_UNITS})[)\]]?$")  # as in "wavelength (nm)"
_MATRIX_DIMS = {"dim_0": "row", "dim_1": "column"}
_IMAGE_DIMS = ({"y", "x"}, {"row", "column"}, {"row", "col"}, {"line", "sample"})
_SAME_IN_PLURAL = ("species", "series")
_WORDS = re.compile("([A-Za-z]+ )*[A-Za-z]{3,}")  # anything else is a symbol, and has no plural


@dataclass(frozen=True)
class Noun:
    """A word in the singular and in the plural."""

    one: str
    many: str

    @staticmethod
    def of(name: str) -> "Noun":
        """Return the forms of an English name, which may be given in either."""
        bare = _MEASURED_IN.get(name) or _UNIT_SUFFIX.sub("", name)
        words = _IN_FULL.get(bare.lower(), bare.replace("_", " "))
        if not _WORDS.fullmatch(words):
            return Noun(f"value of {name}", f"values of {name}")
        if words.endswith(_SAME_IN_PLURAL):
            return Noun(words, words)
        if words.endswith("is"):
            return Noun(words, f"{words[:-2]}es")
        if words.endswith(("ss", "us", "x", "ch", "sh")):
            return Noun(words, f"{words}s" if words.endswith("epoch") else f"{words}es")
        if words.endswith("s"):
            singular = re.sub("ies$", "y", words)
            return Noun(re.sub("(?<=ss|ch|sh)es$|(?<=x)es$|s$", "", singular), words)
        return Noun(words, re.sub("(?<=[^aeiou])y$", "ie", words) + "s")

    def counted(self, count: int, adjective: str = "") -> str:
        """Return text such as ``8 chosen bands`` or ``1 band``."""
        noun = self.one if count == 1 else self.many
        return " ".join(filter(None, [f"{count:,}", adjective, noun]))

    def share(self, shown: int, count: int, adjective: str = "") -> str:
        """Return ``12 of the 40 chosen bands``, or ``the 40 chosen bands`` if all are shown."""
        whole = f"the {self.counted(count, adjective)}"
        return whole if shown == count else f"{shown:,} of {whole}"


@dataclass(frozen=True)
class Words:
    """What to call the slabs and the fibers of some data."""

    slabs: Noun
    fibers: Noun

    @staticmethod
    def of(frame: Frame, axis: int) -> "Words":
        """Return the words for slabs along ``axis``, of one variable or of several."""
        dim = frame.dims[axis]
        nouns = {
            noun_of(own, [other for other in own.dims if other != dim])
            for own in frame.variables.values()
        }
        fibers = nouns.pop() if len(nouns) == 1 else Noun.of("series")
        return Words(noun_of(frame, [dim]), fibers)


def noun_of(frame: Frame, dims: list[Hashable]) -> Noun:
    """Return the word for one position along all of these dimensions together."""
    dims = [dim for dim in dims if frame.sizes[dim] > 1] or dims
    latitude = latitudes(frame.coords)
    has_latitude = latitude is not None and not set(latitude.dims).isdisjoint(dims)
    if len(dims) == 1:
        name = dimension_name(frame, dims[0])
        is_stacked = getattr(frame.coords.indexes.get(dims[0]), "nlevels", 1) > 1
        if has_latitude and (is_stacked or has_default_dims(dims)):
            return Noun.of("place")
        return Noun.of("slice" if has_default_dims([name]) else name)
    if has_latitude:
        return Noun.of("place")
    is_image = set(dims) in _IMAGE_DIMS or (len(dims) == 2 and map_coords(frame.coords))
    return Noun.of("pixel" if is_image else "point")


def dimension_name(frame: Frame, dim: Hashable) -> str:
    """Return the name of a dimension. The unnamed ones of a matrix are its rows and columns."""
    name = text(dim)
    return _MATRIX_DIMS.get(name, name) if len(frame.dims) <= 2 else name
