"""Finished batches of verdicts on disk, under a fingerprint of all that they depend on."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from sklearn.utils.validation import check_memory

from skicp._base.common import warn
from skicp._data.sample import Columns, Sample
from skicp._runtime.keys import OpaqueError, settings_key
from skicp._version import __version__
from skicp.independence._evidence import Evidence
from skicp.independence._prepared import Verdict

_LIBRARIES = ("numpy", "pygam", "quantile-forest", "scikit-learn", "scipy")


class VerdictCache:
    """One file per batch, named by its checksum, so a torn or altered file is recognised."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    @classmethod
    def open(cls, memory: Any, sample: Sample, settings: Any) -> "VerdictCache | None":
        memory = check_memory(os.fspath(memory) if isinstance(memory, os.PathLike) else memory)
        if memory.location is None:
            return None
        try:
            code = settings_key(settings)
        except OpaqueError as error:
            warn(
                f"memory is not used, because a change to {error} could not be noticed. Define "
                "the test and the regressor in a file, and import them.",
                UserWarning,
                stacklevel=2,
            )
            return None
        versions = [__version__, *map(metadata.version, _LIBRARIES)]
        data = [getattr(sample, part.name) for part in fields(sample)]
        key = str(joblib.hash((versions, data, code), hash_name="sha1"))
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
            warn(
                f"The cache file {path} is damaged. Its sets are tested again.",
                UserWarning,
                stacklevel=2,
            )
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


def _verdict(pvalue: float, statistic: float, evidence: Any, *others: Any) -> Verdict:
    arrays = None if evidence is None else Evidence(*map(np.array, evidence))
    return Verdict(pvalue, statistic, arrays, *others)
