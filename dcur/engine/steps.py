"""Digest the steps that make a lazy array, alike in every process, and find the files they read.

Dask's own names will not do, since many are random. So each layer of the graph is described by its
functions and their arguments, with the digests of earlier layers in place of their names.
"""

import dis
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
from dask.blockwise import Blockwise

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.internals import Alias, DataNode, Task, TaskRef, blockwise_step, sliced_objects
from dcur.engine.reading.layers import layers_of, local_folders, parents_first

_TOKEN = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}")  # a hash or a UUID
_FILE_NAME = re.compile(r"[^\0\n]*[./\\][^\0\n]*")  # not a bare word, such as a variable's name
_MOST_DEPTH = 48  # of objects within objects, to stay below Python's limit on recursion
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
# Objects of these packages are connections, locks and the like, which differ in every process.
_STATELESS = ("distributed", "fsspec", "s3fs", "gcsfs", "threading", "asyncio", "dask.utils")
# Arrays of these packages are known by their attributes. Any other is a reader of unknown state.
_KNOWN_ARRAYS = ("dcur", "xarray", "pandas", "scipy", "sparse", "dask")


class Steps:
    """A walk over a graph, which collects the places that values are read from."""

    def __init__(self) -> None:
        self.paths: set[Path] = set()  # local files, and the folders of Zarr arrays
        self.remote_files: list[Any] = []  # each has the method ``filesystem`` of a `Location`
        self.remote_arrays: list[Any] = []  # of Zarr
        self.memory_arrays: list[Any] = []  # of Zarr
        self.futures: list[tuple[str, Any]] = []  # each after its key, less the random part
        self.unwatched: set[str] = set()  # names of the sources that can change without a sign
        self._layers: dict[str, str] = {}
        self._objects: dict[int, tuple[Any, str]] = {}  # holds each object, so that no id is reused
        self._text_names_files = False
        self._wants_only_places = False
        self._depth = 0

    def digest_of(self, array: Any) -> str | None:
        """Return the digest of all that makes a lazy array, or None for an array in memory."""
        if not (layers := layers_of(array)):
            return None
        for name in parents_first(array):
            layer = layers[name]
            parents = sorted(self._layers[parent] for parent in array.dask.dependencies[name])
            self._layers[name] = "this layer"
            # A step that starts from no other array is a loader, so its arguments may name files.
            with self._finding_files(not parents):
                if isinstance(layer, Blockwise):
                    tasks = [repr(self._describe(blockwise_step(layer)))]
                else:
                    tasks = sorted(repr(self._describe(item)) for item in layer.items())
            self._layers[name] = digest([parents, tasks])
        return self._layers[array.name]

    def visit_sources(self, array: Any) -> None:
        """Collect the places of just the objects that Dask slices, which takes no whole walk."""
        self._wants_only_places = True
        for _, source in sliced_objects(array):
            self._describe(source)

    @staticmethod
    def digest_of_value(value: Any) -> str:
        """Return the digest of any one object, such as a chunk that a worker holds."""
        return digest(Steps()._describe(value))

    @contextmanager
    def _finding_files(self, is_on: bool) -> Iterator[None]:
        """Set whether text that names a local file counts as a place that is read."""
        before = self._text_names_files
        self._text_names_files = is_on
        yield
        self._text_names_files = before

    def _describe(self, value: Any) -> Any:
        """Return nested lists of numbers and text, which are equal for values that act alike."""
        if isinstance(value, str | Path):
            return self._text(str(value))
        if value is None or isinstance(value, int | float | complex | bytes | np.generic):
            return value
        if isinstance(value, slice | np.dtype):
            return repr(value)
        if isinstance(value, tuple):
            return [self._describe(item) for item in value]
        if isinstance(value, Task):
            return self._describe((value.func, value.args, *value.kwargs.items()))
        if (cluster := sys.modules.get("distributed")) and isinstance(value, cluster.Future):
            key = self._describe(value.key)
            self.futures.append((repr(key), value))
            return key
        if isinstance(value, TaskRef):
            return self._describe(value.key)
        if isinstance(value, Alias):
            return self._describe(value.target)
        if isinstance(value, DataNode):
            return self._describe(value.value)
        return self._object(value)

    def _object(self, value: Any) -> str | None:
        """Return the digest of an object, which is worked out once however many tasks share it."""
        is_placeless = isinstance(value, np.ndarray | FunctionType | MethodType | type)
        is_placeless = is_placeless or sp.issparse(value)
        if self._depth > _MOST_DEPTH or (self._wants_only_places and is_placeless):
            return None
        if id(value) not in self._objects:
            self._depth += 1
            self._objects[id(value)] = value, "an object that holds itself"
            self._objects[id(value)] = value, digest(repr(self._contents(value)))
            self._depth -= 1
        return self._objects[id(value)][1]

    def _text(self, text: str) -> str:
        if text in self._layers:
            return self._layers[text]
        if self._text_names_files and _FILE_NAME.fullmatch(text) and os.path.isfile(text):
            self.paths.add(Path(text).absolute())
        return _TOKEN.sub("", text)

    def _contents(self, value: Any) -> Any:
        """Describe a container, a function, an array or any other object."""
        if isinstance(value, list):
            return self._describe(tuple(value))
        if isinstance(value, dict | set | frozenset):
            items = value.items() if isinstance(value, Mapping) else value
            return sorted(repr(self._describe(item)) for item in list(items))
        if isinstance(value, ModuleType | np.ufunc):
            return value.__name__
        if isinstance(value, FunctionType | type):
            # What a function refers to may be a log that it writes.
            with self._finding_files(False):
                return value.__qualname__, self._describe(_definition(value))
        if isinstance(value, MethodType):
            return self._describe((value.__func__, value.__self__))
        if isinstance(value, CodeType):  # without its file and lines, which a notebook renumbers
            return value.co_code, value.co_names, self._describe(value.co_consts)
        if isinstance(value, np.vectorize):  # without what it caches as it is called
            return self._describe(value.pyfunc)
        if isinstance(value, np.ndarray):
            return self._values(value)
        if sp.issparse(value):  # without the flags that it caches as it is used
            entries = value.tocoo()
            return digest([entries.shape, entries.coords, entries.data])
        if self._is_reader(value) or _is_from(value, _STATELESS):
            return None
        is_array = hasattr(type(value), "__getitem__") and hasattr(value, "shape")
        if is_array and not (_is_from(value, _KNOWN_ARRAYS) or hasattr(type(value), "local_paths")):
            return self._unknown_array(value)
        return self._describe(_state(value))

    def _unknown_array(self, array: Any) -> str | None:
        """Describe an array by its token for Dask. Its attributes may be caches or connections."""
        if hasattr(type(array), "__dask_tokenize__"):
            return None if self._wants_only_places else digest(array.__dask_tokenize__())
        self.unwatched.add(f"an array of the class {type(array).__name__}")
        return None

    def _values(self, array: np.ndarray) -> Any:
        """Describe a NumPy array by its values, or a mapped one by its file."""
        if isinstance(array, np.memmap) and array.filename and array.mode != "c":
            self.paths.add(Path(array.filename))
            return array.shape, array.strides, array.offset
        if array.dtype.kind == "O":
            return self._describe(array.tolist())
        return digest([np.asarray(array), np.asarray(np.ma.getmask(array))])

    def _is_reader(self, value: Any) -> bool:
        """Tell whether an object only gives access to stored values, and note where those are."""
        kind = type(value)
        bases = {base.__name__ for base in kind.__mro__}
        zarr = sys.modules.get("zarr")
        if zarr and isinstance(value, zarr.Array):
            self.paths.update(local_folders(value))
            if isinstance(value.store, zarr.storage.ZipStore):
                self.paths.add(Path(value.store.path))
            elif isinstance(value.store, zarr.storage.MemoryStore):
                self.memory_arrays.append(value)
            elif hasattr(value.store, "fs") and not local_folders(value):
                self.remote_arrays.append(value)
            elif not local_folders(value):
                self.unwatched.add(f"a Zarr store of the class {type(value.store).__name__}")
        elif _is_from(value, ("dcur",)) and "Location" in bases:
            if not value.is_local:
                self.remote_files.append(value)
        elif hasattr(kind, "local_paths"):
            self.paths.update(value.local_paths())
            return False  # its attributes say how the values are decoded
        elif "BackendArray" in bases:  # xarray's readers keep the arguments that open their file
            with self._finding_files(True):
                self._describe(_state(value))
            if not (self._wants_only_places or _names_a_place(value)):
                self.unwatched.add(f"a reader for xarray of the class {kind.__name__}")
        elif _is_from(value, ("h5py",)) and hasattr(kind, "file"):
            self.paths.add(Path(value.file.filename))
        elif _is_from(value, ("netCDF4",)) and hasattr(kind, "group"):
            self.paths.add(Path(value.group().filepath()))
        else:
            return False
        return True


