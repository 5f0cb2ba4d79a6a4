"""The names and signatures that the last release documents still work.

`interface.txt` lists them. A planned break changes its line, and gets a step in the changelog.
"""

import ast
import inspect
import pkgutil
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import skicp

LINES = (Path(__file__).parent / "interface.txt").read_text().splitlines()
SIGNATURES = {line.partition("(")[0]: line.partition("(")[2] for line in LINES}


@cache
def fitted(estimator):
    rng, site = np.random.default_rng(0), np.arange(300) % 3
    X = {"a": rng.normal(site), "b": rng.normal(size=300)}
    y = rng.normal(X["a"])
    if estimator is skicp.NonlinearICPClassifier:
        y = y > 1
    if estimator is skicp.NonlinearICPSurvival:
        y = np.rec.fromarrays([y > 0, np.exp(-y)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator().fit(X, y, environment=site)


@pytest.mark.parametrize("name", [name for name, rest in SIGNATURES.items() if not rest])
def test_an_attribute_is_still_there(name):
    path, _, attribute = name.rpartition(".")
    owner = pkgutil.resolve_name(path)
    if inspect.isclass(owner) and path.count(".") == 1:
        assert hasattr(fitted(owner), attribute)
    elif not hasattr(owner, attribute):
        # The instances of other classes have tests of their own.
        assert re.search(rf"^ *(\w+, )*{attribute}(, \w+)* :", owner.__doc__, re.M)


@pytest.mark.parametrize("name", [name for name, rest in SIGNATURES.items() if rest])
def test_a_call_still_takes_its_arguments_with_their_defaults(name):
    released = ast.parse(f"def _({SIGNATURES[name]}: ...").body[0].args
    now = dict(inspect.signature(pkgutil.resolve_name(name)).parameters)
    now.pop("self", None)
    positional = [argument.arg for argument in released.args]
    still_positional = [p.name for p in now.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert still_positional[: len(positional)] == positional

    names = positional + [argument.arg for argument in released.kwonlyargs]
    defaults = [None] * (len(positional) - len(released.defaults))
    defaults += released.defaults + released.kw_defaults
    for argument, default in zip(names, defaults, strict=True):
        value = now.pop(argument).default
        assert default is None or getattr(value, "__name__", repr(value)) == ast.unparse(default)
    # An argument that was added must be optional.
    assert all(p.default is not p.empty or p.kind is p.VAR_KEYWORD for p in now.values())
