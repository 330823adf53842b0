"""Digests that are the same in every process, and parts as bytes."""

import hashlib
import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp

_DIGEST_BYTES = 16  # of SHA-256: no two steps collide, and a digest is a short file name
_OWN_LAYERS = ("dcur.engine.", "dcur.linalg.", "dcur.standardize.", "dcur.passes.", "dcur.models.")
# NumPy rebuilds arrays and scalars by private functions, which are found by pickling samples.
_SAMPLES: list[Any] = [np.zeros(4), np.zeros(4)[::2], np.float64(0)]
_MAKERS = [sp.coo_array, sp.csc_array, sp.csr_array, *(x.__reduce_ex__(5)[0] for x in _SAMPLES)]
_FOREIGN = {
    ("builtins", "complex"),
    ("builtins", "range"),
    ("builtins", "slice"),
    ("collections", "Counter"),
    ("numpy", "dtype"),
    ("numpy", "ndarray"),
    *((maker.__module__, maker.__name__) for maker in _MAKERS),
}


def digest(value: Any) -> str:
    """Return a digest that is equal for values built alike, whichever objects they share."""
    stream = io.BytesIO()
    pickler = _Digester(stream)
    pickler.fast = True  # no notes on shared objects
    pickler.dump(value)
    return _hash(stream.getbuffer()).hex()


class _Digester(cloudpickle.Pickler):
    """A pickler that writes sets in a fixed order, and arrays whatever their layout in memory."""

    def persistent_id(self, value: Any) -> Any:
        """Return what is hashed in place of a set or an array, or None for any other value."""
        if isinstance(value, set | frozenset):
            return sorted(map(digest, value))
        if not isinstance(value, np.ndarray):
            return None
        if value.dtype.kind in "OT":
            return value.shape, repr(value.tolist())
        entries = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
        return value.shape, value.dtype.str, _hash(entries.data)


def _hash(content: Any) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST_BYTES]


def encode(part: Any) -> bytes:
    """Return a part as a checksum followed by its pickle."""
    content = pickle.dumps(part, protocol=5)
    return _hash(content) + content


def decode(stored: bytes) -> Any:
    """Return the part that `encode` stored. Anything else raises `pickle.UnpicklingError`."""
    content = stored[_DIGEST_BYTES:]
    if _hash(content) != stored[:_DIGEST_BYTES]:
        raise pickle.UnpicklingError("its checksum is wrong")
    return _RecordUnpickler(io.BytesIO(content)).load()


class _RecordUnpickler(pickle.Unpickler):
    """An unpickler of only arrays and dcur's records, so that a file cannot name code to run."""

    def find_class(self, module: str, name: str) -> Any:
        """Return the named class or array constructor if it is permitted, and otherwise raise."""
        if (module, name) in _FOREIGN:
            return super().find_class(module, name)
        if (
            module.startswith(_OWN_LAYERS)
            and not module.startswith(__package__)
            and "." not in name
        ):
            found = super().find_class(module, name)
            if isinstance(found, type) and found.__module__ == module:
                return found
        raise pickle.UnpicklingError(f"it names {module}.{name}")
