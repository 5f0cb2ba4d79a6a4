"""Reduce a setting to plain data that changes when its parameters or its code do."""

import copyreg
import dis
import inspect
import logging
import re
import types
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import joblib
import numpy as np
from sklearn.base import BaseEstimator, clone

from skicp._search.sources import installed, source_digests

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(Ellipsis))
# What Python or scikit-learn put on a class, some of it only once the class is used.
_BOOKKEEPING = re.compile(
    r"__(dict|weakref|doc|slotnames|annotat\w+|firstlineno)__|_abc_impl|set_\w+_request"
)


class OpaqueError(Exception):
    """Something that a result depends on cannot be looked into."""


def fingerprint(value: Any) -> Any:
    """Describe a value as it is in memory, and hash the user's source files that it comes from.

    The walk sees notebooks, and constants that were set at run time. The files cover whatever
    code the walk fails to reach.
    """
    try:
        walk = _Walk()
        return walk(value), source_digests(walk.modules)
    except RecursionError as error:
        raise OpaqueError("a deeply nested setting") from error


class _Walk:
    def __init__(self) -> None:
        # The objects are kept, so that no id is used again.
        self.seen: dict[int, tuple[int, Any]] = {}
        self.modules: set[str] = set()

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN or isinstance(value, np.generic):
            return repr(value)
        if isinstance(value, np.ndarray):
            return self(value.tolist()) if value.dtype == object else joblib.hash(value)
        if type(value) is tuple:
            return tuple(map(self, value))
        if id(value) in self.seen:
            return self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value
        return self._look_into(value)

    def _look_into(self, value: Any) -> Any:
        if type(value) is list:
            return list(map(self, value))
        if type(value) in (dict, types.MappingProxyType):
            return [(self(key), self(item)) for key, item in value.items()]
        if type(value) in (set, frozenset):
            return [self(item) for item in sorted(value, key=repr)]
        if inspect.ismodule(value):
            self.modules.add(value.__name__)
            return installed(value.__name__) or self._attributes(value)
        if inspect.isclass(value):
            known = installed(value.__module__)
            return value.__qualname__, known or (self(value.__bases__), self._attributes(value))
        if inspect.isfunction(value):
            return self._function(value)
        if inspect.iscode(value):
            return value.co_code, value.co_names, self(value.co_consts)
        if isinstance(value, staticmethod | classmethod | types.MethodType):
            return self((value.__func__, getattr(value, "__self__", None)))
        if isinstance(value, property | cached_property):
            return self(value.fget if isinstance(value, property) else value.func)
        if inspect.ismemberdescriptor(value) or isinstance(value, logging.Logger):
            return None
        if hasattr(value, "dist") and hasattr(value, "kwds"):
            # A frozen SciPy distribution also holds NumPy's global generator, which moves.
            own = {k: v for k, v in vars(value.dist).items() if isinstance(v, np.ndarray | float)}
            return self((type(value.dist), own, value.args, value.kwds))
        if isinstance(value, BaseEstimator):
            return self((type(value), value.get_params(deep=False), _learned(value)))
        return self._state(value)

    def _attributes(self, owner: Any) -> Any:
        is_skipped = (
            (lambda name: name.startswith("__"))
            if inspect.ismodule(owner)
            else _BOOKKEEPING.fullmatch
        )
        return [(name, self(item)) for name, item in vars(owner).items() if not is_skipped(name)]

    def _function(self, function: Any) -> Any:
        cells = self(tuple(cell.cell_contents for cell in function.__closure__ or ()))
        if known := installed(function.__globals__.get("__name__")):
            return function.__qualname__, known, cells
        instructions = list(_instructions(function.__code__))
        names = {step.argval for step in instructions if isinstance(step.argval, str)}
        if hidden := names & {"eval", "exec", "__import__", "import_module", "globals"}:
            raise OpaqueError(f"what {function.__qualname__} reaches through {min(hidden)}")
        read = {}
        for step in instructions:
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                read[step.argval] = function.__globals__[step.argval]
        imported = list(_imports(instructions, function))
        self.modules.add(function.__globals__.get("__name__", ""))
        defaults = (function.__defaults__, function.__kwdefaults__, vars(function))
        return self((function.__code__, defaults, read, imported)), cells

    def _state(self, value: Any) -> Any:
        """Describe any other object as pickle would."""
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(2)
        except Exception as error:
            raise OpaqueError(f"an object of the type {type(value).__name__}") from error
        if not isinstance(reduced, str):
            return self(
                tuple(list(part) if isinstance(part, Iterator) else part for part in reduced)
            )
        if hasattr(value, "__wrapped__"):
            return self(value.__wrapped__)
        if known := installed(getattr(value, "__module__", None) or type(value).__module__):
            return reduced, known
        raise OpaqueError(f"the compiled function {reduced}")


def _learned(estimator: Any) -> dict[str, Any]:
    """Return what survives cloning besides the parameters, as in a FrozenEstimator."""
    frozen = getattr(estimator, "estimator", None) if clone(estimator) is estimator else None
    return {} if frozen is None else vars(frozen)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _instructions(constant)


def _imports(instructions: list[dis.Instruction], function: Any) -> Iterator[Any]:
    """Import what a function would when it is called, submodules too."""
    steps = [step for step in instructions if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            try:
                yield __import__(
                    step.argval, function.__globals__, {}, members.argval, level.argval
                )
            except (ImportError, TypeError, ValueError) as error:
                raise OpaqueError(f"what {function.__qualname__} imports") from error
