"""The key of the cache: it changes whenever a setting, or the code behind one, may have."""

import inspect
import io
import pickle
import sys
from typing import Any

import joblib

from skicp._runtime.sources import installed, source_digests

_PLAIN = (bool, int, float, str, bytes, tuple, list, dict, set)


class OpaqueError(Exception):
    """Something that a result depends on cannot be looked into."""


class _ModuleCollector(pickle.Pickler):
    """Notes the module of every class and function that a value refers to."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if inspect.isclass(value) or inspect.isfunction(value):
            self.modules.update(part.__module__ for part in getattr(value, "__mro__", [value]))
        return NotImplemented


def settings_key(settings: Any) -> str:
    """Hash the settings, the libraries that they come from, and all of the user's own code."""
    collector = _ModuleCollector()
    try:
        collector.dump(settings)
        libraries = {name: installed(name) for name in sorted(collector.modules)}
        own = [name for name, library in libraries.items() if library is None]
        for name in own:
            if not getattr(sys.modules.get(name), "__file__", None):
                raise OpaqueError("code that is in no file, as in a notebook")
        constants = [_constants(sys.modules[name]) for name in own]
        return str(joblib.hash((settings, libraries, source_digests(own), constants)))
    except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
        raise OpaqueError("a lambda, a local class or another object without a name") from error


def _constants(module: Any) -> dict[str, str]:
    """Return a module's plain values, which may have been set since its file was read."""
    plain = {name: value for name, value in vars(module).items() if type(value) in _PLAIN}
    return {name: repr(value) for name, value in plain.items() if not name.startswith("__")}
