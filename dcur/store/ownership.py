"""Which files and attributes of a store dcur wrote. Nothing else is ever removed."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from dcur.store.folder import METADATA

CLAIM = "dcur_saving"
MANIFEST = "dcur_manifest"
LABELS = "dcur_labels"
_INSIDE = re.compile(r"zarr\.json|c(/\d+)*|\d+(\.\d+)*")  # an array's metadata and its chunks


def manifest(
    digests: Mapping[str, str | None], attrs: Iterable[str], inner: Mapping[str, Iterable[str]]
) -> dict[str, str]:
    """The root attribute that lists the arrays written, the root's ``attrs`` and the arrays'."""
    names = {"attributes": list(attrs), "array_attributes": {p: list(a) for p, a in inner.items()}}
    return {MANIFEST: json.dumps({"arrays": digests, **names})}


def digests(attrs: Mapping[str, Any]) -> dict[str, str | None]:
    """The arrays in a root's manifest. The first release wrote none."""
    return json.loads(attrs[MANIFEST])["arrays"] if MANIFEST in attrs else {}


def written(root: bytes, mark: str) -> tuple[set[str], list[str]] | None:
    """The members that dcur wrote, and the attributes that it did not; None without ``mark``."""
    try:
        group = json.loads(root)
        attrs, described = group["attributes"], group["consolidated_metadata"]["metadata"]
        if mark not in attrs:
            return None
        if MANIFEST in attrs:
            paths, known = set(digests(attrs)), json.loads(attrs[MANIFEST])["attributes"]
        else:
            paths = _in_record(attrs["dcur"]) if "dcur" in attrs else _in_export(attrs, described)
            known = [mark, "dcur", "coordinates"]
        return members(paths), sorted(set(attrs) - {*known, MANIFEST})
    except (ValueError, KeyError, TypeError):
        return None


def added_to_arrays(root: bytes, get: Callable[[str], bytes | None]) -> Iterator[str]:
    """The attributes in the arrays' own files that neither the manifest nor the root lists."""
    group = json.loads(root)
    listed = json.loads(group["attributes"].get(MANIFEST, "{}")).get("array_attributes", {})
    for path, entry in group["consolidated_metadata"]["metadata"].items():
        known = listed.get(path, entry.get("attributes", ()))
        with suppress(ValueError, KeyError, TypeError):  # a damaged file may be replaced
            found = json.loads(get(f"{path}/{METADATA}") or b"")["attributes"]
            yield from (f"{name!r} of {path!r}" for name in found if name not in known)


def members(paths: Iterable[str]) -> set[str]:
    return {path.partition("/")[0] for path in paths}


def is_written(key: str, names: Collection[str]) -> bool:
    """Whether the file ``key`` is one that dcur writes for the members ``names``."""
    name, _, rest = key.partition("/")
    if name == LABELS and rest != METADATA:
        number, _, rest = rest.partition("/")
        if not number.isdigit():
            return False
    return name in names and _INSIDE.fullmatch(rest) is not None


def _in_record(text: str) -> set[str]:
    record = json.loads(text)
    paths = {path for c in record["frame"]["coords"] for path in [c["array"], *c["parts"]]}
    for name, entry in record["arrays"].items():
        paths |= {f"{name}_data", f"{name}_coords"} if entry["sparse"] else {name}
    return paths


def _in_export(attrs: Mapping[str, Any], described: Mapping[str, Any]) -> set[str]:
    """An export is one variable and its coordinates. Of two variables, neither is surely ours."""
    arrays = {
        path: entry.get("dimension_names") or []
        for path, entry in described.items()
        if entry["node_type"] == "array" and "/" not in path
    }
    listed = attrs.get("coordinates", "").split()
    data = [name for name, dims in arrays.items() if name not in listed and name not in dims]
    # The list cannot hold a name with a space, so such a name may be a coordinate's.
    data = [name for name in data if " " not in name] or data
    if len(data) != 1:
        return set(arrays) - set(data)
    return {name for name, dims in arrays.items() if set(dims) <= set(arrays[data[0]])}
