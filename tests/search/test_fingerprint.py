"""The cache notices a change to any code or constant that a result depends on."""

import sys
import types
from importlib import metadata

import pytest
from scipy import stats
from sklearn.base import BaseEstimator

from skicp import NonlinearICP

pytestmark = pytest.mark.filterwarnings(
    "ignore::skicp.exceptions.ModelRejectedWarning", "ignore::skicp.exceptions.AssumptionWarning"
)


SOURCE = """
from sklearn.base import BaseEstimator
__version__ = "1.0"
CONSTANT = 0.1
TABLE = {"key": 0.02}

def helper(offset=0.003):
    return CONSTANT + TABLE["key"] + offset + 0.0004

class Test(BaseEstimator):
    attribute = 0.00005

    def fit(self, X, y, *, environment):
        self.pvalue_ = helper() + self.attribute
        return self
"""


def load(folder, source, monkeypatch):
    (folder / "users_package.py").write_text(source)
    module = types.ModuleType("users_package")
    module.__file__ = str(folder / "users_package.py")
    monkeypatch.setitem(sys.modules, "users_package", module)
    exec(compile(source, module.__file__, "exec"), vars(module))
    return module.Test()


def fit(chain, test, folder):
    return NonlinearICP(test=test, memory=folder).fit(chain.X, chain.y, environment=chain.site)


def stored(folder):
    return {path.parent.name for path in folder.rglob("*.json")}


@pytest.mark.parametrize("value", ["0.1", "0.02", "0.003", "0.0004", "0.00005"])
def test_an_edit_is_noticed(chain, tmp_path, monkeypatch, value):
    for source in (SOURCE, SOURCE):
        before = fit(chain, load(tmp_path, source, monkeypatch), tmp_path).set_pvalues_[()]
    assert len(stored(tmp_path)) == 1
    edited = load(tmp_path, SOURCE.replace(value, "0"), monkeypatch)
    assert fit(chain, edited, tmp_path).set_pvalues_[()] == pytest.approx(before - float(value))


def test_code_that_cannot_be_read_is_not_reused(chain, tmp_path, monkeypatch):
    test = load(tmp_path, SOURCE.replace("helper() +", "eval('helper()') +"), monkeypatch)
    with pytest.warns(UserWarning, match="memory is not used"):
        fit(chain, test, tmp_path)
    assert not stored(tmp_path)


@pytest.mark.parametrize("library", ["pygam", "quantile-forest"])
def test_a_new_version_of_a_library_starts_afresh(chain, tmp_path, monkeypatch, library):
    fit(chain, "linear", tmp_path)
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: version(name) + "1" * (name == library))
    fit(chain, "linear", tmp_path)
    assert len(stored(tmp_path)) == 2


def test_a_frozen_distribution_resumes(chain, tmp_path):
    class Holder(BaseEstimator):
        def __init__(self, law):
            self.law = law

        def fit(self, X, y, *, environment):
            self.pvalue_ = self.law.sf(1)
            return self

    for freedom, n_searches in ((3, 1), (3, 1), (4, 2)):
        stats.t(freedom).rvs()
        fit(chain, Holder(stats.t(freedom)), tmp_path)
        assert len(stored(tmp_path)) == n_searches


def test_an_edit_to_a_module_that_fit_imports_is_noticed(chain, tmp_path, monkeypatch):
    class Importing(BaseEstimator):
        def fit(self, X, y, *, environment):
            from users_library import helper

            self.pvalue_ = helper.pvalue()
            return self

    (tmp_path / "users_library").mkdir()
    (tmp_path / "users_library/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    for value in (0.9, 0.333):
        (tmp_path / "users_library/helper.py").write_text(f"def pvalue(): return {value}")
        for name in ("users_library", "users_library.helper"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        assert fit(chain, Importing(), tmp_path / "cache").set_pvalues_[()] == value
