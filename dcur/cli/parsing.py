"""Turn the text of an option into a Python value. Nothing here opens a file."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from dcur.errors import InputError


def names(text: str) -> list[str]:
    """Return the names in ``a, b, c``."""
    return [name.strip() for name in text.split(",")]


def number_or_text(text: str) -> float | str:
    """Return the number that the text spells, or else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def dimension(text: str) -> str | int:
    """Return a dimension's number if the text is a whole number, and otherwise its name."""
    return int(text) if text.removeprefix("-").isdecimal() else text


def dimensions(text: str) -> list[str | int]:
    """Return the names or numbers in ``lat,lon`` or ``0,1``."""
    return [dimension(name) for name in names(text)]


def grouped_dims(text: str) -> list[str]:
    """Return ``["time"]`` for a grouping such as ``time.month``, and nothing for other text."""
    is_grouping = "." in text and not os.path.exists(text)
    return [text.partition(".")[0]] if is_grouping else []


def ranks(text: str) -> int | list[int] | dict[str, int]:
    """Return the rank in ``8``, or the ranks in ``8,8,4`` or ``y=8,x=8,band=4``."""
    parts = [part.rpartition("=") for part in text.split(",")]
    dims = [dim.strip() for dim, _, _ in parts]
    try:
        numbers = [int(number) for _, _, number in parts]
    except ValueError:
        numbers = []
    names_each_once = all(dims) and len(set(dims)) == len(dims)
    if not numbers or (any(dims) and not names_each_once):
        raise InputError(
            f"--rank {text!r} is not valid. Use a whole number, or one for each dimension as in "
            "8,8,4 or y=8,x=8,band=4."
        )
    if any(dims):
        return dict(zip(dims, numbers, strict=True))
    return numbers if len(numbers) > 1 else numbers[0]


def bounds(texts: Sequence[str]) -> Any:
    """Return the pair in ``0,1``, ``0,`` or ``,1``, or the pairs in items like ``rain=0,``."""
    found = {}
    for text in texts:
        name, _, pair = text.rpartition("=")
        sides = tuple(number_or_text(side) if side else None for side in names(pair))
        if len(sides) != 2 or any(isinstance(side, str) for side in sides):
            raise InputError(
                f"--bounds {text!r} is not valid. Write LOW,HIGH and leave out a side that is "
                "open, as in --bounds 0,1 or --bounds 0, or --bounds rain=0,"
            )
        found[name.strip()] = sides
    if len(found) < len(texts) or ("" in found and len(found) > 1):
        raise InputError("Give --bounds once for all the data, or once for each variable by name.")
    return found.get("", found)


def chunks(text: str) -> Any:
    """Return the ``chunks`` of `dcur.open` for ``256``, ``256,auto,-1`` or ``y=256,x=256``."""

    def length(word: str) -> int | str:
        return "auto" if word.strip() == "auto" else int(word)

    items = text.split(",")
    try:
        if "=" in text:
            named = _assignments("--chunks", items, "NAME=LENGTH for each dimension")
            return {name: length(size) for name, size in named.items()}
        lengths = tuple(length(item) for item in items)
    except ValueError:
        raise InputError(
            f"--chunks cannot be {text!r}. Write y=256,x=256 or 256,256,-1 (-1: whole)."
        ) from None
    return lengths if len(lengths) > 1 else lengths[0]


def label_files(items: Sequence[str]) -> dict[str, str]:
    """Return the file of labels for each dimension that ``--labels`` names."""
    return _assignments("--labels", items, "DIM=FILE, such as term=vocabulary.txt")


def storage_options(items: Sequence[str]) -> dict[str, Any]:
    """Return the options for fsspec, with true, false and JSON objects decoded."""

    def decoded(value: str) -> Any:
        # Digits stay text: a key or a password may be all digits.
        if value.lower() in ("true", "false"):
            return value.lower() == "true"
        if not value.startswith("{"):
            return value
        try:
            return json.loads(value)
        except ValueError:
            raise InputError("A --storage-option value that starts with { must be JSON.") from None

    assigned = _assignments("--storage-option", items, "KEY=VALUE")
    return {key: decoded(value) for key, value in assigned.items()}


def distances(texts: Sequence[str]) -> dict[str, float | str]:
    """Return each distance of ``--spacing``: a number, or a duration such as ``"30D"``."""
    found: dict[str, float | str] = {}
    for text in texts:
        for name, distance in named_values("--spacing", text, "km=500 or time=30D"):
            if name in found:
                raise InputError(f"--spacing has two distances for {name!r}. Give one.")
            found[name] = number_or_text(distance)
    return found


def dims_with_durations(spacing: Mapping[str, float | str]) -> list[str]:
    """Return the dimensions whose distance is a duration, and not a number."""
    return [dim for dim, distance in spacing.items() if isinstance(distance, str)]


def quotas(texts: Sequence[str]) -> dict[str, Any]:
    """Return the ``quota`` in items like ``batch=2,5``, ``batch=2,`` and ``batch:a=,3``."""
    found: dict[str, dict[Any, Any]] = {}
    for text in texts:
        group, _, pair = text.rpartition("=")
        name, colon, label = (part.strip() for part in group.partition(":"))
        sides = names(pair)
        if not name or len(sides) != 2 or not all(side.isdecimal() for side in sides if side):
            raise InputError(
                f"--quota {text!r} is not valid. Write COORD=LEAST,MOST and leave out a side that "
                "is open, as in --quota batch=2,5 or --quota batch=2, or --quota batch:a=,3"
            )
        key = label if colon else ...
        if key in found.setdefault(name, {}):
            raise InputError(f"--quota has two pairs of bounds for {group!r}. Give one.")
        found[name][key] = tuple(int(side) if side else None for side in sides)
    return {name: own[...] if list(own) == [...] else own for name, own in found.items()}


def dims_with_parts(quota: Mapping[str, Any]) -> list[str]:
    """Return ``["time"]`` for a quota by ``time.month``."""
    return [dim for name in quota for dim in grouped_dims(name)]


def named_values(flag: str, text: str, example: str) -> list[tuple[str, str]]:
    """Return ``a=1,2,b=3`` as the pairs (a, 1), (a, 2) and (b, 3)."""
    pairs = []
    name = ""
    for part in text.split(","):
        value = part
        if "=" in part:
            name, _, value = part.partition("=")
        if not (name.strip() and value.strip()):
            raise InputError(f"{flag} {text!r} is not valid. Write {example}.")
        pairs.append((name.strip(), value.strip()))
    return pairs


def _assignments(flag: str, items: Sequence[str], form: str) -> dict[str, str]:
    """Return the items ``KEY=VALUE`` as a dictionary."""
    assigned = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not (key and equals):
            # The item is not quoted back, since it may be a credential.
            raise InputError(f"{flag} takes {form}.")
        assigned[key.strip()] = value
    return assigned
