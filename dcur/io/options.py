"""The options of ``dcur.open`` that reach the readers, and how messages spell them."""

import codecs
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    """How a table or a text file is written. For ``None``, the reader works it out."""

    header: bool | None = None
    index: tuple[str | int, ...] | None = None
    skip_rows: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    long: tuple[str | int, ...] | None = None
    absent: str | None = None
    zero_based: bool | None = None
    missing_words: tuple[str, ...] = ()


def option(name: str, value: object = ...) -> str:
    """Return an option as Python and the command line write it, such as ``var= (--var)``."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value})"


def as_tuple(value: Any) -> tuple[Any, ...] | None:
    """Return one item or a collection as a tuple, and None as it is."""
    if value is None:
        return None
    return tuple(value) if isinstance(value, list | tuple | set | np.ndarray) else (value,)


def parse_options(index: Any = None, long: Any = None, **plain: Any) -> ReadOptions:
    """Check the readers' options as the user gave them, and return them in standard form."""
    if isinstance(index, bool):
        index = (0,) if index else ()
    if plain.get("delimiter") in ("\\t", "tab"):
        plain["delimiter"] = "\t"
    options = ReadOptions(index=as_tuple(index), long=as_tuple(long), **plain)
    delimiter = options.delimiter
    skip_rows = options.skip_rows
    # Each option has a test, and the words for what it takes.
    rules = {
        "header": (isinstance(options.header, bool), "True or False"),
        "zero_based": (isinstance(options.zero_based, bool), "True or False"),
        "decimal": (options.decimal in (".", ","), "'.' or ','"),
        "absent": (options.absent in ("missing", "zero"), "'missing' or 'zero'"),
        "delimiter": (delimiter == "::" or _is_character(delimiter), "one character or '::'"),
        "skip_rows": (isinstance(skip_rows, int) and skip_rows >= 0, "a number of lines"),
        "encoding": (_is_encoding(options.encoding), "an encoding such as 'cp1252'"),
        "long": (len(options.long or ()) >= 3, "at least two label columns and a value column"),
    }
    for name, (holds, expected) in rules.items():
        if (value := getattr(options, name)) is not None and not holds:
            raise InputError(f"{option(name)} takes {expected}, not {value!r}.")
    if options.long is None and options.absent is not None:
        raise InputError(f"{option('absent')} is for long tables. Give {option('long')} too.")
    if options.long is not None and options.index is not None:
        raise InputError(f"Give either {option('long')} or {option('index')}, not both.")
    return options


def _is_character(delimiter: Any) -> bool:
    return isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'


def _is_encoding(name: Any) -> bool:
    try:
        return isinstance("".encode(codecs.lookup(name).name), bytes)
    except (LookupError, TypeError):
        return False
