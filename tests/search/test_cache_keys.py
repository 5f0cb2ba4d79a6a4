"""The cache notices a change to any code or constant that a result depends on."""

import sys
import types
from importlib import metadata

import pytest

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


def test_a_constant_that_is_set_later_is_noticed(chain, tmp_path, monkeypatch):
    test = load(tmp_path, SOURCE, monkeypatch)
    before = fit(chain, test, tmp_path).set_pvalues_[()]
    sys.modules["users_package"].CONSTANT = 0.3
    assert fit(chain, test, tmp_path).set_pvalues_[()] == pytest.approx(before + 0.2)


def test_code_in_no_file_is_not_reused_until_it_is_in_one(chain, tmp_path, monkeypatch):
    test = load(tmp_path, SOURCE, monkeypatch)
    del sys.modules["users_package"].__file__
    with pytest.warns(UserWarning, match="memory is not used.*in a file"):
        fit(chain, test, tmp_path)
    assert not stored(tmp_path)
    fit(chain, load(tmp_path, SOURCE, monkeypatch), tmp_path)
    assert stored(tmp_path)


@pytest.mark.parametrize("library", ["pygam", "quantile-forest"])
def test_a_new_version_of_a_library_starts_afresh(chain, tmp_path, monkeypatch, library):
    fit(chain, "linear", tmp_path)
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: version(name) + "1" * (name == library))
    fit(chain, "linear", tmp_path)
    assert len(stored(tmp_path)) == 2


def test_an_edit_to_a_module_that_fit_imports_is_noticed(chain, tmp_path, monkeypatch):
    lazy = "from users_library import helper; self.pvalue_ = helper.pvalue()"
    source = SOURCE.replace("self.pvalue_ = helper() + self.attribute", lazy)
    test = load(tmp_path, source, monkeypatch)
    (tmp_path / "users_library").mkdir()
    (tmp_path / "users_library/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    for value in (0.9, 0.333):
        (tmp_path / "users_library/helper.py").write_text(f"def pvalue(): return {value}")
        for name in ("users_library", "users_library.helper"):
            monkeypatch.delitem(sys.modules, name, raising=False)
        assert fit(chain, test, tmp_path / "cache").set_pvalues_[()] == value
