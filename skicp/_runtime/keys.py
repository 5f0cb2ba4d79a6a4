"""The key of the cache: it changes whenever a setting, or the code behind one, may have."""

import inspect
import io
import marshal
import pickle
import sys
from typing import Any

import joblib

from skicp._runtime.sources import installed, source_digests

_PLAIN = (bool, int, float, str, bytes, tuple, list, dict, set)


class OpaqueError(Exception):
    """Something that a result depends on cannot be looked into."""


class _Describer(pickle.Pickler):
    """Pickles a value for hashing, and notes the module of each class and function in it."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            return NotImplemented
        self.modules.update(part.__module__ for part in getattr(value, "__mro__", [value]))
        if "<" not in value.__qualname__:
            return NotImplemented
        # A lambda or a local class has no name to be found by. Its file is hashed, so its place
        # there and the values that it has captured describe it.
        if inspect.isclass(value):
            members = vars(value).items()
            state: Any = [(k, v) for k, v in members if inspect.isfunction(v) or k[0] != "_"]
        else:
            captured = [cell.cell_contents for cell in value.__closure__ or ()]
            state = [marshal.dumps(value.__code__, 0), value.__defaults__, captured]
        return str, (value.__qualname__,), {"state": state}


def settings_key(settings: Any) -> str:
    """Hash the settings, the libraries that they come from, and all of the user's own code."""
    described = io.BytesIO()
    describer = _Describer(described)
    try:
        describer.dump(settings)
    except (pickle.PicklingError, TypeError, RecursionError) as error:
        raise OpaqueError("a setting that cannot be pickled") from error
    libraries = {name: installed(name) for name in sorted(describer.modules)}
    own = [name for name, library in libraries.items() if library is None]
    if not all(getattr(sys.modules.get(name), "__file__", None) for name in own):
        raise OpaqueError("code that is in no file, as in a notebook,")
    constants = [_constants(sys.modules[name]) for name in own]
    return str(joblib.hash((described.getvalue(), libraries, source_digests(own), constants)))


def _constants(module: Any) -> dict[str, str]:
    """Return a module's plain values, which may have been set since its file was read."""
    plain = {name: value for name, value in vars(module).items() if type(value) in _PLAIN}
    return {name: repr(value) for name, value in plain.items() if not name.startswith("__")}
