"""Tell whether two spellings, such as "m/s" and "m s-1", are of the same unit.

Nothing is converted here. A unit is reduced to its symbols and their exponents, and two units are
the same if those are. Files hold free text in this attribute, which unit libraries would refuse.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

# Each symbol, and the words that stand for it in lower case and in the singular.
_SPELLINGS = {
    "K": "kelvin degk degreek degreekelvin degkelvin °k k",
    "°C": "celsius centigrade degc degreec degreecelsius degcelsius degreecentigrade °celsius °c",
    "°F": "fahrenheit degf degreef degreefahrenheit °f",
    "°": "deg degree degreenorth degreen degreeeast degreee degnorth degeast degn dege °n °e",
    "rad": "radian",
    "m": "meter metre",
    "km": "kilometer kilometre",
    "cm": "centimeter centimetre",
    "mm": "millimeter millimetre",
    "μm": "um micron micrometer micrometre",
    "nm": "nanometer nanometre",
    "ft": "foot feet",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "yr": "year",
    "g": "gram",
    "kg": "kilogram",
    "mg": "milligram",
    "μg": "ug microgram",
    "L": "l liter litre",
    "mol": "mole",
    "sr": "steradian",
    "Pa": "pa pascal",
    "hPa": "hpa hectopascal mb mbar millibar",
    "W": "w watt",
    "J": "joule",
    "kt": "kn knot",
    "%": "percent pct",
    "ppm": "ppmv",
    "ppb": "ppbv",
    "psu": "pss",
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in words.split()}
_DIMENSIONLESS = {"1", "-", "dimensionless", "unitless", "none", "fraction"}
# A word, or a number that is not an exponent, and then perhaps an exponent.
_FACTOR = re.compile(r"((?:[^\W\d]|[°%])+|\d+\.?\d*(?:e[+-]?\d+)?)\^?([+-]?\d+)?|([/()])")
_DEGREES_OF = re.compile(
    r"(?i)(deg|degree|°)s?[ _]?([ckfne]|celsius|centigrade|kelvin|fahrenheit|north|east)\b"
)
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
_LONGEST_SYMBOL = 3  # letters; in so short a word the case matters, as in mW and MW


def unit_of(attrs: Mapping[Any, Any]) -> str | None:
    """Return the unit that some attributes state, or None if they state none."""
    unit = attrs.get("units")
    return (unit.strip() or None) if isinstance(unit, str) else None


def same_unit(one: str, other: str) -> bool:
    """Tell whether two texts name the same unit.

    >>> same_unit("kg m**-2 s**-1", "kg/m2/s"), same_unit("degrees_C", "K")
    (True, False)
    """
    return _exponents(one) == _exponents(other)


def is_radians(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether some attributes state radians as the unit, as in "rad" or "radians_north"."""
    return bool(re.fullmatch(r"(?i)rad(ian)?s?([_ ]?(n|e|north|east))?", unit_of(attrs) or ""))


def metres_in(attrs: Mapping[Any, Any]) -> float | None:
    """Return the metres in the unit that some attributes state, or None if it is no map length."""
    unit = unit_of(attrs) or ""
    return next((size for name, size in _METRES.items() if same_unit(unit, name)), None)


def _exponents(unit: str) -> dict[str, int]:
    """Return the exponent of each symbol in a unit."""
    unit = unicodedata.normalize("NFKC", unit).replace("−", "-").replace("**", "^")
    unit = _DEGREES_OF.sub(r"\1\2", unit)
    unit = re.sub(r"[ _]per[ _]", "/", unit).replace("_", " ")
    exponents: Counter[str] = Counter()
    signs = [1]  # of each open bracket
    divides = False
    for word, exponent, mark in _FACTOR.findall(unit):
        sign = -signs[-1] if divides else signs[-1]
        if mark == "(":
            signs.append(sign)
        elif mark == ")" and len(signs) > 1:
            signs.pop()
        elif word and word.casefold() not in _DIMENSIONLESS:
            exponents[_symbol(word)] += sign * int(exponent or 1)
        divides = mark == "/"
    return {symbol: exponent for symbol, exponent in exponents.items() if exponent}


def _symbol(word: str) -> str:
    if word in _SPELLINGS:
        return word
    lower = word.lower()
    singular = lower.removesuffix("s")
    for spelling in (lower, singular):
        if spelling in _SYMBOLS:
            return _SYMBOLS[spelling]
    return singular if len(word) > _LONGEST_SYMBOL else word
