"""Tell which files and attributes of a store dcur wrote. Nothing else is ever removed.

A *member* is an array or group at the top level of a store.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from dcur.store.folder import METADATA

CLAIM = "dcur_saving"  # the file that marks a save as unfinished
MANIFEST = "dcur_manifest"  # the root attribute that lists what was written
LABELS = "dcur_labels"  # the group of arrays that only serve to restore coordinates
# The files of an array are its metadata and its chunks, in either of Zarr's naming schemes.
_ARRAY_FILE = re.compile(r"zarr\.json|c(/\d+)*|\d+(\.\d+)*")


class Inventory(NamedTuple):
    """What the root of a store says about who wrote its contents."""

    own_members: set[str]  # the top-level arrays and groups that dcur wrote
    foreign_attributes: list[str]  # the root attributes that it did not write


def manifest(
    digests: Mapping[str, str | None],
    attrs: Iterable[str],
    array_attrs: Mapping[str, Iterable[str]],
) -> dict[str, str]:
    """Return the root attribute that lists the arrays written and the names of all attributes."""
    listed = {
        "arrays": digests,
        "attributes": list(attrs),
        "array_attributes": {path: list(names) for path, names in array_attrs.items()},
    }
    return {MANIFEST: json.dumps(listed)}


def digests(attrs: Mapping[str, Any]) -> dict[str, str | None]:
    """Return each array's digest from a root's manifest. The first release wrote no manifest."""
    return json.loads(attrs[MANIFEST])["arrays"] if MANIFEST in attrs else {}


def inventory(root: bytes, mark: str) -> Inventory | None:
    """Read a store's root file. Return None if it is damaged, or lacks the attribute ``mark``."""
    try:
        group = json.loads(root)
        attrs = group["attributes"]
        nodes = group["consolidated_metadata"]["metadata"]
        if mark not in attrs:
            return None
        if MANIFEST in attrs:
            paths = set(digests(attrs))
            own_attributes = json.loads(attrs[MANIFEST])["attributes"]
        else:
            # The first release wrote no manifest, so its arrays have to be inferred.
            is_result = "dcur" in attrs
            paths = (
                _arrays_of_result(attrs["dcur"]) if is_result else _arrays_of_export(attrs, nodes)
            )
            own_attributes = [mark, "dcur", "coordinates"]
        return Inventory(members(paths), sorted(set(attrs) - {*own_attributes, MANIFEST}))
    except (ValueError, KeyError, TypeError):
        return None


def added_to_arrays(root: bytes, get: Callable[[str], bytes | None]) -> Iterator[str]:
    """Describe each attribute in an array's own file that neither the manifest nor the root lists.

    ``get`` returns the content of a file of the store, or None if it is absent.
    """
    group = json.loads(root)
    listed = json.loads(group["attributes"].get(MANIFEST, "{}")).get("array_attributes", {})
    for path, entry in group["consolidated_metadata"]["metadata"].items():
        known = listed.get(path, entry.get("attributes", ()))
        with suppress(ValueError, KeyError, TypeError):  # a damaged file may be replaced
            found = json.loads(get(f"{path}/{METADATA}") or b"")["attributes"]
            yield from (f"{name!r} of {path!r}" for name in found if name not in known)


def members(paths: Iterable[str]) -> set[str]:
    """Return the members that these paths lie in."""
    return {path.partition("/")[0] for path in paths}


def is_written(key: str, names: Collection[str]) -> bool:
    """Return whether the file ``key`` is one that dcur writes for the members ``names``."""
    name, _, rest = key.partition("/")
    if name == LABELS and rest != METADATA:
        number, _, rest = rest.partition("/")
        if not number.isdigit():
            return False
    return name in names and _ARRAY_FILE.fullmatch(rest) is not None


def _arrays_of_result(text: str) -> set[str]:
    """Return the paths of the arrays that a saved result's JSON record names."""
    record = json.loads(text)
    coords = record["frame"]["coords"]
    paths = {path for coord in coords for path in [coord["array"], *coord["parts"]]}
    for name, entry in record["arrays"].items():
        paths |= {f"{name}_data", f"{name}_coords"} if entry["sparse"] else {name}
    return paths


def _arrays_of_export(attrs: Mapping[str, Any], nodes: Mapping[str, Any]) -> set[str]:
    """Return the paths of an export's one variable and of its coordinates.

    If there are several variables, none of them is counted, since any may have been added later.
    """
    arrays = {
        path: entry.get("dimension_names") or []
        for path, entry in nodes.items()
        if entry["node_type"] == "array" and "/" not in path
    }
    listed = attrs.get("coordinates", "").split()
    data = [name for name, dims in arrays.items() if name not in listed and name not in dims]
    # The list cannot hold a name with a space, so such a name may be a coordinate's.
    data = [name for name in data if " " not in name] or data
    if len(data) != 1:
        return set(arrays) - set(data)
    return {name for name, dims in arrays.items() if set(dims) <= set(arrays[data[0]])}