def _names_a_place(reader: Any) -> bool:
    """Tell whether an object leads to any file or store that can be watched."""
    steps = Steps()  # a new walk, since readers share objects and a walk visits each only once
    steps._wants_only_places = True
    steps._describe(reader)
    return bool(steps.paths or steps.remote_files or steps.remote_arrays or steps.memory_arrays)


def _is_from(value: Any, packages: tuple[str, ...]) -> bool:
    """Tell whether an object's class belongs to one of these packages or modules."""
    return f"{type(value).__module__}.".startswith(tuple(f"{name}." for name in packages))


def _state(value: Any) -> tuple[Any, ...]:
    """Return what a pickle of the object would hold, or its class if it cannot be pickled."""
    with suppress(Exception):  # an object may refuse with any error
        reduced = value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return (reduced,)
        return tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)
    return (type(value),)


def _definition(defined: FunctionType | type) -> tuple[Any, ...]:
    """Return what a function or a class depends on. A library's code is known by its module."""
    module = str(defined.__module__)
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    is_library = module.partition(".")[0] == "dcur" or file.startswith(_LIBRARIES)
    is_library = is_library and module != "__main__"
    if isinstance(defined, type):
        methods = [own for own in vars(defined).values() if isinstance(own, FunctionType)]
        return (module,) if is_library else tuple(methods)
    captured = []
    for cell in defined.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            captured.append(cell.cell_contents)
    if is_library:
        return module, captured
    used = {name: defined.__globals__.get(name) for name in _names_in(defined.__code__)}
    return defined.__code__, defined.__defaults__, defined.__kwdefaults__, captured, used


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names that some code loads, also in the functions within it."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
