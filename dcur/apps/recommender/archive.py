"""The file of a saved recommender: NumPy arrays and one JSON header in a ``.npz`` archive."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dcur.errors import InputError
from dcur.linalg.matrices import Array
from dcur.store.attributes import from_json, to_json
from dcur.store.staging import check_target, staged

FORMAT = 1
_HEADER = "dcur_recommender"  # the name of the array that holds the JSON, as bytes
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class ArchiveContents(NamedTuple):
    """Everything that a saved recommender holds."""

    options: dict[str, Any]  # the arguments of `Recommender`
    labels: dict[str, pd.Index]  # of the items and of the basis users
    arrays: dict[str, Array]  # the questions and the predictor's fields


def write(path: str | os.PathLike[str], overwrite: bool, contents: ArchiveContents) -> None:
    """Write the archive to a local file, which appears only once it is whole."""
    if "://" in os.fspath(path) or check_target(path, overwrite, _check_replaceable).is_dir():
        raise InputError("A recommender is saved to a local file. Name one, such as model.npz.")
    labels = {name: to_json(index.to_numpy()) for name, index in contents.labels.items()}
    header = json.dumps({"format": FORMAT, "options": contents.options, "labels": labels})
    arrays: dict[str, Any] = {_HEADER: np.frombuffer(header.encode(), np.uint8), **contents.arrays}
    with staged(path, overwrite, _check_replaceable) as draft, draft.open("wb") as file:
        np.savez(file, **arrays)


def read(path: str | os.PathLike[str]) -> ArchiveContents:
    """Read an archive, and refuse a file that is missing, damaged or of another format."""
    file = Path(path).expanduser()
    if not file.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    try:
        header, arrays = _open(file)
    except _UNREADABLE:
        raise InputError(
            f"{path} is not a saved recommender, or is damaged. Pass a file that "
            "Recommender.save wrote."
        ) from None
    if header["format"] != FORMAT:
        raise InputError(f"{path} has format {header['format']}. Upgrade dcur to read it.")
    labels = {name: from_json(values) for name, values in header["labels"].items()}
    indexes = {name: pd.Index(values, tupleize_cols=False) for name, values in labels.items()}
    return ArchiveContents(header["options"], indexes, arrays)


def _open(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the other arrays. Nothing is unpickled."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        header = json.loads(archive[_HEADER].tobytes())
        return header, {name: archive[name] for name in archive.files if name != _HEADER}


def _check_replaceable(path: Path) -> None:
    """Refuse to overwrite anything but a saved recommender."""
    try:
        _open(path)
    except _UNREADABLE:
        raise InputError(
            f"{path} exists and is not a saved recommender, so it is never overwritten. Choose "
            "another path, or remove it yourself."
        ) from None
