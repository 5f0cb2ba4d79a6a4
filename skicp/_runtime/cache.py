"""Finished batches of verdicts on disk, under a fingerprint of all that they depend on."""

import hashlib
import inspect
import io
import json
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Sequence
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from skicp._base.warning import warn
from skicp._data.sample import Columns, Sample
from skicp._version import __version__
from skicp.independence._evidence import Evidence
from skicp.independence._prepared import Verdict

# What skicp itself computes with.
_LIBRARIES = ("numpy", "pygam", "quantile-forest", "scikit-learn", "scipy")


class VerdictCache:
    """One file per batch, named by its checksum, so a torn or altered file is recognised."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    @classmethod
    def open(cls, memory: Any, sample: Sample, settings: Any) -> "VerdictCache | None":
        """Return the cache of a search, or None if it has no folder or could be stale."""
        memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        if memory.location is None:
            return None
        try:
            installed = _installed_code(settings)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            warn(
                "memory is not used, because a change to the test or the regressor could not be "
                f"noticed: {str(error).rstrip('.')}. Build them from the classes and functions of "
                "installed libraries, or install your own code with pip, not in editable mode.",
                UserWarning,
            )
            return None
        versions = [__version__, *map(metadata.version, _LIBRARIES)]
        data = [getattr(sample, part.name) for part in fields(sample)]
        key = str(joblib.hash((versions, installed, settings, data), hash_name="sha1"))
        # Under joblib's own folder, so that Memory.clear() removes it.
        return cls(Path(memory.store_backend.location) / "skicp" / key)

    def part(self, name: Any) -> "VerdictCache":
        """Return the cache of the same search on other rows."""
        return VerdictCache(self.folder.with_name(str(joblib.hash((self.folder.name, repr(name))))))

    def load(self) -> dict[Columns, Verdict]:
        verdicts = {}
        for path in self.folder.glob("*.json"):
            content = path.read_bytes()
            if path.stem == self._checksum(content):
                verdicts.update(
                    {tuple(columns): _verdict(*row) for columns, row in json.loads(content)}
                )
                continue
            warn(f"The cache file {path} is damaged. Its sets are tested again.", UserWarning)
            path.unlink(missing_ok=True)
        return verdicts

    def save(self, batch: Sequence[tuple[Columns, Verdict]]) -> None:
        content = json.dumps(batch, default=lambda array: array.tolist()).encode()
        partial_file = self.folder / f"{self._checksum(content)}.{os.getpid()}.part"
        partial_file.write_bytes(content)
        partial_file.replace(self.folder / f"{self._checksum(content)}.json")

    def _checksum(self, content: bytes) -> str:
        # The folder's name is included so that a file copied from another fit is refused.
        return hashlib.sha256(self.folder.name.encode() + content).hexdigest()


def _installed_code(settings: Any) -> list[tuple[str, int]]:
    """Return each module that some settings name, and when it was installed.

    Raise if one is the user's own. What such code does can depend on anything, so no key covers it.
    """
    libraries = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    found = {}

    class Reader(pickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if inspect.isclass(value) or inspect.isfunction(value):
                name = value.__module__
                file = getattr(sys.modules.get(name), "__file__", None) or ""
                if name != "__main__" and file.startswith(libraries):
                    found[name] = os.stat(file).st_mtime_ns
                elif name.partition(".")[0] not in ("skicp", *sys.builtin_module_names):
                    raise pickle.PicklingError(
                        f"{value.__qualname__} is no part of an installed library"
                    )
            return NotImplemented

    Reader(io.BytesIO()).dump(settings)
    return sorted(found.items())


def _verdict(pvalue: float, statistic: float, evidence: Any, *others: Any) -> Verdict:
    arrays = None if evidence is None else Evidence(*map(np.array, evidence))
    return Verdict(pvalue, statistic, arrays, *others)
