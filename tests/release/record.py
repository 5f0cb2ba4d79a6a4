"""What a release promises: its public interface, and seeded results.

Run this file against a release, with its commit as the argument, to write that release's folder.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
from sklearn.linear_model import LinearRegression

from skicp import (
    InvariantGraph,
    MechanismChangeDetector,
    NonlinearICP,
    NonlinearICPClassifier,
    NonlinearICPSurvival,
)
from skicp.independence import paper_variants

HERE = Path(__file__).parent
MODULES = (
    "datasets effects exceptions independence metrics plotting preprocessing regression sets "
    "testing"
)
OTHERS = ("classes", "survival", "graph", "detector")


def describe(value):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, getattr(p.default, "__name__", repr(p.default))]
        for p in inspect.signature(value).parameters.values()
    ]


def interface():
    found = {}
    for path in ["skicp", *(f"skicp.{name}" for name in MODULES.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            value, key = getattr(module, name), f"{path}.{name}"
            is_exception = isinstance(value, type) and issubclass(value, Exception)
            found[key] = describe(value) if callable(value) and not is_exception else []
            if isinstance(value, type) and not is_exception:
                found |= dict(members(key, value))
    fitted = {"fitted": fit(), **{f"fitted {kind}": other(kind) for kind in OTHERS}}
    for prefix, estimator in fitted.items():
        found |= {f"{prefix}.{name}": [] for name in vars(estimator) if name.endswith("_")}
    return found


def members(key, cls):
    if dataclasses.is_dataclass(cls):
        yield from ((f"{key}.{field.name}", []) for field in dataclasses.fields(cls))
    for base in cls.__mro__:
        for name in vars(base) if base.__module__.startswith("skicp") else ():
            if not name.startswith("_") and not name.endswith("_request"):
                member = getattr(cls, name)
                is_method = inspect.isroutine(member) and callable(member)
                yield f"{key}.{name}", describe(member) if is_method else []


def fit(*arguments, **metadata):
    rng = np.random.RandomState(0)
    site = np.arange(300) % 3
    cause = rng.normal(size=300) + site
    y = np.sin(cause) + cause + rng.normal(size=300)
    X = np.column_stack([cause, y + rng.normal(size=300) + (site == 1)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return NonlinearICP(*arguments, random_state=0).fit(X, y, environment=site, **metadata)


def other(kind):
    rng = np.random.RandomState(0)
    site = np.arange(600) % 3
    X = rng.normal(size=(600, 2)) + np.outer(site, [1, 0])
    latent = X[:, 0] + rng.logistic(size=600)
    estimator, y = {
        "classes": (NonlinearICPClassifier(), np.digitize(latent, [0, 2])),
        "survival": (NonlinearICPSurvival(), np.rec.fromarrays([latent > 0, np.exp(-latent)])),
        "graph": (InvariantGraph(), None),
        "detector": (MechanismChangeDetector(), None),
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.fit(X, y, environment=site)


def pvalues(name):
    if name in OTHERS:
        return list(other(name).set_pvalues_.values())
    return list(fit(None, paper_variants().get(name, name)).set_pvalues_.values())


def band(name):
    unit, year = np.divmod(np.arange(300), 10)
    regressor, scheme = name.split()
    given = {"wild": {}, "groups": {"groups": unit}, "block": {"groups": unit, "time": year}}
    icp = fit({"spline": None, "linear": LinearRegression()}[regressor], **given[scheme])
    effect = icp.average_causal_effect([[0.0, 0.0]], {0: 1.0}, sets=[(0,), (0, 1)], n_bootstrap=30)
    return [effect.estimate[0], effect.lower[0], effect.upper[0]]


if __name__ == "__main__":
    tests = [*paper_variants(), "linear", "residual_covariance", "classes", "survival"]
    bands = [f"{r} {s}" for r in ("spline", "linear") for s in ("wild", "groups", "block")]
    records = {
        "interface": interface(),
        "pvalues": {name: pvalues(name) for name in tests},
        "bands": {name: band(name) for name in bands},
    }
    folder = HERE / sys.argv[1]
    folder.mkdir(exist_ok=True)
    for name, record in records.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(record.items()))
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
