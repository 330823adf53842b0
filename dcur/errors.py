"""The error that dcur raises on bad input, and checks that every layer needs."""

import importlib
import numbers
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Input that dcur cannot use. The message names the cause and the remedy."""


class MissingExtraError(InputError, ImportError):
    """A feature needs an optional package that is not installed."""


def check_count(name: str, value: Any, *, least: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number that is large enough."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} is not valid. Use a whole number, {least} or more.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name}={value!r} is not valid. Use a number above 0 and below 1.")
    return float(value)


def check_size(name: str, value: Any) -> float:
    """Return ``value`` as a float, if it is finite and not negative."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < float("inf"):
        raise InputError(f"{name}={value!r} is not valid. Use a number, 0 or more.")
    return float(value)


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {error.name!r}. Install it with "
            f'pip install "dcur[{extra}]" (in a clone of dcur: pip install ".[{extra}]").'
        ) from error
