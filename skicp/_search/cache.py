"""Finished batches of p-values on disk, under a fingerprint of all that they depend on."""

import hashlib
import inspect
import json
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import scipy
import sklearn
from sklearn.utils.validation import check_memory

from skicp._base import is_pygam
from skicp._compat import by_value
from skicp._data import Columns
from skicp._version import __version__


class PvalueCache:
    """One file a batch, named by its checksum, so a torn or altered file is recognised."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    @classmethod
    def open(cls, memory: Any, sample: Any, settings: Any) -> "PvalueCache | None":
        memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        if memory.location is None:
            return None
        versions = (__version__, np.__version__, scipy.__version__, sklearn.__version__)
        key = joblib.hash((versions, sample, _describe(settings)), hash_name="sha1")
        # Under joblib's own folder, so that Memory.clear() removes it.
        return cls(Path(memory.store_backend.location) / "skicp" / key)

    def load(self) -> dict[Columns, float]:
        pvalues = {}
        for path in self.folder.glob("*.json"):
            content = path.read_bytes()
            if path.stem == self._checksum(content):
                pvalues.update({tuple(columns): pvalue for columns, pvalue in json.loads(content)})
                continue
            warnings.warn(
                f"The cache file {path} is damaged. Its sets are tested again.",
                UserWarning,
                stacklevel=2,
            )
            path.unlink(missing_ok=True)
        return pvalues

    def save(self, batch: Sequence[tuple[Columns, float]]) -> None:
        content = json.dumps(batch).encode()
        partial_file = self.folder / f"{self._checksum(content)}.{os.getpid()}.part"
        partial_file.write_bytes(content)
        partial_file.replace(self.folder / f"{self._checksum(content)}.json")

    def _checksum(self, content: bytes) -> str:
        # The folder's name is included so that a file copied from another fit is refused.
        return hashlib.sha256(self.folder.name.encode() + content).hexdigest()


def _describe(value: Any) -> Any:
    """Reduce a setting to plain data that changes when its parameters or its code do."""
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    if isinstance(value, dict):
        return {key: _describe(item) for key, item in value.items()}
    if isinstance(value, partial):
        return _describe((value.func, value.args, value.keywords))
    if inspect.isfunction(value):
        # Pickling by value takes in closures and the globals that the function reads.
        return _code_of(value), by_value(value)
    if isinstance(value, type):
        return [_code_of(base) for base in value.__mro__]
    if hasattr(value, "get_params") and not is_pygam(value):
        return _describe((type(value), value.get_params(deep=False)))
    return _describe(type(value)), value


def _code_of(definition: Any) -> Any:
    """Identify a class or function by its package's version, or else by its own code."""
    name = (definition.__module__, definition.__qualname__)
    package = (definition.__module__ or "").partition(".")[0]
    version = getattr(sys.modules.get(package), "__version__", None)
    if version is not None or package in sys.stdlib_module_names:
        return name, version
    with suppress(OSError, TypeError):
        return name, inspect.getsource(definition)
    functions = [definition, *vars(definition).values()]
    return name, [_bytecode(f.__code__) for f in functions if inspect.isfunction(f)]


def _bytecode(code: Any) -> Any:
    constants = [_bytecode(c) if inspect.iscode(c) else repr(c) for c in code.co_consts]
    return code.co_code, code.co_names, constants
